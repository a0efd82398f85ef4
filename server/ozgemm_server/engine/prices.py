"""What one entry of a product costs, in INT8 multiply-adds, by each way of making it.

Prices decide the number of moduli, and so the bits: they are the same for every device.
"""

from collections.abc import Iterator

import numpy as np

from ozgemm_server.devices.interface import Array
from ozgemm_server.devices.records import MAX_MODULI, Goal
from ozgemm_server.engine.modes import Guaranteed
from ozgemm_server.engine.residues import largest_norm, plane_count
from ozgemm_server.engine.sample import Sample
from ozgemm_server.engine.scaling import Summary

# They lean toward few repairs, which cost a GPU most.
REPAIR_COST = 400  # a term of an exact dot product
_ELEMENT_COST = 100  # making or reading one element of one plane
_ENTRY_TERMS = 4  # starting and rounding an exact dot product, in terms


def price_of_products(a: Summary, b: Summary, moduli: int) -> float:
    m, n, k = len(a.finite), len(b.finite), a.depth
    return (plane_count(moduli, a.parts) + 1) * (k + _ELEMENT_COST * (1 + k / m + k / n))


def price_of_repairing_all(a: Summary, b: Summary) -> float:
    """Finding the terms that are not zero costs about k."""
    m, n, k = len(a.finite), len(b.finite), a.depth
    terms = int(a.nonzeros.sum()) / m * int(b.nonzeros.sum()) / n / k
    return k + REPAIR_COST * (terms + _ENTRY_TERMS * min(terms, 1))


def _doubt(rows: Array, columns: Array, size: Array, mode: Guaranteed) -> Array:
    """The chance that each sampled entry needs repair. `size` is in the scales' integer units."""
    error = np.multiply.outer(rows["moved"], columns["norm"])
    error += np.multiply.outer(rows["norm"], columns["moved"])
    if mode.goal == Goal.NEAREST:
        return np.where(error == 0, 0, np.fmin(1, error / (size * 2.0**-54)))
    # The entry's own rounding takes some of the tolerance.
    allowed = mode.tolerance - (2.0**-106 if mode.goal == Goal.DOUBLE_DOUBLE else 2.0**-54)
    return np.asarray(~(error <= allowed * size))


def prices_of_repairs(sample: Sample, mode: Guaranteed) -> Iterator[tuple[int, float]]:
    """Each usable number of moduli, from the least, and the price of the repairs that it leaves."""
    rows, columns, parts = sample.rows, sample.columns, sample.rows.parts
    terms = np.multiply.outer(rows.nonzeros, columns.nonzeros) / rows.depth + _ENTRY_TERMS
    terms *= np.multiply.outer(rows.finite, columns.finite)  # those are repaired in any case
    counts = [c for c in range(1, MAX_MODULI + 1) if rows.room(largest_norm(c, parts)) > 1]
    rooms = np.array([[float(rows.room(largest_norm(c, parts)))] for c in counts])
    row_scales, column_scales = rows.integers(rooms), columns.integers(rooms)
    row_units = np.ldexp(1.0, row_scales["shift"] + rows.exponent)
    column_units = np.ldexp(1.0, column_scales["shift"] + columns.exponent)
    for i, count in enumerate(counts):
        scaled = sample.size * np.multiply.outer(row_units[i], column_units[i])
        doubt = _doubt(row_scales[i], column_scales[i], scaled, mode)
        # Summed as integers, whose total no order of summation changes.
        repaired_terms = int((doubt * terms * 256).astype(np.int64).sum()) / 256 / terms.size
        yield count, REPAIR_COST * repaired_terms
