"""From the profile of an operand's lines to the power of two that scales each.

Only operations that IEEE 754 rounds correctly appear here, so every machine agrees.
"""

from dataclasses import dataclass, replace
from math import isqrt

import numpy as np

from ozgemm_server.devices.interface import Array, Operand
from ozgemm_server.devices.records import DROPPED, FINENESS_BIAS, GRID_BITS, SCALE

_SAFETY = 1 + 2.0**-40
_LEAST_BALANCED = -850
_TO_ZERO = -4000  # a shift that takes any float64, or a NaN's bits, to 0


@dataclass(frozen=True)
class Summary:
    """Each line's norms are upper bounds, in units of 2^exponent, which exceeds its elements.

    The arrays are [matrices, count].
    """

    depth: int
    parts: int
    most_moved: float  # by rounding an element: a half, or one for a double-double's two words
    finite: Array
    exponent: Array
    lowest_bit: Array
    nonzeros: Array
    norm1: Array
    norm2: Array
    support: float  # the depths that its non-zero elements may lie in, on average
    lift: Array | None = None  # if balanced: this side's share of what that multiplied by

    @classmethod
    def of(cls, profile: Array, operand: Operand) -> "Summary":
        finite = profile["largest"] < np.uint64(0x7FF << 52)
        return cls(
            operand.shape[2],
            operand.parts,
            len(operand.layers()) / 2,
            finite,
            exponent=np.frexp(np.where(finite, profile["largest"].view("f8"), 0))[1],
            lowest_bit=FINENESS_BIAS - profile["fineness"].astype(np.int32),
            nonzeros=profile["nonzeros"].astype(float),
            norm1=np.where(finite, profile["sum"] * 2.0**-GRID_BITS, np.nan),
            norm2=np.sqrt(np.maximum(profile["squares"].astype(float), 1)) * 2.0**-GRID_BITS,
            support=operand.shape[2]
            if operand.shifts is None
            else max(int((operand.shifts != DROPPED).sum()) / len(operand.shifts), 1),
        )

    @property
    def count(self) -> int:
        return int(self.finite.shape[1])

    def select(self, matrices: slice, picks: Array) -> "Summary":
        arrays = {
            k: v[matrices].take(picks, 1)
            for k, v in vars(self).items()
            if isinstance(v, np.ndarray)
        }
        return replace(self, **arrays)  # type: ignore[arg-type]

    def bits(self, room: float | Array) -> Array:
        """The powers of two, over the lines' own units, that keep their 2-norms within `room`."""
        return np.asarray(np.frexp(room / (self.norm2 * _SAFETY))[1] - 1)

    def share_rounded(self, rooms: Array) -> Array:
        """For each of these ascending rooms, the share of the lines that do not become whole."""
        needs = np.ldexp(self.norm2 * _SAFETY, self.exponent - self.lowest_bit).reshape(-1)
        enough = np.bincount(np.searchsorted(rooms, needs), minlength=len(rooms) + 1)
        return np.asarray(1 - enough.cumsum()[:-1] / len(needs))

    def integers(self, room: float) -> Array:
        """Scales that make the most of `room`."""
        bits = self.bits(room)
        # Clamping at 8 times the mean keeps the bulk of a heavy-tailed line visible in seven bits.
        top = np.fmin(1, 8 * self.norm1 / np.maximum(self.nonzeros, 1))
        step = np.frexp(top * (1 - 2.0**-53))[1] - 7
        scales = np.zeros(bits.shape, SCALE)
        scales["shift"] = np.where(self.finite, bits - self.exponent, _TO_ZERO)
        scales["moved"] = self.most_moved * (self.lowest_bit + scales["shift"] < 0)
        scales["norm"] = np.ldexp(self.norm1, bits) + self.nonzeros * scales["moved"]
        if self.lift is not None:
            scales["lift"] = self.lift
            # What balancing takes below 2^-1022 is lost, which only a larger line can afford.
            scales["moved"][(self.exponent < _LEAST_BALANCED) & (self.nonzeros > 0)] = np.inf
        scales["step"] = np.ldexp(1.0, step + bits)
        scales["step_shift"] = np.where(self.finite, -step - self.exponent, _TO_ZERO)
        return scales

    def fractions(self) -> Array:
        """Scales that put every line just below 1."""
        scales = np.zeros(self.finite.shape, SCALE)
        scales["shift"] = np.where(self.finite, -self.exponent, _TO_ZERO)
        scales["norm"] = self.norm1
        return scales


def room_for(largest_norm: int, depth: int, parts: int) -> int:
    """The 2-norm allowed before rounding, which adds at most the root of the length."""
    return largest_norm - isqrt(depth * parts) - 1


def is_patterned(a: Summary, b: Summary) -> bool:
    """Whether some entry may be decided by a few terms: of zeros the rest, or not finite."""
    sparse = a.nonzeros.min() + b.nonzeros.min() < 1.1 * a.depth * a.parts
    return bool(sparse or not a.finite.all() or not b.finite.all())
