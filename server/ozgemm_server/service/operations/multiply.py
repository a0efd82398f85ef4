"""A matrix product."""

from math import prod
from typing import Any

from ozgemm.protocol.wire import Array
from ozgemm.v1 import gemm_pb2 as pb
from ozgemm_server.devices.interface import Device, Operand, Output
from ozgemm_server.devices.watch import Watch
from ozgemm_server.engine import modes
from ozgemm_server.engine.gemm import Gemm, effort, host_overhead, run_gemm
from ozgemm_server.engine.product import Work
from ozgemm_server.scheduling.buffers import Layout
from ozgemm_server.service.headers import BadRequestError
from ozgemm_server.service.operations.interface import Borrow, Computation
from ozgemm_server.service.operations.multiplication import read_multiply


class Multiply(Computation):
    name = "multiply"

    def __init__(self, message: pb.Multiply, borrow: Borrow) -> None:
        product = self._product = read_multiply(message)
        sources = product.sources
        self._stored = {name: borrow(x.handle) for name, x in sources.items() if x.handle}
        for name, stored in self._stored.items():
            if (stored.array.size, stored.array.dtype) != (sources[name].size, sources[name].dtype):
                raise BadRequestError(
                    f"{name} does not have the size and type of its resident array"
                )
        self.uploads = [x.layout for x in sources.values() if not x.handle]
        count = 2 if product.mode is modes.DOUBLE_DOUBLE else 1
        self.made = self.outputs = [Layout(product.shape, product.dtype)] * count
        self.keep = product.keep
        for source in sources.values():
            is_copied = source.is_conjugated and isinstance(product.mode, modes.Native)
            if is_copied or source.dtype != product.dtype:
                self.scratch_bytes += source.size * product.dtype.itemsize
        *stack, m, n = product.shape
        if product.alpha and (entries := prod(product.shape)):
            self.scratch_bytes += host_overhead(prod(stack), m, n, product.depth, product.mode)
            self.flops = (8 if product.dtype.kind == "c" else 2) * entries * product.depth
        parts = product.dtype.itemsize // 8
        self.effort = effort(prod(stack), m, n, product.depth, parts, product.mode)

    def compute(
        self, device: Device, uploaded: list[Array], made: list[Array], watch: Watch
    ) -> Work:
        product, arrived, operands = self._product, iter(uploaded), {}
        for name, source in product.sources.items():
            stored = self._stored.get(name)
            array = stored.array.reshape(source.stored_shape) if stored else next(arrived)
            memo = stored.memo_for(array.shape) if stored and array.dtype == product.dtype else None
            array = array.astype(product.dtype, copy=False)
            # The engine takes b by its columns.
            lines = array.swapaxes(-1, -2) if source.is_swapped != (name == "b") else array
            operands[name] = Operand(lines, source.is_conjugated, memo)
        c = operands["c"].lines if "c" in operands else None
        a, b, out = operands.get("a"), operands.get("b"), Output(*made)
        return run_gemm(
            device, Gemm(a, b, out, product.mode, product.alpha, product.beta, c), watch
        )

    def log_fields(self) -> dict[str, Any]:
        product = self._product
        return {
            "shape": product.shape,
            "k": product.depth,
            "complex": product.dtype.kind == "c",
            "mode": product.mode,
        }
