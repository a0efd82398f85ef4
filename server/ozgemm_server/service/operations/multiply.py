"""A matrix product."""

from math import prod
from typing import Any

from ozgemm.protocol.wire import Array
from ozgemm.v1 import gemm_pb2 as pb
from ozgemm_server.devices.interface import Device, Operand, Output
from ozgemm_server.devices.watch import Watch
from ozgemm_server.engine import modes
from ozgemm_server.engine.gemm import Gemm, apply, effort, host_overhead, run_gemm
from ozgemm_server.engine.product import Work
from ozgemm_server.scheduling.buffers import Layout
from ozgemm_server.service.operations.inputs import Input, bind_all, copies_of, uploads_of
from ozgemm_server.service.operations.interface import Borrow, Computation
from ozgemm_server.service.operations.multiplication import read_multiply


class Multiply(Computation):
    name = "multiply"

    def __init__(self, message: pb.Multiply, borrow: Borrow) -> None:
        product = self._product = read_multiply(message)
        self._inputs = {name: Input(x, name, borrow) for name, x in product.sources.items()}
        for name, x in self._inputs.items():
            if name != "c":
                x.prepare_for_product(product.dtype, not isinstance(product.mode, modes.Native))
        inputs = list(self._inputs.values())
        count = 2 if product.mode is modes.DOUBLE_DOUBLE else 1
        self.uploads, self.outputs = (
            uploads_of(inputs),
            [Layout(product.shape, product.dtype)] * count,
        )
        self.made = self.outputs + copies_of(inputs)
        self.keep, self.rereads_outputs = product.keep, product.alpha != 1 or product.beta != 0
        *stack, m, n = product.shape
        if product.alpha and (entries := prod(product.shape)):
            self.scratch_bytes += host_overhead(prod(stack), m, n, product.depth, product.mode)
            self.flops = (8 if product.dtype.kind == "c" else 2) * entries * product.depth
        parts = product.dtype.itemsize // 8
        self.effort = effort(prod(stack), m, n, product.depth, parts, product.mode)

    def compute(
        self, device: Device, uploaded: list[Array], made: list[Array], watch: Watch
    ) -> Work:
        product, work, count = self._product, Work(), len(self.outputs)
        bound = bind_all(
            list(self._inputs.values()),
            uploaded,
            made[count:],
            lambda x: apply(device, x, watch, work),
        )
        a, b, c = map(dict(zip(self._inputs, bound, strict=True)).get, "abc")
        if b:  # the engine takes it by its columns
            b = Operand(b.lines.swapaxes(-1, -2), b.conjugate, b.memo)
        gemm = Gemm(a, b, Output(*made[:count]), product.mode, product.alpha, product.beta, c)
        return run_gemm(device, gemm, watch, work)

    def log_fields(self) -> dict[str, Any]:
        product = self._product
        return {
            "shape": product.shape,
            "k": product.depth,
            "complex": product.dtype.kind == "c",
            "mode": product.mode,
        }
