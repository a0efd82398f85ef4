"""What the engine asks of a device.

Both operands are held as *lines*: the rows of A and the columns of B, so every product here is
[m, k] @ [n, k].T. A position along k is a *depth*.
"""

import ctypes
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, NamedTuple, Protocol

from numpy.typing import NDArray

from ozgemm_server.devices.records import Constants, Planes, Product, Sums
from ozgemm_server.devices.watch import Watch
from ozgemm_server.devices.workspace import Memo, Workspace

Array = NDArray[Any]


class DeviceUnavailableError(Exception):
    """The device cannot start. The message gives the reason and the remedy."""


class DeviceLostError(Exception):
    """The device has failed in a way that only a new process recovers from."""


class Side(IntEnum):
    ROWS = 0
    COLUMNS = 1


@dataclass(frozen=True)
class Operand:
    lines: Array  # [count, k], or a stack of those
    conjugate: bool = False
    memo: Memo | None = None  # set if the matrix will be used again

    @property
    def parts(self) -> int:
        return self.lines.itemsize // 8


class Output(NamedTuple):
    high: Array  # [m, n], or a stack of those; C-contiguous
    low: Array | None = None

    def arrays(self) -> list[Array]:
        return [array for array in self if array is not None]

    def select(self, index: int | slice) -> "Output":
        return Output(*(array[index] for array in self.arrays()))


class Tile(NamedTuple):
    rows: slice
    columns: slice

    @property
    def shape(self) -> tuple[int, int]:
        return length(self.rows), length(self.columns)


def length(span: slice) -> int:
    return int(span.stop - span.start)


def spans(total: int, step: int) -> list[slice]:
    return [slice(start, min(start + step, total)) for start in range(0, total, step)]


@dataclass(frozen=True)
class Geometry:
    """The tiles that a device can take, and what they cost it."""

    multiples: tuple[int, int, int]  # of rows, columns and depth
    most_lines: int
    most_depth: int
    most_entries: int
    entry_bytes: int  # that the device itself takes from the workspace for each entry of a tile
    line_bytes: int
    step_cost: float  # of one step over a tile, in conversions of an element
    byte_cost: float  # of each byte of workspace, likewise: smaller tiles stay in cache


@dataclass(frozen=True, eq=False)
class Scheme:
    """How operands become INT8 planes, and which planes are multiplied."""

    constants: Constants = field(default_factory=Constants)
    planes: int = 0
    products: "ctypes.Array[Product]" = field(default_factory=Product * 0)

    @property
    def int8_products(self) -> int:
        return sum(product.terms for product in self.products)

    @property
    def total_planes(self) -> int:
        return sum(not product.reducer.modulus for product in self.products)

    @property
    def residue_planes(self) -> int:
        return len(self.products) - self.total_planes


@dataclass(frozen=True)
class Recipe:
    """All that decides a product's bits. With no planes, every entry is repaired."""

    scheme: Scheme = field(default_factory=Scheme)
    scales: tuple[Array, Array] | None = None
    patterned: bool = False  # repair should look where the zeros and non-finite values are


class Job(Protocol):
    """One product on a device. Steps may finish late, but in order, and all by the job's end."""

    geometry: Geometry
    repaired: int
    seconds: dict[str, float]  # by phase

    def profile(self, side: Side) -> Array:
        """A PROFILE record for each line."""

    def losses(self, side: Side, scales: Array, slice_bits: int) -> Array:
        """The mantissa bits that the operand loses in all to 1, 2, ... MAX_SLICES slices."""

    def prepare(self, recipe: Recipe, rows: int, columns: int) -> None:
        """Get ready for tiles of up to this padded size."""

    def split(self, side: Side, lines: slice, depth: slice, planes: Planes) -> None: ...

    def multiply(self, a: Planes, b: Planes, sums: Sums, add: bool) -> None: ...

    def read_totals(self, tile: Tile, sums: Sums) -> Array:
        """The first plane of totals."""

    def reconstruct(self, tile: Tile, sums: Sums) -> None:
        """Write the tile of the output, repairing what cannot be certified."""

    def repair_all(self, tile: Tile) -> None:
        """Write the tile of the output from exact dot products alone."""

    def multiply_natively(self, tile: Tile) -> None:
        """Write the tile of the output with the device's floating-point GEMM."""


class Device(Protocol):
    """Runs one product at a time, from one thread, within a budget of working memory."""

    name: str  # "cpu" or "cuda:0"
    description: str
    budget: int
    workspace: Workspace

    def reserve(self, wanted: int) -> None:
        """Make the workspace this large, as far as the budget and the hardware allow."""

    def trim(self) -> None:
        """Between products: give back what memory has gone unused since the last trim."""

    def begin(
        self, a: Operand, b: Operand, out: Output, watch: Watch
    ) -> AbstractContextManager[Job]: ...

    def sum_stack(self, a: Operand, b: Operand, pairs: Array, out: Output, watch: Watch) -> None:
        """out[i] = a[pairs[i, 0]] @ b[pairs[i, 1]].T for tiny matrices, by exact dot products."""
