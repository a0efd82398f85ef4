"""A sparse matrix that is made dense only a chunk at a time."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ozgemm.operands.arrays import as_array
from ozgemm.protocol import wire


class Sparse:
    def __init__(self, matrix: Any, name: str) -> None:
        self._rows, self._name = matrix.tocsr(), name
        self.shape: tuple[int, ...] = tuple(map(int, matrix.shape))
        self.size = self.shape[0] * self.shape[1]
        self.dtype: np.dtype[Any] = as_array(self._rows.data, name).dtype

    def copy(self) -> "Sparse":
        return Sparse(self._rows.copy(), self._name)

    def dense(self) -> wire.Array:
        return as_array(self._rows, self._name)

    def pieces(self, dtype: np.dtype[Any]) -> Iterator[memoryview]:
        step = max(wire.CHUNK_BYTES // (dtype.itemsize * max(self.shape[1], 1)), 1)
        for start in range(0, self.shape[0] if self.size else 0, step):
            yield from wire.pieces(as_array(self._rows[start : start + step], self._name), dtype)
