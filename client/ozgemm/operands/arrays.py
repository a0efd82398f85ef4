"""Accepts what converts to float64 or complex128 without loss, and names the loss otherwise."""

from numbers import Integral, Number
from typing import Any

import numpy as np

from ozgemm.protocol.wire import COMPLEX, REAL, Array

_EXACT_INTEGERS = 2**53


def _past_exact(name: str, value: int) -> ValueError:
    shown = value if abs(value) < 10**30 else f"of {value.bit_length()} bits"
    return ValueError(
        f"{name} holds an integer ({shown}) past 2^53, where float64 starts to round; "
        "convert it with .astype(float) if that is acceptable"
    )


def _exact_number(value: Any, name: str) -> complex:
    if not isinstance(value, Number | np.bool_):
        raise TypeError(f"{name} must hold numbers, not {type(value).__name__}")
    if isinstance(value, Integral) and abs(int(value)) > _EXACT_INTEGERS:
        raise _past_exact(name, int(value))
    try:
        converted = complex(value)  # type: ignore[arg-type]
    except OverflowError:
        raise ValueError(f"{name} holds a number too large for float64") from None
    if converted != value and converted == converted:
        raise ValueError(f"{name} holds {value!r}, which float64 would round")
    return converted


def _from_objects(array: Array, name: str) -> Array:
    numbers = np.array([_exact_number(x, name) for x in array.flat], COMPLEX).reshape(array.shape)
    # By value too: other libraries' complex numbers are not of these types.
    is_complex = numbers.imag.any() or any(
        isinstance(x, complex | np.complexfloating) for x in array.flat
    )
    return numbers if is_complex else numbers.real


def _holds_mask(value: Any) -> bool:
    if isinstance(value, list | tuple):
        nested = (list, tuple, np.ma.MaskedArray)
        return any(issubclass(kind, nested) for kind in set(map(type, value))) and any(
            map(_holds_mask, value)
        )
    return isinstance(value, np.ma.MaskedArray)


def as_array(value: Any, name: str) -> Array:
    """A view of `value` where possible. It keeps its own type, which may be long double: chunks are
    converted as they go."""
    if type(value) is np.ndarray and value.dtype in (REAL, COMPLEX):
        return value
    if _holds_mask(value):
        raise TypeError(f"{name} is a masked array, and its mask would be lost; use .filled(value)")
    if hasattr(value, "toarray") and not hasattr(value, "__array__"):
        raise TypeError(f"{name} is a sparse matrix; pass {name}.toarray()")
    if hasattr(value, "resolve_conj"):  # PyTorch's lazy views cannot be exported as they are
        value = value.resolve_conj().resolve_neg()
    try:
        array = np.asarray(value)
    except (TypeError, RuntimeError) as error:
        raise TypeError(f"{name} cannot be read as an array: {error}") from error
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array: {error}") from error
    kind, size = array.dtype.kind, array.dtype.itemsize
    if kind == "O":
        return _from_objects(array, name)
    if kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, not {array.dtype}")
    if kind in "iu" and size == 8 and array.size:
        for extreme in (int(array.min()), int(array.max())):
            if abs(extreme) > _EXACT_INTEGERS:
                raise _past_exact(name, extreme)
    if kind in "fc" and not isinstance(value, np.ndarray):
        _check_mixed(value, array, name)
    return array


def _check_mixed(value: Any, array: Array, name: str) -> None:
    """NumPy has already rounded any large integer that stood among floats, in a list or a table."""
    if not (isinstance(value, list | tuple) or hasattr(value, "dtypes")):
        return
    large = np.abs(array.real) >= _EXACT_INTEGERS
    if large.any():
        original = value.astype(object) if hasattr(value, "dtypes") else value
        _from_objects(np.asarray(original, dtype=object)[large], name)


def as_scalar(value: Any, name: str, real: bool) -> complex:
    if type(value) is not float:
        array = as_array(value, name)
        if array.ndim:
            raise TypeError(f"{name} must be one number, not an array of shape {array.shape}")
        value = _exact_number(array[()], name)
    number = complex(value)
    if real and number.imag:
        raise TypeError(f"{name} is complex, and dgemm would drop its imaginary part; use zgemm")
    return number
