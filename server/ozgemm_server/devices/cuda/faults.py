"""Sorts CUDA's errors into those that a call survives and those that the process does not."""

from collections.abc import Iterator
from contextlib import contextmanager

from cupy.cuda import cublas, driver, memory, runtime

from ozgemm_server.devices.interface import DeviceLostError
from ozgemm_server.devices.workspace import DeviceMemoryError

CUDA_ERRORS = (runtime.CUDARuntimeError, driver.CUDADriverError, cublas.CUBLASError)

OUT_OF_MEMORY = 2
_CUBLAS_OUT_OF_MEMORY = 3
# After one of these every later call in the process fails too.
_POISONOUS = {214, 226, 700, 702, 710, *range(714, 720), 721, 810, 911}


@contextmanager
def sorted_faults(name: str) -> Iterator[None]:
    try:
        yield
    except (*CUDA_ERRORS, memory.OutOfMemoryError) as error:
        status, cause = getattr(error, "status", OUT_OF_MEMORY), error
        if isinstance(error, cublas.CUBLASError):
            status = OUT_OF_MEMORY if status == _CUBLAS_OUT_OF_MEMORY else None
            try:  # cuBLAS does not pass on the runtime's error
                runtime.deviceSynchronize()
            except runtime.CUDARuntimeError as underlying:
                status, cause = underlying.status, underlying
        if status in _POISONOUS:
            raise DeviceLostError(f"{name} has failed: {cause}") from error
        if status == OUT_OF_MEMORY:
            raise DeviceMemoryError(
                f"{name} is out of memory; something else has taken it"
            ) from error
        raise
