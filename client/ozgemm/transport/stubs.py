"""The gRPC channel to each server."""

import os
from typing import Any

import grpc

from ozgemm.protocol import wire
from ozgemm.protocol.credentials import Pem
from ozgemm.transport.endpoints import Endpoint

_OPTIONS = (
    *wire.CHANNEL_OPTIONS,
    *wire.keepalive_options(6000, 6000),  # a working server is never silent for a second
    # gRPC's own widening takes pings, which a slow link would answer too late.
    *wire.window_options(32 << 20),
    ("grpc.min_reconnect_backoff_ms", 5000),  # despite its name, the time allowed to connect
    ("grpc.use_local_subchannel_pool", 1),  # so that a new channel does not inherit a backoff
    ("grpc.enable_retries", 0),  # they would buffer the upload, and stop at 256 KiB
)


def connect(endpoint: Endpoint, pem: Pem | None, library: Any = grpc) -> Any:
    options: list[tuple[str, int | str]] = list(_OPTIONS)
    if authority := (pem and pem.server_name) or endpoint.authority:
        options.append(("grpc.default_authority", authority))
    if endpoint.authority or endpoint.is_local:
        options.append(("grpc.enable_http_proxy", 0))
    if pem:
        return library.secure_channel(endpoint.target, pem.channel_credentials(), options)
    return library.insecure_channel(endpoint.target, options)


class Stub:
    """The service's methods, on serialised messages."""

    def __init__(self, channel: Any) -> None:
        self.channel = channel
        self.has_worked = False
        self.run = channel.stream_stream(f"/{wire.SERVICE}/Run")
        self.run_unary = channel.unary_unary(f"/{wire.SERVICE}/RunUnary")
        self.update_leases = channel.unary_unary(f"/{wire.SERVICE}/UpdateLeases")
        self.get_info = channel.unary_unary(f"/{wire.SERVICE}/GetInfo")


class Stubs:
    """Connects lazily and in each process, since a channel hangs after a fork."""

    def __init__(self, pem: Pem | None, library: Any = grpc) -> None:
        self._pem, self._library = pem, library
        self._by_process: dict[int, dict[Endpoint, Stub]] = {}

    def _mine(self) -> dict[Endpoint, Stub]:
        return self._by_process.setdefault(os.getpid(), {})

    def get(self, endpoint: Endpoint) -> Stub:
        stubs = self._mine()
        return stubs.get(endpoint) or stubs.setdefault(
            endpoint, Stub(connect(endpoint, self._pem, self._library))
        )

    def forget(self, endpoint: Endpoint) -> None:
        """The next call connects afresh. The channel stays open for the calls still on it."""
        self._mine().pop(endpoint, None)

    def take_channels(self) -> list[Any]:
        return [stub.channel for stub in self._by_process.pop(os.getpid(), {}).values()]
