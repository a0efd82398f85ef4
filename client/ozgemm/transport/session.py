"""One client's dealings with its servers. `blocking` and `awaiting` each add a way to wait."""

from abc import ABC, abstractmethod
from typing import Any

import grpc

from ozgemm.errors import UnavailableError
from ozgemm.transport.endpoints import Endpoint
from ozgemm.transport.exchange import Exchange
from ozgemm.transport.leases import Lease, Leases
from ozgemm.transport.private_server import PrivateServer
from ozgemm.transport.request import Reply, Request, Steps
from ozgemm.transport.retries import Attempts
from ozgemm.transport.servers import Servers
from ozgemm.transport.stubs import Stubs


class Session(ABC):
    def __init__(self, servers: Servers, retry_seconds: float, stubs: Stubs) -> None:
        self.servers, self.retry_seconds = servers, retry_seconds
        self.private: PrivateServer | None = None
        self._stubs, self._leases = stubs, Leases(servers)
        self._closed = False

    @abstractmethod
    def run(self, steps: Steps[Any]) -> Any:
        """What the steps return, or an awaitable of that."""

    def _attempts(self, request: Request) -> Attempts:
        homes = {lease.endpoint for lease in request.leases}
        if len(homes) > 1:
            raise ValueError(
                "the resident matrices are on different servers; put them with one client"
            )
        return Attempts(
            self.servers, self.retry_seconds, request.timeout, next(iter(homes), None), request.keep
        )

    def _check_open(self) -> None:
        if self._closed:
            raise UnavailableError("this client is closed; make a new one")

    def _pause_after(self, attempts: Attempts, failure: Any, endpoint: Endpoint) -> float:
        self._check_open()
        if failure.code() == grpc.StatusCode.UNAVAILABLE:
            self._stubs.forget(endpoint)
        return attempts.pause_after(failure, endpoint)

    def _reply(self, exchange: Exchange, endpoint: Endpoint) -> Reply:
        outcome = exchange.finish()
        if outcome.handles and self._leases.is_inherited:
            self._leases = Leases(self.servers)
        leases = [Lease(self._leases, endpoint, h, outcome.lease_seconds) for h in outcome.handles]
        return Reply(exchange.arrays(), leases, exchange.report(outcome))

    def _shut_down(self) -> None:
        self._closed = True
        self._leases.close()
        if self.private:
            self.private.stop()
