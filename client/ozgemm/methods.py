"""The calls that OzClient and AsyncOzClient share. Each client adds its own way to wait."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Generic, Self, TypeVar, Unpack

import grpc

from ozgemm import calls
from ozgemm.addresses import Endpoint
from ozgemm.calls import AccuracyOptions, Call, CallOptions, ProductOptions
from ozgemm.credentials import File, Tls
from ozgemm.errors import UnavailableError
from ozgemm.exchange import Exchange
from ozgemm.leases import Leases
from ozgemm.private_server import PrivateServer
from ozgemm.resident import Resident
from ozgemm.retries import Attempts
from ozgemm.servers import Servers, Stubs
from ozgemm.wire import COMPLEX, REAL

Answer = TypeVar("Answer")


class Methods(ABC, Generic[Answer]):
    def __init__(
        self,
        address: str | Sequence[str],
        *,
        token: str | None = None,
        tls: Tls | File | bool | None = None,
        retry_seconds: float = 30.0,
    ) -> None:
        """Connects at the first call.

        Args:
            address: "host:port" or "unix:/path", or a list. Calls go in turn to every server
                listed, and to every one that a name resolves to.
            token: the server's bearer token. It is sent only over TLS or within this machine.
            tls: True, the path of the server's certificate authority, or a `Tls`.
            retry_seconds: how long to keep trying a server that has answered before.
        """
        if not retry_seconds >= 0:
            raise ValueError(f"retry_seconds must be 0 or more, not {retry_seconds!r}")
        self.__setstate__((Servers(address, token, tls), retry_seconds))

    def __getstate__(self) -> tuple[Servers, float]:
        return self._servers, self._retry_seconds

    def __setstate__(self, state: tuple[Servers, float]) -> None:
        self._servers, self._retry_seconds = state
        self._stubs = self._new_stubs()
        self._leases = Leases(self._servers)
        self._private: PrivateServer | None = None
        self._closed = False

    @classmethod
    def local(
        cls,
        *,
        device: str | None = None,
        threads: int | None = None,
        device_memory: int | str | None = None,
        host_memory: int | str | None = None,
    ) -> Self:
        """A client with a private server, which ends when the client closes or this process does.

        The arguments are those of `ozgemm serve`. By default it takes a GPU if there is one.
        """
        flags = {
            "device": device,
            "threads": threads,
            "device-memory": device_memory,
            "host-memory": host_memory,
        }
        server = PrivateServer([f"--{k}={v}" for k, v in flags.items() if v is not None])
        client = cls(server.address, retry_seconds=0)
        client._private = server
        return client

    @property
    def address(self) -> str:
        """What another client would connect to."""
        return ",".join(self._servers.addresses)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.address!r})"

    def dgemm(
        self,
        a: Any,
        b: Any,
        *,
        alpha: float = 1.0,
        beta: float = 0.0,
        c: Any = None,
        trans_a: str | int = "N",
        trans_b: str | int = "N",
        **options: Unpack[AccuracyOptions],
    ) -> Answer:
        """alpha * a @ b + beta * c in float64, as a new array.

        By default each entry of a @ b is within 2^-52 * (|a| @ |b|) + 2^-1074 of the exact value.

        Args:
            trans_a, trans_b: "N", "T" or "C", or 0, 1 or 2, as in BLAS.
            accuracy: "fp64", a tolerance to replace 2^-52, "exact" or "native".
            splits: instead of `accuracy`, the paper's scheme with this many slices, or "auto".
            max_mantissa_loss: the mean loss in bits that "auto" accepts; 0 by default.
            keep: leave the result on the server, and return a `Resident`.
            return_report: return (result, `Report`).
            timeout: seconds for the whole call, retries included.
            progress: called with a `Progress` as the call advances.
        """
        return self._run(calls.gemm_call(REAL, a, b, alpha, beta, c, (trans_a, trans_b), options))

    def zgemm(
        self,
        a: Any,
        b: Any,
        *,
        alpha: complex = 1.0,
        beta: complex = 0.0,
        c: Any = None,
        trans_a: str | int = "N",
        trans_b: str | int = "N",
        **options: Unpack[AccuracyOptions],
    ) -> Answer:
        """`dgemm` in complex128. The bound holds for each component."""
        return self._run(
            calls.gemm_call(COMPLEX, a, b, alpha, beta, c, (trans_a, trans_b), options)
        )

    def matmul(self, a: Any, b: Any, out: Any = None, **options: Unpack[AccuracyOptions]) -> Answer:
        """a @ b by the rules of numpy.matmul, in float64 or complex128. Options are `dgemm`'s."""
        return self._run(calls.matmul_call(a, b, out, options))

    def matmul_dd(self, a: Any, b: Any, **options: Unpack[ProductOptions]) -> Answer:
        """a @ b as (high, low), whose sum is within 2^-104 * (|a| @ |b|) + 2^-1074."""
        return self._run(calls.matmul_call(a, b, None, options, double_double=True))

    def put(self, a: Any, **options: Unpack[CallOptions]) -> Answer:
        """Upload an array once, and return a `Resident` to use in its place."""
        return self._run(calls.put_call(a, options))

    def _get(self, resident: Resident, options: CallOptions) -> Answer:
        return self._run(calls.get_call(resident, options))

    @abstractmethod
    def _new_stubs(self) -> Stubs: ...

    @abstractmethod
    def _run(self, call: Call) -> Answer: ...

    @abstractmethod
    def _wait_for(self, blocking: Callable[[], None]) -> Answer: ...

    def _attempts(self, call: Call) -> Attempts:
        homes = {resident._endpoint for resident in call.residents}
        if len(homes) > 1:
            raise ValueError(
                "the resident matrices are on different servers; put them with one client"
            )
        return Attempts(
            self._servers, self._retry_seconds, call.timeout, next(iter(homes), None), call.keep
        )

    def _check_open(self) -> None:
        if self._closed:
            raise UnavailableError("this client is closed; make a new one")

    def _pause_after(self, attempts: Attempts, failure: Any, endpoint: Endpoint) -> float:
        self._check_open()
        if failure.code() == grpc.StatusCode.UNAVAILABLE:
            self._stubs.forget(endpoint)
        return attempts.pause_after(failure, endpoint)

    def _answer(self, call: Call, exchange: Exchange, endpoint: Endpoint) -> Any:
        outcome = exchange.finish()
        if call.keep and self._leases.is_inherited:
            self._leases = Leases(self._servers)
        values = [] if call.keep else exchange.arrays()
        for handle in outcome.handles:
            self._leases.hold(handle, endpoint, outcome.lease_seconds)
            values.append(Resident(self, self._leases, endpoint, handle, call))
        return exchange.with_report(values[0] if len(values) == 1 else tuple(values), outcome)

    def _shut_down(self) -> None:
        self._closed = True
        self._leases.close()
        if self._private:
            self._private.stop()
