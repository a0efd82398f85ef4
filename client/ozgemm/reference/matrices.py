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
    """After Demmel's test for fixed-point arithmetic: each line spans 2^-span to 2^span, no one
    scaling narrows that, and on the product's diagonal every term counts."""
    mantissas, exponents = rng.uniform(1, 2, n), np.linspace(-span, span, n).round().astype(int)
    rotated = (np.arange(n)[:, None] + np.arange(n)) % n
    return np.ldexp(mantissas, exponents)[rotated], np.ldexp(mantissas, -exponents)[rotated]


def scattered(rng: np.random.Generator, n: int) -> tuple[Array, Array]:
    """Exponents spread so widely, and so without order, that every entry is repaired."""
    return spread(rng, (n, n), 60), spread(rng, (n, n), 60)


def structured(rng: np.random.Generator, n: int) -> dict[str, tuple[Array, Array]]:
    """Ordinary operands whose lines need more bits than random ones do."""
    a, b = rng.standard_normal((2, n, n))
    index = np.arange(n)
    apart, units = abs(index[:, None] - index), np.geomspace(1e-18, 1e18, n)
    features, points = np.where(index % 4 == 1, np.round(3 * a), a), rng.standard_normal((n, 8))
    kernel = np.exp(-sum((x[:, None] - x) ** 2 for x in points.T))
    covariance, steps = np.exp(-((25 * apart / n) ** 2)), 0.55**apart * rng.uniform(1, 2, (n, n))
    chain, factor = steps / steps.sum(axis=1, keepdims=True), np.tril(0.5**apart)
    heat = np.cumprod(np.r_[0.3, 0.7 / np.arange(1, n)])[apart]  # a Bessel function's tail
    powers = np.linspace(0.2, 1.1, n)[:, None] ** index
    return {
        "plain": (a, b),
        "every third row zero": (a * (index % 3 > 0)[:, None], b),
        "every fourth feature whole": (features.T, features),
        "inner units": (a * units, b / units[:, None]),
        "a huge column meets a zero row": (
            a * np.where(index == 3, 1e40, 1),
            b * (index != 3)[:, None],
        ),
        "RBF kernel": (kernel, kernel),
        "Gaussian covariance": (covariance, covariance),
        "Markov chain": (chain, chain),
        "Cholesky factor": (factor, factor.T),
        "heat kernel": (heat, heat),
        "Vandermonde": (powers, powers.T),
    }
