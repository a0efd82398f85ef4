"""Queues kernels and cuBLAS calls. Device memory is passed as plain addresses."""

import ctypes
from functools import cache
from typing import Any

import cupy
import numpy as np
from cupy.cuda import cublas

from ozgemm_server.devices.cuda.source import OPTIONS, kernel_source
from ozgemm_server.devices.records import Lines, Planes
from ozgemm_server.devices.rounding import ceil_div

_BLOCK = 128
_PLAIN, _TRANSPOSED = 0, 1
_INT8, _INT32, _COMPUTE_INT32, _DEFAULT_ALGORITHM = 3, 10, 72, -1


@cache
def _module() -> Any:
    """CuPy compiles and loads it once for each GPU."""
    return cupy.RawModule(code=kernel_source(), options=OPTIONS)


def _argument(value: int | ctypes.Structure) -> Any:
    """Nothing checks a kernel's arguments, so each is a record or 64 bits wide."""
    if isinstance(value, ctypes.Structure):
        return np.frombuffer(bytes(value), f"V{ctypes.sizeof(value)}")
    return np.int64(value)


class Launcher:
    """Make and use it with its GPU current."""

    def __init__(self) -> None:
        self.compute = cupy.cuda.Stream(non_blocking=True)
        self.copies = cupy.cuda.Stream(non_blocking=True)
        # Loading one kernel compiles them all, so a fault shows at start-up.
        self._kernels: dict[str, Any] = {"place": _module().get_function("place")}
        self._cublas = cublas.create()  # CuPy points it at the current stream before each call
        self._scalars = {kind: np.array([0, 1], kind) for kind in ("i4", "f8", "c16")}

    def launch(self, name: str, threads: int, *arguments: Any, stream: Any = None) -> None:
        if name not in self._kernels:
            self._kernels[name] = _module().get_function(name)
        grid = (ceil_div(threads, _BLOCK),)
        with stream or self.compute:
            self._kernels[name](grid, (_BLOCK,), tuple(map(_argument, arguments)))

    def _scalar(self, kind: str, value: bool) -> int:
        return int(self._scalars[kind][int(value) :].ctypes.data)

    def multiply_int8(
        self, a: Planes, left: int, b: Planes, right: int, out: int, add: bool
    ) -> None:
        """out [m, n] = a [m, k] @ b [n, k].T, in the one layout that tensor cores take."""
        with self.compute:
            cublas.gemmEx(
                *(self._cublas, _TRANSPOSED, _PLAIN, b.count, a.count, a.depth),
                self._scalar("i4", True),
                *(b.data + right * b.stride, _INT8, b.depth),
                *(a.data + left * a.stride, _INT8, a.depth),
                self._scalar("i4", add),
                *(out, _INT32, b.count, _COMPUTE_INT32, _DEFAULT_ALGORITHM),
            )

    def multiply_natively(self, a: Lines, b: Lines, out: int, add: bool) -> None:
        gemm, kind = (cublas.dgemm, "f8") if a.parts == 1 else (cublas.zgemm, "c16")
        with self.compute:
            gemm(
                *(self._cublas, _TRANSPOSED, _PLAIN, b.count, a.count, a.depth),
                self._scalar(kind, True),
                *(b.data, b.line_stride // b.parts),
                *(a.data, a.line_stride // a.parts),
                self._scalar(kind, add),
                *(out, b.count),
            )
