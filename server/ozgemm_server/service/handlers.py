"""The service's methods. Every operation takes one path: admit, upload, compute, download."""

import asyncio
import hmac
import logging
import os
import re
import time
import traceback
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, field
from importlib.metadata import version
from typing import Any

import grpc
from google.protobuf.message import Message
from grpc import StatusCode

from ozgemm.protocol import wire
from ozgemm.v1 import gemm_pb2 as pb
from ozgemm_server.devices.interface import Device, DeviceLostError, Watch
from ozgemm_server.engine.product import Work
from ozgemm_server.scheduling.buffers import Buffers
from ozgemm_server.scheduling.holdings import Holdings
from ozgemm_server.scheduling.ledger import Ledger
from ozgemm_server.scheduling.residents import Residents
from ozgemm_server.scheduling.workers import Workers
from ozgemm_server.service.headers import BadRequestError
from ozgemm_server.service.logs import CallLog
from ozgemm_server.service.metrics import Metrics
from ozgemm_server.service.operations.interface import Computation
from ozgemm_server.service.operations.kinds import read_operation
from ozgemm_server.service.settings import Settings
from ozgemm_server.service.statuses import BusyError, TokenError, status_of
from ozgemm_server.service.transfers import (
    StalledError,
    StreamTransfer,
    Transfer,
    UnaryTransfer,
    first_message,
)

_REQUEST_ID = re.compile(r"[A-Za-z0-9_-]{1,64}")
_DEADLINE_SLACK = 0.1  # the client's clock reaches its deadline just before ours does


@dataclass
class Computed:
    device: str
    seconds: float
    work: Work
    flops: int


@dataclass
class _Call:
    transfer: Transfer
    holdings: Holdings
    fields: dict[str, Any] = field(default_factory=dict)
    computed: Computed | None = None
    seconds: dict[str, float] = field(default_factory=dict)
    clock: float = field(default_factory=time.perf_counter)

    def lap(self, phase: str, less: float = 0) -> None:
        start, self.clock = self.clock, time.perf_counter()
        self.seconds[phase] = self.seconds.get(phase, 0) + self.clock - start - less


def _fail(context: Any, code: StatusCode, details: str) -> None:
    """Not `abort`, whose exception keeps the request in a cycle until a full collection."""
    context.set_code(code)
    context.set_details(details)


class Service:
    def __init__(
        self, settings: Settings, workers: Workers, on_device_lost: Callable[[], None]
    ) -> None:
        self._settings, self._workers, self._on_device_lost = settings, workers, on_device_lost
        self._ledger = Ledger(settings.host_memory)
        self._buffers = Buffers(self._ledger)
        self.residents = Residents(self._ledger, settings.lease_seconds)
        self.metrics = Metrics(self._ledger, workers)
        self.call_log = CallLog()
        self.is_draining = False
        self._version = version("ozgemm")

    def handler(self) -> grpc.GenericRpcHandler:
        """A unary request is a stream of one message on the wire. Reading it as one puts the token,
        the idle limit and `run_to_end` before it."""
        methods: dict[str, Any] = {
            "Run": grpc.stream_stream_rpc_method_handler(self._run),
            "RunUnary": grpc.stream_unary_rpc_method_handler(self._run_unary),
            "UpdateLeases": self._brief_method(pb.UpdateLeasesRequest, self._update_leases),
            "GetInfo": self._brief_method(pb.GetInfoRequest, self._get_info),
        }
        return grpc.method_handlers_generic_handler(wire.SERVICE, methods)

    def _authenticate(self, metadata: dict[str, Any]) -> None:
        if self._settings.token is None:
            return
        scheme, _, token = metadata.get("authorization", "").partition(" ")
        if scheme.lower() != "bearer":
            raise TokenError("this server needs a token")
        if not hmac.compare_digest(token.encode(errors="replace"), self._settings.token.encode()):
            raise TokenError("the token is wrong")

    async def _run(self, _: object, context: Any) -> None:
        await self._serve(
            context, StreamTransfer(context, self.metrics, self._settings.idle_seconds)
        )

    async def _run_unary(self, _: object, context: Any) -> bytes:
        transfer = UnaryTransfer(context, self.metrics, self._settings.idle_seconds)
        await self._serve(context, transfer)
        return transfer.response

    async def _serve(self, context: Any, transfer: Transfer) -> None:
        metadata = dict(context.invocation_metadata() or ())
        request_id = metadata.get(wire.REQUEST_ID, "")
        request_id = request_id if _REQUEST_ID.fullmatch(request_id) else os.urandom(8).hex()
        call = _Call(transfer, Holdings(self._ledger, self._buffers, self.residents))
        code, details, failure = StatusCode.OK, "", None
        self.metrics.in_flight += 1
        try:
            self._authenticate(metadata)
            await self._perform(call)
        except asyncio.CancelledError:
            left = context.time_remaining()
            is_late = left is not None and left < _DEADLINE_SLACK
            code = StatusCode.DEADLINE_EXCEEDED if is_late else StatusCode.CANCELLED
        except Exception as error:
            code, details = status_of(error)
            failure = traceback.format_exc() if code == StatusCode.INTERNAL else None
            traceback.clear_frames(error.__traceback__)  # they hold the operands
            if isinstance(error, DeviceLostError):
                self._on_device_lost()
        finally:
            call.holdings.give_back()
            self.metrics.in_flight -= 1
        self._record(
            call,
            code,
            id=request_id,
            peer=context.peer(),
            **call.fields,
            error=details,
            traceback=failure,
        )
        if code != StatusCode.OK:
            with suppress(StalledError):
                await transfer.quieten()
            if code in (StatusCode.CANCELLED, StatusCode.DEADLINE_EXCEEDED):
                raise asyncio.CancelledError  # gRPC would leak a status that it cannot send
            _fail(context, code, details)
            context.set_trailing_metadata(((wire.REQUEST_ID, request_id),))

    async def _perform(self, call: _Call) -> None:
        transfer, holdings = call.transfer, call.holdings
        if self.is_draining:
            raise BusyError("the server is stopping")
        if self.metrics.in_flight > self._settings.max_calls:
            raise BusyError(
                f"the server is full, with {self._settings.max_calls} calls (--max-calls)"
            )
        operation = read_operation(await transfer.header(), holdings.borrow)
        call.fields = {"operation": operation.name, **operation.log_fields()}
        if (
            transfer.most_bytes
            and max(operation.input_bytes, operation.output_bytes) > transfer.most_bytes
        ):
            raise BadRequestError(
                f"RunUnary carries up to {transfer.most_bytes} bytes each way; use Run"
            )
        call.lap("upload")
        await holdings.reserve(operation.host_bytes)
        call.lap("queue")
        arrays = holdings.allocate([*operation.uploads, *operation.made])
        uploaded, made = arrays[: len(operation.uploads)], arrays[len(operation.uploads) :]
        await transfer.upload(uploaded)
        call.lap("upload")
        outcome = pb.Outcome()
        if isinstance(operation, Computation):
            await self._compute(call, operation, uploaded, made, outcome.report)
        outputs = operation.output_arrays(uploaded, made)
        if operation.keep:
            outcome.handles.extend(map(holdings.keep, outputs))
            outcome.lease_seconds = self.residents.lease_seconds
        try:
            await transfer.download([] if operation.keep else outputs, outcome)
        except BaseException:
            for handle in outcome.handles:
                self.residents.release(handle)
            raise
        call.lap("download")

    async def _compute(
        self,
        call: _Call,
        operation: Computation,
        uploaded: list[wire.Array],
        made: list[wire.Array],
        report: pb.Report,
    ) -> None:
        watch = Watch()

        def compute(device: Device) -> Computed:
            call.transfer.enter(pb.PHASE_COMPUTE, lambda: watch.progress)
            start = time.perf_counter()
            work = operation.compute(device, uploaded, made, watch)
            return Computed(device.name, time.perf_counter() - start, work, operation.flops)

        call.transfer.enter(pb.PHASE_QUEUE)
        computed = call.computed = await self._workers.run(compute, operation.effort, watch)
        call.lap("queue", less=computed.seconds)
        work = computed.work
        call.seconds.update(work.seconds)
        report.device, report.compute_seconds = computed.device, computed.seconds
        report.int8_products = work.int8_products
        report.splits, report.moduli = work.splits, work.moduli
        report.repaired_entries, report.working_bytes = work.repaired_entries, work.working_bytes
        report.phase_seconds.update(call.seconds)

    def _record(self, call: _Call, code: StatusCode, **fields: Any) -> None:
        metrics = self.metrics
        metrics.requests[code].inc()
        for phase, seconds in call.seconds.items():
            metrics.phases[phase].observe(seconds)
        if computed := call.computed:
            work = computed.work
            metrics.flops.inc(computed.flops)
            metrics.int8_operations.inc(work.int8_operations)
            metrics.repaired_entries.inc(work.repaired_entries)
            fields.update(
                device=computed.device,
                int8_products=work.int8_products,
                repaired_entries=work.repaired_entries,
            )
        level = logging.ERROR if code == StatusCode.INTERNAL else logging.INFO
        self.call_log.add(level, code=code.name, **fields, seconds=call.seconds)

    def _brief_method(
        self, kind: type[Message], answer: Callable[[Any], Awaitable[Message]]
    ) -> Any:
        """A method that needs no memory, and is logged and counted only if it is refused."""

        async def serve(_: object, context: Any) -> bytes:
            try:
                self._authenticate(dict(context.invocation_metadata() or ()))
                request = await first_message(context, kind, self._settings.idle_seconds)
            except (TokenError, BadRequestError, StalledError) as error:
                code, details = status_of(error)
                self.metrics.requests[code].inc()
                self.call_log.add(logging.INFO, code=code.name, peer=context.peer(), error=details)
                _fail(context, code, details)
                return b""
            return (await answer(request)).SerializeToString()

        return grpc.stream_unary_rpc_method_handler(serve)

    async def _update_leases(self, request: pb.UpdateLeasesRequest) -> pb.UpdateLeasesResponse:
        for handle in request.renew:
            self.residents.renew(handle)
        for handle in request.release:
            self.residents.release(handle)
        return pb.UpdateLeasesResponse()

    async def _get_info(self, _: pb.GetInfoRequest) -> pb.GetInfoResponse:
        info = pb.GetInfoResponse(
            version=self._version,
            host_memory_bytes=self._ledger.limit,
            host_reserved_bytes=self._ledger.reserved,
        )
        for worker in self._workers.all:
            watts, joules = await asyncio.to_thread(worker.read_power)
            info.devices.add(
                name=worker.name,
                description=worker.main.device.description,
                memory_bytes=worker.limit,
                power_watts=watts,
                energy_joules=joules,
            )
        return info
