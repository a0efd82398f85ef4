"""`splits=` against a slow and direct statement of the paper's algorithm."""

import math
from fractions import Fraction

import numpy as np
import pytest

from harness.devices import multiply, same_bits
from harness.operands import operands
from ozgemm.protocol.wire import MOST_SPLITS
from ozgemm_server.engine.modes import Sliced
from ozgemm_server.engine.slices import TooManySplitsError, slice_bits


def _exponents(lines):
    return np.frexp(np.maximum(abs(lines.real), abs(lines.imag)).max(axis=1, keepdims=True))[1]


def _cut(x, exponents, count, bits):
    rest, slices = np.ldexp(x, -exponents), []
    for _ in range(count):
        rest = rest * 2**bits
        slices.append(np.trunc(rest).astype(np.int64))
        rest = rest - slices[-1]
    return slices


def _paper(a, b, count):
    bits = min(7, math.floor((31 - math.log2(a.shape[1])) / 2))
    ea, eb = _exponents(a), _exponents(b.T)

    def part(*terms):
        cut = [(_cut(x, ea, count, bits), _cut(y.T, eb, count, bits)) for x, y in terms]
        total = 0.0
        for level in range(count):
            products = sum(x[i] @ y[level - i].T for x, y in cut for i in range(level + 1))
            total = total + products * 2.0 ** (-bits * (level + 2))
        return np.ldexp(total, ea + eb.T)

    if a.dtype.kind != "c":
        return part((a, b))
    real, imaginary = (
        part((a.real, b.real), (-a.imag, b.imag)),
        part((a.real, b.imag), (a.imag, b.real)),
    )
    return np.stack([real, imaginary], axis=-1).view(complex)[..., 0]


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("count", [1, 2, 6, 9, 13, 18, MOST_SPLITS])
def test_the_bits_are_the_papers(device, rng, count, is_complex):
    for kind in ("usual", "wide", "graded", "sparse"):
        a, b = operands(rng, kind, *rng.integers(1, 14, 2), rng.integers(1, 80), is_complex)
        (c,), work = multiply(device, a, b, Sliced(count))
        assert same_bits(c, _paper(a, b, count))
        assert work.splits == count
        assert work.int8_products == count * (count + 1) // 2 * (4 if is_complex else 1)


@pytest.mark.parametrize("k", [2**17, 2**17 + 1, 2**20 + 3])
def test_slices_narrow_as_k_grows(device, rng, k):
    a, b = operands(rng, "positive", 1, 2, k)
    assert same_bits(multiply(device, a, b, Sliced(3))[0][0], _paper(a, b, 3))


def test_slice_widths():
    assert [slice_bits(k) for k in (1, 2**17, 2**17 + 1, 2**19, 2**20, 2**22, 10**9)] == [
        7,
        7,
        6,
        6,
        5,
        4,
        1,
    ]


def test_splits_promise_nothing(device):
    a, b = np.array([[1, 1e20]]), np.array([[1], [1e-20]])
    assert multiply(device, a, b, Sliced(9))[0][0].item() == 0


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("limit", [0, 0.01, 1, 20])
def test_auto_takes_the_fewest_splits_within_the_loss(device, rng, limit, is_complex):
    a, b = operands(rng, "usual", 30, 20, 70, is_complex)
    a[rng.random(a.shape) < 0.3] = 0
    a[0] *= 2.0**-1040
    needed = np.concatenate(
        [
            (_exponents(x) + 1 - np.frexp(part)[1] + 53)[part != 0]
            for x in (a, b.T)
            for part in (x.real, x.imag)
        ]
    )
    loss = {
        s: Fraction(int(np.maximum(needed - 7 * s, 0).sum()), len(needed)) for s in range(1, 33)
    }
    expected = min(s for s in loss if loss[s] <= limit)
    outputs, work = multiply(device, a, b, Sliced(None, limit))
    assert work.splits == expected
    assert same_bits(outputs, multiply(device, a, b, Sliced(expected))[0])


def test_auto_never_truncates_quietly(device):
    with pytest.raises(TooManySplitsError, match="more than the limit of 32"):
        multiply(device, np.array([[1, 1e-200]]), np.ones((2, 1)), Sliced(None))
    assert device.workspace.reserved == 0
