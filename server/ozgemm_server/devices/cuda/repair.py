"""Exact dot products on the GPU, in batches of entries and windows of depth."""

from ctypes import Structure, c_int64, c_void_p

from ozgemm_server.devices.cuda.launcher import Launcher
from ozgemm_server.devices.cuda.windows import Windows
from ozgemm_server.devices.interface import Tile, spans
from ozgemm_server.devices.records import Result
from ozgemm_server.devices.rounding import ceil_div
from ozgemm_server.devices.watch import Watch
from ozgemm_server.devices.workspace import Workspace

_CARRIED_BYTES = 1112
_MOST_TERMS = 1 << 32  # in one launch, so that a stop is noticed soon


class Batch(Structure):
    """Mirrors kernels.cu."""

    _fields_ = (
        *(
            (name, c_void_p)
            for name in (
                "entries",
                "row_masks",
                "column_masks",
                "rows",
                "columns",
                "carried",
                "repaired",
            )
        ),
        *((name, c_int64) for name in ("first", "count", "is_first_window", "is_last_window")),
    )


class Repairer:
    def __init__(
        self,
        windows: list[Windows],
        depth: int,
        parts: int,
        carried_bytes: int,
        workspace: Workspace,
        launcher: Launcher,
        watch: Watch,
    ) -> None:
        self._windows, self._depth, self._parts = windows, depth, parts
        self._launcher, self._watch = launcher, watch
        self._carried = workspace.take(carried_bytes)
        self._most_carried = carried_bytes // (_CARRIED_BYTES * parts)

    def repair(self, tile: Tile, count: int, batch: Batch, patterned: bool, result: Result) -> None:
        """`batch` says where the entries, the scales and the counter are."""
        step = min(
            windows.most_depth(lines) for windows, lines in zip(self._windows, tile, strict=True)
        )
        depths = spans(self._depth, step)
        size = max(_MOST_TERMS // self._depth, 1 << 12)
        batch.carried = self._carried
        if patterned:
            batch.row_masks, batch.column_masks = (windows.masks for windows in self._windows)
        for entries in spans(count, size if len(depths) == 1 else min(size, self._most_carried)):
            batch.first, batch.count = entries.start, entries.stop - entries.start
            for depth in depths:
                self._watch.check()
                a, b = (w.get(lines, depth) for w, lines in zip(self._windows, tile, strict=True))
                if patterned and (entries.start == 0 or len(depths) > 1):
                    words = ceil_div(a.depth, 64)
                    self._launcher.launch("mask", a.count * words, a, batch.rows, batch.row_masks)
                    self._launcher.launch(
                        "mask", b.count * words, b, batch.columns, batch.column_masks
                    )
                batch.is_first_window, batch.is_last_window = (
                    depth.start == 0,
                    depth.stop == self._depth,
                )
                self._launcher.launch("repair", batch.count * self._parts, a, b, batch, result)
            self._launcher.compute.synchronize()
