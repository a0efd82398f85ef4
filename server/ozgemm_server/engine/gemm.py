"""A whole request: alpha * A @ B + beta * C, over stacks that broadcast."""

from dataclasses import dataclass
from math import log2, prod

import numpy as np

from ozgemm_server.devices.interface import Array, Device, Operand, Output
from ozgemm_server.devices.records import MAX_SLICES, Goal
from ozgemm_server.devices.rounding import ceil_div
from ozgemm_server.devices.watch import Watch
from ozgemm_server.engine.modes import FP64, Mode, Native, Sliced
from ozgemm_server.engine.product import Work, is_summed_directly, multiply
from ozgemm_server.engine.stacks import runs

_BLOCK = 1 << 16  # entries, lines or products handled at once, which bounds the temporaries
_MOST_SHARED_WORK = 1 << 27
_LINE_BYTES = 200  # a line's profile, summary and scale, and NumPy's temporaries for them
_SET_UP_WORK, _TERM_WORK = 1 << 26, 16  # in INT8 multiply-adds
_NATIVE_PRODUCTS = 8  # what a floating-point GEMM is worth


@dataclass(frozen=True)
class Gemm:
    """`a` and `b` are None if alpha is 0, and `c` if beta is. All arrays have one type."""

    a: Operand | None  # [..., m, k]
    b: Operand | None  # [..., n, k]
    out: Output  # [..., m, n]
    mode: Mode = FP64
    alpha: complex = 1
    beta: complex = 0
    c: Array | None = None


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
    if isinstance(gemm.mode, Native):
        a, b = (Operand(x.lines.conj()) if x.conjugate else x for x in (a, b))
    for *outputs, left, right in runs([*gemm.out.arrays(), a.lines, b.lines], most):
        watch.span = len(left) / prod(stack)
        operands = (
            Operand(
                lines, x.conjugate, x.memo if len(lines) == prod(x.lines.shape[:-2]) == 1 else None
            )
            for x, lines in ((a, left), (b, right))
        )
        multiply(device, next(operands), next(operands), Output(*outputs), gemm.mode, watch, work)


def _times(factor: complex, x: Array) -> Array:
    """By real operations, since NumPy's complex product is fused on some processors only."""
    x = np.ascontiguousarray(x)
    result: Array = (factor.real * x.view(float)).view(x.dtype)
    if factor.imag:
        result.real -= factor.imag * x.imag
        result.imag += factor.imag * x.real
    return result


def _apply_scalars(gemm: Gemm, has_product: bool, watch: Watch) -> None:
    out = gemm.out.high.reshape(-1, *gemm.out.high.shape[-2:])
    _, m, n = out.shape
    steps = max(_BLOCK // (m * n), 1), max(_BLOCK // n, 1), _BLOCK
    c = None if gemm.c is None else gemm.c.reshape(out.shape)
    for first in np.ndindex(
        *(ceil_div(size, step) for size, step in zip(out.shape, steps, strict=True))
    ):
        watch.check()
        block = tuple(slice(i * step, (i + 1) * step) for i, step in zip(first, steps, strict=True))
        terms = [_times(gemm.alpha, out[block])] if has_product else []
        if c is not None:
            terms.append(_times(gemm.beta, c[block]))
        total = sum(terms[1:], terms[0])
        np.copyto(
            total.view(float), np.nan, where=np.isnan(total.view(float))
        )  # one NaN everywhere
        out[block] = total


def run_gemm(device: Device, gemm: Gemm, watch: Watch) -> Work:
    work = Work()
    if gemm.out.high.size == 0:
        return work
    has_product = False
    if gemm.a and gemm.b and gemm.a.lines.shape[-1]:
        _multiply_stacks(device, gemm.a, gemm.b, gemm, watch, work)
        has_product = True
    else:
        for array in gemm.out.arrays():
            array.fill(0)
    if gemm.c is not None or (has_product and gemm.alpha != 1):
        with np.errstate(all="ignore"):
            _apply_scalars(gemm, has_product, watch)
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
