"""Works out how a delimited file is laid out from its first lines, or says what is uncertain."""

import re
from dataclasses import dataclass
from typing import NamedTuple

from ozgemm.files.cells import INTEGER, SPACES, Cell, is_comment, split
from ozgemm.files.reading import MatrixFileError, TextFlags, fault

_SAMPLE_ROWS, _SAMPLE_CHARACTERS = 60, 1 << 16
_DELIMITERS = ";", "\t", "|", ",", SPACES  # the first wins a tie


class Row(NamedTuple):
    line: int
    cells: list[Cell]


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    first_line: int
    margin: int  # empty cells at the start of each row
    has_names: bool
    width: int
    skipped: str  # in words


def _sample(head: list[str], first_line: int) -> list[tuple[int, str]]:
    lines, size = list[tuple[int, str]](), 0
    for number, line in enumerate(head, 1):
        if number >= first_line and line.strip(" \t,;\x1a") and not is_comment(line):
            lines.append((number, line))
            size += len(line)
            if len(lines) >= _SAMPLE_ROWS or (size > _SAMPLE_CHARACTERS and len(lines) > 3):
                break
    return lines


def _find_delimiter(lines: list[str]) -> str:
    """The one that makes the largest share of the cells numbers."""
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0].strip("\n ")):
        return declared[1]
    lines = [line[:_SAMPLE_CHARACTERS] for line in lines[len(lines) // 2 :]]

    def share(delimiter: str) -> float:
        rows = [split(line, delimiter) for line in lines]
        if delimiter != SPACES and not any(delimiter in line for line in lines):
            return -1
        unnamed = (row[_is_text(row[0]) : 50] for row in rows if row)
        cells = [cell for row in unnamed for cell in row if not cell.is_missing]
        return sum(cell.is_number for cell in cells) / max(len(cells), 1)

    return max(_DELIMITERS, key=share)


def _are_integers(cells: list[Cell]) -> bool:
    return all(len(x.text) < 19 and INTEGER.fullmatch(x.text) for x in cells)


def _counts_up(cells: list[Cell], starts: tuple[int, ...] | None = (0, 1)) -> bool:
    if not cells or not _are_integers(cells):
        return False
    first = int(cells[0].text)
    is_run = [int(x.text) for x in cells] == list(range(first, first + len(cells)))
    return is_run and (starts is None or first in starts)


def _is_text(cell: Cell) -> bool:
    return not (cell.is_number or cell.is_missing)


def _is_heading(row: Row, following: list[Row]) -> bool:
    """Whether it is certainly a title or a header, and not a row with a mistake in it."""
    cells, below = row.cells, following[-1].cells
    filled = [x for x in cells if x.text]
    if all(
        not x.is_number
        and (_is_text(x) or x.is_quoted)
        and not re.fullmatch(r"(?!\[,)[\d\W]+", x.text)
        for x in filled
    ):
        return True
    if all(x.is_quoted for x in filled) and not all(x.is_quoted for x in below):
        return True
    is_named = all(_is_text(x.cells[0]) or x.cells[0].is_quoted for x in following)
    if not cells[0].text or len(cells) == len(below) - 1:  # a corner, over the rows' names
        is_indexed = _counts_up([x.cells[0] for x in following])
        if (is_named and not _is_text(cells[0])) or (is_indexed and _counts_up(filled)):
            return not cells[0].text or _counts_up(filled, None)
    return (
        filled[0].text[0].isalpha()
        and _is_text(filled[0])
        and (len(cells) != len(below) or sum(map(_is_text, filled)) > 1)
        and not is_named
    )


def _has_names(header: Row | None, body: list[Row]) -> bool:
    firsts = [row.cells[0] for row in body]
    if len(body[0].cells) == 1:
        return False
    if sum(map(_is_text, firsts)) * 2 > len(firsts) and not any(
        re.fullmatch(r"[+-]?[$\d][\d.,' ]*%?", x.text) for x in firsts if _is_text(x)
    ):
        return not any(x.is_number and not _are_integers([x]) for x in firsts)
    if (
        all(x.is_quoted for x in firsts)
        and _are_integers(firsts)
        and not any(x.is_quoted for row in body for x in row.cells[1:])
    ):
        return True
    if not header:
        return False
    is_short = len(header.cells) == len(body[0].cells) - 1
    return (not header.cells[0].text and len(header.cells) == len(body[0].cells)) or (
        is_short and _counts_up(firsts)
    )


def _all_fractional(rows: list[list[Cell]]) -> bool:
    return not any(_are_integers([x]) for row in rows for x in row)


def _has_numbers_for_header(body: list[Row], has_names: bool) -> bool:
    """As pandas writes for columns that have no names, or as years are."""
    first, *rest = (row.cells[has_names:] for row in body)
    if not rest or not _counts_up(first, None if has_names and len(first) > 1 else (0,)):
        return False
    if len(first) > 1 and _all_fractional(rest):
        return True
    if len(first) > 1 or _all_fractional(rest):
        raise fault(
            body[0].line,
            "this row counts up, as a header of numbers does; say --header-lines 0 if it is "
            "data, or how many lines to skip",
        )
    return False


def _check_first_columns(body: list[Row]) -> None:
    rows = [row.cells for row in body]
    if len(rows) < 2 or len({len(row) for row in rows}) > 1:
        return
    remedy = "say --row-names no if every column is data"
    if len(rows[0]) in (3, 4) and all(
        x.text.isdecimal() and _are_integers([x]) for row in rows for x in row[:2]
    ):
        places = [(int(row[0].text), int(row[1].text)) for row in rows]
        has_sizes = (
            _are_integers(rows[0])
            and all(i <= places[0][0] and j <= places[0][1] for i, j in places)
            and len(rows) - 1 == min(int(rows[0][2].text), _SAMPLE_ROWS - 1)
        )
        is_ordered = any(x == sorted(x) for x in (places, [p[::-1] for p in places]))
        is_listing = len(rows) > 3 and is_ordered and max(map(max, places)) <= 2 * len(rows)
        if has_sizes or (
            len(set(places)) == len(rows)
            and (is_listing or not all(_are_integers(x) for x in rows))
        ):
            raise fault(
                body[0].line,
                "this looks like coordinates and values, with no banner; add the line "
                f"'%%MatrixMarket matrix coordinate real general' and the sizes, or {remedy}",
            )
    if (
        len(rows[0]) > 1
        and _counts_up([row[0] for row in rows])
        and _all_fractional([row[1:] for row in rows])
    ):
        raise fault(
            body[0].line,
            f"the first column counts up, as row names do; {remedy}, or --row-names yes",
        )


def _check_commas(body: list[Row]) -> None:
    """Two columns of integers may be one of numbers with commas."""
    if all(
        len(row.cells) == 2
        and _are_integers(row.cells[:1])
        and re.fullmatch(r"\d+([eE][+-]?\d+)?", row.cells[1].text)
        for row in body
    ):
        tails = [row.cells[1].text for row in body]
        is_odd = any(re.match(r"0\d", x) for x in tails) or any(
            row.cells[0].text == "-0" for row in body
        )
        if is_odd or min(map(len, tails)) >= 3:
            shown = ",".join(x.text for x in body[0].cells)[:40]
            raise fault(
                body[0].line,
                f"{shown!r} could be one number or two; say --delimiter , for two, or --decimal , "
                "for one",
            )


def find_dialect(head: list[str], flags: TextFlags) -> Dialect:
    if not (lines := _sample(head, 1 + (flags.header_lines or 0))):
        raise MatrixFileError("it holds no numbers, or none near its start")
    texts = [
        text.replace(",", ".") if flags.decimal == "," and '"' not in text else text
        for _, text in lines
    ]
    delimiter = flags.delimiter or _find_delimiter(texts)
    rows = [
        row
        for row in (Row(number, split(text, delimiter)) for number, text in lines)
        if any(x.text for x in row.cells)
    ]
    if not rows:
        raise MatrixFileError("it holds no numbers")
    margin = min(
        next(i for i, x in enumerate(row.cells) if x.text) for row in rows[len(rows) // 2 :]
    )
    body = [
        Row(x.line, x.cells[margin:] if not any(c.text for c in x.cells[:margin]) else x.cells)
        for x in rows
    ]
    headings = []
    while flags.header_lines is None and body[1:] and _is_heading(body[0], body[1:]):
        headings.append(body.pop(0))
    header = headings[-1] if headings else None
    has_names = _has_names(header, body) if flags.row_names is None else flags.row_names
    if (
        flags.header_lines is None
        and not (header and len(header.cells) >= len(body[0].cells) - 1 > 0)
        and _has_numbers_for_header(body, has_names)
    ):
        headings.append(header := body.pop(0))
    is_headed = bool(header and len(header.cells) == len(body[0].cells))
    if flags.row_names is None and not has_names and not is_headed:
        _check_first_columns(body)
    if delimiter == "," and not (
        flags.delimiter or flags.decimal or is_headed or ", " in texts[-1]
    ):
        _check_commas(body)
    width = len(body[0].cells)
    if header and delimiter != SPACES and len(header.cells) > width and len(body[-1].cells) > 1:
        width = len(header.cells)  # so that a column with a name and no numbers is missed
    lines_skipped = f"the text above line {body[0].line} as a header" * bool(headings)
    names_skipped = "the first column as row names" * (has_names and flags.row_names is None)
    skipped = " and ".join(filter(None, (lines_skipped, names_skipped)))
    return Dialect(delimiter, body[0].line, margin, has_names, width - has_names, skipped)
