"""The asyncio client."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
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


class AsyncOzClient(Methods[Coroutine[Any, Any, Any]]):
    """OzClient's calls, to be awaited on one event loop. Cancelling the task cancels the call."""

    async def info(self, *, timeout: float | None = 10.0) -> ServerInfo:
        """The server's version, devices and memory."""

        async def attempt(stub: Stub, options: dict[str, Any], _: Endpoint) -> ServerInfo:
            return read_info(pb.GetInfoResponse.FromString(await stub.get_info(b"", **options)))

        attempts = self._attempts(Call(timeout=checked_timeout(timeout)))
        info: ServerInfo = await self._retry(attempts, attempt)
        return info

    async def close(self) -> None:
        """Release this client's resident matrices and connections, and stop its private server."""
        await asyncio.to_thread(self._shut_down)
        for channel in self._stubs.take_channels():
            await channel.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    def _new_stubs(self) -> Stubs:
        return Stubs(self._servers, grpc.aio)

    async def _wait_for(self, blocking: Callable[[], None]) -> None:
        await asyncio.to_thread(blocking)

    async def _retry(
        self,
        attempts: Attempts,
        attempt: Callable[[Stub, dict[str, Any], Endpoint], Awaitable[Any]],
    ) -> Any:
        while True:
            self._check_open()
            if self._servers.needs_resolving:
                await asyncio.to_thread(self._servers.resolve)
            endpoint = attempts.next_endpoint()
            try:
                options = attempts.options(endpoint)
                answer = await attempt(self._stubs.get(endpoint), options, endpoint)
            except grpc.RpcError as failure:
                await asyncio.sleep(self._pause_after(attempts, failure, endpoint))
            else:
                self._servers.ever_answered = True
                return answer

    async def _run(self, call: Call) -> Any:
        attempts = self._attempts(call)

        async def attempt(stub: Stub, options: dict[str, Any], endpoint: Endpoint) -> Any:
            exchange = Exchange(call, attempts.request_id)
            if exchange.is_unary:
                exchange.receive_unary(await stub.run_unary(exchange.unary_request(), **options))
            else:
                await self._stream(stub, options, exchange)
            return self._answer(call, exchange, endpoint)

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
                self._servers.ever_answered = True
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
