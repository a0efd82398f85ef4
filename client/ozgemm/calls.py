"""Turns a method's arguments into a Call: what to send, and what to make of the answer."""

from collections.abc import Callable
from dataclasses import dataclass, field
from math import prod
from typing import Any, TypedDict

import numpy as np

from ozgemm.arrays import as_array, as_scalar
from ozgemm.hints import set_hints
from ozgemm.reports import Progress
from ozgemm.resident import Resident
from ozgemm.shapes import Shape, check_limits, product_shape, transposed
from ozgemm.v1 import gemm_pb2 as pb
from ozgemm.wire import COMPLEX, REAL, Array

ProgressCallback = Callable[[Progress], object]

_TRANSPOSES = {"N": 0, "T": 1, "C": 2}


class CallOptions(TypedDict, total=False):
    timeout: float | None
    progress: ProgressCallback | None


class ProductOptions(CallOptions, total=False):
    keep: bool
    return_report: bool


class AccuracyOptions(ProductOptions, total=False):
    accuracy: str | float | None
    splits: int | str | None
    max_mantissa_loss: float | None


@dataclass
class Call:
    header: pb.Header = field(default_factory=pb.Header)
    inputs: list[tuple[Array, np.dtype[Any]]] = field(default_factory=list)
    residents: list[Resident] = field(default_factory=list)  # held so that they outlive the call
    # The outputs all have this shape and type. With `keep` they stay on the server.
    outputs: int = 1
    shape: Shape = ()
    dtype: np.dtype[Any] = REAL
    column_major: bool = False
    keep: bool = False
    out: Array | None = None
    multiply_adds: int = 0
    return_report: bool = False
    timeout: float | None = None
    progress: ProgressCallback | None = None

    @property
    def input_bytes(self) -> int:
        return sum(array.size * dtype.itemsize for array, dtype in self.inputs)

    @property
    def output_bytes(self) -> int:
        return 0 if self.keep else self.outputs * prod(self.shape) * self.dtype.itemsize


def checked_timeout(timeout: float | None) -> float | None:
    if timeout is not None and not timeout > 0:
        raise ValueError(f"timeout must be a positive number of seconds or None, not {timeout!r}")
    return None if timeout is None or timeout > 1e8 else float(timeout)


def _new_call(options: Any, allowed: Any) -> Call:
    if unknown := options.keys() - allowed.__optional_keys__:
        raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
    return Call(
        keep=bool(options.get("keep")),
        return_report=bool(options.get("return_report")),
        timeout=checked_timeout(options.get("timeout")),
        progress=options.get("progress"),
    )


def _operand(value: Any, name: str) -> Array | Resident:
    return value if isinstance(value, Resident) else as_array(value, name)


def _wire_type(*operands: Array | Resident) -> np.dtype[Any]:
    return COMPLEX if any(x.dtype.kind == "c" for x in operands) else REAL


def _is_column_major(x: Array | Resident) -> bool:
    if isinstance(x, Resident):
        return x._column_major
    return x.ndim > 1 and min(x.shape[-2:]) > 1 and abs(x.strides[-2]) < abs(x.strides[-1])


def _describe(
    call: Call,
    matrix: pb.Matrix,
    x: Array | Resident,
    shape: Shape,
    dtype: np.dtype[Any],
    send: bool,
) -> None:
    """Each matrix goes in the order in which it lies in memory."""
    matrix.element_type = (
        pb.ELEMENT_TYPE_COMPLEX128 if dtype == COMPLEX else pb.ELEMENT_TYPE_FLOAT64
    )
    matrix.shape.extend(shape)
    matrix.column_major = _is_column_major(x)
    if send and not isinstance(x, Resident):
        call.inputs.append((x.swapaxes(-1, -2) if matrix.column_major else x, dtype))


def _add_operand(
    call: Call, name: str, x: Array | Resident, shape: Shape, read: bool = True
) -> None:
    check_limits(shape, name)
    operand: pb.Operand = getattr(call.header.multiply, name)
    _describe(call, operand.matrix, x, shape, _wire_type(x), read)
    if isinstance(x, Resident) and read:
        operand.handle = x._handle()
        call.residents.append(x)


def _transpose(value: Any, name: str) -> Any:
    code = _TRANSPOSES.get(value.upper()) if isinstance(value, str) else value
    if not isinstance(code, int | np.integer) or code not in (0, 1, 2):
        raise ValueError(f'{name} must be "N", "T", "C", 0, 1 or 2, not {value!r}')
    return int(code)


def _plan_product(
    call: Call, a: Shape, b: Shape, described: Callable[[], str], options: Any
) -> None:
    try:
        call.shape = product_shape(a, b)
    except ValueError as error:
        raise ValueError(f"cannot multiply {described()}: {error}") from None
    call.multiply_adds = prod(call.shape) * a[-1]
    request = call.header.multiply
    request.keep = call.keep
    set_hints(request, *(options.get(key) for key in ("accuracy", "splits", "max_mantissa_loss")))


def gemm_call(
    dtype: np.dtype[Any],
    a: Any,
    b: Any,
    alpha: Any,
    beta: Any,
    c: Any,
    transposes: tuple[Any, Any],
    options: Any,
) -> Call:
    call = _new_call(options, AccuracyOptions)
    call.dtype, request = dtype, call.header.multiply
    alpha, beta = as_scalar(alpha, "alpha", dtype == REAL), as_scalar(beta, "beta", dtype == REAL)
    if beta and c is None:
        raise ValueError("beta is not 0, so c is needed")
    operands = {"a": _operand(a, "a"), "b": _operand(b, "b")}
    if beta:
        operands["c"] = _operand(c, "c")
    for name, x in operands.items():
        if len(x.shape) != 2:
            raise ValueError(
                f"{name} has shape {x.shape}, not that of a matrix; matmul takes vectors and stacks"
            )
        if dtype == REAL and x.dtype.kind == "c":
            raise TypeError(
                f"{name} is complex, and dgemm would drop its imaginary part; use zgemm"
            )
    a, b = operands["a"], operands["b"]
    request.a.transpose = _transpose(transposes[0], "trans_a")
    request.b.transpose = _transpose(transposes[1], "trans_b")
    shapes = [
        transposed(x.shape) if op.transpose else x.shape
        for x, op in ((a, request.a), (b, request.b))
    ]

    def described() -> str:
        suffixes = [" transposed" * bool(op.transpose) for op in (request.a, request.b)]
        return f"{a.shape}{suffixes[0]} by {b.shape}{suffixes[1]}"

    _plan_product(call, shapes[0], shapes[1], described, options)
    if c is not None and (c_shape := tuple(np.shape(c))) != call.shape:
        raise ValueError(f"c has shape {c_shape}, but the product has shape {call.shape}")
    for name, x in operands.items():
        _add_operand(call, name, x, x.shape, read=name == "c" or alpha != 0)
    request.complex_result = dtype == COMPLEX
    if alpha != 1:
        request.alpha.real, request.alpha.imaginary = alpha.real, alpha.imag
    if beta:
        request.beta.real, request.beta.imaginary = beta.real, beta.imag
    return call


def _checked_out(out: Any, call: Call) -> Array:
    if call.keep:
        raise ValueError("give out or keep=True, not both")
    if not isinstance(out, np.ndarray) or isinstance(out, np.ma.MaskedArray):
        raise TypeError(
            f"out must be a plain or memory-mapped NumPy array, not {type(out).__name__}"
        )
    if out.shape != call.shape:
        raise ValueError(f"out has shape {out.shape}, but the product has shape {call.shape}")
    if out.dtype.kind not in "fc" or not np.can_cast(call.dtype, out.dtype):
        raise TypeError(f"out is {out.dtype}, which cannot hold a {call.dtype} result")
    if not out.flags.writeable:
        raise ValueError("out is read-only")
    return out


def matmul_call(a: Any, b: Any, out: Any, options: Any, double_double: bool = False) -> Call:
    call = _new_call(options, ProductOptions if double_double else AccuracyOptions)
    a, b = _operand(a, "a"), _operand(b, "b")
    if not (a.shape and b.shape):
        raise ValueError(f"cannot multiply {a.shape} by {b.shape}: matmul takes no scalars")
    a_shape = a.shape if len(a.shape) > 1 else (1, *a.shape)
    b_shape = b.shape if len(b.shape) > 1 else (*b.shape, 1)
    _plan_product(call, a_shape, b_shape, lambda: f"{a.shape} by {b.shape}", options)
    *stack, m, n = call.shape
    call.shape = (*stack, *[m] * (len(a.shape) > 1), *[n] * (len(b.shape) > 1))
    call.dtype = _wire_type(a, b)
    _add_operand(call, "a", a, a_shape)
    _add_operand(call, "b", b, b_shape)
    if double_double:
        call.header.multiply.double_double.SetInParent()
        call.outputs = 2
    if out is not None:
        call.out = _checked_out(out, call)
    return call


def put_call(value: Any, options: Any) -> Call:
    call = _new_call(options, CallOptions)
    x = as_array(value, "the matrix")
    shape = (1, *x.shape) if x.ndim == 1 else x.shape
    check_limits(shape, "the matrix")
    call.keep, call.shape, call.dtype = True, x.shape, _wire_type(x)
    call.column_major = _is_column_major(x)
    _describe(call, call.header.put.matrix, x, shape, call.dtype, send=True)
    return call


def get_call(resident: Resident, options: Any) -> Call:
    call = _new_call(options, CallOptions)
    call.header.get.handle = resident._handle()
    call.residents.append(resident)
    call.shape, call.dtype, call.column_major = (
        resident.shape,
        resident.dtype,
        resident._column_major,
    )
    return call
