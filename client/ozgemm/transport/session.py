"""One client's dealings with its servers. `blocking` and `awaiting` each add a way to wait."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

from ozgemm.errors import OzError, UnavailableError
from ozgemm.transport.endpoints import Endpoint
from ozgemm.transport.exchange import Exchange
from ozgemm.transport.failures import Kind, read_failure
from ozgemm.transport.holding import Holding
from ozgemm.transport.home import Home
from ozgemm.transport.leases import Lease, Leases
from ozgemm.transport.private_server import PrivateServer
from ozgemm.transport.request import Reply, Request, Steps
from ozgemm.transport.retries import Attempts
from ozgemm.transport.routes.choice import choose_route
from ozgemm.transport.routes.plain import Route
from ozgemm.transport.servers import Servers
from ozgemm.transport.stubs import Stub, Stubs


@dataclass
class Attempt:
    endpoint: Endpoint
    stub: Stub
    options: dict[str, Any]  # for gRPC
    exchange: Exchange | None = None
    route: Route | None = None

    def choose_route(self, exchange: Exchange) -> Route:
        self.route = choose_route(exchange, self.stub, self.options["metadata"])
        return self.route


class Session(ABC):
    def __init__(self, servers: Servers, retry_seconds: float, stubs: Stubs) -> None:
        self.servers, self.retry_seconds = servers, retry_seconds
        self.private: PrivateServer | None = None
        self._stubs, self._leases = stubs, Leases(servers)
        self._home = Home(self._leases.holds_any)
        self._closed = False

    @abstractmethod
    def run(self, steps: Steps[Any]) -> Any:
        """What the steps return, or an awaitable of that."""

    @abstractmethod
    def start(self, request: Request) -> Holding:
        """The one array that the request keeps. On an event loop it is still to be made."""

    def _attempts(self, request: Request) -> Attempts:
        homes = set()
        for holding, message in request.borrowed:
            message.handle = (lease := holding.lease).handle
            homes.add(lease.endpoint)
        if len(homes) > 1:
            raise ValueError(
                "the resident matrices are on different servers; put them with one client"
            )
        if request.keep and self._leases.is_inherited:
            self._leases = Leases(self.servers)
            self._home = self._home.after_fork(self._leases.holds_any)
        pinned, home = next(iter(homes), None), self._home if request.keep else None
        return Attempts(self.servers, self.retry_seconds, request.timeout, pinned, home)

    def _check_open(self) -> None:
        if self._closed:
            raise UnavailableError("this client is closed; make a new one")

    def _attempt(self, attempts: Attempts, endpoint: Endpoint) -> Attempt:
        options = attempts.options(endpoint)
        return Attempt(endpoint, self._stubs.get(endpoint), options)

    def _exchange(self, request: Request, attempts: Attempts, attempt: Attempt) -> Exchange:
        unwanted = self._leases.unwanted(attempt.endpoint)
        attempt.exchange = Exchange(request, attempts.request_id, unwanted)
        return attempt.exchange

    def _note_answer(self, attempt: Attempt) -> None:
        attempt.stub.has_worked = True
        self.servers.note_answer(attempt.endpoint)

    def _pause_after(self, attempts: Attempts, attempt: Attempt, rpc_error: Any) -> float:
        self._check_open()
        if attempt.route and attempt.route.is_to_blame(rpc_error):
            attempt.stub.stay_plain()
            return 0
        failure = read_failure(rpc_error, attempt.endpoint.address)
        if failure.error_type is UnavailableError or not (
            failure.answered or failure.kind == Kind.FINAL
        ):
            self._stubs.forget(attempt.endpoint)
        was_admitted = bool(attempt.exchange and attempt.exchange.admitted)
        try:
            return attempts.pause_after(
                failure, attempt.endpoint, attempt.stub.has_worked, was_admitted
            )
        except OzError as error:
            raise error from None

    def _reply(self, exchange: Exchange, endpoint: Endpoint) -> Reply:
        outcome = exchange.finish()
        if outcome.released:
            self._leases.forget(exchange.unwanted)
        leases = [Lease(self._leases, endpoint, h, outcome.lease_seconds) for h in outcome.handles]
        return Reply(exchange.arrays(), leases, exchange.report(outcome))

    def _shut_down(self) -> None:
        self._closed = True
        self._leases.close()
        if self.private:
            self.private.stop()
