"""One product of stacks: profile, choose a recipe, then run its tiles."""

from collections import defaultdict
from dataclasses import dataclass, field
from math import prod

from ozgemm_server.devices.interface import Device, Fusion, Job, Operand, Output, Recipe, Side
from ozgemm_server.devices.records import MAX_MODULI
from ozgemm_server.devices.rounding import round_up
from ozgemm_server.devices.watch import Watch
from ozgemm_server.engine import tiling
from ozgemm_server.engine.choice import choose_moduli, residue_recipe
from ozgemm_server.engine.modes import Guaranteed, Mode, Native, Sliced
from ozgemm_server.engine.plan import Shape
from ozgemm_server.engine.residues import plane_count
from ozgemm_server.engine.scaling import Summary
from ozgemm_server.engine.slices import slice_recipe

# With a dimension this small, converting or reconstructing costs more than exact dot products do.
THIN = 2
TINY_WORK = 1 << 16  # and setting up does, up to this many multiply-adds


@dataclass
class Work:
    """What a call took. Over a stack, the first four are the largest and the rest are totals."""

    int8_products: int = 0
    moduli: int = 0
    splits: int = 0
    working_bytes: int = 0
    int8_operations: int = 0
    repaired_entries: int = 0
    seconds: dict[str, float] = field(default_factory=lambda: defaultdict(float))


def is_summed_directly(m: int, n: int, k: int, mode: Mode) -> bool:
    return isinstance(mode, Guaranteed) and (min(m, n, k) <= THIN or m * n * k <= TINY_WORK)


def _summary(job: Job, side: Side, operand: Operand) -> Summary:
    known = operand.memo.profiles if operand.memo else {}
    view = operand.lines.shape, operand.lines.strides
    if view not in known:
        known[view] = Summary.of(job.profile(side), operand)
    summary: Summary = known[view]
    return summary


def _recipe(
    device: Device,
    job: Job,
    a: Operand,
    b: Operand,
    fusion: Fusion | None,
    mode: Guaranteed | Sliced,
    watch: Watch,
) -> Recipe:
    if is_summed_directly(*tiling.shape_of(a, b)[1:], mode):
        return Recipe()
    summaries = _summary(job, Side.ROWS, a), _summary(job, Side.COLUMNS, b)
    if isinstance(mode, Sliced):
        return slice_recipe(job, *summaries, mode)
    return residue_recipe(
        *summaries, choose_moduli(device, a, b, fusion, summaries, mode, watch), mode
    )


def _ample_bytes(shape: Shape, parts: int, mode: Mode) -> int:
    """Enough for any scheme to need one tile, on any device."""
    m, n, k = (round_up(size, 16) for size in shape[1:])
    planes = plane_count(MAX_MODULI, parts)
    if isinstance(mode, Native) or is_summed_directly(*shape[1:], mode):
        planes = 0
    each = (planes + 40 * parts) * (m + n) * round_up(k, 64) + (6 * planes + 48 * parts) * m * n
    return shape.matrices * each + (4 << 20)


def multiply(
    device: Device, a: Operand, b: Operand, out: Output, mode: Mode, watch: Watch, work: Work
) -> None:
    """out = a @ b.T, for stacks of [m, k] and [n, k] with no dimension 0, by one recipe."""
    shape = tiling.shape_of(a, b)
    device.reserve(_ample_bytes(shape, a.parts, mode))
    device.workspace.peak = 0
    with device.begin(a, b, out, watch) as job:
        recipe = (
            Recipe()
            if isinstance(mode, Native)
            else _recipe(device, job, a, b, out.fusion, mode, watch)
        )
        if isinstance(mode, Native):
            tiling.multiply_natively(device, job, shape, a.parts, watch)
        elif recipe.scheme.planes:
            for tile, sums in tiling.multiplied_tiles(device, job, a, b, recipe, watch):
                job.reconstruct(tile, sums)
        else:
            tiling.repair_everything(device, job, shape, recipe, watch)
    scheme = recipe.scheme
    work.int8_products = max(work.int8_products, scheme.int8_products)
    work.moduli = max(work.moduli, scheme.constants.moduli)
    work.splits = max(work.splits, scheme.constants.slices)
    work.working_bytes = max(work.working_bytes, device.workspace.peak)
    work.int8_operations += 2 * prod(shape) * scheme.int8_products
    work.repaired_entries += job.repaired
    for phase, seconds in job.seconds.items():
        work.seconds[phase] += seconds
