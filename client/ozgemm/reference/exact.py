"""Judges products by exact arithmetic in Python's integers."""

from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from math import inf, isfinite, isqrt

import numpy as np

from ozgemm.operands.double_double import DoubleDouble
from ozgemm.protocol.wire import Array

_SMALLEST = Fraction(1, 2**1074)


@dataclass(frozen=True)
class _Line:
    """Element d is (real[d] + i imaginary[d]) * 2^exponent."""

    real: Array
    imaginary: Array | None
    size: Array  # the modulus, rounded down
    exponent: int

    @classmethod
    def of(cls, words: list[Array]) -> "_Line":
        """Of the sum of these arrays."""
        is_complex = any(x.dtype.kind == "c" for x in words)
        fractions, exponents = np.frexp([[x.real, x.imag][: 1 + is_complex] for x in words])
        lowest = int(exponents.min(initial=0, where=fractions != 0))
        mantissas = (fractions * 2.0**53).astype(np.int64).astype(object)
        parts = (mantissas * 2 ** np.maximum(exponents - lowest, 0).astype(object)).sum(axis=0)
        if len(parts) == 1:
            return cls(parts[0], None, abs(parts[0]), lowest - 53)
        size = np.array([isqrt(square) for square in (parts * parts).sum(axis=0)], object)
        return cls(parts[0], parts[1], size, lowest - 53)


def _words(x: Array | DoubleDouble) -> list[Array]:
    return [x.high, x.low] if isinstance(x, DoubleDouble) else [x]


def _parts(*words: complex) -> list[Fraction]:
    return [
        sum((Fraction(part(x).item()) for x in map(np.array, words)), Fraction())
        for part in (np.real, np.imag)
    ]


def _modulus(parts: list[Fraction]) -> Fraction:
    """Rounded down."""
    return Fraction(isqrt(int(sum(x * x for x in parts) * 4**1138)), 2**1138)


class ExactProduct:
    """Entries of alpha * a @ b + beta * c, for finite matrices of one type."""

    def __init__(
        self,
        a: Array | DoubleDouble,
        b: Array | DoubleDouble,
        alpha: complex = 1,
        beta: complex = 0,
        c: Array | DoubleDouble | None = None,
    ) -> None:
        self._operands = _words(a), [x.T for x in _words(b)]
        self._alpha, self._beta, self._c = alpha, beta, [] if c is None else _words(c)
        self._lines: dict[tuple[int, int], _Line] = {}
        self._entries: dict[tuple[int, int], tuple[list[Fraction], Fraction]] = {}

    def _line(self, side: int, index: int) -> _Line:
        if (side, index) not in self._lines:
            self._lines[side, index] = _Line.of([x[index] for x in self._operands[side]])
        return self._lines[side, index]

    def _fused(
        self, i: int, j: int, parts: list[Fraction], size: Fraction
    ) -> tuple[list[Fraction], Fraction]:
        alpha, beta, c = (
            _parts(self._alpha),
            _parts(self._beta),
            _parts(*(x[i, j] for x in self._c)),
        )
        terms = (alpha, [*parts, Fraction()]), (beta, c)
        real = sum((x[0] * y[0] - x[1] * y[1] for x, y in terms), Fraction())
        imaginary = sum((x[0] * y[1] + x[1] * y[0] for x, y in terms), Fraction())
        return [real, imaginary][: len(parts)], _modulus(alpha) * size + _modulus(beta) * _modulus(
            c
        )

    def entry(self, i: int, j: int) -> tuple[list[Fraction], Fraction]:
        """The entry's real part and any imaginary part; and its S."""
        if (i, j) not in self._entries:
            x, y = self._line(0, i), self._line(1, j)
            parts = [x.real @ y.real]
            if x.imaginary is not None and y.imaginary is not None:
                parts = [
                    parts[0] - x.imaginary @ y.imaginary,
                    x.real @ y.imaginary + x.imaginary @ y.real,
                ]
            unit = Fraction(2) ** (x.exponent + y.exponent)
            self._entries[i, j] = [part * unit for part in parts], (x.size @ y.size) * unit
            if (self._alpha, self._beta) != (1, 0):
                self._entries[i, j] = self._fused(i, j, *self._entries[i, j])
        return self._entries[i, j]

    def worst_error(self, entries: Iterable[tuple[int, int]], result: Array) -> float:
        """The largest, in units of 2^-52 * S."""
        worst = 0.0
        for i, j in entries:
            parts, size = self.entry(i, j)
            if not np.isfinite(result[i, j]):
                return inf
            error = max(abs(x - y) for x, y in zip(_parts(result[i, j]), parts, strict=False))
            worst = max(worst, nearest(error * 2**52 / size) if size else 0)
        return worst

    def fault(
        self,
        entries: Iterable[tuple[int, int]],
        tolerance: float | None,
        high: Array,
        low: Array | None = None,
    ) -> str | None:
        """Describes the first entry to miss the tolerance, or with None, correct rounding."""
        for i, j in entries:
            parts, size = self.entry(i, j)
            for true, take in zip(parts, (np.real, np.imag), strict=False):
                got, rest = float(take(high[i, j])), 0.0 if low is None else float(take(low[i, j]))
                if tolerance is None or not isfinite(got) or not isfinite(rest):
                    is_right = got == nearest(true) and isfinite(rest)
                else:
                    allowed = Fraction(tolerance) * size + _SMALLEST if size else 0
                    is_right = abs(Fraction(got) + Fraction(rest) - true) <= allowed
                if not is_right:
                    return f"entry ({i}, {j}) has {got!r} for {nearest(true)!r}"
        return None


def nearest(value: Fraction) -> float:
    try:
        return value.numerator / value.denominator
    except OverflowError:
        return inf if value > 0 else -inf


def some_entries(
    shape: tuple[int, ...], lines: int, rng: np.random.Generator
) -> list[tuple[int, int]]:
    """A grid over at most `lines` rows and columns, the last of each among them."""
    rows, columns = (
        sorted({size - 1, *rng.permutation(size)[:lines].tolist()}) if size else []
        for size in shape
    )
    return [(i, j) for i in rows for j in columns]
