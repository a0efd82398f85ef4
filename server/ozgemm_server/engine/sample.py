"""A few entries of a product, measured before it is made, to stand for all of them.

Which ones depends on the shape alone, since they decide the number of moduli, and so the bits.
"""

from dataclasses import dataclass

import numpy as np

from ozgemm_server.devices.interface import Array, Device, Operand, Output, Recipe
from ozgemm_server.devices.records import Goal
from ozgemm_server.devices.watch import Watch
from ozgemm_server.engine.modes import FP64
from ozgemm_server.engine.residues import residue_scheme
from ozgemm_server.engine.scaling import Summary, is_patterned
from ozgemm_server.engine.tiling import multiplied_tiles, repair_everything


@dataclass(frozen=True)
class Sample:
    rows: Summary
    columns: Summary
    size: Array  # [rows, columns]: what each entry's error is judged against, in its lines' units


def _pick(count: int) -> slice:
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


def take_sample(
    device: Device,
    a: Operand,
    b: Operand,
    summaries: tuple[Summary, Summary],
    goal: Goal,
    watch: Watch,
) -> Sample:
    picked = _pick(len(a.lines)), _pick(len(b.lines))
    rows, columns = (x.select(lines) for x, lines in zip(summaries, picked, strict=True))
    a, b = (Operand(x.lines[lines], x.conjugate) for x, lines in zip((a, b), picked, strict=True))
    return Sample(rows, columns, _survey(device, a, b, (rows, columns), goal, watch))
