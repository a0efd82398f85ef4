"""dgemm and zgemm through a real server."""

import fractions

import numpy as np
import pytest
import scipy.sparse

from harness.devices import multiply, same_bits
from harness.operands import whole_numbers
from ozgemm import DoubleDouble, OzClient, Progress, RequestError
from ozgemm.protocol.reports import PHASES
from ozgemm.reference.exact import ExactProduct, some_entries
from ozgemm.reference.matrices import spread
from ozgemm_server.engine import modes

A, B = np.arange(6.0).reshape(2, 3), np.arange(12.0).reshape(3, 4)


def test_a_streamed_product_and_its_report(oz, rng):
    a, b = spread(rng, (410, 700), 1), spread(rng, (700, 390), 1)
    seen = []
    c, report = oz.dgemm(a, b, return_report=True, progress=seen.append)
    assert ExactProduct(a, b).fault(some_entries(c.shape, 12, rng), 2.0**-52, c) is None
    assert (report.device, report.splits, report.int8_products) == ("cpu", None, report.moduli + 1)
    assert tuple(report.phase_seconds) == PHASES
    assert 0 < report.phase_seconds["multiply"] < report.compute_seconds
    assert report.working_bytes > 0
    assert "upload" in {step.phase for step in seen}
    assert seen[-1] == Progress(phase="download", fraction=1)


@pytest.mark.parametrize(
    ("hints", "mode"),
    [
        ({"accuracy": "fp64"}, modes.FP64),
        ({"accuracy": 2.0**-52}, modes.FP64),
        ({"accuracy": np.float32(0.25)}, modes.Guaranteed(tolerance=0.25)),
        ({"accuracy": "exact"}, modes.EXACT),
        ({"splits": np.int64(5)}, modes.Sliced(5)),
        ({"splits": "auto"}, modes.Sliced(None)),
        ({"splits": "auto", "max_mantissa_loss": 1}, modes.Sliced(None, 1)),
    ],
    ids=str,
)
def test_hints_reach_the_engine(oz, cpu, rng, hints, mode):
    a, b = spread(rng, (70, 80), 1, True), spread(rng, (80, 90), 1, True)
    c, report = oz.zgemm(a, b, return_report=True, **hints)
    (expected,), work = multiply(cpu, a, b, mode)
    assert same_bits(c, expected)
    assert (report.int8_products, report.splits) == (work.int8_products, work.splits or None)


def test_double_double_and_native(oz, rng):
    a, b = spread(rng, (260, 300), 1), spread(rng, (300, 270), 1)
    (high, low), _ = oz.matmul_dd(a, b, return_report=True)
    assert ExactProduct(a, b).fault(some_entries(high.shape, 8, rng), 2.0**-104, high, low) is None
    c, report = oz.dgemm(a, b, accuracy="native", return_report=True)
    assert np.allclose(c, high, rtol=0, atol=1e-11)
    assert report.int8_products == 0


@pytest.mark.parametrize("size", [3, 300])
@pytest.mark.parametrize("trans_a", ["N", "t", 2])
@pytest.mark.parametrize("trans_b", [0, 1, "C"])
def test_transposes_and_scalars(oz, rng, size, trans_a, trans_b):
    a, b, c = (
        whole_numbers(rng, shape, True)
        for shape in ((size, 250), (250, size + 1), (size, size + 1))
    )

    def stored(x, how):
        x = {"n": x, "0": x, "t": x.T, "1": x.T}.get(str(how).lower(), x.conj().T)
        return np.array(x, order=rng.choice(["C", "F"]))

    arguments = stored(a, trans_a), stored(b, trans_b), stored(c, "N")
    before = [x.copy() for x in arguments]
    result = oz.zgemm(
        *arguments[:2], alpha=2 - 1j, beta=3j, c=arguments[2], trans_a=trans_a, trans_b=trans_b
    )
    assert np.array_equal(result, (2 - 1j) * (a @ b) + 3j * c)
    assert all(map(np.array_equal, arguments, before))


def test_blas_conventions(oz, server):
    c = np.ones((2, 4))
    assert np.array_equal(oz.dgemm(A, B, beta=0, c=c * np.nan), A @ B)
    assert np.array_equal(oz.dgemm(A[:, :0], B[:0], alpha=np.inf, beta=2, c=c), 2 * c)
    assert np.array_equal(oz.dgemm(A[:, :0], B[:0]), 0 * c)
    assert oz.dgemm(A[:0], B).shape == (0, 4)
    received = server.metric("received_bytes_total")
    assert np.array_equal(oz.dgemm(A * np.nan, B, alpha=0, beta=2, c=c), 2 * c)
    assert np.array_equal(oz.dgemm(A * np.nan, B, alpha=0), 0 * c)
    assert server.metric("received_bytes_total") - received == c.nbytes
    assert same_bits(oz.zgemm(A, B), A @ B + 0j)
    assert oz.zgemm([[1e308]], [[4]], alpha=2).item() == complex(np.inf, 0)


@pytest.mark.parametrize(
    ("a", "options", "error", "cause"),
    [
        (A.T, {}, ValueError, r"\(3, 2\) by \(3, 4\)"),
        (A, {"trans_a": "T"}, ValueError, r"\(2, 3\) transposed by \(3, 4\)"),
        (A[None], {}, ValueError, "matmul takes stacks"),
        (A, {"fused": True, "splits": 3}, ValueError, "with a promise"),
        (A, {"fused": True, "alpha": np.inf}, ValueError, "finite alpha"),
        (DoubleDouble(A * 3e307, A * 3e307), {}, ValueError, "too large for float64"),
        (A, {"alpha": np.longdouble(1) / 3}, ValueError, "would round"),
        ([[1, 2, 3], [4]], {}, ValueError, "rectangular"),
        (A + 1j, {}, TypeError, "complex.*zgemm"),
        (A, {"alpha": 1j}, TypeError, "alpha is complex"),
        (A, {"alpha": [1, 2]}, TypeError, "one number"),
        (A.astype(int) + 2**53, {}, ValueError, r"past 2\^53"),
        ([[0.5, 1, 2**53 + 1]], {}, ValueError, r"past 2\^53"),
        ([[1, 1, 10**5000]], {}, ValueError, r"past 2\^53"),
        ([[1, 1, fractions.Fraction(1, 3)]], {}, ValueError, "would round"),
        (A * np.longdouble("1e-400"), {}, TypeError, "long double"),
        (np.ma.masked_equal(A, 1), {}, TypeError, "masked"),
        (list(np.ma.masked_equal(A, 1)), {}, TypeError, "masked"),
        (A.astype(str), {}, TypeError, "must hold numbers"),
        ([[1, None, 2]], {}, TypeError, "must hold numbers"),
        (scipy.sparse.csr_array(A.astype(int) << 60), {}, ValueError, r"past 2\^53"),
        (np.broadcast_to(1.0, (2 * 10**9, 3)), {}, ValueError, "limit on a dimension"),
        (A, {"beta": 1}, ValueError, "c is needed"),
        (A, {"beta": 1, "c": A}, ValueError, r"\(2, 3\).*\(2, 4\)"),
        (A, {"trans_b": "X"}, ValueError, "trans_b must be"),
        (A, {"acuracy": "exact"}, TypeError, "acuracy"),
        (A, {"timeout": 0}, ValueError, "timeout"),
        (A, {"splits": 9, "accuracy": "fp64"}, ValueError, "not both"),
        (A, {"splits": 9, "max_mantissa_loss": 1}, ValueError, "only with"),
        *((A, {"accuracy": x}, ValueError, r"2\^-52") for x in (0, 1, 1e-17, np.nan, "best", True)),
        *((A, {"splits": x}, ValueError, "1 to 32") for x in (0, 33, 2.5, np.nan, "all", True)),
        *(
            (A, {"splits": "auto", "max_mantissa_loss": x}, ValueError, "0 to 53")
            for x in (-1, np.nan, np.inf)
        ),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_bad_input_is_refused_before_anything_is_sent(a, options, error, cause):
    with OzClient("unix:/nonexistent") as nowhere, pytest.raises(error, match=cause):
        nowhere.dgemm(a, B, **options)


def test_auto_past_the_limit_says_so(oz):
    with pytest.raises(RequestError, match="limit of 32 splits"):
        oz.dgemm([[1, 1e-200]], [[1], [1]], splits="auto")


def test_vectors(oz, rng):
    a, x, y = (whole_numbers(rng, shape, True) for shape in ((3, 4), 4, 3))
    assert np.array_equal(oz.zgemm(a, x, alpha=-1, beta=1, c=y), y - a @ x)
    assert np.array_equal(oz.zgemm(oz.put(y), a, trans_a="C", beta=2, c=x), y.conj() @ a + 2 * x)
    assert oz.dgemm(x.real, x.imag, trans_b="T", beta=1, c=5) == x.real @ x.imag + 5


def test_a_c_that_would_be_ignored_is_a_warning_and_errors_name_the_client(oz):
    with pytest.warns(UserWarning, match="c is ignored") as caught:
        [oz.dgemm(A, B, c=A @ B, **beta) for beta in ({}, {"beta": 0.0})]
    assert [x.filename for x in caught] == [__file__]
    with pytest.raises(TypeError, match=r"^OzClient.dgemm\(\) missing"):
        oz.dgemm(A)
