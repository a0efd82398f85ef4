"""What a server tells its clients besides matrices."""

from dataclasses import dataclass

from ozgemm.v1 import gemm_pb2 as pb

PHASES = ("upload", "queue", "split", "multiply", "accumulate", "repair", "transfer", "download")


@dataclass(frozen=True, kw_only=True)
class Report:
    """How a product was computed. For a stack, the counts of products are the largest."""

    device: str
    compute_seconds: float  # operands received to result ready, without queueing
    int8_products: int  # full-size and real
    int16_products: int = 0  # that a CPU ran in their place
    splits: int | None
    moduli: int | None
    repaired_entries: int
    working_bytes: int
    phase_seconds: dict[str, float]
    request_id: str


@dataclass(frozen=True, kw_only=True)
class Progress:
    phase: str  # "queue", "upload", "compute" or "download"
    fraction: float  # of that phase


@dataclass(frozen=True, kw_only=True)
class DeviceInfo:
    name: str
    description: str
    memory_bytes: int
    power_watts: float | None  # None without a sensor
    energy_joules: float | None


@dataclass(frozen=True, kw_only=True)
class ServerInfo:
    version: str
    devices: tuple[DeviceInfo, ...]
    host_memory_bytes: int
    host_reserved_bytes: int


def read_report(message: pb.Report, download_seconds: float, request_id: str) -> Report:
    seconds = {**message.phase_seconds, "download": download_seconds}
    return Report(
        device=message.device,
        compute_seconds=message.compute_seconds,
        int8_products=message.int8_products,
        int16_products=message.int16_products,
        splits=message.splits or None,
        moduli=message.moduli or None,
        repaired_entries=message.repaired_entries,
        working_bytes=message.working_bytes,
        phase_seconds={phase: seconds.get(phase, 0.0) for phase in PHASES},
        request_id=request_id,
    )


def read_info(message: pb.GetInfoResponse) -> ServerInfo:
    devices = tuple(
        DeviceInfo(
            name=device.name,
            description=device.description,
            memory_bytes=device.memory_bytes,
            power_watts=device.power_watts if device.HasField("power_watts") else None,
            energy_joules=device.energy_joules if device.HasField("energy_joules") else None,
        )
        for device in message.devices
    )
    return ServerInfo(
        version=message.version,
        devices=devices,
        host_memory_bytes=message.host_memory_bytes,
        host_reserved_bytes=message.host_reserved_bytes,
    )
