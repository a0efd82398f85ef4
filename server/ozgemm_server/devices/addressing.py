"""The native records for arrays that lie somewhere with the strides that they have here."""

from collections.abc import Callable, Sequence

from ozgemm_server.devices.interface import Array, Fusion, Operand, Output
from ozgemm_server.devices.records import Addend, Lines, Result

Locate = Callable[[Array], int]


def on_host(array: Array) -> int:
    return int(array.ctypes.data)


def lines_of(operand: Operand, locate: Locate, picks: int | None) -> Lines:
    matrix, line, depth = operand.lines.strides
    strides, address = (matrix // 8, line // 8, depth // 8), locate(operand.lines)
    low = 0 if operand.low is None else (locate(operand.low) - address) // 8
    return Lines(address, picks, *operand.shape, *strides, operand.parts, operand.conjugate, low)


def addend_at(fusion: Fusion, addresses: Sequence[int], strides: Sequence[int]) -> Addend:
    """The strides are those between matrices and rows, in bytes."""
    scalars = ((x.real, x.imag) for x in (fusion.alpha, fusion.beta))
    high, low = (addresses[0], addresses[-1]) if addresses else (0, 0)
    return Addend(high, True, strides[0] // 8, strides[1] // 8, (low - high) // 8, *scalars)


def addend_of(fusion: Fusion, locate: Locate) -> Addend:
    return addend_at(
        fusion, list(map(locate, fusion.c)), fusion.c[0].strides if fusion.c else (0, 0)
    )


def result_of(out: Output, locate: Locate) -> Result:
    """Without its addend."""
    high, low = out.high, None if out.low is None else locate(out.low)
    return Result(locate(high), low, *high.shape, high.strides[0] // 8, high.strides[1] // 8)
