"""The native records for arrays that lie at an address with the strides that they have here."""

from ozgemm_server.devices.interface import Array, Operand
from ozgemm_server.devices.records import Lines, Result


def address_of(array: Array | None) -> int | None:
    return None if array is None else int(array.ctypes.data)


def lines_at(address: int, operand: Operand, picks: int | None) -> Lines:
    matrix, line, depth = operand.lines.strides
    strides = matrix // 8, line // 8, depth // 8
    return Lines(address, picks, *operand.shape, *strides, operand.parts, operand.conjugate)


def result_at(high: int, low: int | None, like: Array) -> Result:
    return Result(high, low, *like.shape, like.strides[0] // 8, like.strides[1] // 8)
