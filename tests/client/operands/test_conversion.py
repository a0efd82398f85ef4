"""What users pass arrives whole."""

import decimal
import fractions
import tracemalloc

import mpmath
import numpy as np
import pytest

from harness.operands import whole_numbers


@pytest.mark.parametrize(
    "convert",
    [
        lambda x: x.astype(int).tolist(),
        lambda x: x.astype("f2"),
        lambda x: x.astype(">f8"),
        lambda x: x.astype(np.int8),
        lambda x: x[::-1, ::-1].copy()[::-1, ::-1],
        lambda x: np.repeat(x.T, 2, axis=1)[:, ::2].T,
        lambda x: np.frombuffer(b"." + x.tobytes(), offset=1).reshape(x.shape),
    ],
)
@pytest.mark.parametrize("shape", [(3, 4), (500, 400), (2, 140_000)])
def test_whatever_converts_without_loss(oz, rng, convert, shape):
    a, b = whole_numbers(rng, shape), whole_numbers(rng, (shape[1], 2))
    assert np.array_equal(oz.dgemm(convert(a), b), a @ b)


def test_exact_objects_and_booleans(oz):
    a = [[fractions.Fraction(1, 4), decimal.Decimal("0.5"), 2**53]]
    assert oz.dgemm(a, [[True], [True], [False]]).item() == 0.75


def test_another_librarys_complex_numbers_keep_their_imaginary_parts(oz):
    assert oz.matmul([[mpmath.mpc(1, 2)]], [[3]]).item() == 3 + 6j
    assert oz.zgemm([[1]], [[3]], alpha=mpmath.mpc(0, 1)).item() == 3j
    assert oz.dgemm([[mpmath.mpc(2, 0)]], [[3]]).item() == 6
    with pytest.raises(TypeError, match="alpha is complex"):
        oz.dgemm([[1]], [[3]], alpha=mpmath.mpc(0, 1))


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_the_operand_is_not_copied_whole(oz, order, dtype):
    a, b = np.ones((2000, 2000), dtype, order=order), np.ones((2000, 1))
    tracemalloc.start()
    try:
        c = oz.dgemm(a, b)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert (c == 2000).all()
    assert peak < 8 << 20
