"""The gRPC status for each way that a call can fail."""

from grpc import StatusCode

from ozgemm_server.devices.interface import DeviceLostError
from ozgemm_server.devices.workspace import DeviceMemoryError
from ozgemm_server.engine.slices import TooManySplitsError
from ozgemm_server.scheduling.ledger import HostMemoryError
from ozgemm_server.scheduling.residents import UnknownHandleError
from ozgemm_server.service.headers import BadRequestError, UnsupportedError
from ozgemm_server.service.transfers import StalledError


class TokenError(Exception):
    """The bearer token is missing or wrong."""


class BusyError(Exception):
    """The server takes no more calls for now."""


_CODES: dict[type[BaseException], StatusCode] = {
    BadRequestError: StatusCode.INVALID_ARGUMENT,
    TooManySplitsError: StatusCode.INVALID_ARGUMENT,
    UnsupportedError: StatusCode.UNIMPLEMENTED,
    TokenError: StatusCode.UNAUTHENTICATED,
    UnknownHandleError: StatusCode.NOT_FOUND,
    HostMemoryError: StatusCode.RESOURCE_EXHAUSTED,
    DeviceMemoryError: StatusCode.RESOURCE_EXHAUSTED,
    StalledError: StatusCode.ABORTED,
    BusyError: StatusCode.UNAVAILABLE,
    DeviceLostError: StatusCode.UNAVAILABLE,
}


def status_of(error: Exception) -> tuple[StatusCode, str]:
    if isinstance(error, MemoryError):
        return (
            StatusCode.RESOURCE_EXHAUSTED,
            "the machine has less free memory than --host-memory allows",
        )
    if code := _CODES.get(type(error)):
        return code, str(error)
    return StatusCode.INTERNAL, f"the server failed with {type(error).__name__}"
