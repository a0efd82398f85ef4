"""Chooses the number of moduli: the least total of INT8 products and repairs.

The choice only sets the speed, as every entry is certified or repaired. It does affect the bits,
so the sample depends on the shape alone, and the costs are the same for every device.
"""

import numpy as np

from ozgemm_server.devices.interface import Array, Device, Operand, Output, Recipe, Tile, Watch
from ozgemm_server.devices.records import MAX_MODULI, Goal
from ozgemm_server.engine.modes import FP64, Guaranteed
from ozgemm_server.engine.residues import largest_norm, plane_count, residue_scheme
from ozgemm_server.engine.scaling import Summary, is_patterned
from ozgemm_server.engine.tiling import multiplied_tiles, repair_everything

# Costs, in INT8 multiply-adds. They lean toward few repairs, which cost a GPU most.
REPAIR_COST = 400  # a term of an exact dot product
_ELEMENT_COST = 100  # making or reading one element of one plane
_ENTRY_TERMS = 4  # starting and rounding an exact dot product, in terms


def _sample(count: int) -> slice:
    """8 to 64 lines, an odd step apart, which is less likely to follow the matrix's structure."""
    wanted = min(max(count // 16, 8), 64)
    step = max(count // wanted - 1, 0) | 1
    size = min(wanted, count)
    start = (count - 1 - (size - 1) * step) // 2
    return slice(start, start + size * step, step)


def _survey(
    device: Device,
    a: Operand,
    b: Operand,
    sample: tuple[Summary, Summary],
    goal: Goal,
    watch: Watch,
) -> Array:
    """For each sampled entry, what its error is judged against, in the lines' own units.

    That is the entry itself if it is to be correctly rounded, and otherwise |A||B| from below.
    """
    rows, columns = sample
    shape = len(a.lines), len(b.lines), rows.depth
    out = Output(np.empty(shape[:2], a.lines.dtype))
    if goal == Goal.NEAREST:
        recipe = Recipe(
            scales=(rows.fractions(), columns.fractions()), patterned=is_patterned(*sample)
        )
        with device.begin(a, b, out, watch) as job:
            repair_everything(device, job, shape, recipe, watch, share=0)
        smaller = np.abs(out.high.view(float)).reshape(*shape[:2], -1).min(axis=2)
        return np.asarray(np.ldexp(smaller, -np.add.outer(rows.exponent, columns.exponent)))
    scales = rows.integers(1.0), columns.integers(1.0)
    recipe = Recipe(residue_scheme(0, a.parts, FP64, magnitudes=True), scales)
    totals = np.empty(shape[:2])
    with device.begin(a, b, out, watch) as job:
        for tile, sums in multiplied_tiles(device, job, a, b, recipe, watch, share=0):
            totals[tile.rows, tile.columns] = job.read_totals(tile, sums)
    steps = [
        np.ldexp(1.0, -s["step_shift"] - x.exponent) for s, x in zip(scales, sample, strict=True)
    ]
    return np.asarray(totals * np.multiply.outer(*steps))


def _doubt(rows: Array, columns: Array, size: Array, mode: Guaranteed) -> Array:
    """The chance that each sampled entry needs repair. `size` is in the scales' integer units."""
    error = np.multiply.outer(rows["moved"], columns["norm"])
    error += np.multiply.outer(rows["norm"], columns["moved"])
    if mode.goal == Goal.NEAREST:
        return np.where(error == 0, 0, np.fmin(1, error / (size * 2.0**-54)))
    # The entry's own rounding takes some of the tolerance.
    allowed = mode.tolerance - (2.0**-106 if mode.goal == Goal.DOUBLE_DOUBLE else 2.0**-54)
    return np.asarray(~(error <= allowed * size))


def choose_moduli(
    device: Device,
    a: Operand,
    b: Operand,
    summaries: tuple[Summary, Summary],
    mode: Guaranteed,
    watch: Watch,
) -> int:
    (m, k), n, parts = a.lines.shape, len(b.lines), a.parts
    plane_cost = k + _ELEMENT_COST * (1 + k / m + k / n)  # like every cost here, for one entry
    nonzeros = [int(summary.nonzeros.sum()) for summary in summaries]
    expected_terms = nonzeros[0] / m * nonzeros[1] / n / k
    # Nothing is cheaper than this for very sparse operands. Finding the terms costs about k.
    best, least = 0, k + REPAIR_COST * (expected_terms + _ENTRY_TERMS * min(expected_terms, 1))
    if least < 4 * parts * plane_cost:
        return best

    picked = Tile(_sample(m), _sample(n))
    rows, columns = (
        summary.select(lines) for summary, lines in zip(summaries, picked, strict=True)
    )
    sample = [Operand(x.lines[lines], x.conjugate) for x, lines in zip((a, b), picked, strict=True)]
    terms = np.multiply.outer(rows.nonzeros, columns.nonzeros) / k + _ENTRY_TERMS
    terms *= np.multiply.outer(rows.finite, columns.finite)  # those are repaired in any case
    counts = [c for c in range(1, MAX_MODULI + 1) if rows.room(largest_norm(c, parts)) > 1]
    rooms = np.array([[float(rows.room(largest_norm(c, parts)))] for c in counts])
    with np.errstate(all="ignore"):
        size = _survey(device, sample[0], sample[1], (rows, columns), mode.goal, watch)
        row_scales, column_scales = rows.integers(rooms), columns.integers(rooms)
        row_units = np.ldexp(1.0, row_scales["shift"] + rows.exponent)
        column_units = np.ldexp(1.0, column_scales["shift"] + columns.exponent)
        for i, count in enumerate(counts):
            products_cost = (plane_count(count, parts) + 1) * plane_cost
            if products_cost >= least:
                break
            scaled = size * np.multiply.outer(row_units[i], column_units[i])
            doubt = _doubt(row_scales[i], column_scales[i], scaled, mode)
            # Summed as integers, whose total no order of summation changes.
            repaired_terms = int((doubt * terms * 256).astype(np.int64).sum()) / 256 / terms.size
            if (cost := products_cost + REPAIR_COST * repaired_terms) < least:
                best, least = count, cost
    return best


def residue_recipe(a: Summary, b: Summary, count: int, mode: Guaranteed) -> Recipe:
    if count == 0:
        return Recipe(scales=(a.fractions(), b.fractions()), patterned=is_patterned(a, b))
    room = float(a.room(largest_norm(count, a.parts)))
    scales = a.integers(room), b.integers(room)
    # Where no element moves there is no error to hold against |A||B|.
    magnitudes = mode.goal != Goal.NEAREST and any(s["moved"].any() for s in scales)
    return Recipe(residue_scheme(count, a.parts, mode, magnitudes), scales, is_patterned(a, b))
