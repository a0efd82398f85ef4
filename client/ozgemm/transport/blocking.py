"""Makes calls on the calling thread."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from typing import Any, TypeVar

import grpc

from ozgemm.protocol.reports import ServerInfo, read_info
from ozgemm.transport.endpoints import Endpoint
from ozgemm.transport.exchange import Exchange
from ozgemm.transport.request import Reply, Request, Steps
from ozgemm.transport.retries import Attempts
from ozgemm.transport.servers import Servers
from ozgemm.transport.session import Session
from ozgemm.transport.stubs import Stub, Stubs
from ozgemm.v1 import gemm_pb2 as pb

T = TypeVar("T")


class BlockingSession(Session):
    def __init__(self, servers: Servers, retry_seconds: float) -> None:
        super().__init__(servers, retry_seconds, Stubs(servers))

    def run(self, steps: Steps[Any]) -> Any:
        answer: Any = None
        with closing(steps):
            while True:
                try:
                    step = steps.send(answer)
                except StopIteration as end:
                    return end.value
                answer = step() if callable(step) else self._send(step)

    def info(self, timeout: float | None) -> ServerInfo:
        def attempt(stub: Stub, options: dict[str, Any], _: Endpoint) -> ServerInfo:
            return read_info(pb.GetInfoResponse.FromString(stub.get_info(b"", **options)))

        return self._retry(self._attempts(Request(timeout=timeout)), attempt)

    def close(self) -> None:
        self._shut_down()
        for channel in self._stubs.take_channels():
            channel.close()

    def _retry(
        self, attempts: Attempts, attempt: Callable[[Stub, dict[str, Any], Endpoint], T]
    ) -> T:
        while True:
            self._check_open()
            if self.servers.needs_resolving:
                self.servers.resolve()
            endpoint = attempts.next_endpoint()
            try:
                options = attempts.options(endpoint)
                answer = attempt(self._stubs.get(endpoint), options, endpoint)
            except grpc.RpcError as failure:
                time.sleep(self._pause_after(attempts, failure, endpoint))
            else:
                self.servers.ever_answered = True
                return answer

    def _send(self, request: Request) -> Reply:
        attempts = self._attempts(request)

        def attempt(stub: Stub, options: dict[str, Any], endpoint: Endpoint) -> Reply:
            exchange = Exchange(request, attempts.request_id)
            if exchange.is_unary:
                exchange.receive_unary(stub.run_unary(exchange.unary_request(), **options))
            else:
                self._stream(stub, options, exchange)
            return self._reply(exchange, endpoint)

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
                self.servers.ever_answered = True
                exchange.receive(message)
                if exchange.admitted:
                    decided.set()
        except grpc.RpcError:
            exchange.raise_upload_error()
            raise
        finally:
            responses.cancel()
            decided.set()
