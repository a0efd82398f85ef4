"""Solves A x = b to full precision: LAPACK's LU, refined with residuals that are rounded once."""

from functools import partial
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError

from ozgemm.calls.arguments import Argument, Pair, Remote, as_argument, dense, wire_type
from ozgemm.calls.options import CallOptions, Deadline, new_request
from ozgemm.calls.products import gemm_request
from ozgemm.calls.resident import keeping, outputs_of
from ozgemm.calls.storage import get_request
from ozgemm.operands.cautions import check_pairing
from ozgemm.operands.double_double import DoubleDouble
from ozgemm.protocol.wire import Array
from ozgemm.transport.request import Steps
from ozgemm.transport.session import Session

_MOST_STEPS, _PATIENCE = 200, 5  # in which the correction must halve
_TRUSTED_CONDITION = 1e15


def _times_power_of_two(x: Array, exponents: Array) -> Array:
    if x.dtype.kind != "c":
        return np.asarray(np.ldexp(x, exponents))
    result = np.empty_like(x)
    result.real, result.imag = np.ldexp(x.real, exponents), np.ldexp(x.imag, exponents)
    return result


def _exponents(sizes: Array) -> Array:
    return np.asarray(np.frexp(sizes)[1])


class _Factors:
    """Of A with its rows, and then its columns, scaled by powers of two to a like size."""

    def __init__(self, a: Array) -> None:
        from scipy.linalg import get_lapack_funcs

        sizes = np.abs(a).max(axis=1, keepdims=True)
        if not np.isfinite(sizes).all():
            raise ValueError("a holds NaN or Inf")
        self._rows = -_exponents(sizes)
        a = np.ascontiguousarray(_times_power_of_two(a, self._rows))
        self._columns = -_exponents(np.abs(a).max(axis=0))[:, None]
        if self._columns.max() > 8:  # less is not worth a pass
            a = _times_power_of_two(a, self._columns.T)
        else:
            self._columns[:] = 0
        factor, estimate, norm = get_lapack_funcs(("getrf", "gecon", "lange"), (a,))
        size = norm("1", a.T)
        self._lu, self._pivots, zero_pivot = factor(a.T, overwrite_a=True)  # in place, transposed
        if zero_pivot:
            raise LinAlgError("the matrix is singular to working precision")
        self.condition: float = 1 / max(estimate(self._lu, size)[0], 1e-300)

    def solve(self, b: Array) -> Array:
        from scipy.linalg import lu_solve

        with np.errstate(all="ignore"):
            scaled = _times_power_of_two(b, self._rows)
            y = lu_solve((self._lu, self._pivots), scaled, trans=1, check_finite=False)
            return _times_power_of_two(y, self._columns)

    def probe(self) -> Array:
        """A right side in general position. Refinement can settle on a wrong answer for one that is
        nearly in the range of a singular matrix, but not for this."""
        return _times_power_of_two(
            np.random.default_rng(0).uniform(1, 2, self._rows.shape), -self._rows - 1
        )


def solve(session: Session, a: Any, b: Any, options: Any) -> Steps[Array]:
    """Checks the arguments now."""
    timeout = new_request(options, CallOptions).timeout
    check_pairing([(a, 0), (b, 0)])
    a, b = as_argument(a, "a"), as_argument(b, "b")
    if len(a.shape) != 2 or a.shape[0] != a.shape[1]:
        raise LinAlgError(f"a has shape {a.shape}, not that of a square matrix")
    if len(b.shape) not in (1, 2) or b.shape[0] != a.shape[0]:
        raise ValueError(
            f"b has shape {b.shape}, but needs {a.shape[0]} rows, as a vector or a matrix"
        )
    try:
        import scipy.linalg  # noqa: F401
    except ImportError as error:
        raise ImportError("solve needs SciPy; reinstall ozgemm with the extra [solve]") from error
    return _Solver(session, options, Deadline(timeout), wire_type(a, b)).solve(a, b)


class _Solver:
    def __init__(self, session: Session, options: Any, deadline: Deadline, dtype: Any) -> None:
        self._session, self._given, self._deadline, self._dtype = session, options, deadline, dtype

    def _options(self, **more: Any) -> Any:
        return {**self._given, "timeout": self._deadline.left(), **more}

    def _words(self, x: Argument) -> Steps[list[Array]]:
        words = []
        for word in (x.high, x.low) if isinstance(x, Pair) else (x,):
            if isinstance(word, Remote):
                word = yield from outputs_of(self._session, get_request(word, self._options()))
            words.append(np.asarray(dense(word), wire_type(x)))
        return words

    def solve(self, a: Argument, b: Argument) -> Steps[Array]:
        if 0 in b.shape:
            return np.empty(b.shape, self._dtype)
        sides = [x.reshape(len(x), -1).astype(self._dtype) for x in (yield from self._words(b))]
        if not np.isfinite(sizes := np.abs(sum(sides)).max(axis=0)).all():
            raise ValueError("b holds NaN or Inf")
        lifts = np.maximum(-_exponents(sizes), 0)  # so that small residuals do not underflow
        sides = [_times_power_of_two(x, lifts) for x in sides]
        kept = yield from keeping(self._session, a, self._options())
        residents = [kept.high, kept.low] if isinstance(kept, DoubleDouble) else [kept]
        try:
            first, *rest = yield from self._words(a)
            factors = yield partial(_Factors, sum(rest, first))
            if factors.condition > _TRUSTED_CONDITION:
                yield from self._refine(kept, [factors.probe().astype(self._dtype)], factors)
            x = yield from self._refine(kept, sides, factors)
            for resident in residents:
                yield resident._let_go
        finally:
            for resident in residents:
                resident._holding = None  # or an error's traceback would keep it
        return _times_power_of_two(x, -lifts).reshape(b.shape)

    def _refine(self, a: Any, sides: list[Array], factors: _Factors) -> Steps[Array]:
        x = yield partial(factors.solve, sum(sides[1:], sides[0]))
        open_columns, history = np.arange(x.shape[1]), list[float]()
        while len(history) < _MOST_STEPS and np.isfinite(x).all():
            b = [side[:, open_columns] for side in sides]
            c, options = Pair(*b) if b[1:] else b[0], self._options(accuracy="exact", fused=True)
            request = gemm_request(self._dtype, a, x[:, open_columns], -1, 1, c, (0, 0), options)
            step = yield partial(factors.solve, (yield from outputs_of(self._session, request)))
            with np.errstate(all="ignore"):
                x[:, open_columns] += step
                sizes = np.abs(step).max(axis=0)
                moved = np.where(sizes == 0, 0, sizes / np.abs(x[:, open_columns]).max(axis=0))
            open_columns = open_columns[~(moved <= 2.0**-52)]
            if not open_columns.size and np.isfinite(x).all():
                return np.asarray(x)
            history.append(float(moved.max()))
            if len(history) > _PATIENCE and not history[-1] < history[-1 - _PATIENCE] / 2:
                break
        cause = (
            "the matrix is singular or too ill-conditioned"
            if np.isfinite(x).all()
            else "x overflows"
        )
        raise LinAlgError(
            f"refinement does not converge: {cause} (its condition number, once scaled, is about "
            f"{factors.condition:.0e})"
        )
