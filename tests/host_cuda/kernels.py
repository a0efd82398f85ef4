"""Compiles a CuPy module with the host compiler. The camel-case methods replace the driver's."""

import ctypes
import re
from pathlib import Path

from cupy_backends.cuda.api.driver import CUDADriverError

from harness.compiling import shared_library

_FLAGS = ("-std=c++17", "-O2", "-ffp-contract=off", "-fno-strict-aliasing", "-Wl,-Bsymbolic", "-w")


class Modules:
    def __init__(self, runtime):
        self._runtime, self._libraries, self._kernels = runtime, [], []

    def _compile(self, source, options=(), **_):
        from cupy.cuda.function import Module

        text = Path(__file__).with_name("cuda_on_host.h").read_text() + source
        for name in re.findall(r"__global__ void (\w+)", source):
            text += (
                f'extern "C" Launch* capture_{name}(unsigned blocks, unsigned threads, void** at)'
                f" {{ return capture<{name}>({name}, blocks, threads, at); }}\n"
            )
        self._libraries.append(shared_library(text, "c++", *_FLAGS))
        module = Module()
        module.load(b"%d" % len(self._libraries))
        return module

    def moduleLoadData(self, image):
        return int(image)

    def moduleUnload(self, _):
        pass

    def moduleGetFunction(self, module, name):
        library = self._libraries[module - 1]
        capture = library[f"capture_{name}"]
        capture.restype = ctypes.c_void_p
        self._kernels.append((name, capture, library.run_launch))
        return len(self._kernels)

    def launchKernel(self, kernel, blocks, gy, gz, threads, by, bz, shared, stream, values, _):
        if not (0 < blocks < 2**31 and 0 < threads <= 1024) or (gy, gz, by, bz, shared) != (
            1,
            1,
            1,
            1,
            0,
        ):
            raise CUDADriverError(1)
        name, capture, run = self._kernels[kernel - 1]
        if self._runtime.launches is not None:
            self._runtime.launches.append((name, blocks * threads, stream))
        if self._runtime.skips(blocks * threads) and not name.startswith("profile"):
            return
        launch = ctypes.c_void_p(capture(blocks, threads, ctypes.c_void_p(values)))
        self._runtime.enqueue(stream, lambda: run(launch))
