"""Sorts CUDA's errors into those that a call survives and those that the process does not."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

from cupy.cuda import cublas, driver, runtime

from ozgemm_server.devices.interface import DeviceLostError
from ozgemm_server.devices.workspace import DeviceMemoryError

CUDA_ERRORS = (runtime.CUDARuntimeError, driver.CUDADriverError, cublas.CUBLASError)

_OUT_OF_MEMORY, _CUBLAS_OUT_OF_MEMORY = 2, 3


def _probe() -> None:
    """Raises if the context is dead. An error that it survives is reported once only."""
    with suppress(runtime.CUDARuntimeError):
        runtime.deviceSynchronize()
    runtime.deviceSynchronize()


@contextmanager
def on_gpu(index: int) -> Iterator[None]:
    """Leaves the GPU current. Going back, as CuPy's `with Device` does, opens a context on GPU 0.

    No list of fatal codes is complete, so after any error the context itself is asked.
    """
    try:
        runtime.setDevice(index)
        yield
    except CUDA_ERRORS as error:
        try:
            _probe()
        except runtime.CUDARuntimeError as cause:
            raise DeviceLostError(f"cuda:{index} has failed: {cause}") from error
        is_cublas = isinstance(error, cublas.CUBLASError)
        if error.status == (_CUBLAS_OUT_OF_MEMORY if is_cublas else _OUT_OF_MEMORY):
            raise DeviceMemoryError(
                f"cuda:{index} is out of memory; something else has taken it"
            ) from error
        raise
