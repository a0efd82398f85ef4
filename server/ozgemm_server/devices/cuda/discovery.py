"""Finds the GPUs that can serve, or says why none can."""

import logging
from dataclasses import dataclass

from cupy.cuda import runtime

from ozgemm_server.devices.interface import DeviceUnavailableError

_INSUFFICIENT_DRIVER, _NO_DEVICE = 35, 100
_OLDEST_CAPABILITY = (7, 5)  # Turing, the first with INT8 tensor cores
_NO_DRIVER = (
    "no NVIDIA driver is loaded; install one, or start the container with --gpus all "
    "and NVIDIA_DRIVER_CAPABILITIES=compute,utility"
)


@dataclass(frozen=True)
class Gpu:
    index: int
    description: str
    pci_bus_id: str
    free_bytes: int


def _count() -> int:
    try:
        return int(runtime.getDeviceCount())
    except runtime.CUDARuntimeError as error:
        if error.status == _NO_DEVICE:
            return 0
        if error.status != _INSUFFICIENT_DRIVER:
            raise DeviceUnavailableError(f"CUDA cannot start: {error}; check nvidia-smi") from error
    if not (driver := runtime.driverGetVersion()):
        raise DeviceUnavailableError(_NO_DRIVER)
    raise DeviceUnavailableError(
        f"the NVIDIA driver is too old: it supports CUDA {driver // 1000}.{driver % 1000 // 10}; "
        "update it (CUDA 13 needs 580 or later, CUDA 12 needs 525), or install the extra [cuda12]"
    )


def _examine(index: int, count: int) -> Gpu:
    if index >= count:
        raise DeviceUnavailableError(
            f"there is no cuda:{index}: CUDA sees {count} GPU(s); "
            "check --device and CUDA_VISIBLE_DEVICES"
        )
    try:
        properties = runtime.getDeviceProperties(index)
        name, capability = properties["name"].decode(), (properties["major"], properties["minor"])
        description = "{}, compute capability {}.{}".format(name, *capability)
        if capability < _OLDEST_CAPABILITY:
            raise DeviceUnavailableError(
                f"cuda:{index} ({description}) has no INT8 tensor cores; "
                "use a GPU of compute capability 7.5 or later, or --device cpu"
            )
        runtime.setDevice(index)
        return Gpu(index, description, runtime.deviceGetPCIBusId(index), runtime.memGetInfo()[0])
    except runtime.CUDARuntimeError as error:
        raise DeviceUnavailableError(
            f"cuda:{index} cannot be used: {error}; check nvidia-smi"
        ) from error


def find_gpus(indices: tuple[int, ...]) -> list[Gpu]:
    """Each of `indices` or, with none, all that are usable."""
    count = _count()
    if indices:
        return [_examine(index, count) for index in indices]
    gpus, reasons = [], []
    for index in range(count or 1):
        try:
            gpus.append(_examine(index, count))
        except DeviceUnavailableError as error:
            reasons.append(str(error))
    if not gpus:
        raise DeviceUnavailableError("; ".join(reasons))
    for reason in reasons:
        logging.getLogger("ozgemm").warning(
            "passing over a GPU", extra={"fields": {"reason": reason}}
        )
    return gpus
