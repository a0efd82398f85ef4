"""The blocking client."""

import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, Self

import grpc

from ozgemm.addresses import Endpoint
from ozgemm.calls import Call, checked_timeout
from ozgemm.exchange import Exchange
from ozgemm.methods import Methods
from ozgemm.reports import ServerInfo, read_info
from ozgemm.retries import Attempts
from ozgemm.servers import Stub, Stubs
from ozgemm.v1 import gemm_pb2 as pb


class OzClient(Methods[Any]):
    """Multiplies matrices on an ozgemm server. Threads may share one, and it can be pickled."""

    def info(self, *, timeout: float | None = 10.0) -> ServerInfo:
        """The server's version, devices and memory."""

        def attempt(stub: Stub, options: dict[str, Any], _: Endpoint) -> ServerInfo:
            return read_info(pb.GetInfoResponse.FromString(stub.get_info(b"", **options)))

        info: ServerInfo = self._retry(
            self._attempts(Call(timeout=checked_timeout(timeout))), attempt
        )
        return info

    def close(self) -> None:
        """Release this client's resident matrices and connections, and stop its private server."""
        self._shut_down()
        for channel in self._stubs.take_channels():
            channel.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _new_stubs(self) -> Stubs:
        return Stubs(self._servers)

    def _wait_for(self, blocking: Callable[[], None]) -> None:
        blocking()

    def _retry(
        self, attempts: Attempts, attempt: Callable[[Stub, dict[str, Any], Endpoint], Any]
    ) -> Any:
        while True:
            self._check_open()
            if self._servers.needs_resolving:
                self._servers.resolve()
            endpoint = attempts.next_endpoint()
            try:
                options = attempts.options(endpoint)
                answer = attempt(self._stubs.get(endpoint), options, endpoint)
            except grpc.RpcError as failure:
                time.sleep(self._pause_after(attempts, failure, endpoint))
            else:
                self._servers.ever_answered = True
                return answer

    def _run(self, call: Call) -> Any:
        attempts = self._attempts(call)

        def attempt(stub: Stub, options: dict[str, Any], endpoint: Endpoint) -> Any:
            exchange = Exchange(call, attempts.request_id)
            if exchange.is_unary:
                exchange.receive_unary(stub.run_unary(exchange.unary_request(), **options))
            else:
                self._stream(stub, options, exchange)
            return self._answer(call, exchange, endpoint)

        return self._retry(attempts, attempt)

    def _stream(self, stub: Stub, options: dict[str, Any], exchange: Exchange) -> None:
        decided = threading.Event()

        def requests() -> Iterator[bytes]:
            yield exchange.header()
            decided.wait()
            yield from exchange.chunks()

        responses = stub.run(requests(), **options)
        try:
            for message in responses:
                self._servers.ever_answered = True
                exchange.receive(message)
                if exchange.admitted:
                    decided.set()
        except grpc.RpcError:
            exchange.raise_upload_error()
            raise
        finally:
            responses.cancel()
            decided.set()
