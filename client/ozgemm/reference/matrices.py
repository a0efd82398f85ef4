"""Operands that are hard for an emulated product."""

import numpy as np

from ozgemm.protocol.wire import Array


def spread(
    rng: np.random.Generator, shape: tuple[int, ...], phi: float, is_complex: bool = False
) -> Array:
    """The test matrices of Ootomo, Ozaki and Yokota: a larger phi spreads the exponents wider."""
    values = rng.standard_normal((*shape, 1 + is_complex))
    values *= phi
    np.exp(values, out=values)
    values *= rng.uniform(-0.5, 0.5, values.shape)
    return values.view(complex if is_complex else float)[..., 0]


def span_everywhere(rng: np.random.Generator, n: int, span: int) -> tuple[Array, Array]:
    """After Demmel's test for fixed-point arithmetic: each line spans 2^-span to 2^span, no scaling
    narrows that, and on the product's diagonal every term counts."""
    mantissas, exponents = rng.uniform(1, 2, n), np.linspace(-span, span, n).round().astype(int)
    rotated = (np.arange(n)[:, None] + np.arange(n)) % n
    return np.ldexp(mantissas, exponents)[rotated], np.ldexp(mantissas, -exponents)[rotated]
