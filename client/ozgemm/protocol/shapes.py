"""The rules on shapes, which the client and the server both apply."""

from itertools import zip_longest

from ozgemm.protocol.wire import LARGEST_DIMENSION, MOST_DIMENSIONS

Shape = tuple[int, ...]


def check_limits(shape: Shape, name: str) -> None:
    if not 2 <= len(shape) <= MOST_DIMENSIONS:
        raise ValueError(f"{name} has {len(shape)} dimensions; 2 to {MOST_DIMENSIONS} are allowed")
    if max(shape) > LARGEST_DIMENSION:
        raise ValueError(
            f"{name} has shape {shape}; the limit on a dimension is {LARGEST_DIMENSION}"
        )


def as_matrix(shape: Shape) -> Shape:
    """As it broadcasts."""
    return (1,) * (2 - len(shape)) + shape


def transposed(shape: Shape) -> Shape:
    return (*shape[:-2], shape[-1], shape[-2])


def product_shape(a: Shape, b: Shape) -> Shape:
    """Of stacks of matrices. The error says why; the caller says which shapes."""
    if a[-1] != b[-2]:
        raise ValueError(f"the inner dimensions are {a[-1]} and {b[-2]}")
    stack = []
    for x, y in zip_longest(a[-3::-1], b[-3::-1], fillvalue=1):
        if x != y and 1 not in (x, y):
            raise ValueError("their stacks do not broadcast")
        stack.append(y if x == 1 else x)
    return (*reversed(stack), a[-2], b[-1])
