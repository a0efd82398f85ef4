"""A whole request: alpha * A @ B + beta * C, over stacks that broadcast."""

from dataclasses import dataclass
from math import log2, prod

import numpy as np

from ozgemm_server.devices.formulas import Formula
from ozgemm_server.devices.interface import Device, Operand, Output
from ozgemm_server.devices.records import MAX_SLICES, Function, Goal
from ozgemm_server.devices.rounding import ceil_div
from ozgemm_server.devices.watch import Watch
from ozgemm_server.engine.modes import FP64, Mode, Native, Sliced
from ozgemm_server.engine.product import Work, is_summed_directly, multiply
from ozgemm_server.engine.stacks import runs

_BLOCK = 1 << 16  # lines or products handled at once, which bounds the temporaries
_MOST_SHARED_WORK = 1 << 27
_LINE_BYTES = 200  # a line's profile, summary and scale, and NumPy's temporaries for them
_SET_UP_WORK, _TERM_WORK = 1 << 26, 16  # in INT8 multiply-adds
_NATIVE_PRODUCTS = 8  # what a floating-point GEMM is worth


@dataclass(frozen=True)
class Gemm:
    """`a` and `b` are None if alpha is 0, and `c` if beta is. A, B and the output have one type.

    In the native mode, A and B are not conjugated.
    """

    a: Operand | None  # [..., m, k]
    b: Operand | None  # [..., n, k]
    out: Output  # [..., m, n]
    mode: Mode = FP64
    alpha: complex = 1
    beta: complex = 0
    c: Operand | None = None  # [..., m, n], with any strides, and perhaps real


def _run_length(m: int, n: int, k: int, mode: Mode) -> int:
    """How many matrices of a stack share a recipe. A large one is worth its own."""
    if isinstance(mode, Native) or is_summed_directly(m, n, k, mode):
        return _BLOCK
    if m * n * k > _MOST_SHARED_WORK or (isinstance(mode, Sliced) and mode.count is None):
        return 1
    return max(_BLOCK // (m + n), 1)


def _multiply_stacks(
    device: Device, a: Operand, b: Operand, gemm: Gemm, watch: Watch, work: Work
) -> None:
    *stack, m, n = gemm.out.high.shape
    most = _run_length(m, n, a.lines.shape[-1], gemm.mode)
    for *outputs, left, right in runs([*gemm.out.arrays(), a.lines, b.lines], most):
        watch.span = len(left) / prod(stack)
        operands = (
            Operand(
                lines, x.conjugate, x.memo if len(lines) == prod(x.lines.shape[:-2]) == 1 else None
            )
            for x, lines in ((a, left), (b, right))
        )
        multiply(device, next(operands), next(operands), Output(*outputs), gemm.mode, watch, work)


def apply(device: Device, formula: Formula, watch: Watch, work: Work) -> None:
    if formula.out.size:
        for phase, seconds in device.apply(formula, watch).items():
            work.seconds[phase] += seconds


def run_gemm(device: Device, gemm: Gemm, watch: Watch, work: Work | None = None) -> Work:
    work, out, formulas = work or Work(), gemm.out.high, []
    if gemm.a and gemm.b and gemm.a.lines.shape[-1] and out.size:
        _multiply_stacks(device, gemm.a, gemm.b, gemm, watch, work)
        if gemm.c:
            inputs, conjugates = (out, gemm.c.lines), (False, gemm.c.conjugate)
            formulas = [
                Formula(Function.SCALE_AND_ADD, inputs, out, conjugates, gemm.alpha, gemm.beta)
            ]
        elif gemm.alpha != 1:
            formulas = [Formula(Function.SCALE, [out], out, alpha=gemm.alpha)]
    elif gemm.c:
        formulas = [Formula(Function.SCALE, [gemm.c.lines], out, [gemm.c.conjugate], gemm.beta)]
    else:
        zeros = [np.broadcast_to(0.0, out.shape)]
        formulas = [Formula(Function.COPY, zeros, x) for x in gemm.out.arrays()]
    for formula in formulas:
        apply(device, formula, watch, work)
    return work


def host_overhead(count: int, m: int, n: int, k: int, mode: Mode) -> int:
    """The host memory that `count` products take besides their operands and output."""
    if isinstance(mode, Native) or is_summed_directly(m, n, k, mode):
        return 0
    return min(count, _run_length(m, n, k, mode)) * (m + n) * (_LINE_BYTES + k // 8)


def _expected_products(mode: Mode, parts: int) -> float:
    """In real INT8 products, for usual operands."""
    if isinstance(mode, Native):
        return _NATIVE_PRODUCTS * parts**2
    if isinstance(mode, Sliced):
        count = mode.count or MAX_SLICES // 2
        return count * (count + 1) / 2 * parts**2
    bits = 64 if mode.goal == Goal.NEAREST else -log2(mode.tolerance)
    return (4 + bits / 4) * parts


def effort(count: int, m: int, n: int, k: int, parts: int, mode: Mode) -> int:
    """The INT8 multiply-adds that `count` products are worth, with the cost of setting each up."""
    if is_summed_directly(m, n, k, mode):
        return count * m * n * (k + 1) * parts**2 * _TERM_WORK
    padded = (m + 16) * (n + 16) * (k + 16)
    recipes = ceil_div(count, _run_length(m, n, k, mode))
    return int(count * padded * _expected_products(mode, parts)) + recipes * _SET_UP_WORK
