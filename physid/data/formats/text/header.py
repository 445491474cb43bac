"""Finding the names and the units of a table's columns in the rows above its data."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import accumulate

from physid.data import headers
from physid.data.formats.text import dialect
from physid.data.formats.text.rows import UNITS, Row, covers, trimmed
from physid.data.timestamps import is_date_and_clock, is_timestamp

KIND_OF_VALUE = re.compile(r"value|wert|valeur|actual|pv|raw|avg|smp|mean|double|float|real|number|numeric", re.I)
"""What some programs write under every name."""
_MOST_ROWS = 4


@dataclass(frozen=True)
class Header:
    names: list[str] = field(default_factory=list)
    units: list[str] = field(default_factory=list)
    doubt: str = ""
    """What the user should know of how the names were placed."""


def find_header(
    head: list[Row], body: list[Row], lines: Sequence[str], numeric: frozenset[int], delimiter: str
) -> Header:
    """From the last rows of the preamble, or an earlier one that names the time, or the comments above the data."""
    first = body[0]
    timed = [index for index, row in enumerate(head[:-_MOST_ROWS]) if row.names_time and not row.values]
    for rows in (head[-_MOST_ROWS:], head[timed[-1] :] if timed else [], _comments(lines, first, delimiter)):
        aligned = [_aligned(row, lines, body, delimiter) for row in rows]
        fitting = [
            index
            for index, row in enumerate(aligned)
            if (covers(row, numeric) or row.cells[:3] == ["", "0", "1"])
            and (delimiter != dialect.WHITESPACE or len(row.cells) == len(first.cells))
            and not any(below.values & numeric and not _looks_like_units(below) for below in aligned[index + 1 :])
        ]
        if fitting:
            best = max(fitting, key=lambda index: (_merit(aligned[index], numeric), index))
            units = _units_row(aligned[best], aligned[best + 1 :], numeric)
            others = [row for row in aligned if row is not aligned[best] and row is not units]
            return Header(
                _names(aligned[best], [row for row in others if len(row.cells) > max(numeric)]),
                [re.sub(r"^[(\[](.*)[)\]]$", r"\1", cell) for cell in units.cells] if units else [],
                aligned[best].doubt,
            )
    return Header()


def unplaced_header(head: list[Row], lines: Sequence[str], first: Row, delimiter: str) -> Row | None:
    """The row that looks most like a header, where none fits the data."""
    rows = [row for row in (*_comments(lines, first, delimiter), *head) if len(row.text) > 1 and not row.values]
    if timed := [row for row in rows if row.names_time]:
        return timed[-1]
    if not rows or not head or rows[-1] is not head[-1] or (len(head) > 1 and head[-1].line + 1 < first.line):
        return None
    is_title = delimiter == dialect.WHITESPACE and abs(len(head[-1].cells) - len(first.cells)) > 1
    return None if is_title else head[-1]


def _comments(lines: Sequence[str], first: Row, delimiter: str) -> list[Row]:
    return [
        Row(index, [cell.strip() for cell in dialect.split_line(lines[index][mark.end() :], delimiter)])
        for index in range(max(first.line - _MOST_ROWS, 0), first.line)
        if (mark := dialect.COMMENT.match(lines[index]))
    ]


def _aligned(row: Row, lines: Sequence[str], body: list[Row], delimiter: str) -> Row:
    """A possible header, split again or moved where that makes it as wide as the data."""
    first = body[0]
    if len(row.cells) == len(first.cells) - 1 > 0:
        if is_date_and_clock(*first.cells[:2]):
            return Row(row.line, ["date", *row.cells])  # a space splits the timestamp, but not its header
        if _has_row_names(row, lines, body):
            return Row(row.line, ["", *row.cells])
    if (spread := _over_empty_columns(row, body)) is not None:
        return spread
    line = lines[row.line].lstrip("#%/ \t").rstrip()
    if delimiter == dialect.WHITESPACE and len(row.cells) != len(first.cells):
        return Row(row.line, re.split(r"\s{2,}|\t|[,;]\s*", line))
    if len(row.cells) == 1 < len(first.cells):
        for other in dialect.DELIMITERS:
            again = Row(row.line, [cell.strip() for cell in dialect.split_line(line, other)])
            if len(again.cells) == len(first.cells) and (again.names_time or dialect.COMMENT.match(lines[row.line])):
                return again
    return row


def _has_row_names(row: Row, lines: Sequence[str], body: list[Row]) -> bool:
    """R and pandas may leave out the header of the first column."""
    first = body[0]
    if lines[first.line].startswith('"') and first.cells[0] == "1":
        return True
    return 0 in first.text and len(first.cells) - 1 in first.values and not row.values and len(row.cells) > 1


def _over_empty_columns(row: Row, body: list[Row]) -> Row | None:
    """The row with a gap at each column that is always empty, if it is short by just those."""
    rows = [other for other in body if other.values]
    filled = sorted(set().union(*(other.filled for other in rows)))
    names = trimmed(row.cells)
    if not filled or filled[-1] in rows[0].text or row.values or not 1 < len(names) == len(filled) <= filled[-1]:
        return None
    places = dict(zip(filled, names, strict=True))
    gap = next(index for index in range(filled[-1]) if index not in places)
    doubt = (
        f"line {row.line + 1} has {len(names)} names for {filled[-1] + 1} cells. The empty column {gap} was taken to "
        f"have none, so {places[filled[-1]]!r} is column {filled[-1]}. If that is wrong, give indices in `columns`"
    )
    return Row(row.line, [places.get(index, "") for index in range(filled[-1] + 1)], doubt)


def _looks_like_units(row: Row) -> bool:
    return 2 * _count_units(row) >= len(row.filled)


def _count_units(row: Row) -> int:
    return sum(bool(UNITS.fullmatch(cell)) for cell in row.cells if cell not in ("", "1"))


def _says_nothing(row: Row) -> bool:
    return all(KIND_OF_VALUE.fullmatch(row.cells[index]) for index in row.filled)


def _merit(row: Row, numeric: frozenset[int]) -> tuple[bool, bool, int]:
    """How much a row looks like names, rather than like a title, groups of columns or units."""
    has_time = row.names_time and not any(map(is_timestamp, row.cells))
    return has_time, not _looks_like_units(row), len({row.cells[index] for index in numeric & row.filled})


def _units_row(names: Row, below: list[Row], numeric: frozenset[int]) -> Row | None:
    """Of the rows under the names, the one with the most units. A message or a section's mark is one cell."""
    rows = [row for row in below if (len(row.cells) > 1 or max(numeric) == 0) and not _says_nothing(row)]
    best = max(rows, key=_count_units, default=None)
    if best is None or best.names_time:
        return None
    has_twins = len({names.cells[index] for index in names.filled}) < len(names.filled)
    return None if has_twins and not _count_units(best) else best  # it goes on with the names


def _names(row: Row, others: list[Row]) -> list[str]:
    """The other rows of the header name a column that this one does not, and tell apart two of one name."""
    others = [
        other for other in others if not other.values and not _says_nothing(other) and not _looks_like_units(other)
    ]
    names = list(row.cells)
    for other in reversed(others):
        cells = (other.cells + [""] * len(names))[: len(names)]
        spanning = list(accumulate(cells, _spanned))
        counts, pairs = Counter(names), Counter(zip(names, spanning, strict=True))
        for index, name in enumerate(names):
            if not name and (len(other.filled) > 1 or other.names_time):
                names[index] = cells[index]
            elif name and counts[name] > 1 == pairs[name, spanning[index]] and not headers.is_time_header(name):
                names[index] = f"{spanning[index]} {name}" if other.line < row.line else f"{name} {spanning[index]}"
    # A leading apostrophe only keeps a spreadsheet from running the header as a formula.
    return [re.sub(r"^'(?=[-=+@'])", "", " ".join(name.split())) for name in names]


def _spanned(before: str, cell: str) -> str:
    """A cell that spans several columns stands in the first of them."""
    return cell or before
