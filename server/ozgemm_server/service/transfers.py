"""How a call's bytes come and go: on a stream, or in one message each way."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any, Protocol, TypeVar

import grpc
from google.protobuf.message import DecodeError, Message

from ozgemm.protocol import wire
from ozgemm.v1 import gemm_pb2 as pb
from ozgemm_server.service.aio_leaks import run_to_end
from ozgemm_server.service.headers import BadRequestError
from ozgemm_server.service.metrics import Metrics
from ozgemm_server.service.patience import Patience

M = TypeVar("M", bound=Message)

_HEARTBEAT_SECONDS = 0.5


def _parse(kind: type[M], message: bytes) -> M:
    try:
        return kind.FromString(message)
    except DecodeError:
        raise BadRequestError(f"a message is not a valid {kind.__name__}") from None


async def _let_cancellation_arrive() -> None:
    """A lost client looks like the end of its stream; its cancellation is just behind."""
    await asyncio.sleep(0.05)


async def first_message(context: Any, kind: type[M], patience: Patience) -> M:
    patience.await_transfer("upload")
    message = await run_to_end(context.read())
    if message is grpc.aio.EOF:
        await _let_cancellation_arrive()
        message = b""
    return _parse(kind, message)


def _checked(step: Callable[..., None], *arguments: Any) -> None:
    try:
        step(*arguments)
    except ValueError as error:
        raise BadRequestError(error) from None


class Transfer(Protocol):
    most_bytes: int | None

    async def header(self) -> pb.Header: ...
    def enter(self, phase: pb.Phase, fraction: Callable[[], float] = float) -> None: ...
    async def upload(self, arrays: list[wire.Array]) -> None: ...
    async def download(self, arrays: list[wire.Array], outcome: pb.Outcome) -> None: ...
    async def quieten(self) -> None: ...


class UnaryTransfer:
    most_bytes: int | None = wire.MOST_UNARY_BYTES

    def __init__(self, context: Any, metrics: Metrics, patience: Patience) -> None:
        self._context, self._metrics, self._patience = context, metrics, patience
        self.response = b""

    async def header(self) -> pb.Header:
        request = await first_message(self._context, pb.RunUnaryRequest, self._patience)
        self._data = request.data
        return request.header

    def enter(self, phase: pb.Phase, fraction: Callable[[], float] = float) -> None:
        """There is no one to tell."""

    async def upload(self, arrays: list[wire.Array]) -> None:
        filler = wire.Filler(arrays)
        _checked(filler.add, 0, self._data)
        _checked(filler.finish)
        self._metrics.received_bytes.inc(filler.received)

    async def download(self, arrays: list[wire.Array], outcome: pb.Outcome) -> None:
        data = b"".join(map(wire.bytes_of, arrays))
        self.response = pb.RunUnaryResponse(outcome=outcome, data=data).SerializeToString()
        self._metrics.sent_bytes.inc(len(data))

    async def quieten(self) -> None:
        """Nothing is being sent."""


class StreamTransfer:
    """Progress goes out from its own task, so the upload goes on whether or not anyone reads it."""

    most_bytes: int | None = None

    def __init__(self, context: Any, metrics: Metrics, patience: Patience) -> None:
        self._context, self._metrics, self._patience = context, metrics, patience
        self._first = wire.Chunk(0, memoryview(b""))
        self._phase: pb.Phase = pb.PHASE_QUEUE
        self._fraction: Callable[[], float] = float
        self._wake = asyncio.Event()
        self._heartbeat: asyncio.Task[None] | None = None
        self._quiet = False

    def _write(self, message: bytes) -> Awaitable[None]:
        return run_to_end(self._context.write(message))

    async def header(self) -> pb.Header:
        request = await first_message(self._context, pb.RunRequest, self._patience)
        self._first = wire.Chunk(request.offset, memoryview(request.data))
        self._heartbeat = asyncio.create_task(self._beat())
        return request.header

    def enter(self, phase: pb.Phase, fraction: Callable[[], float] = float) -> None:
        self._phase, self._fraction = phase, fraction
        if phase == pb.PHASE_UPLOAD:
            self._wake.set()

    async def _beat(self) -> None:
        with suppress(Exception):  # the handler learns of a lost client for itself
            while True:
                with suppress(TimeoutError):
                    async with asyncio.timeout(_HEARTBEAT_SECONDS):
                        await self._wake.wait()
                self._wake.clear()
                if self._quiet:
                    return
                progress = pb.Progress(phase=self._phase, fraction=min(self._fraction(), 1))
                await self._write(pb.RunResponse(progress=progress).SerializeToString())

    async def quieten(self) -> None:
        """Ends the heartbeat between two messages, as gRPC allows one write at a time."""
        self._quiet, self._fraction = True, float
        self._wake.set()
        if heartbeat := self._heartbeat:
            self._heartbeat = None
            self._patience.await_transfer("download")
            await heartbeat

    async def _read_chunk(self) -> wire.Chunk | None:
        message = await run_to_end(self._context.read())
        if message is grpc.aio.EOF:
            return None
        if chunk := wire.decode_chunk(message):
            return chunk
        request = _parse(pb.RunRequest, message)
        if request.HasField("header"):
            raise BadRequestError("only the first message may hold a header")
        return wire.Chunk(request.offset, memoryview(request.data))

    async def upload(self, arrays: list[wire.Array]) -> None:
        filler = wire.Filler(arrays)
        self.enter(pb.PHASE_UPLOAD, lambda: filler.received / max(filler.expected, 1))
        self._patience.await_transfer("upload")
        chunk: wire.Chunk | None = self._first
        while chunk:
            _checked(filler.add, *chunk)
            self._metrics.received_bytes.inc(len(chunk.data))
            self._patience.note_moved(len(chunk.data))
            chunk = await self._read_chunk()
        if filler.received < filler.expected:
            await _let_cancellation_arrive()
        _checked(filler.finish)

    async def download(self, arrays: list[wire.Array], outcome: pb.Outcome) -> None:
        await self.quieten()
        self._patience.await_transfer("download")
        offset = 0
        try:
            for piece in (piece for array in arrays for piece in wire.pieces(array, array.dtype)):
                await self._write(wire.encode_chunk(offset, piece))
                offset += len(piece)
                self._metrics.sent_bytes.inc(len(piece))
                self._patience.note_moved(len(piece))
            await self._write(pb.RunResponse(outcome=outcome).SerializeToString())
        except grpc.aio.BaseError:
            raise asyncio.CancelledError from None  # the server has stopped
