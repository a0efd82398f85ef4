"""The shared memory of ROUTE_RING, which gemm.proto describes."""

import mmap
import os
import struct
from collections.abc import Iterable, Iterator

import numpy as np

SLOTS = 4
RING_BYTES = 2 << 20
SECRET_BYTES = 16
COUNT = struct.Struct("<I")
FREED = b"."
IS_SUPPORTED = hasattr(os, "memfd_create")


def side_socket_path(path: str) -> str:
    return f"{path}.data"


class Ring:
    """The slots are numbered on from 0, round and round."""

    def __init__(self, file: int) -> None:
        self.pages = mmap.mmap(file, 0)
        self._slots = np.frombuffer(self.pages, np.uint8).reshape(SLOTS, -1)
        self.slot_bytes: int = self._slots.shape[1]

    def cut(self, pieces: Iterable[memoryview]) -> Iterator[memoryview]:
        for piece in pieces:
            for start in range(0, len(piece), self.slot_bytes):
                yield piece[start : start + self.slot_bytes]

    def write(self, number: int, data: memoryview) -> bytes:
        """Returns what to tell the reader."""
        self._slots[number % SLOTS, : len(data)] = np.frombuffer(data, np.uint8)
        return COUNT.pack(len(data))

    def read(self, number: int, told: bytes) -> memoryview:
        """A view that the other end can still change, so it is only to be copied."""
        (size,) = COUNT.unpack(told)
        if not 0 < size <= self.slot_bytes:
            raise ValueError(f"a slot holds 1 to {self.slot_bytes} bytes, not {size}")
        return self._slots[number % SLOTS, :size].data
