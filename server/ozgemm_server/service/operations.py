"""The three operations, each as the memory it needs, the arrays it takes, and what it gives."""

import time
from dataclasses import dataclass, field
from math import prod
from typing import Any

from ozgemm.v1 import gemm_pb2 as pb
from ozgemm.wire import Array
from ozgemm_server.devices.interface import Device, Operand, Output, Watch
from ozgemm_server.engine import modes
from ozgemm_server.engine.gemm import Gemm, effort, host_overhead, run_gemm
from ozgemm_server.engine.product import Work
from ozgemm_server.scheduling.buffers import Buffers
from ozgemm_server.scheduling.ledger import Reservation
from ozgemm_server.scheduling.residents import Residents, Stored, bookkeeping_bytes
from ozgemm_server.service import headers
from ozgemm_server.service.headers import BadRequestError, Multiplication, Source


@dataclass
class Computed:
    device: str
    seconds: float
    work: Work


@dataclass
class Operation:
    """A put or a get as it stands; `product` makes it a multiplication."""

    uploads: list[Source] = field(default_factory=list)
    borrowed: dict[str, Stored] = field(default_factory=dict)
    product: Multiplication | None = None
    keep: bool = False
    host_bytes: int = 0
    output_bytes: int = 0
    effort: int = 0
    inputs: list[Array] = field(default_factory=list)
    outputs: list[Array] = field(default_factory=list)
    _owned: list[Array] = field(default_factory=list)

    def plan(self, header: pb.Header, residents: Residents) -> None:
        headers.refuse_unknown_fields(header)
        match header.WhichOneof("operation"):
            case "multiply":
                self._plan_product(headers.read_multiply(header.multiply), residents)
            case "put":
                source = headers.read_matrix(header.put.matrix, "the matrix")
                self.uploads, self.keep = [source], True
                self.host_bytes = bookkeeping_bytes(source.stored_shape)
            case "get":
                stored = self.borrowed["get"] = residents.borrow(header.get.handle)
                self.outputs, self.output_bytes = [stored.array], stored.array.nbytes
            case _:
                raise BadRequestError("the first message must hold a header with an operation")
        self.host_bytes += self.input_bytes

    @property
    def input_bytes(self) -> int:
        return sum(source.size * source.dtype.itemsize for source in self.uploads)

    def _plan_product(self, product: Multiplication, residents: Residents) -> None:
        self.product, self.keep = product, product.keep
        for name, source in product.sources.items():
            if source.handle:
                array = self.borrowed.setdefault(name, residents.borrow(source.handle)).array
                if (array.size, array.dtype) != (source.size, source.dtype):
                    raise BadRequestError(
                        f"{name} does not have the size and type of its resident array"
                    )
            else:
                self.uploads.append(source)
            is_copied = source.is_conjugated and isinstance(product.mode, modes.Native)
            if is_copied or source.dtype != product.dtype:
                self.host_bytes += source.size * product.dtype.itemsize
        *stack, m, n = product.shape
        result_bytes = self._output_count * prod(product.shape) * product.dtype.itemsize
        self.host_bytes += result_bytes
        if result_bytes and product.alpha:
            self.host_bytes += host_overhead(m, n, product.depth, product.mode)
        if self.keep:
            self.host_bytes += self._output_count * bookkeeping_bytes(product.shape)
        else:
            self.output_bytes = result_bytes
        self.effort = effort(prod(stack), m, n, product.depth, product.mode)

    @property
    def _output_count(self) -> int:
        return 2 if self.product and self.product.mode is modes.DOUBLE_DOUBLE else 1

    def allocate(self, buffers: Buffers) -> None:
        wanted = [(source.stored_shape, source.dtype) for source in self.uploads]
        if self.product:
            wanted += [(self.product.shape, self.product.dtype)] * self._output_count
        self._owned = buffers.take(wanted)
        self.inputs = self._owned[: len(self.uploads)]
        if self.product or self.keep:
            self.outputs = self._owned[-self._output_count :]

    def keep_outputs(self, residents: Residents, reservation: Reservation) -> list[str]:
        del self._owned[-self._output_count :]
        return [residents.add(array, reservation) for array in self.outputs]

    def compute(self, device: Device, watch: Watch) -> Computed:
        assert self.product
        start, product, uploaded = time.perf_counter(), self.product, iter(self.inputs)
        operands = {}
        for name, source in product.sources.items():
            stored = self.borrowed.get(name)
            array = stored.array.reshape(source.stored_shape) if stored else next(uploaded)
            memo = stored.memo_for(array.shape) if stored and array.dtype == product.dtype else None
            array = array.astype(product.dtype, copy=False)
            # The engine takes b by its columns.
            lines = array.swapaxes(-1, -2) if source.is_swapped != (name == "b") else array
            operands[name] = Operand(lines, source.is_conjugated, memo)
        c = operands["c"].lines if "c" in operands else None
        a, b, out = operands.get("a"), operands.get("b"), Output(*self.outputs)
        work = run_gemm(
            device, Gemm(a, b, out, product.mode, product.alpha, product.beta, c), watch
        )
        return Computed(device.name, time.perf_counter() - start, work)

    @property
    def flops(self) -> int:
        if not self.product or not self.product.alpha:
            return 0
        return (
            (8 if self.product.dtype.kind == "c" else 2)
            * prod(self.product.shape)
            * self.product.depth
        )

    def log_fields(self) -> dict[str, Any]:
        if not self.product:
            return {"operation": "put" if self.keep else "get" if self.borrowed else None}
        return {
            "operation": "multiply",
            "shape": self.product.shape,
            "k": self.product.depth,
            "complex": self.product.dtype.kind == "c",
            "mode": self.product.mode,
        }

    def close(self, residents: Residents, buffers: Buffers) -> None:
        """Lets go of the arrays at once: a traceback or gRPC may keep this object for a while."""
        for stored in self.borrowed.values():
            residents.give_back(stored)
        buffers.give_back(self._owned)
        self.borrowed, self.inputs, self.outputs, self._owned = {}, [], [], []
