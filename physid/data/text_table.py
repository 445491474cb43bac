"""Reading CSV, TSV and whitespace tables.

The text is read in blocks. A block of plain numbers goes through numpy's C parser, and any other cell by cell.
"""

import re
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from physid.data import dialect
from physid.data.cells import shown
from physid.data.layout import Layout, find_layout, trimmed
from physid.data.origin import Origin
from physid.data.table import MAX_VALUES, Column, NoTableError, Table, check_size
from physid.errors import DataError, PhysidWarning

BLOCK = 1 << 19
"""Characters read at a time."""
HEAD_LINES = 1000
"""The data must start within this many lines."""
MAX_LINE = 1 << 20


@dataclass
class _Block:
    lines: np.ndarray
    """The 1-based line of each row."""
    columns: list[np.ndarray]
    short_lines: Sequence[int] = ()
    empty_lines: Sequence[int] = ()


def read_text_table(text: str, source: str, delimiter: str | None, decimal: str | None, skip: int = 0) -> Table:
    """The table in `text`, whose lines end in line feeds. What is not given is detected."""
    if declared := re.match(r'"?sep=(.)"?[ \t,;]*\n', text):
        delimiter, skip = delimiter or declared[1].replace('"', ","), max(skip, 1)
    text = _without_first_lines(text, skip) if skip else text
    head = _first_lines(text, source)
    layout = find_layout(head, source, delimiter)
    offset = sum(len(line) + 1 for line in head[: layout.start])
    end = _end_of_data(text, offset, layout)
    marks = [decimal] * len(layout.names) if decimal else _decimal_marks(text, offset, head, layout, source)
    blocks, line, values = [], layout.start + 1, 0
    for piece in _pieces(text, offset, end):
        values += (piece.count("\n") + 1) * len(marks)
        check_size(source, values, MAX_VALUES, "values")
        blocks.append(_plain_block(piece, line, layout, marks) or _general_block(piece, line, layout, marks, source))
        line += piece.count("\n") + 1
    return _joined(blocks, layout, source)


def _without_first_lines(text: str, count: int) -> str:
    """The text with its first lines emptied, so that the others keep their numbers."""
    *skipped, rest = text.split("\n", count)
    return "\n" * len(skipped) + (rest if len(skipped) == count else "")


def _first_lines(text: str, source: str) -> list[str]:
    """Blank lines and comments do not count towards HEAD_LINES."""
    lines: list[str] = []
    position = counted = 0
    while position < len(text) and counted < HEAD_LINES and position < 8 * MAX_LINE:
        end = _line_end(text, position)
        check_size(f"{source}, line {len(lines) + 1},", end - position, MAX_LINE, "characters")
        lines.append(text[position:end])
        counted += bool(lines[-1]) and not dialect.COMMENT.match(lines[-1])
        position = end + 1
    return lines


def _line_end(text: str, position: int) -> int:
    end = text.find("\n", position)
    return len(text) if end < 0 else end


def _end_of_data(text: str, offset: int, layout: Layout) -> int:
    """Where the data ends, before any blank lines and closing remarks."""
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
        if line.strip(" \t" + layout.delimiter) and not is_remark:
            break
        end = start
    return end


def _pieces(text: str, start: int, end: int) -> Iterator[str]:
    """Runs of whole lines, not cut inside quotes."""
    while start < end:
        stop = min(_line_end(text, start + BLOCK), end)
        if text.count('"', start, stop) % 2:
            closing = text.find('"', stop, min(stop + BLOCK, end))
            stop = stop if closing < 0 else min(_line_end(text, closing), end)
        yield text[start:stop]
        start = stop + 1


def _decimal_marks(text: str, offset: int, head: list[str], layout: Layout, source: str) -> list[str]:
    """Each column's decimal mark: the one that its own cells prove, else the one that the other columns prove."""
    width = len(layout.names)
    if text.find('"' if layout.delimiter == "," else ",", offset) < 0:
        if layout.delimiter == ";":
            _warn_of_thousands(head[layout.start :], source)
        return ["."] * width
    # The first rows may be whole numbers, so look at the first comma too, and all through the file.
    comma = re.compile(r'"[-+\d.]{1,30},\d' if layout.delimiter == "," else r",\d").search(text, offset)
    places = [*range(offset, len(text), max(len(text) // 300, 2000)), *([comma.start()] if comma else [])]
    spread = [text[text.rfind("\n", 0, place) + 1 : _line_end(text, place)] for place in places]
    votes: list[Counter[str | None]] = [Counter() for _ in range(width)]
    doubtful: dict[int, str] = {}
    for _, cells in dialect.split_lines(head[layout.start :][:200] + spread, layout.delimiter):
        for index, cell in enumerate(cells[:width]):
            votes[index][mark := dialect.decimal_mark(cell)] += 1
            if mark == "?":
                doubtful.setdefault(index, cell)
    proved = [max(".,", key=count.__getitem__) if count["."] or count[","] else None for count in votes]
    overall = set(filter(None, proved))
    if not overall and doubtful and layout.delimiter == ";":
        overall = {","}  # the reason for semicolons
    for index, cell in doubtful.items():
        if proved[index] is None and len(overall) != 1:
            line = text.count("\n", 0, max(text.find(cell, offset), offset)) + 1
            raise DataError(
                f"{source}, line {line}: the comma in {shown(cell)} may be a decimal mark or may separate thousands. "
                'Give decimal = "," or decimal = ".".'
            )
    return [mark or ("," if overall == {","} else ".") for mark in proved]


def _warn_of_thousands(lines: list[str], source: str) -> None:
    """Where semicolons are usual, so is 1.234 for 1234."""
    dotted = [
        cell for line in lines for cell in line.split(";") if "." in cell and dialect.read_number(cell, ".") is not None
    ]
    if dotted and not any(map(dialect.decimal_mark, dotted)):
        warnings.warn(
            f"{source}: the point in {shown(dotted[0])} was read as a decimal mark, but it may separate thousands. "
            'Give decimal = "." or decimal = ",".',
            PhysidWarning,
            stacklevel=2,
        )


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
    return _Block(np.arange(line, line + len(lines)), columns)


def _general_block(piece: str, line: int, layout: Layout, marks: list[str], source: str) -> _Block:
    width, last_number = len(marks), max(layout.numeric)
    openings = {cells[0] for cells in layout.head}
    rows, lines, short, empty = [], [], [], []
    texts = piece.split("\n")
    for index, cells in dialect.split_lines(texts, layout.delimiter):
        if not "".join(cells).strip() and not (width == 1 and '"' in texts[index]):
            if len(cells) > 1 or width == 1:
                empty.append(line + index)
            continue
        if cells[0].strip() in openings and trimmed(cells) in layout.head:
            continue
        if len(cells) != width:
            if len(trimmed(cells)) > width or layout.delimiter == dialect.WHITESPACE:
                raise DataError(
                    f"{source}, line {line + index}: expected {width} cells, found {len(trimmed(cells))} in "
                    f"{shown(texts[index])}. Correct the row: write a missing sample as NaN, and put quotes around "
                    "a cell that holds the delimiter."
                )
            if len(cells) <= last_number:
                short.append(line + index)
            cells = (cells + [""] * width)[:width]
        rows.append(cells)
        lines.append(line + index)
    columns = [_converted([row[index] for row in rows], mark) for index, mark in enumerate(marks)]
    return _Block(np.array(lines, dtype=np.int64), columns, short, empty)


def _converted(cells: list[str], decimal: str) -> np.ndarray:
    """Floats, or objects with the text kept where a cell is no number."""
    if decimal == "." and "_" not in "".join(cells):
        try:
            return np.array([float(cell or "nan") for cell in cells])
        except ValueError:
            pass
    values = {cell: dialect.read_number(cell, decimal) for cell in set(cells)}
    if None not in values.values():
        return np.array([values[cell] for cell in cells], dtype=np.float64)
    kept = {cell: cell.strip() if value is None else value for cell, value in values.items()}
    return np.array([kept[cell] for cell in cells], dtype=object)


def _joined(blocks: list[_Block], layout: Layout, source: str) -> Table:
    if not any(len(block.lines) for block in blocks):
        raise NoTableError(f"{source} has no rows of numbers. Check the file, or give `delimiter` or `skip`.")
    lines = np.concatenate([block.lines for block in blocks])
    columns = [
        Column(name or str(index), np.concatenate([block.columns[index] for block in blocks]), layout.units[index])
        for index, name in enumerate(layout.names)
    ]
    while not layout.names[len(columns) - 1] and len(columns) > 1 and _is_empty(columns[-1].cells):
        columns.pop()
    if short := [line for block in blocks for line in block.short_lines]:
        warnings.warn(
            f"{source}: {len(short)} of its rows end early, first in line {short[0]}. The rest counts as missing.",
            PhysidWarning,
            stacklevel=2,
        )
    contiguous = lines[-1] - lines[0] == len(lines) - 1
    origin = Origin(lines=range(lines[0], lines[-1] + 1) if contiguous else lines)
    empty_line = next((line for block in blocks for line in block.empty_lines if line < lines[-1]), None)
    return Table(source, columns, origin, empty_line=empty_line)


def _is_empty(cells: np.ndarray) -> bool:
    return cells.dtype.kind == "f" and bool(np.isnan(cells).all())
