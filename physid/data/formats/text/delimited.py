"""Reading CSV, TSV and whitespace tables.

The text is read in blocks. A block of plain numbers goes through numpy's C parser, and any other cell by cell.
"""

import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from physid.data.cells import is_missing, shown
from physid.data.formats.text import dialect, totals
from physid.data.formats.text.decimal_marks import decimal_marks
from physid.data.formats.text.layout import Layout, find_layout
from physid.data.formats.text.lines import first_lines, line_end
from physid.data.formats.text.rows import UNITS, Row, trimmed
from physid.data.origin import Origin
from physid.data.reading.table import MAX_VALUES, Column, Flaw, NoTableError, Request, Table, check_size
from physid.errors import DataError, PhysidWarning

BLOCK = 1 << 19
"""Characters read at a time."""
_WITH_UNIT = re.compile(r"[-+.,\deE]*\d(?:\s+|(?=[%°]))(\S+)")  # 2A is rather a label


@dataclass
class _Block:
    lines: np.ndarray
    """The 1-based line of each row."""
    columns: list[np.ndarray]
    flaws: np.ndarray
    problems: dict[int, str] = field(default_factory=dict)
    empty_lines: Sequence[int] = ()


def read_delimited(text: str, source: str, request: Request) -> Table:
    """The table in `text`, whose lines end in line feeds. What is not given is detected."""
    head = first_lines(text, source)
    layout = find_layout(head, source, request.delimiter, request.stop)
    if layout.doubt:
        warnings.warn(f"{source}: {layout.doubt}.", PhysidWarning, stacklevel=2)
    offset = sum(len(line) + 1 for line in head[: layout.start])
    end, width = _end_of_data(text, offset, layout), len(layout.names)
    # Bad lines that are skipped do not count as rows, so then the last line that is needed is not known yet.
    stop = None if request.bad_lines == "skip" else request.stop
    if stop is None:
        check_size(source, text.count("\n", offset, end) * width, MAX_VALUES, "values")
    try:
        marks = [request.decimal] * width if request.decimal else decimal_marks(text, offset, head, layout, source)
    except DataError:
        if request.stop is None:
            raise
        # The doubtful number may lie past the end of `rows`.
        lines = read_rows(text, offset, end, layout.start + 1, layout, ["."] * width, source, request.stop).origin.lines
        needed = text.split("\n")[: np.asarray(lines)[: request.stop].max(initial=0)]
        marks = decimal_marks("\n".join(needed), offset, needed[: len(head)], layout, source)
    table = read_rows(text, offset, end, layout.start + 1, layout, marks, source, stop)
    if not len(table):
        raise NoTableError(f"{source} has no rows of numbers. Check the file, or give `delimiter` or `skip`.")
    columns = [_without_units(column, mark) for column, mark in zip(table.columns, marks, strict=True)]
    while not layout.names[len(columns) - 1] and len(columns) > 1 and _is_empty(columns[-1].cells):
        columns = columns[:-1]
    unplaced = dict.fromkeys(layout.unplaced, f"{source}: {layout.doubt}.")
    table = replace(table, columns=columns, origin=replace(table.origin, unreadable=unplaced))
    return table if request.stop is not None else totals.without_bare_total(table)


def read_rows(
    text: str, start: int, end: int, line: int, layout: Layout, marks: list[str], source: str, stop: int | None = None
) -> Table:
    """The rows of text[start:end], which begins in `line`, or at least the first `stop` of them."""
    blocks, count = [], 0
    for piece in _pieces(text, start, end):
        check_size(source, (count + piece.count("\n") + 1) * len(marks), MAX_VALUES, "values")
        blocks.append(_plain_block(piece, line, layout, marks) or _general_block(piece, line, layout, marks))
        line, count = line + piece.count("\n") + 1, count + len(blocks[-1].lines)
        if stop is not None and count >= stop:
            break
    return _joined(blocks or [_general_block("", line, layout, marks)], layout, source)


def _end_of_data(text: str, offset: int, layout: Layout) -> int:
    """Where the data ends, before any blank lines, closing remarks and totals."""
    end = len(text)
    while (start := text.rfind("\n", offset, end)) >= 0:
        line = text[start + 1 : end]
        cells = trimmed(dialect.split_line(line, layout.delimiter))
        is_remark = (
            max(layout.numeric) > 0
            and (len(cells) != len(layout.names) if layout.delimiter == dialect.WHITESPACE else len(cells) == 1)
            and '"' not in line
            and not re.match(r"\s*[-+.]?\d", line)
        )
        if (
            line.strip(" \t" + layout.delimiter)
            and not is_remark
            and not totals.is_labelled_total(cells, layout.numeric)
        ):
            break
        end = start
    return end


def _pieces(text: str, start: int, end: int) -> Iterator[str]:
    """Runs of whole lines, not cut inside quotes."""
    while start < end:
        stop = min(line_end(text, start + BLOCK), end)
        if text.count('"', start, stop) % 2:
            closing = text.find('"', stop, min(stop + BLOCK, end))
            stop = stop if closing < 0 else min(line_end(text, closing), end)
        yield text[start:stop]
        start = stop + 1


def _plain_block(piece: str, line: int, layout: Layout, marks: list[str]) -> _Block | None:
    """The block if it is one row of numbers in each line, else None."""
    if not piece.isascii() or not piece.strip():
        return None
    if "," in marks:
        if "." in piece or layout.delimiter == "," or "." in marks:
            return None
        piece = piece.replace(",", ".")
    delimiter = None if layout.delimiter == dialect.WHITESPACE else layout.delimiter
    if delimiter and piece.endswith(delimiter):
        piece = piece[:-1].replace(delimiter + "\n", "\n")
    lines = piece.split("\n")
    try:
        values = np.loadtxt(lines, delimiter=delimiter, comments=None, ndmin=2) if piece.strip() else None
    except ValueError:
        return None
    if values is None or len(values) != len(lines) or not max(layout.numeric) < values.shape[1] <= len(marks):
        return None
    absent = len(marks) - values.shape[1]
    if absent and delimiter is None:
        return None
    columns = [*values.T, *[np.full(len(lines), np.nan)] * absent]
    return _Block(np.arange(line, line + len(lines)), columns, np.zeros(len(lines), dtype=np.int8))


def _general_block(piece: str, line: int, layout: Layout, marks: list[str]) -> _Block:
    width = len(marks)
    openings = {cells[0] for cells in layout.head}
    rows, lines, flaws, problems, empty = [], [], [], {}, []
    texts, has_errors = piece.split("\n"), "#" in piece or "Err:" in piece
    for index, cells in dialect.split_lines(texts, layout.delimiter):
        if not "".join(cells).strip() and not (width == 1 and '"' in texts[index]):
            if len(cells) > 1 or width == 1:
                empty.append(line + index)
            continue
        if cells[0].strip() in openings and trimmed(cells) in layout.head:
            continue
        flaw = Flaw.ERROR_CELL if has_errors and any(map(_is_error, cells)) else Flaw.NONE
        if len(cells) != width:
            if problem := _problem(cells, texts[index], layout):
                flaw, cells, problems[line + index] = Flaw.BROKEN, [], problem
            elif len(cells) <= max(layout.numeric):
                flaw = Flaw.SHORT
            cells = (cells + [""] * width)[:width]
        rows.append(cells)
        lines.append(line + index)
        flaws.append(flaw)
    columns = [dialect.converted([row[index] for row in rows], mark) for index, mark in enumerate(marks)]
    return _Block(np.array(lines, dtype=np.int64), columns, np.array(flaws, dtype=np.int8), problems, empty)


def _is_error(cell: str) -> bool:
    return bool(dialect.ERROR_CELL.fullmatch(cell.strip())) and not is_missing(cell)


def _problem(cells: list[str], text: str, layout: Layout) -> str:
    """Why a line with too few or too many cells is no row of the table, or "" if it merely ends early."""
    width, found = len(layout.names), len(trimmed(cells))
    if found > width or layout.delimiter == dialect.WHITESPACE:
        return (
            f"expected {width} cells, found {found} in {shown(text)}. Correct the row: write a missing sample as NaN, "
            "and put quotes around a cell that holds the delimiter"
        )
    if len(cells) <= max(layout.numeric) and (row := Row(0, cells)).text and not row.values:
        return f"expected {width} cells with numbers, found {shown(text)}"
    return ""


def _joined(blocks: list[_Block], layout: Layout, source: str) -> Table:
    lines = np.concatenate([block.lines for block in blocks])
    columns = [
        Column(name or str(index), np.concatenate([block.columns[index] for block in blocks]), layout.units[index])
        for index, name in enumerate(layout.names)
    ]
    contiguous = len(lines) and lines[-1] - lines[0] == len(lines) - 1
    return Table(
        source,
        columns,
        Origin(lines=range(lines[0], lines[-1] + 1) if contiguous else lines),
        flaws=np.concatenate([block.flaws for block in blocks]),
        problems={line: problem for block in blocks for line, problem in block.problems.items()},
        empty_lines=[line for block in blocks for line in block.empty_lines],
    )


def _without_units(column: Column, decimal: str) -> Column:
    """A column whose every cell ends in the same unit, as '0.5 sec', as numbers in that unit."""
    if column.cells.dtype != object:
        return column
    first = next((cell for cell in column.cells if isinstance(cell, str)), "")
    match = _WITH_UNIT.fullmatch(first)
    if match is None or not UNITS.fullmatch(unit := match[1]):
        return column
    if not all(cell.endswith(unit) if isinstance(cell, str) else cell != cell for cell in column.cells):
        return column
    numbers = dialect.converted([str(cell).removesuffix(unit) for cell in column.cells], decimal)
    return column if numbers.dtype == object else replace(column, cells=numbers, unit=unit)


def _is_empty(cells: np.ndarray) -> bool:
    return cells.dtype.kind == "f" and bool(np.isnan(cells).all())
