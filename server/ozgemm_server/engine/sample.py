"""A few entries of a product, measured before it is made, to stand for all of them.

Which ones depends on the shape alone, since they decide the number of moduli, and so the bits.
"""

from dataclasses import dataclass
from functools import lru_cache
from hashlib import blake2b
from operator import itemgetter

import numpy as np

from ozgemm_server.devices.interface import Array, Device, Fusion, Operand, Output, Recipe
from ozgemm_server.devices.records import Goal
from ozgemm_server.devices.watch import Watch
from ozgemm_server.engine.modes import FP64
from ozgemm_server.engine.residues import residue_scheme
from ozgemm_server.engine.scaling import Summary, is_patterned
from ozgemm_server.engine.tiling import multiplied_tiles, repair_everything, shape_of

_MOST_MATRICES = 8


@dataclass(frozen=True)
class Sample:
    rows: Summary
    columns: Summary
    # [matrices, rows, columns]: what each entry's error is judged against, in its lines' units
    size: Array


def each_pair(combine: np.ufunc, rows: Array, columns: Array) -> Array:
    return np.asarray(combine(rows[..., :, None], columns[..., None, :]))


@lru_cache(maxsize=256)
def _picks(count: int, seed: int) -> Array:
    """8 to 64 lines: one from each of as many equal runs, at a place that follows no period."""
    wanted = min(max(count // 16, 8), 64, count)
    edges = [count * i // wanted for i in range(wanted + 1)]
    hashes = (blake2b(b"%d %d" % (seed, i), digest_size=8).digest() for i in range(wanted))
    places = zip(edges, edges[1:], map(int.from_bytes, hashes), strict=False)
    return np.array([start + place % (stop - start) for start, stop, place in places], np.int64)


def _survey(
    device: Device,
    a: Operand,
    b: Operand,
    fusion: Fusion | None,
    sample: tuple[Summary, Summary],
    goal: Goal,
    watch: Watch,
) -> Array:
    """For each sampled entry, what its error is judged against, in the lines' own units.

    That is the entry itself if it is to be correctly rounded, and otherwise |A||B| from below.
    """
    rows, columns = sample
    shape = shape_of(a, b)
    out = Output(np.empty(shape[:3], a.lines.dtype), None, fusion if goal == Goal.NEAREST else None)
    if goal == Goal.NEAREST:
        recipe = Recipe(
            scales=(rows.fractions(), columns.fractions()), patterned=is_patterned(*sample)
        )
        with device.begin(a, b, out, watch) as job:
            repair_everything(device, job, shape, recipe, watch, share=0)
        smaller = np.abs(out.high.view(float)).reshape(*shape[:3], -1).min(axis=-1)
        return np.asarray(np.ldexp(smaller, -each_pair(np.add, rows.exponent, columns.exponent)))
    scales = rows.integers(1.0), columns.integers(1.0)
    recipe = Recipe(residue_scheme(0, a.parts, FP64, magnitudes=True), scales)
    totals = np.empty(shape[:3])
    with device.begin(a, b, out, watch) as job:
        for tile, sums in multiplied_tiles(device, job, a, b, recipe, watch, share=0):
            totals[tile] = job.read_totals(tile, sums)
    steps = [
        np.ldexp(1.0, -s["step_shift"] - x.exponent) for s, x in zip(scales, sample, strict=True)
    ]
    return np.asarray(totals * each_pair(np.multiply, *steps))


def take_sample(
    device: Device,
    a: Operand,
    b: Operand,
    fusion: Fusion | None,
    summaries: tuple[Summary, Summary],
    goal: Goal,
    watch: Watch,
) -> Sample:
    matrices = slice(None, None, (len(a.lines) // _MOST_MATRICES) | 1)
    picks = _picks(a.shape[1], 0), _picks(b.shape[1], 1)
    rows, columns = (x.select(matrices, p) for x, p in zip(summaries, picks, strict=True))
    a, b = (x.through(itemgetter(matrices), p) for x, p in zip((a, b), picks, strict=True))
    if fusion and goal == Goal.NEAREST:
        c = [device.read_rows(x[matrices], picks[0]).take(picks[1], 2) for x in fusion.c]
        fusion = fusion._replace(c=[np.ascontiguousarray(x) for x in c])
    size = _survey(device, a, b, fusion, (rows, columns), goal, watch)
    if fusion:  # alpha passes on the errors of both parts
        parts = abs(fusion.alpha.real), abs(fusion.alpha.imag)
        size *= (1 if goal == Goal.NEAREST else max(parts)) / sum(parts)
    return Sample(rows, columns, size)
