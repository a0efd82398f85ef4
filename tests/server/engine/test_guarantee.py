"""The promises, for every entry, against exact arithmetic, on each device."""

from fractions import Fraction

import numpy as np
import pytest

from harness.devices import GUARANTEED, multiply, same_bits
from harness.operands import KINDS, every_entry, operands, with_special_values
from ozgemm.reference.exact import ExactProduct, nearest, some_entries
from ozgemm.reference.matrices import span_everywhere, spread
from ozgemm_server.devices.records import MAX_MODULI
from ozgemm_server.engine import modes


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_the_bound_holds_whatever_the_number_of_moduli(device, rng, kind, is_complex):
    """Too few moduli leave entries on the edge of the certificate, which is where it could lie."""
    for _ in range(2 if device.name == "cpu" else 1):  # the model of a GPU is slow
        a, b = operands(rng, kind, *rng.integers(1, 20, 2), rng.choice([1, 2, 9, 70]), is_complex)
        exact = ExactProduct(a, b)
        for name, near in (("fp64", 15), ("1e-8", 8), ("0.5", 3), ("exact", 16), ("dd", 22)):
            mode, tolerance = GUARANTEED[name]
            for moduli in (None, 0, near - 1, near, near + 1, int(rng.integers(2, MAX_MODULI + 1))):
                outputs, _ = multiply(device, a, b, mode, moduli)
                assert exact.fault(every_entry(a, b), tolerance, *outputs) is None, (name, moduli)


@pytest.mark.parametrize("is_complex", [False, True])
def test_every_number_of_moduli_reconstructs_the_largest_products(device, rng, is_complex):
    """Equal lines meet Cauchy-Schwarz, and some norm here comes close to the limit."""
    norms = np.arange(64, 128.0)[:, None] * rng.choice([-1, 1], (64, 1))
    a = norms * np.ones(5) * (1 + 1j if is_complex else 1)
    for moduli in range(3, MAX_MODULI + 1):
        for b in (a.T, a.conj().T):
            (c,), work = multiply(device, a, b, modes.EXACT, moduli)
            assert np.array_equal(c, a @ b)
            assert work.repaired_entries == 0


@pytest.mark.parametrize("name", GUARANTEED)
@pytest.mark.parametrize(("phi", "is_complex"), [(0.1, False), (1, False), (4, False), (2, True)])
def test_the_papers_inputs_run_on_int8_with_few_repairs(device, rng, name, phi, is_complex):
    a, b = spread(rng, (150, 260), phi, is_complex), spread(rng, (260, 140), phi, is_complex)
    mode, tolerance = GUARANTEED[name]
    outputs, work = multiply(device, a, b, mode)
    assert (
        ExactProduct(a, b).fault(some_entries(outputs[0].shape, 10, rng), tolerance, *outputs)
        is None
    )
    assert work.int8_products > 0
    assert work.repaired_entries < 0.1 * outputs[0].size


def test_a_looser_tolerance_takes_fewer_products(cpu, rng):
    a, b = spread(rng, (300, 300), 1), spread(rng, (300, 300), 1)
    counts = [
        multiply(cpu, a, b, GUARANTEED[name][0])[1].int8_products
        for name in ("0.5", "1e-8", "fp64")
    ]
    assert counts[0] < counts[1] < counts[2] <= 17


@pytest.mark.parametrize("kind", ["ties", "any exponent", "subnormal results", "near overflow"])
def test_exact_is_the_rational_product_rounded(device, rng, kind):
    a, b = operands(rng, kind, 9, 8, 12)
    rational = np.vectorize(Fraction, otypes=[object])
    expected = np.vectorize(nearest)(rational(a) @ rational(b))
    for moduli in (None, 0, 18, 40):
        assert same_bits(multiply(device, a, b, modes.EXACT, moduli)[0][0], expected)


def test_exact_ignores_the_other_rows_and_columns(device, rng):
    a, b = operands(rng, "usual", 80, 70, 90)
    whole = multiply(device, a, b, modes.EXACT)[0][0]
    a[40:], b[:, 30:] = 1e200, 1e-100
    assert same_bits(multiply(device, a, b, modes.EXACT)[0][0][:40, :30], whole[:40, :30])


@pytest.mark.parametrize("span", [8, 128, 500])
def test_no_fixed_point_width_is_assumed(device, rng, span):
    a, b = span_everywhere(rng, 64, span)
    entries = [(i, (i + step) % 64) for i in range(64) for step in (0, 1, 33)]
    for moduli in (None, 20):
        assert (
            ExactProduct(a, b).fault(entries, 2.0**-52, multiply(device, a, b, moduli=moduli)[0][0])
            is None
        )


@pytest.mark.parametrize("mode", [modes.FP64, modes.Sliced(11)], ids=str)
def test_the_inner_dimension_may_pass_int32(device, mode):
    k = 300_001
    a = np.full((2, k), 1 - 2.0**-53) * [[1], [-1]]
    (c,), work = multiply(device, a, a.T, mode, moduli=17)
    assert (work.int8_products > 0, work.repaired_entries) == (True, 0)
    assert np.allclose(c, np.array([[k, -k], [-k, k]]), rtol=2.0**-51, atol=0)


def _by_ieee_rules(a, b):
    """Only the terms that are not finite: the others cannot change the class of a sum."""

    def terms(x, y):
        x, y = x[:, :, None], y[None]
        return np.where(np.isfinite(x) & np.isfinite(y), 0, x * y).sum(axis=1)

    with np.errstate(all="ignore"):
        if a.dtype.kind != "c":
            return terms(a, b)
        parts = (
            terms(a.real, b.real) - terms(a.imag, b.imag),
            terms(a.real, b.imag) + terms(a.imag, b.real),
        )
        return np.stack(parts, axis=-1).reshape(len(a), -1)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize(
    "mode",
    [modes.FP64, modes.EXACT, modes.DOUBLE_DOUBLE, modes.Sliced(12), modes.Sliced(None, 1)],
    ids=str,
)
def test_nan_and_inf_reach_just_their_entries(device, rng, mode, is_complex):
    for shape, moduli in (
        ((9, 8, 7), None),
        ((2, 99, 400), None),
        ((20, 21, 150), 20),
        ((20, 21, 150), 0),
    ):
        a, b = (
            with_special_values(rng, x, 5) for x in operands(rng, "positive", *shape, is_complex)
        )
        c, expected = multiply(device, a, b, mode, moduli)[0][0].view(float), _by_ieee_rules(a, b)
        special = ~np.isfinite(expected)
        assert np.array_equal(c[special], expected[special], equal_nan=True)
        assert same_bits(c[np.isnan(c)], np.full(np.isnan(c).sum(), np.nan))
        finite = np.nan_to_num(a, posinf=0, neginf=0) @ np.nan_to_num(b, posinf=0, neginf=0)
        assert np.allclose(c[~special], finite.view(float)[~special], rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("mode", [modes.FP64, modes.DOUBLE_DOUBLE, modes.Sliced(9)], ids=str)
def test_a_result_is_infinite_only_if_it_overflows(device, mode):
    largest = np.finfo(float).max
    a = np.array(
        [
            [largest, largest, -largest],
            [largest, 2.0**970, 0],
            [largest, 2.0**969, 0],
            [-largest, -largest, 0],
        ]
    )
    for moduli in (None, 16):
        c = multiply(device, a, np.ones((3, 1)), mode, moduli)[0][0]
        assert c.ravel().tolist() == [largest, np.inf, largest, -np.inf]


def test_structural_zeros_are_not_repaired(device, rng):
    a, b = operands(rng, "triangular", 90, 90, 90)
    (c,), work = multiply(device, a, b, moduli=24)
    assert same_bits(np.triu(c, 1), np.zeros_like(c))
    assert work.repaired_entries < 90


@pytest.mark.parametrize("conjugate", [(True, False), (False, True), (True, True)])
@pytest.mark.parametrize(
    ("shape", "moduli"), [((5, 4, 3), None), ((20, 30, 70), 0), ((20, 30, 70), 25)]
)
def test_conjugation(device, rng, conjugate, shape, moduli):
    a, b = operands(rng, "usual", *shape, is_complex=True)
    left, right = (x.conj() if flag else x for x, flag in zip((a, b), conjugate, strict=True))
    for mode in (modes.EXACT, modes.Sliced(4)):
        expected = multiply(device, left, right, mode, moduli)[0]
        assert same_bits(multiply(device, a, b, mode, moduli, conjugate)[0], expected)


def test_the_judge_notices_one_unit_in_the_last_place(rng):
    a, b = operands(rng, "positive", 1, 1, 5)
    exact = ExactProduct(a, b)
    c = np.array([[nearest(exact.entry(0, 0)[0][0])]])
    assert exact.fault([(0, 0)], None, c) is None
    assert exact.fault([(0, 0)], None, np.nextafter(c, 0))
    assert exact.fault([(0, 0)], 2.0**-52, c * (1 + 2.0**-50))
