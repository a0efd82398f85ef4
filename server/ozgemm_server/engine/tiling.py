"""Walks the tiles of a plan, converting each operand as seldom as the memory allows."""

from collections.abc import Iterator
from dataclasses import replace
from math import prod

from ozgemm_server.devices.interface import (
    Device,
    Geometry,
    Job,
    Operand,
    Recipe,
    Scheme,
    Side,
    Tile,
    length,
    spans,
)
from ozgemm_server.devices.records import Planes, Sums
from ozgemm_server.devices.rounding import ceil_div, round_up
from ozgemm_server.devices.watch import Watch
from ozgemm_server.devices.workspace import Shelf, Workspace
from ozgemm_server.engine.plan import Footprint, Plan, Shape, plan_tiles, plane_stride

_MOST_UNINTERRUPTED = 1 << 34  # multiply-adds; a GEMM that we did not write cannot be stopped


def _tiles(shape: Shape, plan: Plan) -> Iterator[tuple[Tile, float]]:
    """Each tile and its share of the whole, in a serpentine, so that each turn reuses planes."""
    m, n, _ = shape
    outer, inner = spans(m, plan.rows), spans(n, plan.columns)
    if not plan.by_rows:
        outer, inner = inner, outer
    for first in outer:
        for second in inner:
            tile = Tile(first, second) if plan.by_rows else Tile(second, first)
            yield tile, length(first) * length(second) / (m * n)
        inner.reverse()


class _Converter:
    """The planes of one operand: of the latest tile or, if they are shelved, of all."""

    def __init__(
        self, job: Job, side: Side, scheme: Scheme, plan: Plan, workspace: Workspace
    ) -> None:
        self._job, self._side, self._scheme = job, side, scheme
        self._size = (plan.rows, plan.columns)[side], plan.depth
        self._stride = plane_stride(*self._size)
        self._address = workspace.take(scheme.planes * self._stride)
        self._held: int | None = None
        self._shelf: Shelf | None = None

    def shelve(self, operand: Operand, workspace: Workspace) -> None:
        if operand.memo is None:
            return
        down, deep = (
            ceil_div(whole, part)
            for whole, part in zip(operand.lines.shape, self._size, strict=True)
        )
        constants = self._scheme.constants
        encoding = constants.parts, constants.slices, constants.moduli, constants.magnitudes
        view = operand.lines.shape, operand.lines.strides, operand.conjugate
        size = down * deep * self._scheme.planes * self._stride
        self._shelf = workspace.shelf(operand.memo, (self._side, view, encoding, self._size), size)

    def planes(self, lines: slice, depth: slice, deep: int) -> Planes:
        multiples = self._job.geometry.multiples
        count, width = (
            round_up(length(lines), multiples[self._side]),
            round_up(length(depth), multiples[2]),
        )
        index = lines.start // self._size[0] * deep + depth.start // self._size[1]
        planes = Planes(self._address, count, width, self._stride)
        if self._shelf:
            planes.data = self._shelf.address + index * self._scheme.planes * self._stride
        if index not in (self._shelf.filled if self._shelf else {self._held}):
            self._job.split(self._side, lines, depth, planes)
            self._held = index
            if self._shelf:
                self._shelf.filled.add(index)
        return planes


def multiplied_tiles(
    device: Device, job: Job, a: Operand, b: Operand, recipe: Recipe, watch: Watch, share: float = 1
) -> Iterator[tuple[Tile, Sums]]:
    """Yield each tile once its sums are complete. They are overwritten by the next."""
    (m, k), n, scheme, workspace = a.lines.shape, len(b.lines), recipe.scheme, device.workspace
    footprint = Footprint(scheme.planes, scheme.residue_planes, scheme.total_planes)
    plan = plan_tiles((m, n, k), footprint, job.geometry, workspace.free)
    job.prepare(recipe, plan.rows, plan.columns)
    stride = plane_stride(plan.rows, plan.columns)
    residues = workspace.take(footprint.residues * stride)
    totals = workspace.take(8 * footprint.totals * stride)
    rows, columns = (_Converter(job, side, scheme, plan, workspace) for side in Side)
    rows.shelve(a, workspace)
    columns.shelve(b, workspace)
    depths, int8_products = spans(k, plan.depth), scheme.int8_products if share else 0
    for tile, tile_share in _tiles((m, n, k), plan):
        for depth in depths:
            left = rows.planes(tile.rows, depth, len(depths))
            right = columns.planes(tile.columns, depth, len(depths))
            sums = Sums(residues, totals, right.count, stride)
            operations = 2 * prod(tile.shape) * length(depth) * int8_products
            with watch.step(share * tile_share / len(depths), operations):
                job.multiply(left, right, sums, add=depth.start > 0)
        yield tile, sums


def _plain_tiles(
    device: Device, job: Job, shape: Shape, recipe: Recipe, geometry: Geometry
) -> Iterator[tuple[Tile, float]]:
    plan = plan_tiles(shape, Footprint(), geometry, device.workspace.free)
    job.prepare(recipe, plan.rows, plan.columns)
    return _tiles(shape, plan)


def repair_everything(
    device: Device, job: Job, shape: Shape, recipe: Recipe, watch: Watch, share: float = 1
) -> None:
    geometry = replace(job.geometry, most_entries=min(job.geometry.most_entries, 1 << 20))
    for tile, tile_share in _plain_tiles(device, job, shape, recipe, geometry):
        with watch.step(share * tile_share):
            job.repair_all(tile)


def multiply_natively(device: Device, job: Job, shape: Shape, parts: int, watch: Watch) -> None:
    entries = min(
        job.geometry.most_entries, max(_MOST_UNINTERRUPTED // (shape[2] * parts**2), 1 << 12)
    )
    geometry = replace(job.geometry, most_entries=entries)
    for tile, share in _plain_tiles(device, job, shape, Recipe(), geometry):
        with watch.step(share):
            job.multiply_natively(tile)
