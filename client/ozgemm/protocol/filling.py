"""Fills arrays from the bytes that arrive, and holds those to their number and order."""

from bisect import bisect_right

import numpy as np

from ozgemm.protocol.wire import Array, bytes_of

_MOST_GAPS = 1024
_LONG_COPY = 1 << 16


class Filler:
    """For C-contiguous arrays, which follow one another in one run of bytes."""

    def __init__(self, arrays: list[Array]) -> None:
        self._targets = [bytes_of(array) for array in arrays if array.size]
        self.expected = sum(map(len, self._targets))
        self.received = 0

    def add(self, offset: int, data: memoryview | bytes) -> None:
        """Raises ValueError if the bytes are out of place or too many."""
        self._claim(offset, len(data))
        if offset + len(data) > self.expected:
            raise ValueError(f"too many bytes: got {offset + len(data)}, expected {self.expected}")
        self._store(offset, memoryview(data))
        self.received += len(data)

    def _claim(self, offset: int, size: int) -> None:
        if offset != self.received:
            raise ValueError(f"bytes out of order: got offset {offset}, expected {self.received}")

    def _store(self, offset: int, data: memoryview) -> None:
        for target in self._targets:
            part = target[offset : offset + len(data)]
            if len(part) < _LONG_COPY:
                part[:] = data[: len(part)]
            else:  # NumPy copies without the GIL
                np.frombuffer(part, np.uint8)[:] = np.frombuffer(data, np.uint8, len(part))
            offset, data = max(offset - len(target), 0), data[len(part) :]

    def finish(self) -> None:
        if self.received < self.expected:
            raise ValueError(f"too few bytes: got {self.received}, expected {self.expected}")


class UnorderedFiller(Filler):
    """No byte may come twice, or the count would hide a gap, and what the memory held before."""

    def __init__(self, arrays: list[Array]) -> None:
        super().__init__(arrays)
        self._edges: list[int] = []  # the starts and ends of the runs that have come, ascending

    def _claim(self, offset: int, size: int) -> None:
        if not size:
            return
        edges, end = self._edges, offset + size
        at = bisect_right(edges, offset)
        if at % 2 or (at < len(edges) and end > edges[at]):
            raise ValueError(f"some of the bytes from offset {offset} came twice")
        joins_last, joins_next = edges[at - 1 : at] == [offset], edges[at : at + 1] == [end]
        new = [offset] * (not joins_last) + [end] * (not joins_next)
        edges[at - joins_last : at + joins_next] = new
        if len(edges) > 2 * (_MOST_GAPS + 1):
            raise ValueError(f"the bytes leave more than {_MOST_GAPS} gaps")
