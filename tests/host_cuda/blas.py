"""A libcublas that refuses what the real one refuses, and what tensor cores would not take."""

import ctypes
import importlib
import re
from ctypes import CFUNCTYPE, c_int, c_void_p
from functools import partial
from pathlib import Path

import cupy_backends.cuda.libs
import numpy as np
from cupy_backends.cuda.api.runtime import CUDARuntimeError

from harness.compiling import shared_library

_SUCCESS, _INVALID_VALUE, _EXECUTION_FAILED, _NOT_SUPPORTED = 0, 7, 13, 15
_INT8, _INT32, _COMPUTE_INT32 = 3, 10, 72
_KINDS = {"i": (c_int, "int"), "p": (c_void_p, "void*")}


def _view(address, dtype, shape, stride):
    size = ((shape[0] - 1) * stride + shape[1]) * np.dtype(dtype).itemsize
    memory = (ctypes.c_char * size).from_address(address)
    return np.ndarray(
        shape, dtype, memory, strides=np.dtype(dtype).itemsize * np.array([stride, 1])
    ), size


class Cublas:
    def __init__(self, runtime):
        self._runtime, self._streams, self._devices = runtime, {}, [None]
        self.refusal = 0  # a status for every product
        self.is_faulty = False  # one wrong INT32 in each product

    def create(self, handle):
        c_void_p.from_address(handle).value = len(self._devices)
        self._devices.append(self._runtime.getDevice())
        return _SUCCESS

    def set_stream(self, handle, stream):
        self._streams[handle] = stream
        return _SUCCESS

    def gemm_ex(
        self,
        handle,
        ta,
        tb,
        m,
        n,
        k,
        alpha,
        a,
        a_type,
        lda,
        b,
        b_type,
        ldb,
        beta,
        c,
        c_type,
        ldc,
        compute,
        _,
    ):
        if (a_type, b_type, c_type, compute) != (_INT8, _INT8, _INT32, _COMPUTE_INT32):
            return _NOT_SUPPORTED
        if any(x % 16 for x in (m, n, k, a, b, c, lda, ldb, ldc)) or k >= 2**17:
            return _NOT_SUPPORTED
        return self.gemm("i1", "i4", handle, ta, tb, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc)

    def gemm(self, element, total, handle, ta, tb, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc):
        alpha, beta = (_view(scalar, total, (1, 1), 1)[0].item() for scalar in (alpha, beta))
        if (ta, tb, alpha) != (1, 0, 1) or beta not in (0, 1) or max(m * k, n * k, m * n) >= 2**31:
            return _NOT_SUPPORTED
        if (
            min(m, n, k) < 1
            or min(lda, ldb) < k
            or ldc < m
            or self._devices[handle] != self._runtime.getDevice()
        ):
            return _INVALID_VALUE
        views = (
            _view(a, element, (m, k), lda),
            _view(b, element, (n, k), ldb),
            _view(c, total, (n, m), ldc),
        )
        left, right, out = (view for view, _ in views)

        def multiply():
            if element == "i1":  # float64 holds these sums exactly; INT32 then wraps, as on a GPU
                product = (
                    (right.astype(float) @ left.T.astype(float)).astype(np.int64).astype(np.int32)
                )
                product[0, 0] += self.is_faulty
            else:
                with np.errstate(all="ignore"):
                    product = right @ left.T
            out[...] = product + out if beta else product

        try:
            for view, size in views:
                self._runtime.require(view.ctypes.data, size)
            if not self.refusal:
                self._runtime.enqueue(self._streams.get(handle), multiply)
        except CUDARuntimeError:
            return _EXECUTION_FAILED
        return self.refusal


def install(runtime):
    cublas = runtime.cublas = Cublas(runtime)
    functions = {
        "cublasCreate_v2": ("p", cublas.create),
        "cublasSetStream_v2": ("pp", cublas.set_stream),
        "cublasGemmEx": ("piiiiippiipiippiiii", cublas.gemm_ex),
        "cublasDgemm_v2": ("piiiiippipippi", partial(cublas.gemm, "f8", "f8")),
        "cublasZgemm_v2": ("piiiiippipippi", partial(cublas.gemm, "c16", "c16")),
    }
    # The binding must find every symbol that it names, in a library with the name that it expects.
    binding = next(Path(cupy_backends.cuda.libs.__file__).parent.glob("cublas.*.so")).read_bytes()
    soname = re.search(rb"libcublas\.so\.[0-9]+", binding)[0].decode()
    named = {name.decode() for name in re.findall(rb"(?<=\0)cublas[A-Z]\w+(?=\0)", binding)}
    source = "".join(
        f"int {name}() {{ return {_NOT_SUPPORTED}; }}\n" for name in sorted(named - set(functions))
    )
    for name, (kinds, _) in functions.items():
        declared = ", ".join(f"{_KINDS[kind][1]} p{i}" for i, kind in enumerate(kinds))
        passed = ", ".join(f"p{i}" for i in range(len(kinds)))
        source += f"int (*to_{name})({declared});\n"
        source += f"int {name}({declared}) {{ return to_{name}({passed}); }}\n"
    library = shared_library(source, "c", f"-Wl,-soname,{soname}", "-Wl,--default-symver")
    cublas.callbacks = []
    for name, (kinds, function) in functions.items():
        cublas.callbacks.append(CFUNCTYPE(c_int, *(_KINDS[kind][0] for kind in kinds))(function))
        c_void_p.in_dll(library, f"to_{name}").value = ctypes.cast(
            cublas.callbacks[-1], c_void_p
        ).value
    importlib.import_module("cupy_backends.cuda.libs.cublas")
