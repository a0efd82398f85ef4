"""An array that a call takes, whether it is here or already on the server."""

from typing import Any

import numpy as np

from ozgemm.errors import StaleHandleError
from ozgemm.operands.arrays import as_array
from ozgemm.protocol.shapes import Shape
from ozgemm.protocol.wire import COMPLEX, REAL, Array
from ozgemm.transport.leases import Lease
from ozgemm.transport.request import Request
from ozgemm.v1 import gemm_pb2 as pb


class Remote:
    """What a request needs to know of an array on a server. `Resident` adds the calls."""

    def __init__(
        self, lease: Lease, shape: Shape, dtype: np.dtype[Any], column_major: bool
    ) -> None:
        self.shape, self.dtype = shape, dtype
        self._lease, self._column_major = lease, column_major

    def _handle_for(self, request: Request) -> str:
        if not self._lease.is_held:
            raise StaleHandleError(
                f"{self!r} was released, or its client closed. Put the matrix again."
            )
        request.leases.append(self._lease)
        return self._lease.handle


Argument = Array | Remote


def as_argument(value: Any, name: str) -> Argument:
    return value if isinstance(value, Remote) else as_array(value, name)


def wire_type(*arguments: Argument) -> np.dtype[Any]:
    return COMPLEX if any(x.dtype.kind == "c" for x in arguments) else REAL


def is_column_major(x: Argument) -> bool:
    if isinstance(x, Remote):
        return x._column_major
    return x.ndim > 1 and min(x.shape[-2:]) > 1 and abs(x.strides[-2]) < abs(x.strides[-1])


def describe(request: Request, matrix: pb.Matrix, x: Argument, shape: Shape, send: bool) -> None:
    """Each matrix goes in the order in which it lies in memory."""
    dtype = wire_type(x)
    matrix.element_type = (
        pb.ELEMENT_TYPE_COMPLEX128 if dtype == COMPLEX else pb.ELEMENT_TYPE_FLOAT64
    )
    matrix.shape.extend(shape)
    matrix.column_major = is_column_major(x)
    if send and not isinstance(x, Remote):
        request.inputs.append((x.swapaxes(-1, -2) if matrix.column_major else x, dtype))
