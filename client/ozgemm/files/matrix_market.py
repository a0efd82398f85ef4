"""Matrix Market text. The reader is strict, since a misread number is worse than a refusal."""

import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import TextIO

import numpy as np

from ozgemm.protocol.sizes import format_size
from ozgemm.protocol.wire import COMPLEX, LARGEST_DIMENSION, REAL, Array

_BATCH_LINES = 1 << 16
_VALUES = {"real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2, "pattern": 0}
_SYMMETRIES = ("general", "symmetric", "skew-symmetric", "hermitian")
# Fortran writes its exponent with D or Q, and with no letter at all past two digits.
_NUMBER = re.compile(
    r"([+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+))(?:[edq]([+-]?[0-9]+)|([+-][0-9]{3}))?", re.I
)
_SPECIAL = re.compile(r"[+-]?(?:inf|infinity|nan)", re.I)
_NOT_PLAIN = re.compile(r"[^0-9eE+\-. \t\n]")


class MatrixFileError(ValueError):
    """The message names the line and the cause."""


def _fault(line: int, cause: str) -> MatrixFileError:
    return MatrixFileError(f"line {line}: {cause}")


@dataclass(frozen=True)
class _Layout:
    is_coordinate: bool
    field: str
    symmetry: str
    shape: tuple[int, int]
    entries: int
    size_line: int

    @property
    def width(self) -> int:
        return 2 * self.is_coordinate + _VALUES[self.field]


def _words(text: str) -> list[str]:
    return text.partition("%")[0].replace("\x1a", " ").split()  # \x1a ends a DOS file


def _read_layout(file: TextIO) -> _Layout:
    lines = enumerate(iter(lambda: file.readline(1 << 20), ""), 1)
    number, banner = next(((n, text) for n, text in lines if text.strip()), (1, ""))
    words = banner.lower().replace("%", " ").split()
    if words[:1] != ["matrixmarket"]:
        raise _fault(
            number,
            f"expected a .npy file or a %%MatrixMarket banner, found {banner.strip()[:40]!r}",
        )
    expected = ("matrix",), ("array", "coordinate"), tuple(_VALUES), _SYMMETRIES
    for word, allowed in zip([*words[1:], *[""] * 4], expected, strict=False):
        if word not in allowed:
            raise _fault(
                number, f"the banner has {word!r} where it needs one of: {', '.join(allowed)}"
            )
    is_coordinate, field, symmetry = words[2] == "coordinate", words[3], words[4]
    if field == "pattern" and not is_coordinate:
        raise _fault(number, "a pattern must be in coordinate format")
    number, sizes = next(((n, _words(text)) for n, text in lines if _words(text)), (number + 1, []))
    if len(sizes) != 2 + is_coordinate or not all(
        re.fullmatch(r"\+?[0-9]{1,18}", s) for s in sizes
    ):
        wanted = "rows, columns and entries" if is_coordinate else "rows and columns"
        raise _fault(number, f"expected the numbers of {wanted}, found {' '.join(sizes)[:60]!r}")
    rows, columns = int(sizes[0]), int(sizes[1])
    if symmetry != "general" and rows != columns:
        raise _fault(number, f"a {symmetry} matrix must be square, not {rows} by {columns}")
    triangle = rows * (rows + (-1 if symmetry == "skew-symmetric" else 1)) // 2
    entries = (
        int(sizes[2]) if is_coordinate else rows * columns if symmetry == "general" else triangle
    )
    return _Layout(is_coordinate, field, symmetry, (rows, columns), entries, number)


def _read_number(word: str, line: int, field: str) -> float:
    if _SPECIAL.fullmatch(word):
        return float(word)
    if not (match := _NUMBER.fullmatch(word)):
        hint = "; use a point for decimals, and spaces between numbers" if "," in word else ""
        raise _fault(line, f"{word[:40]!r} is not a number{hint}")
    value = float(f"{match[1]}e{match[2] or match[3] or 0}")
    if abs(value) == np.inf:
        raise _fault(line, f"{word[:40]!r} is too large for float64")
    if "integer" in field and abs(value) >= 2**53 and word.lstrip("+-0") != str(2**53):
        raise _fault(line, f"the integer {word[:40]} is past 2^53, where float64 starts to round")
    return value


def _read_plain(lines: list[str], layout: _Layout) -> Array | None:
    """The fast way, for lines that hold nothing unusual."""
    if _NOT_PLAIN.search("".join(lines)):
        return None
    try:
        with warnings.catch_warnings(action="ignore"):
            table = np.loadtxt(lines, ndmin=2)
    except ValueError:
        return None
    limit = 2**53 if "integer" in layout.field else np.inf
    return (
        table if table.shape == (len(lines), layout.width) and np.abs(table).max() < limit else None
    )


def _tables(file: TextIO, layout: _Layout) -> Iterator[tuple[Array, Array]]:
    """Batches of entries, a row of numbers each, with their line numbers."""
    first, left = layout.size_line + 1, layout.entries
    while lines := list(islice(file, _BATCH_LINES)):
        numbers, table = np.arange(first, first + len(lines)), _read_plain(lines, layout)
        if table is None:
            rows = {}
            for line, words in enumerate(map(_words, lines), first):
                if values := [_read_number(word, line, layout.field) for word in words]:
                    if len(values) != layout.width:
                        raise _fault(
                            line, f"expected {layout.width} number(s), found {len(values)}"
                        )
                    rows[line] = values
            numbers, table = (
                np.array(list(rows), int),
                np.array(list(rows.values())).reshape(-1, layout.width),
            )
        if len(table) > left:
            raise _fault(
                numbers[left], f"more entries than the {layout.entries} that the file declares"
            )
        yield table, numbers
        first, left = first + len(lines), left - len(table)
    if left:
        raise _fault(
            first - 1,
            f"the file ends after {layout.entries - left} of its {layout.entries} entries",
        )


def _refuse(is_bad: Array, numbers: Array, cause: str) -> None:
    if is_bad.any():
        raise _fault(numbers[is_bad.argmax()], cause)


def _coordinates(table: Array, numbers: Array, shape: tuple[int, int]) -> tuple[Array, Array]:
    index = table[:, :2]
    is_good = ((index >= 1) & (index <= shape) & (index == np.floor(index))).all(axis=1)
    _refuse(
        ~is_good,
        numbers,
        "the row and column must be whole numbers from 1 to {} and {}".format(*shape),
    )
    return index[:, 0].astype(int) - 1, index[:, 1].astype(int) - 1


def _array_positions(first: int, count: int, layout: _Layout) -> tuple[Array, Array]:
    """Entries run down the columns: whole ones, or those of the lower triangle."""
    order, size = np.arange(first, first + count), layout.shape[0]
    if layout.symmetry == "general":
        return order % size, order // size
    ends = np.cumsum(np.arange(size - (layout.symmetry == "skew-symmetric"), 0, -1))
    columns = np.searchsorted(ends, order, side="right")
    return order - ends[columns] + size, columns


def read(file: TextIO, most_bytes: int) -> Array:
    layout = _read_layout(file)
    (m, n), dtype = layout.shape, COMPLEX if layout.field == "complex" else REAL
    if (size := m * n * dtype.itemsize) > most_bytes or max(m, n) > LARGEST_DIMENSION:
        raise _fault(
            layout.size_line,
            f"{m} by {n} is too large: it takes {format_size(size)} as a dense matrix, "
            f"and there is memory for {format_size(most_bytes)}",
        )
    matrix = np.zeros(layout.shape, dtype, order="C" if layout.is_coordinate else "F")
    is_mirrored, done = layout.symmetry != "general", 0
    listed = np.zeros(layout.shape if is_mirrored else 0, bool)
    for table, numbers in _tables(file, layout):
        values = table[:, 2 * layout.is_coordinate :].copy()
        values = values.view(dtype)[:, 0] if _VALUES[layout.field] else np.ones(len(table))
        if layout.is_coordinate:
            i, j = _coordinates(table, numbers, layout.shape)
            np.add.at(matrix, (i, j), values)  # repeated entries add up, as in SciPy and MATLAB
        else:
            i, j = _array_positions(done, len(table), layout)
            matrix[i, j] = values
        done += len(table)
        if is_mirrored:
            mirror = {"skew-symmetric": -values, "hermitian": values.conj()}.get(
                layout.symmetry, values
            )
            off = i != j
            listed[i, j] = True
            _refuse(
                off & listed[j, i],
                numbers,
                f"a {layout.symmetry} file lists an entry or its mirror image, not both",
            )
            _refuse(
                ~off & (mirror != values) & (values == values),
                numbers,
                f"this diagonal entry cannot be in a {layout.symmetry} matrix",
            )
            np.add.at(matrix, (j[off], i[off]), mirror[off])
    return matrix


def write(file: TextIO, matrix: Array) -> None:
    """Python's repr is the shortest text that reads back to the same bits."""
    is_complex = matrix.dtype.kind == "c"
    file.write(f"%%MatrixMarket matrix array {'complex' if is_complex else 'real'} general\n")
    file.write("{} {}\n".format(*matrix.shape))
    for column in matrix.T:
        values = column.tolist()
        file.writelines(
            (f"{x.real!r} {x.imag!r}\n" for x in values)
            if is_complex
            else (f"{x!r}\n" for x in values)
        )
