"""Judges products by exact arithmetic in Python's integers."""

from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from math import inf, isfinite, isqrt

import numpy as np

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
    def of(cls, x: Array) -> "_Line":
        fractions, exponents = np.frexp([x.real, x.imag] if x.dtype.kind == "c" else [x])
        lowest = int(exponents.min(initial=0, where=fractions != 0))
        mantissas = (fractions * 2.0**53).astype(np.int64).astype(object)
        parts = mantissas * 2 ** np.maximum(exponents - lowest, 0).astype(object)
        if len(parts) == 1:
            return cls(parts[0], None, abs(parts[0]), lowest - 53)
        size = np.array([isqrt(square) for square in (parts * parts).sum(axis=0)], object)
        return cls(parts[0], parts[1], size, lowest - 53)


class ExactProduct:
    """Entries of a @ b, for finite matrices of one type."""

    def __init__(self, a: Array, b: Array) -> None:
        self._operands = a, b.T
        self._lines: dict[tuple[int, int], _Line] = {}
        self._entries: dict[tuple[int, int], tuple[list[Fraction], Fraction]] = {}

    def _line(self, side: int, index: int) -> _Line:
        if (side, index) not in self._lines:
            self._lines[side, index] = _Line.of(self._operands[side][index])
        return self._lines[side, index]

    def entry(self, i: int, j: int) -> tuple[list[Fraction], Fraction]:
        """The entry's real part and any imaginary part; and that of |a| @ |b|."""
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
        return self._entries[i, j]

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
