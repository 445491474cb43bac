"""LabVIEW measurement files (.lvm): text with a header for the file, and one for each segment.

A segment's header gives each channel a `Date` and a `Time`, a first `X0` and a step `Delta_X`. Its rows have no column
of X values, or one for each channel, or one that is valid only for the first channel.
"""

import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from physid.data import joining, samples
from physid.data.cells import BadCell
from physid.data.formats.text import dialect, read_text
from physid.data.formats.text.delimited import read_rows
from physid.data.formats.text.layout import Layout
from physid.data.origin import Origin, Start
from physid.data.reading import bad_lines
from physid.data.reading.table import MAX_COLUMNS, MAX_VALUES, Column, Flaw, NoTableError, Request, Table, check_size
from physid.data.timestamps import to_seconds
from physid.errors import DataError, PhysidWarning

SIGNATURE = "LabVIEW Measurement"
_X, _COMMENT = "X_Value", "Comment"
_TAGS = ("Channels", "Notes", "Test_Name", "Test_Number", "Test_Series", "UUT_Name", "UUT_M/N", "UUT_S/N", "Samples")
_SPECIAL = re.compile(r"^\*\*\*Start_Special\*\*\*(?s:.*?)\*\*\*End_Special\*\*\*.*", re.MULTILINE)
_OPENING = re.compile(rf"^(?:{SIGNATURE}|(?:{'|'.join(_TAGS)})[\t,])", re.MULTILINE)
_CLOSING = re.compile(rf"\*\*\*End_of_Header\*\*\*.*(?:\s*\n({_X}.*))?\n?")


@dataclass
class _Segment:
    tags: dict[str, list[str]]
    names: list[str]
    body: str
    line: int
    """Of the body's first row."""

    def tag(self, name: str, channel: int) -> str:
        """The value for a channel, whose cell is above its X column if it has one of its own."""
        cells = self.tags.get(name, [])
        index = 2 * channel if self.names.count(_X) > 1 else channel
        return cells[index].strip() if index < len(cells) else ""

    def number(self, name: str, channel: int) -> float | None:
        value = dialect.read_number(self.tag(name, channel).replace(",", "."), ".")
        return value if value is not None and np.isfinite(value) else None

    def stamp(self, channel: int) -> Start | None:
        date, clock = self.tag("Date", channel), self.tag("Time", channel)
        is_unset = not clock or date.startswith(("1903", "1904"))  # LabVIEW's epoch stands for no date
        return None if is_unset else _instant(f"{date} {clock}")


@lru_cache(maxsize=64)
def _instant(stamp: str) -> Start | None:
    try:
        return to_seconds(np.array([stamp]))[1]
    except BadCell:
        return None


@dataclass
class _Channel:
    """A column's samples in all the segments so far."""

    unit: str = ""
    times: list[np.ndarray] = field(default_factory=list)
    cells: list[np.ndarray] = field(default_factory=list)
    lines: list[np.ndarray] = field(default_factory=list)
    step: float = 0.0
    last_x: float = -np.inf
    """As the file has it."""
    shift: float = 0.0
    """What was added to the X values of its last segment."""


def recognises(path: Path, head: bytes) -> bool:
    return head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe").startswith(SIGNATURE.encode())


def load(path: Path, request: Request) -> list[Table]:
    text, source = read_text(path, request), path.name
    delimiter = "," if text.startswith(SIGNATURE + ",") else "\t"
    stated = re.search(rf"^Decimal_Separator{delimiter}([.,])", text, re.MULTILINE)
    has_commas = delimiter == "\t" and re.search(r"\t-?\d+,\d+(?:E[-+]\d+)?[\t\n]", text)
    decimal = request.decimal or (stated[1] if stated else "," if has_commas else ".")
    parts = [(segment, _rows(segment, delimiter, decimal, source)) for segment in _segments(text, delimiter, source)]
    if not (parts := [(segment, table) for segment, table in parts if len(table)]):
        raise NoTableError(f"{source} has no rows of numbers. Check the file.")
    check_size(source, sum(len(table) * len(table.columns) for _, table in parts), MAX_VALUES, "values")
    return [_joined(_sound_parts(parts, request), source, request)]


def _segments(text: str, delimiter: str, source: str) -> Iterator[_Segment]:
    text = _SPECIAL.sub(lambda block: "\n" * block[0].count("\n"), text)
    names: list[str] = []
    position, line = 0, 1
    while closing := _CLOSING.search(text, position):
        tags = {
            cells[0]: cells[1:]
            for row in text[position : closing.start()].split("\n")
            if (cells := row.split(delimiter))
        }
        following = _OPENING.search(text, closing.end())
        end = following.start() if following else len(text)
        body = text[closing.end() : end].rstrip()
        if closing[1]:
            cells = closing[1].rstrip(delimiter + " ").split(delimiter)
            names = [re.sub(r"\\([0-9A-F]{2})", lambda code: chr(int(code[1], 16)), cell).strip() for cell in cells]
        elif body.strip() and not names:
            names = [_X, *map(str, range(1, body.strip("\n").partition("\n")[0].count(delimiter) + 1))]
        check_size(source, len(names), MAX_COLUMNS, "columns")
        if body.strip():
            is_file_header = SIGNATURE in tags and "Channels" not in tags
            yield _Segment(
                {} if is_file_header else tags, names, body, line + text.count("\n", position, closing.end())
            )
        position, line = end, line + text.count("\n", position, end)


def _rows(segment: _Segment, delimiter: str, decimal: str, source: str) -> Table:
    names = segment.names if _COMMENT in segment.names else [*segment.names, _COMMENT]
    numeric = frozenset(range(len(names) - 1))
    layout = Layout(delimiter, 0, names, [""] * len(names), numeric, frozenset([tuple(segment.names)]), regular=True)
    table = read_rows(segment.body, 0, len(segment.body), segment.line, layout, [decimal] * len(names), source)
    assert table.flaws is not None
    # A channel that has ended leaves no cells.
    return replace(table, flaws=np.where(table.flaws == Flaw.SHORT, Flaw.NONE, table.flaws))


def _sound_parts(parts: list[tuple[_Segment, Table]], request: Request) -> list[tuple[_Segment, Table]]:
    """Without the bad rows, which have no time to be placed by, and without what lies past the end of `rows`."""
    sound, count = [], 0
    for segment, table in parts:
        if request.bad_lines == "skip":
            clock = table.columns[0].cells
            bad = bad_lines.bad_rows(table, table.columns[-1:], clock if _has_x(table.columns[0]) else None, None)
            bad_lines.warn_of_skipped(table, bad, 0, None)
            table = table.take(np.flatnonzero(~bad))
        if request.stop is not None and table.flaws is not None:
            late = np.flatnonzero(table.flaws == Flaw.BROKEN)
            table = table.take(slice(next((int(row) for row in late if count + row >= request.stop), None)))
        bad_lines.check_flaws(table)
        count += len(table)
        if len(table):
            sound.append((segment, table))
    return sound or parts


def _is_filled(cells: np.ndarray) -> np.ndarray:
    return np.asarray(cells == cells, dtype=bool)


def _has_x(column: Column) -> bool:
    return 2 * int(_is_filled(column.cells).sum()) > len(column.cells)


def _joined(parts: list[tuple[_Segment, Table]], source: str, request: Request) -> Table:
    """All segments and channels on the union of their times."""
    first = parts[0][0]
    if request.has_dt and all(segment.names == first.names for segment, _ in parts):
        return _stacked(parts, source)
    channels: dict[tuple[str, int], _Channel] = {}
    origin, doubts = first.stamp(0), []
    for segment, table in parts:
        try:
            times = _segment_times(segment, table)
        except DataError:  # X runs backwards or has a bad cell, which `rows` or `group` may still avoid
            times = None
        if times is None:
            return _stacked(parts, source)
        # A name that comes again in a segment is another channel.
        names = [column.header for column in table.columns]
        keys = [(name, names[:index].count(name)) for index, name in enumerate(names)]
        leader = channels.setdefault(keys[1], _Channel())
        shift, doubt = _shift(segment, times[1][1], leader, origin, first.number("X0", 0) or 0.0)
        doubts += [f"the segment in line {segment.line} {doubt}"] * bool(doubt)
        for number, (index, (rows, time)) in enumerate(times.items()):
            channel = channels.setdefault(keys[index], _Channel())
            channel.unit = channel.unit or segment.tag("Y_Unit_Label", number)
            channel.times.append(time + shift)
            channel.cells.append(table.columns[index].cells[rows])
            channel.lines.append(np.asarray(table.origin.lines)[rows])
        if len(time := times[1][1]):
            leader.last_x, leader.shift = time[-1], shift
            leader.step = time[-1] - time[-2] if len(time) > 1 else segment.number("Delta_X", 0) or 0.0
    if doubts:
        more = f", as were {len(doubts) - 1} more" * (len(doubts) > 1)
        warnings.warn(f"{source}: {doubts[0]}{more}. Check the record's time.", PhysidWarning, stacklevel=2)
    return _on_common_time(channels, first, source)


def _segment_times(segment: _Segment, table: Table) -> dict[int, tuple[np.ndarray, np.ndarray]] | None:
    """For the column of each channel, and of comments, its rows and their X values. None if the file has none."""
    indices = [index for index, column in enumerate(table.columns[:-1]) if column.header != _X]
    lines = np.asarray(table.origin.lines)
    # Rows keep their places when a bad one is left out.
    row = np.arange(len(table)) if table.origin.rows is None else np.asarray(table.origin.rows)
    # With one header only, packets of `Samples` rows follow each other.
    packet = int(max(segment.number("Samples", channel) or 0 for channel in range(max(len(indices), 1)))) or row[-1] + 1
    x0, step = segment.number("X0", 0) or 0.0, segment.number("Delta_X", 0)
    if indices[:1] != [1] or (step is None and not _is_filled(table.columns[0].cells).any()):
        return None

    def written(column: Column) -> tuple[np.ndarray, np.ndarray]:
        rows = np.flatnonzero(_is_filled(column.cells))
        return rows, samples.read_time(column.cells[rows], table.source, Origin(row[rows], lines[rows]))[0]

    has_x = _is_filled(table.columns[0].cells).any()
    first_rows, first_x = written(table.columns[0]) if has_x else (np.arange(len(table)), x0 + (step or 0.0) * row)
    times: dict[int, tuple[np.ndarray, np.ndarray]] = {}
    for channel, index in enumerate(indices):
        own_step = segment.number("Delta_X", channel) or step
        own_x0 = segment.number("X0", channel)
        later = joining.lag(segment.stamp(channel), segment.stamp(0)) or 0.0
        # X0 and the stamp may both tell the same offset. Single samples are written together, whatever their stamps.
        offset = 0.0 if packet == 1 else (0.0 if own_x0 is None else own_x0 - x0) or later
        filled = np.flatnonzero(_is_filled(table.columns[index].cells))
        if channel and table.columns[index - 1].header == _X and _is_filled(table.columns[index - 1].cells).any():
            rows, x = written(table.columns[index - 1])
            times[index] = rows, x + (offset if own_x0 in (None, x0) else 0.0)
        elif (own_step == step or packet == 1) and np.isin(filled, first_rows).all():
            rows = first_rows if not offset else filled
            times[index] = rows, first_x[np.searchsorted(first_rows, rows)] + offset
        else:
            begins = np.interp(row[filled] // packet * packet, row[first_rows], first_x)
            times[index] = filled, begins + offset + (own_step or 0.0) * (row[filled] % packet)
    commented = np.flatnonzero(_is_filled(table.columns[-1].cells[first_rows]))
    return times | {len(table.columns) - 1: (first_rows[commented], first_x[commented])}


def _shift(segment: _Segment, x: np.ndarray, before: _Channel, origin: Start | None, x0: float) -> tuple[float, str]:
    """What to add to a segment's X values, given its first channel's past, and any doubt about it."""
    stamped = joining.lag(segment.stamp(0), origin)
    if not len(x):
        return before.shift, ""
    if not before.times:
        return (stamped or 0.0) if (segment.number("X0", 0) or 0.0) == x0 else 0.0, ""
    last = before.last_x + before.shift
    if x[0] > before.last_x:  # X runs on through the segments
        pause = 0.0 if stamped is None else stamped - (x[0] + before.shift - x0)
        is_paused = pause > max(1.0, x[-1] - x[0] + before.step)
        return before.shift, f"was placed by its X values, though its Time is {pause:.6g} s later" * bool(is_paused)
    straight_on = last + before.step - x[0]
    if stamped is None or abs(stamped - straight_on) <= before.step / 100:
        return straight_on, ""
    if x[0] + stamped > last:
        return stamped, ""
    return straight_on, "has a Time before the end of the one above, and was placed straight after that"


def _on_common_time(channels: dict[tuple[str, int], _Channel], first: _Segment, source: str) -> Table:
    clocks, orders = [], []
    for channel in channels.values():
        time = np.concatenate(channel.times)
        orders.append(np.argsort(time, kind="stable"))  # a slow channel may outlast its segment
        clocks.append(time[orders[-1]])
    sampled = [clock for clock in clocks if len(clock)]
    time, placed = joining.union(sampled)
    check_size(source, len(time) * len(channels), MAX_VALUES, "values")
    lines, columns = np.zeros(len(time), dtype=np.int64), [Column(_X, time)]
    for (name, _), channel, order in zip(channels, channels.values(), orders, strict=True):
        rows = placed.pop(0) if len(order) else order
        lines[rows] = np.concatenate(channel.lines)[order]
        if first.names.count(_X) > 1 and len(columns) > 1 and name != _COMMENT:
            columns.append(columns[0])  # so that an index counts the columns as the file has them
        if name != _COMMENT or _COMMENT in first.names:
            columns.append(
                Column(name, joining.spread(np.concatenate(channel.cells)[order], rows, len(time)), channel.unit)
            )
    start = first.stamp(0) if not first.number("X0", 0) else None
    return Table(source, columns, Origin(lines=lines, start=start), _X)


def _stacked(parts: list[tuple[_Segment, Table]], source: str) -> Table:
    """The rows as they are written, where the file has no sound times or the user gives `dt`."""
    first, tables = parts[0][0], [table for segment, table in parts if segment.names == parts[0][0].names]
    if len(tables) < len(parts):
        raise NoTableError(f"{source} has segments of different channels, and no times to join them by.")
    columns, channel = [], 0
    for index, name in enumerate(first.names):
        cells = np.concatenate([table.columns[index].cells for table in tables])
        columns.append(Column(name, cells, "" if name == _X else first.tag("Y_Unit_Label", channel)))
        channel += name != _X
    return Table(source, columns, Origin(lines=np.concatenate([np.asarray(table.origin.lines) for table in tables])))
