"""Makes calls on an asyncio event loop."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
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


class AwaitingSession(Session):
    def __init__(self, servers: Servers, retry_seconds: float) -> None:
        super().__init__(servers, retry_seconds, Stubs(servers, grpc.aio))

    async def run(self, steps: Steps[Any]) -> Any:
        answer: Any = None
        with closing(steps):
            while True:
                try:
                    step = steps.send(answer)
                except StopIteration as end:
                    return end.value
                answer = await (asyncio.to_thread(step) if callable(step) else self._send(step))

    async def info(self, timeout: float | None) -> ServerInfo:
        async def attempt(stub: Stub, options: dict[str, Any], _: Endpoint) -> ServerInfo:
            return read_info(pb.GetInfoResponse.FromString(await stub.get_info(b"", **options)))

        return await self._retry(self._attempts(Request(timeout=timeout)), attempt)

    async def close(self) -> None:
        await asyncio.to_thread(self._shut_down)
        for channel in self._stubs.take_channels():
            await channel.close()

    async def _retry(
        self,
        attempts: Attempts,
        attempt: Callable[[Stub, dict[str, Any], Endpoint], Awaitable[T]],
    ) -> T:
        while True:
            self._check_open()
            if self.servers.needs_resolving:
                await asyncio.to_thread(self.servers.resolve)
            endpoint = attempts.next_endpoint()
            try:
                options = attempts.options(endpoint)
                answer = await attempt(self._stubs.get(endpoint), options, endpoint)
            except grpc.RpcError as failure:
                await asyncio.sleep(self._pause_after(attempts, failure, endpoint))
            else:
                self.servers.ever_answered = True
                return answer

    async def _send(self, request: Request) -> Reply:
        attempts = self._attempts(request)

        async def attempt(stub: Stub, options: dict[str, Any], endpoint: Endpoint) -> Reply:
            exchange = Exchange(request, attempts.request_id)
            if exchange.is_unary:
                exchange.receive_unary(await stub.run_unary(exchange.unary_request(), **options))
            else:
                await self._stream(stub, options, exchange)
            return self._reply(exchange, endpoint)

        return await self._retry(attempts, attempt)

    async def _stream(self, stub: Stub, options: dict[str, Any], exchange: Exchange) -> None:
        decided = asyncio.Event()

        async def requests() -> AsyncIterator[bytes]:
            yield exchange.header()
            await decided.wait()
            for chunk in exchange.chunks():
                yield chunk

        stream = stub.run(requests(), **options)
        try:
            # A read that is cancelled loses its chunk for good (grpc#43360), so the stream is
            # cancelled instead, which ends the read.
            while (message := await asyncio.shield(stream.read())) is not grpc.aio.EOF:
                self.servers.ever_answered = True
                exchange.receive(message)
                if exchange.admitted:
                    decided.set()
        except grpc.RpcError as failure:
            exchange.raise_upload_error()
            raise _as_lost(failure) from None
        finally:
            stream.cancel()
            decided.set()


def _as_lost(failure: Any) -> Any:
    """grpc.aio reports a write to a lost connection as an internal error."""
    if failure.code() != grpc.StatusCode.INTERNAL or "from Core" not in (failure.details() or ""):
        return failure
    nothing = grpc.aio.Metadata()
    return grpc.aio.AioRpcError(
        grpc.StatusCode.UNAVAILABLE, nothing, nothing, "the connection was lost"
    )
