"""The servers behind a client: which to call next, and the channel to each."""

import itertools
import os
import random
import time
from collections.abc import Sequence
from typing import Any

import grpc

from ozgemm import wire
from ozgemm.addresses import Endpoint, check_address, resolve
from ozgemm.credentials import File, Tls, as_pem, checked_token
from ozgemm.errors import AuthenticationError

_RESOLVE_SECONDS = 30
_SHUN_SECONDS = 10
_OPTIONS = (
    *wire.CHANNEL_OPTIONS,
    ("grpc.min_reconnect_backoff_ms", 5000),  # despite its name, the time allowed to connect
    ("grpc.use_local_subchannel_pool", 1),  # so that a new channel does not inherit a backoff
    ("grpc.enable_retries", 0),  # they would buffer the upload, and stop at 256 KiB
)


class Servers:
    """Picklable, and safe to share between threads: a race costs at most a repeated look-up."""

    def __init__(
        self, address: str | Sequence[str], token: str | None, tls: Tls | File | bool | None
    ) -> None:
        listed = address if isinstance(address, list | tuple) else [address]
        if not listed:
            raise ValueError("the list of addresses is empty")
        self.addresses = [part for item in listed for part in _parts(item)]
        self.pem = as_pem(tls)
        self._token = None if token is None else checked_token(token)
        self.ever_answered = False
        self._home: Endpoint | None = None
        self._endpoints: list[Endpoint] = []
        self._resolved_at = 0.0
        self._failed_at: dict[Endpoint, float] = {}
        self._turns = itertools.count(random.SystemRandom().randrange(1 << 16))

    def __getstate__(self) -> dict[str, Any]:
        return {key: vars(self)[key] for key in ("addresses", "pem", "_token", "ever_answered")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Servers.__init__(self, state["addresses"], None, None)
        vars(self).update(state)

    @property
    def needs_resolving(self) -> bool:
        return not self._endpoints or time.monotonic() > self._resolved_at + _RESOLVE_SECONDS

    def resolve(self) -> int:
        """Blocks on DNS. Returns the number of servers."""
        found = (endpoint for address in self.addresses for endpoint in resolve(address))
        self._endpoints, self._resolved_at = list(dict.fromkeys(found)), time.monotonic()
        return sum(not endpoint.is_fallback for endpoint in self._endpoints)

    def start_at(self, turn: int) -> None:
        self._turns = itertools.count(turn)

    def choose(self, tried: set[Endpoint]) -> Endpoint:
        """Each in turn, passing over those that have just failed."""
        if len(self._endpoints) == 1:
            return self._endpoints[0]
        recently = time.monotonic() - _SHUN_SECONDS
        ranks = {
            e: (e in tried, self._failed_at.get(e, recently) > recently, e.is_fallback)
            for e in self._endpoints
        }
        best = min(ranks.values())
        candidates = [endpoint for endpoint, rank in ranks.items() if rank == best]
        return candidates[next(self._turns) % len(candidates)]

    def choose_home(self, tried: set[Endpoint]) -> Endpoint:
        """What is kept goes to one server, so that it can all meet in a call."""
        if self._home is None or self._home in tried:
            self._home = self.choose(tried)
        return self._home

    def all_among(self, tried: set[Endpoint]) -> bool:
        return tried.issuperset(self._endpoints)

    def note_failure(self, endpoint: Endpoint) -> None:
        self._failed_at = {e: t for e, t in list(self._failed_at.items()) if e in self._endpoints}
        self._failed_at[endpoint] = time.monotonic()
        self._resolved_at -= _RESOLVE_SECONDS

    def metadata(self, endpoint: Endpoint, request_id: str) -> tuple[tuple[str, str], ...]:
        if self._token is None:
            return ((wire.REQUEST_ID, request_id),)
        if not self.pem and not endpoint.is_local:
            raise AuthenticationError(
                f"{endpoint.address}: the token would cross the network in clear text; "
                "pass tls=True or tls='ca.pem' (on the command line, --tls or --tls-ca)"
            )
        return (wire.REQUEST_ID, request_id), ("authorization", f"Bearer {self._token}")


def _parts(address: Any) -> list[str]:
    listed = isinstance(address, str) and not address.startswith(("unix", "ipv"))
    return (
        [check_address(x.strip()) for x in address.split(",")]
        if listed
        else [check_address(address)]
    )


class Stub:
    """The service's methods, on serialised messages."""

    def __init__(self, channel: Any) -> None:
        self.channel = channel
        self.run = channel.stream_stream(f"/{wire.SERVICE}/Run")
        self.run_unary = channel.unary_unary(f"/{wire.SERVICE}/RunUnary")
        self.update_leases = channel.unary_unary(f"/{wire.SERVICE}/UpdateLeases")
        self.get_info = channel.unary_unary(f"/{wire.SERVICE}/GetInfo")


class Stubs:
    """Connects lazily and in each process, since a channel hangs after a fork."""

    def __init__(self, servers: Servers, library: Any = grpc) -> None:
        self._servers, self._library = servers, library
        self._by_process: dict[int, dict[Endpoint, Stub]] = {}

    def _mine(self) -> dict[Endpoint, Stub]:
        return self._by_process.setdefault(os.getpid(), {})

    def get(self, endpoint: Endpoint) -> Stub:
        stubs = self._mine()
        return stubs.get(endpoint) or stubs.setdefault(endpoint, Stub(self._connect(endpoint)))

    def _connect(self, endpoint: Endpoint) -> Any:
        pem = self._servers.pem
        options: list[tuple[str, int | str]] = list(_OPTIONS)
        if authority := (pem and pem.server_name) or endpoint.authority:
            options.append(("grpc.default_authority", authority))
        if endpoint.authority or endpoint.is_local:
            options.append(("grpc.enable_http_proxy", 0))
        if pem:
            return self._library.secure_channel(endpoint.target, pem.channel_credentials(), options)
        return self._library.insecure_channel(endpoint.target, options)

    def forget(self, endpoint: Endpoint) -> None:
        """The next call connects afresh. The channel stays open for the calls still on it."""
        self._mine().pop(endpoint, None)

    def take_channels(self) -> list[Any]:
        return [stub.channel for stub in self._by_process.pop(os.getpid(), {}).values()]
