"""Moves arrays between the host and the GPU through two fixed pinned buffers.

The host fills or drains one buffer while the other is on the bus. Copies have their own stream,
so they overlap the kernels; callers order the two streams with events.
"""

import ctypes
from collections.abc import Iterator
from typing import Any

import cupy
import numpy as np
from cupy.cuda import runtime

from ozgemm_server.devices.cuda.launcher import Launcher
from ozgemm_server.devices.interface import Array, Operand, spans
from ozgemm_server.devices.records import Lines
from ozgemm_server.devices.rounding import ceil_div

BUFFER_BYTES = 4 << 20


def _blocks(array: Array, most_bytes: int) -> Iterator[tuple[slice, slice]]:
    """Whole rows, or parts of one, in row-major order."""
    height, width = array.shape
    most = most_bytes // array.itemsize
    for rows in spans(height, max(most // width, 1)):
        for columns in spans(width, most):
            yield rows, columns


class Staging:
    def __init__(self, launcher: Launcher) -> None:
        self._launcher, self._stream = launcher, launcher.copies
        self._pinned = [cupy.cuda.PinnedMemory(BUFFER_BYTES) for _ in range(2)]
        self._done = [cupy.cuda.Event(disable_timing=True) for _ in range(2)]
        self._turn = 0

    def _next_buffer(self, like: Array) -> tuple[Array, Any]:
        self._turn ^= 1
        self._done[self._turn].synchronize()
        memory = (ctypes.c_char * like.nbytes).from_address(self._pinned[self._turn].ptr)
        return np.frombuffer(memoryview(memory), like.dtype).reshape(like.shape), self._done[
            self._turn
        ]

    def _send(self, block: Array, address: int, stream: Any) -> None:
        buffer, done = self._next_buffer(block)
        buffer[...] = block
        runtime.memcpyAsync(
            address, buffer.ctypes.data, buffer.nbytes, runtime.memcpyHostToDevice, stream.ptr
        )
        done.record(stream)

    def put(self, array: Array, address: int) -> None:
        """Upload the array as it is, in order with the kernels."""
        data = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
        for part in spans(len(data), BUFFER_BYTES):
            self._send(data[part], address + part.start, self._launcher.compute)

    def upload(self, operand: Operand, address: int, landing: int, landing_bytes: int) -> None:
        """Upload lines in the host's order, and rearrange them on the GPU to be contiguous."""
        lines, parts = operand.lines, operand.parts
        swapped = lines.strides[0] < lines.strides[1] and len(lines) > 1
        source, line_stride = lines.T if swapped else lines, lines.shape[1] * parts
        for block in _blocks(source, landing_bytes):
            self._send(source[block], landing, self._stream)
            height, width = source[block].shape
            shape = (
                (width, height, parts, width * parts)
                if swapped
                else (height, width, width * parts, parts)
            )
            first_line, first_depth = (span.start for span in (block[::-1] if swapped else block))
            target = address + 8 * (first_line * line_stride + first_depth * parts)
            threads = ceil_div(shape[0], 4) * ceil_div(shape[1], 8) * 32
            landed = Lines(landing, *shape, parts, operand.conjugate)
            self._launcher.launch(
                "place", threads, landed, target, line_stride, stream=self._stream
            )

    def download(self, address: int, target: Array, after: Any = None) -> None:
        """Fill a matrix from row-major memory, after the event or else every queued kernel."""
        self._stream.wait_event(after or self._launcher.compute.record())
        in_flight: list[tuple[Array, Array, Any]] = []

        def land() -> None:
            part, buffer, done = in_flight.pop(0)
            done.synchronize()
            part[...] = buffer

        for block in _blocks(target, BUFFER_BYTES):
            buffer, done = self._next_buffer(target[block])
            runtime.memcpyAsync(
                buffer.ctypes.data,
                address,
                buffer.nbytes,
                runtime.memcpyDeviceToHost,
                self._stream.ptr,
            )
            done.record(self._stream)
            address += buffer.nbytes
            in_flight.append((target[block], buffer, done))
            if len(in_flight) == 2:
                land()
        land()

    def read(self, address: int, count: int, dtype: Any) -> Array:
        array = np.empty((1, count), dtype)
        self.download(address, array)
        return array.reshape(-1)
