"""Finding the table in a text file: its delimiter, its header and units, and the line where its data starts."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from physid.data import dialect, headers
from physid.data.table import MAX_COLUMNS, NoTableError, check_size
from physid.data.timestamps import is_date_and_clock, is_timestamp
from physid.errors import DataError

_UNIT = (
    r"(?:[pnuµμmcdhkMG]?(?:s|m|g|A|K|V|W|N|J|Pa|Hz|Ω|[Oo]hms?|F|H|C|l|L|bar|mol|rad|Nm|Wh|Ah)|min|h|hr|%|°[CF]?"
    r"|(?i:deg ?[CF]?|degrees?|sec|seconds?|minutes?|hours?|days?|volts?|amps?|amperes?|met(?:er|re)s?|rpm|psi|ppm|dB"
    r"|units?|counts?)|1)\^?-?[\d²³]?"
)
_UNITS = re.compile(rf"[(\[].*[)\]]|-|{_UNIT}(?:[/*·. ]{_UNIT}){{0,4}}")


@dataclass(frozen=True)
class Layout:
    delimiter: str
    start: int
    """The index of the first line of data."""
    names: list[str]
    """One for each column; empty for a column without a header."""
    units: list[str]
    numeric: frozenset[int]
    """The columns that most rows fill with numbers."""
    head: frozenset[tuple[str, ...]]
    """The rows above the data, which are skipped where they come again."""
    regular: bool


@dataclass
class _Row:
    line: int
    cells: list[str]

    @cached_property
    def kinds(self) -> list[str]:
        return [_kind(cell) for cell in self.cells]

    @cached_property
    def values(self) -> frozenset[int]:
        return frozenset(index for index, kind in enumerate(self.kinds) if kind == "value")

    @cached_property
    def text(self) -> frozenset[int]:
        return frozenset(index for index, kind in enumerate(self.kinds) if kind == "text")

    @property
    def weight(self) -> int:
        """A short table of numbers must outweigh the names and values of a long preamble."""
        return 1 if self.text else 30

    @property
    def filled(self) -> set[int]:
        return {index for index, cell in enumerate(self.cells) if cell}


def _kind(cell: str) -> str:
    value = dialect.read_number(cell, ".")
    if value is None:
        value = dialect.read_number(cell, ",")
    if value is None:
        return "value" if is_timestamp(cell) else "text"
    return "missing" if math.isnan(value) else "value"


def trimmed(cells: Sequence[str]) -> tuple[str, ...]:
    """The cells without surrounding spaces, and without the empty ones at the end."""
    result = [cell.strip() for cell in cells]
    while result and not result[-1]:
        result.pop()
    return tuple(result)


def find_layout(lines: Sequence[str], source: str, delimiter: str | None) -> Layout:
    """The layout of a table, from its first lines."""
    candidates = [delimiter] if delimiter else _best_delimiters(lines)
    layouts, errors = [], []
    for candidate in candidates:
        try:
            layouts.append(_layout(lines, source, candidate))
        except DataError as error:
            errors.append(error)
            continue
        if layouts[-1].regular:
            return layouts[-1]
    if not layouts:
        raise errors[0]
    return layouts[0]


def _best_delimiters(lines: Sequence[str]) -> list[str]:
    """The delimiters under which the most digits belong to numbers and timestamps."""
    body = [line[:2000] for line in lines if re.search(r"\d", line) and not dialect.COMMENT.match(line)][-40:]
    scores = {}
    for delimiter in dialect.DELIMITERS:
        rows = [_Row(0, dialect.split_line(line, delimiter)) for line in body]
        # One cell before a trailing delimiter is no table if it has spaces: '1 234' is then two numbers.
        split = [row for row in rows if len(row.cells) > 1 and (row.filled - {0} or " " not in row.cells[0].strip())]
        if split or delimiter == dialect.WHITESPACE:
            counted = rows if delimiter == dialect.WHITESPACE or 2 * len(split) > len(rows) else split
            scores[delimiter] = sum(
                row.weight * sum(map(str.isdigit, row.cells[i])) for row in counted for i in row.values
            )
    best = [delimiter for delimiter, score in scores.items() if score >= 0.9 * max(scores.values())]
    one_column = all(len(dialect.split_line(line, dialect.WHITESPACE)) == 1 for line in body)
    if one_column and best == [dialect.WHITESPACE]:
        return [";", dialect.WHITESPACE]  # any delimiter that is absent keeps a header with spaces whole
    return sorted(best, key=lambda delimiter: (delimiter == dialect.WHITESPACE, -scores[delimiter]))


def _layout(lines: Sequence[str], source: str, delimiter: str) -> Layout:
    rows = [_Row(line, [cell.strip() for cell in cells]) for line, cells in dialect.split_lines(lines, delimiter)]
    rows = [row for row in rows if any(row.cells)]
    check_size(source, max((len(row.cells) for row in rows), default=0), MAX_COLUMNS, "columns")
    numeric = _numeric_columns(rows)
    if not numeric:
        found = f"its last line read is {lines[rows[-1].line][:60]!r}" if rows else "it is empty"
        raise NoTableError(f"{source} has no rows of numbers: {found}. Check the file, or give `delimiter` or `skip`.")
    first = _first_data_row(rows, numeric)
    head, body = rows[:first], rows[first:]
    width = Counter(len(row.cells) for row in body if row.values).most_common(1)[0][0]
    names, units = _header(head, lines, body[0], numeric, delimiter)
    if not names and head and _is_short_header(head, numeric, delimiter):
        raise DataError(
            f"{source}, line {body[0].line + 1}: the row has {len(trimmed(body[0].cells))} cells, but the header in "
            f"line {head[-1].line + 1} has {len(trimmed(head[-1].cells))}. Name every column, or pass over a preamble "
            "with `skip`. Numbers with commas need quotes or another delimiter."
        )
    regular = bool(names or not head) and all(len(row.cells) == width for row in body if row.values)
    width = len(names) if names and delimiter == dialect.WHITESPACE else max(width, len(names))
    return Layout(
        delimiter,
        body[0].line,
        (names + [""] * width)[:width],
        (units + [""] * width)[:width],
        numeric,
        frozenset(trimmed(row.cells) for row in head),
        regular and all(index < len(names) for index in numeric if names),
    )


def _numeric_columns(rows: Sequence[_Row]) -> frozenset[int]:
    """The columns with values in the rows that make up most of the table's end."""
    patterns: Counter[frozenset[int]] = Counter()
    seen = 0
    for row in reversed(rows):
        if row.values:
            patterns[row.values] += row.weight * len(row.values)
            seen += 1
        if seen == 40:
            break
    return patterns.most_common(1)[0][0] if patterns else frozenset()


def _first_data_row(rows: Sequence[_Row], numeric: frozenset[int]) -> int:
    def is_clean(row: _Row) -> bool:
        return bool(row.values & numeric) and not row.text & numeric

    first = next(index for index, row in enumerate(rows) if row.values >= numeric)
    # Rows with gaps or bad cells just above are data too: they must be masked or reported, not taken for a preamble.
    top = first
    while top and (rows[top - 1].values & numeric or not rows[top - 1].text & numeric or _is_filler(rows[top - 1])):
        top -= 1
    if top and _covers(rows[top - 1], numeric) and not any(_is_numbered_header(row) for row in rows[top:first]):
        is_units = top < first and not is_clean(rows[top]) and all(map(_UNITS.fullmatch, filter(None, rows[top].cells)))
        return top + is_units
    while first > top and (is_clean(rows[first - 1]) or _is_damaged(rows[first - 1], numeric)):
        first -= 1
    # A data frame saved without names has the header 0, 1, 2, ... behind an empty cell.
    return first + (rows[first].cells[:3] == ["", "0", "1"] and first + 1 < len(rows) and 0 in rows[first + 1].values)


def _is_filler(row: _Row) -> bool:
    """Whether a row is one word over and over, as 'ERR, ERR', which is no header."""
    return len(row.filled) > 1 and len(set(trimmed(row.cells))) == 1 and not _UNITS.fullmatch(row.cells[0])


def _is_numbered_header(row: _Row) -> bool:
    """Whether a row is a header with channel numbers, as 'time, 1, 2'."""
    return headers.is_time_header(row.cells[0]) and all(row.cells[index].isdigit() for index in row.values)


def _is_damaged(row: _Row, numeric: frozenset[int]) -> bool:
    """Whether a row with no header above it is data with a bad cell, and not a header or a 'name, value' line."""
    if len(row.cells) <= max(numeric):
        return False
    if not row.text:
        return True
    return bool(row.values & numeric) and (
        min(numeric) in row.values or (len(numeric) > 2 and not all(row.cells[i].isdigit() for i in row.values))
    )


def _covers(row: _Row, numeric: frozenset[int]) -> bool:
    """Whether a row could name the numeric columns. The first may be an index, which has no name."""
    named = row.filled & numeric
    return (
        bool(row.text) and len(row.cells) > max(numeric) and (2 * len(named) > len(numeric) or named == numeric - {0})
    )


def _header(
    head: list[_Row], lines: Sequence[str], first: _Row, numeric: frozenset[int], delimiter: str
) -> tuple[list[str], list[str]]:
    """The names and the units, from the last rows of the preamble or else from the comments above the data."""
    comments = [
        _Row(index, [cell.strip() for cell in dialect.split_line(lines[index][mark.end() :], delimiter)])
        for index in range(max(first.line - 4, 0), first.line)
        if (mark := dialect.COMMENT.match(lines[index]))
    ]
    for rows in (head[-4:], comments):
        rows = [_aligned(row, lines, first, delimiter) for row in rows]
        fitting = [
            index
            for index, row in enumerate(rows)
            if (_covers(row, numeric) or row.cells[:3] == ["", "0", "1"])
            and (delimiter != dialect.WHITESPACE or len(row.cells) == len(first.cells))
            and not any(below.values & numeric and not _looks_like_units(below) for below in rows[index + 1 :])
        ]
        if fitting:
            best = max(fitting, key=lambda index: (_merit(rows[index], numeric), index))
            below = rows[best + 1].cells if best + 1 < len(rows) else []
            units = [re.sub(r"^[(\[](.*)[)\]]$", r"\1", cell) for cell in below]
            # A leading apostrophe only keeps a spreadsheet from running the header as a formula.
            return [re.sub(r"^'(?=[-=+@'])", "", " ".join(cell.split())) for cell in rows[best].cells], units
    return [], []


def _aligned(row: _Row, lines: Sequence[str], first: _Row, delimiter: str) -> _Row:
    """A possible header, split again where that makes it as wide as the data."""
    if len(row.cells) == len(first.cells) - 1 and lines[first.line].startswith('"') and first.cells[0] == "1":
        return _Row(row.line, ["", *row.cells])  # R leaves out the header of its row names
    if len(row.cells) == len(first.cells) - 1 > 0 and is_date_and_clock(*first.cells[:2]):
        return _Row(row.line, ["date", *row.cells])  # a space splits the timestamp, but not its header
    line = lines[row.line].lstrip("#%/ \t").rstrip()
    if delimiter == dialect.WHITESPACE and len(row.cells) != len(first.cells):
        return _Row(row.line, re.split(r"\s{2,}|\t|,\s*", line))
    if len(row.cells) == 1 and dialect.COMMENT.match(lines[row.line]) and len(line.split()) == len(first.cells):
        return _Row(row.line, line.split())
    return row


def _looks_like_units(row: _Row) -> bool:
    return 2 * sum(bool(_UNITS.fullmatch(cell)) for cell in row.cells if cell not in ("", "1")) >= len(row.filled)


def _merit(row: _Row, numeric: frozenset[int]) -> tuple[bool, bool, int]:
    """How much a row looks like names, rather than like a title, groups of columns or units."""
    has_time = any(map(headers.is_time_header, row.cells)) and not any(map(is_timestamp, row.cells))
    return has_time, not _looks_like_units(row), len({row.cells[index] for index in numeric & row.filled})


def _is_short_header(head: Sequence[_Row], numeric: frozenset[int], delimiter: str) -> bool:
    row = head[-1]
    named = len(head) == 1 or any(map(headers.is_time_header, row.cells))
    return delimiter != dialect.WHITESPACE and named and not row.values and 1 < len(row.text) < len(numeric)
