"""Finding the table in a text file: its delimiter, and the line where its data starts."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

from physid.data import headers
from physid.data.cells import shown
from physid.data.formats.text import dialect
from physid.data.formats.text.header import KIND_OF_VALUE, find_header, unplaced_header
from physid.data.formats.text.rows import UNITS, Row, covers, trimmed
from physid.data.reading.table import MAX_COLUMNS, NoTableError, check_size
from physid.errors import DataError

_NUMBERS = re.compile(r"[-+.\s]*\d[-+\d.,;:/|eET\s]*")
_FEWEST_ROWS = 3
"""Of a table that is not taken for a part of the preamble in silence."""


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
    doubt: str = ""
    """What the user should know of how it was read."""
    unplaced: Sequence[str] = ()
    """The names in a header that does not fit the data."""


def find_layout(lines: Sequence[str], source: str, delimiter: str | None, stop: int | None) -> Layout:
    """The layout of a table, from its first lines. If only `stop` rows are needed, any later table is ignored."""
    run, is_timed = _first_numbers(lines)
    is_enough = stop is not None and len(run) >= stop
    if is_enough and is_timed:
        return _likeliest_layout(lines[: run.stop], source, delimiter)
    layout = _likeliest_layout(lines, source, delimiter)
    if len(run) < _FEWEST_ROWS or layout.start < run.stop:
        return layout
    if is_enough and (stop == len(run) or not any(map(headers.is_time_header, layout.names))):
        return _likeliest_layout(lines[: run.stop], source, delimiter)
    doubt = (
        f"the table in lines {run.start + 1} to {run.stop} was passed over for the one in line {layout.start + 1}. "
        f"If that is right, give skip = {run.stop}. If not, give rows = [0, {len(run)}]"
    )
    return replace(layout, doubt=layout.doubt or doubt)


def _first_numbers(lines: Sequence[str]) -> tuple[range, bool]:
    """The first run of lines of numbers that may be a table, and whether a line just above it names the time."""
    is_numbers = [bool(_NUMBERS.fullmatch(line[:2000])) for line in lines] + [False]
    for start in (index for index in range(len(lines)) if is_numbers[index] and not is_numbers[index - 1]):
        run = range(start, is_numbers.index(False, start))
        is_timed = any(map(_names_time, lines[max(start - 3, 0) : start]))
        if is_timed or len(run) >= _FEWEST_ROWS:
            return run, is_timed
    return range(0), False


def _names_time(line: str) -> bool:
    """Under any delimiter."""
    cells = re.split(r"[,;|\t]| +(?![(\[])", line[:2000].replace('"', ""))
    return len(cells) > 1 and any(map(headers.is_time_header, cells)) and not re.search(r"(?<![\w^])\d", line)


def _likeliest_layout(lines: Sequence[str], source: str, delimiter: str | None) -> Layout:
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
        rows = [Row(0, dialect.split_line(line, delimiter)) for line in body]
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
    rows = [Row(line, [cell.strip() for cell in cells]) for line, cells in dialect.split_lines(lines, delimiter)]
    rows = [row for row in rows if any(row.cells)]
    check_size(source, max((len(row.cells) for row in rows), default=0), MAX_COLUMNS, "columns")
    numeric = _numeric_columns(rows)
    if not numeric:
        found = f"its last line read is {lines[rows[-1].line][:60]!r}" if rows else "it is empty"
        raise NoTableError(f"{source} has no rows of numbers: {found}. Check the file, or give `delimiter` or `skip`.")
    first = _first_data_row(rows, numeric)
    head, body = rows[:first], rows[first:]
    width = Counter(len(row.cells) for row in body if row.values).most_common(1)[0][0]
    header = find_header(head, body, lines, numeric, delimiter)
    names, units, doubt = header.names, header.units, header.doubt
    if not names and head and _is_short_header(head, numeric, delimiter):
        raise DataError(
            f"{source}, line {body[0].line + 1}: the row has {len(trimmed(body[0].cells))} cells, but the header in "
            f"line {head[-1].line + 1} has {len(trimmed(head[-1].cells))}. Name every column, or pass over a preamble "
            "with `skip`. Numbers with commas need quotes or another delimiter."
        )
    unplaced = None if names else unplaced_header(head, lines, body[0], delimiter)
    if unplaced is not None:
        doubt = (
            f"line {unplaced.line + 1}, {shown(lines[unplaced.line])}, looks like a header, but its "
            f"{len(trimmed(unplaced.cells))} names do not fit the {len(trimmed(body[0].cells))} cells in line "
            f"{body[0].line + 1}. Name every column, or give indices and pass over it with skip = {unplaced.line + 1}"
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
        doubt,
        [name for name in unplaced.cells if name] if unplaced else (),
    )


def _numeric_columns(rows: Sequence[Row]) -> frozenset[int]:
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


def _first_data_row(rows: Sequence[Row], numeric: frozenset[int]) -> int:
    def is_clean(row: Row) -> bool:
        return bool(row.values & numeric) and not row.text & numeric

    def may_be_data(index: int) -> bool:
        row, above = rows[index], rows[max(index - 1, 0)]
        is_message = len(row.cells) == 1 < len(above.cells) == len(rows[first].cells) and is_clean(above)
        return bool(row.values & numeric) or not row.text & numeric or _is_filler(row) or is_message

    first = next(index for index, row in enumerate(rows) if row.values >= numeric)
    # Rows with gaps or bad cells just above are data too: they must be masked or reported, not taken for a preamble.
    top = first
    while top and may_be_data(top - 1):
        top -= 1
    if top and covers(rows[top - 1], numeric) and not any(_is_numbered_header(row) for row in rows[top:first]):
        is_units = top < first and not is_clean(rows[top]) and all(map(UNITS.fullmatch, filter(None, rows[top].cells)))
        return top + is_units
    while first > top and (is_clean(rows[first - 1]) or _is_damaged(rows[first - 1], numeric)):
        first -= 1
    # A data frame saved without names has the header 0, 1, 2, ... behind an empty cell.
    return first + (rows[first].cells[:3] == ["", "0", "1"] and first + 1 < len(rows) and 0 in rows[first + 1].values)


def _is_filler(row: Row) -> bool:
    """Whether a row is one word over and over, as 'ERR, ERR', which is no header."""
    is_in_header = UNITS.fullmatch(row.cells[0]) or KIND_OF_VALUE.fullmatch(row.cells[0])
    return len(row.filled) > 1 and len(set(trimmed(row.cells))) == 1 and not is_in_header


def _is_numbered_header(row: Row) -> bool:
    """Whether a row is a header with channel numbers, as 'time, 1, 2'."""
    return headers.is_time_header(row.cells[0]) and all(row.cells[index].isdigit() for index in row.values)


def _is_damaged(row: Row, numeric: frozenset[int]) -> bool:
    """Whether a row with no header above it is data with a bad cell, and not a header or a 'name, value' line."""
    if len(row.cells) <= max(numeric):
        return False
    if not row.text:
        return True
    return bool(row.values & numeric) and (
        min(numeric) in row.values or (len(numeric) > 2 and not all(row.cells[i].isdigit() for i in row.values))
    )


def _is_short_header(head: Sequence[Row], numeric: frozenset[int], delimiter: str) -> bool:
    row = head[-1]
    named = len(head) == 1 or row.names_time
    return delimiter != dialect.WHITESPACE and named and not row.values and 1 < len(row.text) < len(numeric)
