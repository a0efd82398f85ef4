"""The CUDA device: one workspace, two streams and a cuBLAS handle on one GPU."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import cupy
import numpy as np
from cupy.cuda import runtime

from ozgemm_server.devices.cuda.discovery import Gpu
from ozgemm_server.devices.cuda.faults import sorted_faults
from ozgemm_server.devices.cuda.job import CudaJob
from ozgemm_server.devices.cuda.launcher import Launcher
from ozgemm_server.devices.cuda.staging import Staging
from ozgemm_server.devices.interface import (
    Array,
    DeviceUnavailableError,
    Operand,
    Output,
    length,
    spans,
)
from ozgemm_server.devices.records import Lines
from ozgemm_server.devices.watch import Watch
from ozgemm_server.devices.workspace import MINIMUM_BYTES, DeviceMemoryError, Workspace

_STACK_BYTES = 16 << 20


class CudaDevice:
    def __init__(self, gpu: Gpu, budget: int) -> None:
        self.name, self.description, self.budget = f"cuda:{gpu.index}", gpu.description, budget
        self.workspace = Workspace()
        self._gpu = cupy.cuda.Device(gpu.index)
        self._memory: Any = None
        try:
            with self._gpu:
                self._launcher = Launcher()
                self._staging = Staging(self._launcher)
        except Exception as error:  # CuPy has no common base for a missing or broken library
            raise DeviceUnavailableError(
                f"{self.name} cannot start: {type(error).__name__}: {error}; check that ozgemm was "
                "installed with [cuda12] or [cuda13] to match the driver, that the GPU has free "
                "memory, and that CUPY_CACHE_DIR is writable"
            ) from error

    def reserve(self, wanted: int) -> None:
        """The workspace grows only when a call could use more, as the GPU may be shared."""
        wanted = min(max(wanted, MINIMUM_BYTES), self.budget)
        with sorted_faults(self.name), self._gpu:
            held = self._memory.size if self._memory else 0
            if wanted <= held:
                return
            # Some is left for cuBLAS and for the kernels' local memory.
            size = min(wanted, held + runtime.memGetInfo()[0] * 7 // 8)
            if size < wanted and size < held * 9 // 8:
                return  # not worth losing what is shelved
            self._memory, self.workspace = None, Workspace()
            while size >= MINIMUM_BYTES and not self._allocate(size):
                size //= 2
            if self._memory is None:
                raise DeviceMemoryError(
                    f"{self.name} has {runtime.memGetInfo()[0]} bytes free, and a product needs "
                    f"at least {MINIMUM_BYTES}; something else has taken its memory"
                )

    def trim(self) -> None:
        """A GPU keeps what it has: another process could take it, and leave none."""

    def _allocate(self, size: int) -> bool:
        try:
            with sorted_faults(self.name):
                self._memory = cupy.cuda.Memory(size)
        except DeviceMemoryError:
            return False
        self.workspace = Workspace(self._memory.ptr, size)
        return True

    @contextmanager
    def _using_workspace(self) -> Iterator[None]:
        with sorted_faults(self.name), self._gpu, self.workspace.scope():
            try:
                yield
            finally:  # nothing may still be running when the next call takes this memory
                self._launcher.compute.synchronize()
                self._launcher.copies.synchronize()

    @contextmanager
    def begin(self, a: Operand, b: Operand, out: Output, watch: Watch) -> Iterator[CudaJob]:
        with self._using_workspace():
            job = CudaJob((a, b), out, watch, self.workspace, self._launcher, self._staging)
            yield job
            job.finish()

    def sum_stack(self, a: Operand, b: Operand, pairs: Array, out: Output, watch: Watch) -> None:
        self.reserve(_STACK_BYTES)
        arrays = [a.lines, b.lines, *out.arrays()]
        step = min(self.workspace.free, _STACK_BYTES) * 7 // 8 // sum(x[0].nbytes for x in arrays)
        with self._using_workspace():
            addresses = [self.workspace.take(min(step, len(pairs)) * x[0].nbytes) for x in arrays]
            for products in spans(len(pairs), step):
                watch.check()
                stacks = []
                for side, x in enumerate((a, b)):
                    self._staging.put(x.lines[pairs[products, side]], addresses[side])
                    count, k = x.lines.shape[1:]
                    stacks.append(
                        Lines(addresses[side], count, k, k * x.parts, x.parts, x.parts, x.conjugate)
                    )
                high, low = (*addresses[2:], 0)[:2]
                words = out.high[products].size * a.parts
                self._launcher.launch("sum_stack", words, *stacks, length(products), high, low)
                for address, array in zip(addresses[2:], out.arrays(), strict=True):
                    self._staging.download(address, np.reshape(array[products], (1, -1)))
