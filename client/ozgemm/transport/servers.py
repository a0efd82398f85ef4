"""The servers behind a client, and which to call next."""

import itertools
import random
import time
from collections.abc import Sequence
from typing import Any

from ozgemm.errors import AuthenticationError
from ozgemm.protocol import wire
from ozgemm.protocol.credentials import File, Tls, as_pem, checked_token
from ozgemm.transport.endpoints import Endpoint, check_address, resolve

_RESOLVE_SECONDS = 30
_SHUN_SECONDS = 10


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
