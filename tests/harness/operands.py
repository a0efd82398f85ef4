"""Seeded operands of the kinds that break emulated products."""

import numpy as np

from ozgemm.reference.matrices import scattered, spread


def _usual(rng, shape):
    return spread(rng, shape, rng.choice([0.1, 1, 4]))


def _any_exponent(rng, shape):
    return np.ldexp(rng.uniform(-1, 1, shape), rng.integers(-1074, 1024, shape))


def _graded(rng, shape):
    exponents = rng.integers(-400, 400, (shape[0], 1)) + rng.integers(-30, 30, shape[1])
    return np.ldexp(rng.uniform(-1, 1, shape), exponents)


def _outliers(rng, shape):
    return (
        np.where(rng.random(shape) < 0.02, 1e30, 1) * _usual(rng, shape) * (rng.random(shape) < 0.7)
    )


KINDS = {
    "usual": _usual,
    "wide": lambda rng, shape: spread(rng, shape, 15),
    "any exponent": _any_exponent,
    "graded": _graded,
    "outliers": _outliers,
    "positive": lambda rng, shape: rng.uniform(0.999, 1, shape),
    "alike": lambda rng, shape: np.full(shape, rng.choice([1 - 2.0**-53, -0.125, 1 / 3])),
    "ties": lambda rng, shape: rng.choice(
        [0, 1, -1, 2.0**-53, 2.0**-54, 1 + 2.0**-52, 2.0**-160], shape
    ),
    "integers": lambda rng, shape: rng.integers(-(2**27), 2**27, shape) * 1.0,
    "float32": lambda rng, shape: _usual(rng, shape).astype("f4").astype(float),
    "sparse": lambda rng, shape: _usual(rng, shape) * (rng.random(shape) < rng.choice([0.01, 0.1])),
    "triangular": lambda rng, shape: np.tril(_usual(rng, shape)),
    "subnormal results": lambda rng, shape: _usual(rng, shape) * 2.0 ** rng.integers(-545, -505),
    "subnormals": lambda rng, shape: (
        rng.integers(-(2**40), 2**40, shape) * 2.0 ** rng.choice([-1074, 0])
    ),
    "near overflow": lambda rng, shape: rng.uniform(-1, 1, shape) * 2.0 ** rng.integers(510, 514),
}


def operands(rng, kind, m, n, k, is_complex=False):
    """A and B, each in either order of memory."""

    def one(shape):
        x = KINDS[kind](rng, shape)
        x = x + 1j * KINDS[kind](rng, shape) if is_complex else x
        return np.asfortranarray(x) if rng.random() < 0.5 else x

    return one((m, k)), one((k, n))


def with_special_values(rng, x, count):
    x = x.copy(order="K")
    parts = (x.real, x.imag) if x.dtype.kind == "c" else (x,)
    for _ in range(count):
        place = tuple(rng.integers(x.shape))
        parts[rng.integers(len(parts))][place] = rng.choice([np.inf, -np.inf, np.inf, np.nan, 0])
    return x


def every_entry(a, b):
    return list(np.ndindex(len(a), b.shape[1]))


def slow_pair():
    """Every entry cancels exactly, and needs the slowest repair: far longer than any test waits."""
    a, b = scattered(np.random.default_rng(0), 2200)
    a[:, 1100:], b[1100:] = a[:, :1100], -b[:1100]
    return a, b


def whole_numbers(rng, shape, is_complex=False):
    """Small enough that NumPy's product is exact."""
    return rng.integers(-9, 10, shape) * 1.0 + (
        1j * rng.integers(-9, 10, shape) if is_complex else 0
    )
