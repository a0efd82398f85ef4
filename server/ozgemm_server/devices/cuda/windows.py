"""An operand's float64 elements on the GPU: all of them if they fit, or else a window at a time."""

from dataclasses import dataclass, replace
from typing import Any

from ozgemm_server.devices.cuda.launcher import Launcher
from ozgemm_server.devices.cuda.staging import Staging
from ozgemm_server.devices.interface import Operand, length
from ozgemm_server.devices.records import Lines
from ozgemm_server.devices.rounding import ceil_div, round_up
from ozgemm_server.devices.workspace import Workspace


@dataclass
class _Slot:
    address: int
    holds: tuple[slice, slice] | None = None
    last_use: Any = None  # the event after which it may be overwritten


def mask_bytes(lines: int, depth: int) -> int:
    return lines * 8 * ceil_div(depth, 64)


def whole_bytes(operand: Operand) -> int:
    return operand.lines.nbytes + mask_bytes(*operand.lines.shape)


class Windows:
    """With `slot_bytes`, two slots take turns, so that one uploads while kernels read the other."""

    def __init__(
        self,
        operand: Operand,
        slot_bytes: int | None,
        landing: tuple[int, int],
        workspace: Workspace,
        launcher: Launcher,
        staging: Staging,
    ) -> None:
        self._operand, self._slot_bytes, self._landing = operand, slot_bytes, landing
        self._launcher, self._staging = launcher, staging
        sizes = [slot_bytes] * 2 if slot_bytes else [operand.lines.nbytes]
        self._slots = [_Slot(workspace.take(size)) for size in sizes]
        self.masks = workspace.take(
            slot_bytes // 64 if slot_bytes else mask_bytes(*operand.lines.shape)
        )

    def most_lines(self, depth: int) -> int:
        if self._slot_bytes is None:
            return len(self._operand.lines)
        return self._slot_bytes // (round_up(depth, 64) * self._operand.lines.itemsize)

    def most_depth(self, lines: slice) -> int:
        """A multiple of 64, unless it is the whole depth."""
        if self._slot_bytes is None:
            return int(self._operand.lines.shape[1])
        return self._slot_bytes // (length(lines) * self._operand.lines.itemsize) // 64 * 64

    def get(self, lines: slice, depth: slice) -> Lines:
        """Valid for the kernels queued before the next call."""
        count, k = self._operand.lines.shape
        held = (lines, depth) if self._slot_bytes else (slice(0, count), slice(0, k))
        if self._slots[0].holds != held:
            self._slots[0].last_use = self._launcher.compute.record()
            self._slots.reverse()
            if self._slots[0].holds != held:
                self._upload(self._slots[0], held)
        parts = self._operand.parts
        stride = length(held[1]) * parts
        offset = (lines.start - held[0].start) * stride + (depth.start - held[1].start) * parts
        return Lines(
            self._slots[0].address + 8 * offset,
            length(lines),
            length(depth),
            stride,
            parts,
            parts,
            False,
        )

    def _upload(self, slot: _Slot, window: tuple[slice, slice]) -> None:
        if slot.holds:
            self._launcher.copies.wait_event(slot.last_use)
        part = replace(self._operand, lines=self._operand.lines[window])
        self._staging.upload(part, slot.address, *self._landing)
        self._launcher.compute.wait_event(self._launcher.copies.record())
        slot.holds = window
