"""The constants of the residue scheme (Ozaki scheme II)."""

from collections.abc import Iterable
from functools import cache, lru_cache
from math import gcd, isqrt, prod

from ozgemm_server.devices.interface import Scheme
from ozgemm_server.devices.records import MAX_DIGITS, MAX_MODULI, Constants, Product, Reducer
from ozgemm_server.devices.rounding import ceil_div
from ozgemm_server.engine.modes import Guaranteed


def _coprime(candidates: Iterable[int], chosen: tuple[int, ...] = ()) -> tuple[int, ...]:
    for candidate in candidates:
        if all(gcd(candidate, p) == 1 for p in chosen):
            chosen += (candidate,)
    return chosen


@cache
def _root_of_minus_one(p: int) -> int | None:
    return next((r for r in range(p) if (r * r + 1) % p == 0), None)


# Where -1 has a square root a complex product takes two real ones instead of three. Below 53 such
# a modulus is worth fewer bits a product than a large one that takes three.
_PAIRED = _coprime(p for p in range(255, 52, -2) if _root_of_minus_one(p))
_MODULI = {
    1: _coprime(range(256, 1, -1))[:MAX_MODULI],
    2: _coprime(range(256, 1, -1), _PAIRED)[:MAX_MODULI],
}


def plane_count(moduli: int, parts: int) -> int:
    return moduli if parts == 1 else 2 * moduli + max(moduli - len(_PAIRED), 0)


@cache
def largest_norm(moduli: int, parts: int) -> int:
    """Lines of this 2-norm have a dot product within decode.h's 0.4 P, by Cauchy-Schwarz."""
    return isqrt(2 * prod(_MODULI[parts][:moduli]) // 5)


def _fraction(value: int, p: int) -> int:
    """2^32 * value / p, rounded, modulo 2^32."""
    return ((value % p << 33) + p) // (2 * p) % 2**32


def _balanced(value: int, modulus: int) -> int:
    return (value + modulus // 2) % modulus - modulus // 2


def _limbs(value: int, chunks: int) -> list[list[int]]:
    limbs = []
    for _ in range(3 * chunks):
        limbs.append(_balanced(value, 1 << 16))
        value = (value - limbs[-1]) >> 16
    assert value == 0
    return [limbs[3 * c : 3 * c + 3] for c in range(chunks)]


def _digits(bits: int, parts: int) -> tuple[int, int]:
    """The fewest digits, and their width, whose total stays within what encode.h allows."""
    for width in (21, 20, 19):
        count = ceil_div(bits, width)
        total = parts * (((count - 1) << width) + (1 << bits - (count - 1) * width))
        if count <= MAX_DIGITS and total < 2**24 - 2**10:
            return count, width
    raise AssertionError(f"{bits} bits do not fit the digits")


def _fill_constants(constants: Constants, moduli: tuple[int, ...]) -> None:
    parts, whole = constants.parts, prod(moduli)
    bits = largest_norm(len(moduli), parts).bit_length()
    constants.digits, constants.digit_bits = _digits(bits, parts)
    constants.chunks = ceil_div(whole.bit_length() + 2, 48)
    for c, limbs in enumerate(_limbs(whole, constants.chunks)):
        constants.range[c][:] = limbs
    for i, p in enumerate(moduli):
        constants.modulus[i] = p
        root = _root_of_minus_one(p) if i < constants.paired else None
        for part in range(parts):
            # The images re +- r im multiply to U and V, where U + V = 2 re and U - V = 2 r im.
            factor = root if root and part else 1
            for d in range(constants.digits):
                constants.fraction[i][part][d] = _fraction(factor << d * constants.digit_bits, p)
            rest = whole // p
            weight = _balanced(rest * pow(rest * (2 * factor if root else 1), -1, p), whole)
            constants.quotient[part][i] = ((weight << 17) + whole) // (2 * whole)
            for c, limbs in enumerate(_limbs(weight, constants.chunks)):
                for j, limb in enumerate(limbs):
                    constants.weight[part][c][j][i] = limb


@lru_cache(maxsize=256)
def residue_scheme(count: int, parts: int, mode: Guaranteed, magnitudes: bool) -> Scheme:
    moduli = _MODULI[parts][:count]
    constants = Constants(
        tolerance=mode.tolerance,
        goal=mode.goal,
        parts=parts,
        moduli=count,
        paired=len(_PAIRED) if parts == 2 else 0,
        magnitudes=magnitudes,
    )
    if count:
        _fill_constants(constants, moduli)
    products: list[Product] = []
    for i, p in enumerate(moduli):
        reducer = Reducer(p, _fraction(1, p), _fraction(1 << 16, p))
        for plane in range(plane_count(i, parts), plane_count(i + 1, parts)):
            products.append(Product(reducer, plane, 1, ((plane, plane),)))
    if magnitudes:
        products.append(Product(Reducer(), 0, 1, ((len(products), len(products)),)))
    return Scheme(constants, len(products), (Product * len(products))(*products))
