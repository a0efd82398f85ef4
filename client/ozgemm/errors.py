"""What can fail at the server or on the way."""

import grpc


class OzError(Exception):
    """The base of them all. `request_id` finds the call in the server's log."""

    request_id: str | None = None


class UnavailableError(OzError):
    """No server answered, or it stayed full or went away."""


class AuthenticationError(OzError):
    """The token or a certificate was refused."""


class MemoryLimitError(OzError):
    """The call cannot fit in the server's memory."""


class DeadlineError(OzError, TimeoutError):
    """The call ran past its `timeout`, or its transfer stalled."""


class RequestError(OzError, ValueError):
    """The server cannot do what was asked."""


class StaleHandleError(OzError):
    """A resident matrix is no longer on the server."""


class ServerError(OzError):
    """The server failed, or broke the protocol."""


_Code = grpc.StatusCode
_UNREACHABLE = (
    UnavailableError,
    "Check that `ozgemm serve` runs there, and that both sides use TLS or neither does; "
    "a server with --tls-client-ca also needs a client certificate that it trusts",
)
_BY_CODE: dict[grpc.StatusCode, tuple[type[OzError], str]] = {
    _Code.UNAVAILABLE: _UNREACHABLE,
    _Code.CANCELLED: (UnavailableError, "The server stopped, or the client was closed"),
    _Code.UNAUTHENTICATED: (
        AuthenticationError,
        "Pass the server's token as token= or --token-file",
    ),
    _Code.PERMISSION_DENIED: (AuthenticationError, "Check the token and any proxy's rules"),
    _Code.RESOURCE_EXHAUSTED: (MemoryLimitError, "Multiply in blocks, as ozgemm.dask.matmul does"),
    _Code.DEADLINE_EXCEEDED: (DeadlineError, "Allow a longer timeout"),
    _Code.ABORTED: (DeadlineError, "Check the network, or raise the server's --idle-seconds"),
    _Code.INVALID_ARGUMENT: (RequestError, ""),
    _Code.UNIMPLEMENTED: (RequestError, "Check that this is an ozgemm server as new as the client"),
    _Code.NOT_FOUND: (StaleHandleError, "Put the matrix again"),
}


def from_status(
    code: grpc.StatusCode, details: str, address: str, request_id: str, answered: bool
) -> OzError:
    """`answered` says that the status is the server's own, rather than gRPC's."""
    kind, advice = _BY_CODE.get(code, (ServerError, "The server's log has more"))
    if code == _Code.UNAVAILABLE and answered:
        advice = "Try again later"
    elif code == _Code.UNAVAILABLE and any(
        word in details.lower() for word in ("certificate", "peer name", "hostname")
    ):
        kind = AuthenticationError
        advice = "Check the certificates, and that the server's is for this name"
    sentences = ". ".join(filter(None, [details.rstrip("."), advice]))
    error = kind(f"{address}: {sentences}. [request {request_id}]")
    error.request_id = request_id
    return error
