"""One product on a GPU. Steps only queue work; the host waits where it needs an answer."""

import ctypes
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import cupy
import numpy as np
from cupy.cuda import runtime

from ozgemm_server.devices.cuda.launcher import Launcher
from ozgemm_server.devices.cuda.repair import Batch, Repairer
from ozgemm_server.devices.cuda.staging import BUFFER_BYTES, Staging
from ozgemm_server.devices.cuda.windows import Windows, whole_bytes
from ozgemm_server.devices.interface import (
    Array,
    Geometry,
    Operand,
    Output,
    Recipe,
    Side,
    Tile,
    length,
    spans,
)
from ozgemm_server.devices.records import (
    MAX_SLICES,
    PROFILE,
    SCALE,
    Constants,
    Lines,
    Planes,
    Result,
    Sums,
)
from ozgemm_server.devices.rounding import ceil_div, round_up
from ozgemm_server.devices.watch import Watch
from ozgemm_server.devices.workspace import Workspace

# Every array that cuBLAS sees stays below 2^31 elements.
_MOST_LINES, _MOST_DEPTH, _MOST_ENTRIES = 1 << 14, 1 << 16, 1 << 26
_INT32_DEPTH = (1 << 17) - 1  # terms of up to 2^14 that INT32 holds
_QUEUED_STEPS = 16
_SEGMENT = 2048  # as in kernels.cu


def _summarising_threads(x: Lines) -> int:
    return int(x.count * ceil_div(x.depth * x.parts, _SEGMENT) * 32)


class CudaJob:
    def __init__(
        self,
        operands: tuple[Operand, Operand],
        out: Output,
        watch: Watch,
        workspace: Workspace,
        launcher: Launcher,
        staging: Staging,
    ) -> None:
        self._operands, self._out, self._watch = operands, out, watch
        self._workspace, self._launcher, self._staging = workspace, launcher, staging
        self._depth, self._parts = operands[0].lines.shape[1], operands[0].parts
        share = workspace.free // 16 // 1024 * 1024
        slot_bytes = None if sum(map(whole_bytes, operands)) <= 8 * share else share
        landing_bytes = min(BUFFER_BYTES, share // 2)
        landing = workspace.take(landing_bytes), landing_bytes
        self._windows = [
            Windows(x, slot_bytes, landing, workspace, launcher, staging) for x in operands
        ]
        self._repairer = Repairer(
            self._windows, self._depth, self._parts, slot_bytes or 0, workspace, launcher, watch
        )
        self._constants = workspace.take(ctypes.sizeof(Constants))
        self._doubtful_count, self._repaired_count = workspace.take(8), workspace.take(8)
        self._zero(self._repaired_count, 8)
        self.geometry = Geometry(
            multiples=(16, 16, 64),
            most_lines=min(_MOST_LINES, self._windows[0].most_lines(64))
            if slot_bytes
            else _MOST_LINES,
            most_depth=_MOST_DEPTH,
            most_entries=_MOST_ENTRIES,
            entry_bytes=4 + sum(array.itemsize for array in out.arrays()),
            line_bytes=SCALE.itemsize,
            step_cost=1e7,
            byte_cost=0,
        )
        self._recipe = Recipe()
        self._scales_held: dict[Side, slice] = {}
        self._undelivered: tuple[Tile, Any] | None = None
        self._timings: list[tuple[str, Any, Any]] = []
        self.repaired = 0
        self.seconds: dict[str, float] = defaultdict(float)

    @contextmanager
    def _phase(self, phase: str) -> Iterator[None]:
        self._watch.check()
        start = self._launcher.compute.record(cupy.cuda.Event())
        yield
        self._timings.append((phase, start, self._launcher.compute.record(cupy.cuda.Event())))
        self._settle(leaving=_QUEUED_STEPS)

    def _settle(self, leaving: int) -> None:
        """Wait for all but the latest steps. A short queue is what lets a stop take effect."""
        while len(self._timings) > leaving:
            phase, start, end = self._timings.pop(0)
            end.synchronize()
            self.seconds[phase] += cupy.cuda.get_elapsed_time(start, end) / 1000

    def _zero(self, address: int, size: int) -> None:
        runtime.memsetAsync(address, 0, size, self._launcher.compute.ptr)

    def _line_groups(self, side: Side) -> tuple[list[slice], int]:
        """Groups whose whole depth is one window, where that can be, and the size of each."""
        count = len(self._operands[side].lines)
        fitting = min(self._windows[side].most_lines(self._depth), self._workspace.free // 256)
        size = min(count, max(fitting, 16))
        return spans(count, size), size

    def _each_window(
        self, side: Side, lines: slice, depth: slice | None = None
    ) -> Iterator[tuple[int, Lines]]:
        depth = depth or slice(0, self._depth)
        for part in spans(length(depth), self._windows[side].most_depth(lines)):
            self._watch.check()
            window = slice(depth.start + part.start, depth.start + part.stop)
            yield part.start, self._windows[side].get(lines, window)

    def profile(self, side: Side) -> Array:
        groups, size = self._line_groups(side)
        found = []
        with self._workspace.scope(), self._phase("split"):
            records = self._workspace.take(size * PROFILE.itemsize)
            for lines in groups:
                self._zero(records, size * PROFILE.itemsize)
                for kernel in ("profile_extremes", "profile_norms"):
                    for _, x in self._each_window(side, lines):
                        self._launcher.launch(kernel, _summarising_threads(x), x, records)
                found.append(self._staging.read(records, length(lines), PROFILE))
        return np.concatenate(found)

    def losses(self, side: Side, scales: Array, slice_bits: int) -> Array:
        groups, size = self._line_groups(side)
        with self._workspace.scope(), self._phase("split"):
            records, lost = (
                self._workspace.take(size * SCALE.itemsize),
                self._workspace.take(8 * MAX_SLICES),
            )
            self._zero(lost, 8 * MAX_SLICES)
            for lines in groups:
                self._staging.put(scales[lines], records)
                for _, x in self._each_window(side, lines):
                    self._launcher.launch(
                        "losses", _summarising_threads(x), x, records, slice_bits, lost
                    )
            return self._staging.read(lost, MAX_SLICES, np.uint64)

    def prepare(self, recipe: Recipe, rows: int, columns: int) -> None:
        self._recipe, take = recipe, self._workspace.take
        self._staging.put(np.frombuffer(bytes(recipe.scheme.constants), np.uint8), self._constants)
        self._scale_records = take(rows * SCALE.itemsize), take(columns * SCALE.itemsize)
        self._int32 = take(4 * rows * columns)  # cuBLAS's product, then the doubtful entries
        self._results = [take(rows * columns * array.itemsize) for array in self._out.arrays()]

    def _scales(self, side: Side, lines: slice) -> int:
        if self._recipe.scales and self._scales_held.get(side) != lines:
            self._staging.put(self._recipe.scales[side][lines], self._scale_records[side])
            self._scales_held[side] = lines
        return self._scale_records[side]

    def split(self, side: Side, lines: slice, depth: slice, planes: Planes) -> None:
        kernel = "split_real" if self._parts == 1 else "split_complex"
        with self._phase("split"):
            for start, x in self._each_window(side, lines, depth):
                width, scales = round_up(x.depth, 64), self._scales(side, lines)
                self._launcher.launch(
                    kernel,
                    planes.count * width // 4,
                    x,
                    scales,
                    self._constants,
                    planes,
                    start,
                    width,
                )

    def multiply(self, a: Planes, b: Planes, sums: Sums, add: bool) -> None:
        entries, launch = a.count * b.count, self._launcher.launch
        for index, product in enumerate(self._recipe.scheme.products):
            with self._phase("multiply"):
                for terms in spans(product.terms, _INT32_DEPTH // a.depth):
                    for i, (left, right) in enumerate(product.factors[terms]):
                        self._launcher.multiply_int8(a, left, b, right, self._int32, add=i > 0)
                    adds, offset = add or terms.start > 0, product.plane * sums.stride
                    if product.reducer.modulus:
                        launch(
                            "fold_residues",
                            entries // 4,
                            self._int32,
                            entries // 4,
                            product.reducer,
                            sums.residues + offset,
                            adds,
                        )
                    else:
                        launch(
                            "fold_totals",
                            entries,
                            self._int32,
                            entries,
                            sums.totals + 8 * offset,
                            adds,
                        )
            if index == _QUEUED_STEPS - 1:
                self._deliver()  # the GPU has products to get on with

    def read_totals(self, tile: Tile, sums: Sums) -> Array:
        rows, columns = tile.shape
        return self._staging.read(sums.totals, rows * sums.columns, np.int64).reshape(rows, -1)[
            :, :columns
        ]

    @contextmanager
    def _writing(self, tile: Tile) -> Iterator[Result]:
        """The tile comes down later, while the next one's products run."""
        self._deliver()
        high, low = (*self._results, None)[:2]
        yield Result(high, low, *tile.shape, tile.shape[1] * self._parts)
        self._undelivered = tile, self._launcher.compute.record()

    def _deliver(self) -> None:
        if self._undelivered:
            (tile, written), self._undelivered = self._undelivered, None
            for address, array in zip(self._results, self._out.arrays(), strict=True):
                self._staging.download(address, array[tile.rows, tile.columns], after=written)

    def reconstruct(self, tile: Tile, sums: Sums) -> None:
        with self._writing(tile) as result:
            with self._phase("accumulate"):
                self._zero(self._doubtful_count, 8)
                scales = [self._scales(side, tile[side]) for side in Side]
                arguments = (
                    self._constants,
                    sums,
                    *scales,
                    result,
                    self._int32,
                    self._doubtful_count,
                )
                self._launcher.launch("reconstruct", result.rows * result.columns, *arguments)
            if count := int(self._staging.read(self._doubtful_count, 1, np.uint64)[0]):
                self._repair(tile, self._int32, count, result)

    def repair_all(self, tile: Tile) -> None:
        with self._writing(tile) as result:
            self._repair(tile, None, result.rows * result.columns, result)

    def _repair(self, tile: Tile, entries: int | None, count: int, result: Result) -> None:
        with self._phase("repair"):
            rows, columns = (self._scales(side, tile[side]) for side in Side)
            batch = Batch(
                entries=entries, rows=rows, columns=columns, repaired=self._repaired_count
            )
            self._repairer.repair(tile, count, batch, self._recipe.patterned, result)

    def multiply_natively(self, tile: Tile) -> None:
        step = min(self._windows[side].most_depth(tile[side]) for side in Side)
        with self._writing(tile) as result:
            for depth in spans(self._depth, step):
                a, b = (self._windows[side].get(tile[side], depth) for side in Side)
                with self._phase("multiply"):
                    self._launcher.multiply_natively(a, b, result.high, add=depth.start > 0)

    def finish(self) -> None:
        self._deliver()
        self.repaired = int(self._staging.read(self._repaired_count, 1, np.uint64)[0])
        self._settle(leaving=0)
