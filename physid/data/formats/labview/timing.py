"""The time of each sample in an .lvm file, and the table on the union of those times."""

import warnings
from dataclasses import dataclass, field

import numpy as np

from physid.data import joining, samples
from physid.data.formats.labview.segments import COMMENT, X_VALUE, Segment, is_filled
from physid.data.origin import Origin, Start
from physid.data.reading.table import MAX_VALUES, Column, NoTableError, Request, Table, check_size
from physid.errors import DataError, PhysidWarning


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


def joined(parts: list[tuple[Segment, Table]], source: str, request: Request) -> Table:
    """All segments and channels on the union of their times."""
    first = parts[0][0]
    if request.has_dt and all(segment.names == first.names for segment, _ in parts):
        if any(segment.has_several_rates() for segment, _ in parts):
            warnings.warn(
                f"{source} has channels of different Delta_X, which `dt` puts side by side. Leave it out, and each "
                "keeps its own clock.",
                PhysidWarning,
                stacklevel=2,
            )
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


def _segment_times(segment: Segment, table: Table) -> dict[int, tuple[np.ndarray, np.ndarray]] | None:
    """For the column of each channel, and of comments, its rows and their X values. None if the file has none."""
    indices = [index for index, column in enumerate(table.columns[:-1]) if column.header != X_VALUE]
    lines = np.asarray(table.origin.lines)
    # Rows keep their places when a bad one is left out.
    row = np.arange(len(table)) if table.origin.rows is None else np.asarray(table.origin.rows)
    # With one header only, packets of `Samples` rows follow each other.
    packet = int(max(segment.number("Samples", channel) or 0 for channel in range(max(len(indices), 1)))) or row[-1] + 1
    x0, step = segment.number("X0", 0) or 0.0, segment.number("Delta_X", 0)
    if indices[:1] != [1] or (step is None and not is_filled(table.columns[0].cells).any()):
        return None

    def written(column: Column) -> tuple[np.ndarray, np.ndarray]:
        rows = np.flatnonzero(is_filled(column.cells))
        return rows, samples.read_time(column.cells[rows], table.source, Origin(row[rows], lines[rows]))[0]

    has_x = is_filled(table.columns[0].cells).any()
    first_rows, first_x = written(table.columns[0]) if has_x else (np.arange(len(table)), x0 + (step or 0.0) * row)
    times: dict[int, tuple[np.ndarray, np.ndarray]] = {}
    for channel, index in enumerate(indices):
        own_step = segment.number("Delta_X", channel) or step
        own_x0 = segment.number("X0", channel)
        later = joining.lag(segment.stamp(channel), segment.stamp(0)) or 0.0
        # X0 and the stamp may both tell the same offset. Single samples are written together, whatever their stamps.
        offset = 0.0 if packet == 1 else (0.0 if own_x0 is None else own_x0 - x0) or later
        filled = np.flatnonzero(is_filled(table.columns[index].cells))
        if channel and table.columns[index - 1].header == X_VALUE and is_filled(table.columns[index - 1].cells).any():
            rows, x = written(table.columns[index - 1])
            times[index] = rows, x + (offset if own_x0 in (None, x0) else 0.0)
        elif (own_step == step or packet == 1) and np.isin(filled, first_rows).all():
            rows = first_rows if not offset else filled
            times[index] = rows, first_x[np.searchsorted(first_rows, rows)] + offset
        else:
            begins = np.interp(row[filled] // packet * packet, row[first_rows], first_x)
            times[index] = filled, begins + offset + (own_step or 0.0) * (row[filled] % packet)
    commented = np.flatnonzero(is_filled(table.columns[-1].cells[first_rows]))
    return times | {len(table.columns) - 1: (first_rows[commented], first_x[commented])}


def _shift(segment: Segment, x: np.ndarray, before: _Channel, origin: Start | None, x0: float) -> tuple[float, str]:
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


def _on_common_time(channels: dict[tuple[str, int], _Channel], first: Segment, source: str) -> Table:
    clocks, orders = [], []
    for channel in channels.values():
        time = np.concatenate(channel.times)
        orders.append(np.argsort(time, kind="stable"))  # a slow channel may outlast its segment
        clocks.append(time[orders[-1]])
    sampled = [clock for clock in clocks if len(clock)]
    time, placed = joining.union(sampled)
    check_size(source, len(time) * len(channels), MAX_VALUES, "values")
    lines, columns = np.zeros(len(time), dtype=np.int64), [Column(X_VALUE, time)]
    for (name, _), channel, order in zip(channels, channels.values(), orders, strict=True):
        rows = placed.pop(0) if len(order) else order
        lines[rows] = np.concatenate(channel.lines)[order]
        if first.names.count(X_VALUE) > 1 and len(columns) > 1 and name != COMMENT:
            columns.append(columns[0])  # so that an index counts the columns as the file has them
        if name != COMMENT or COMMENT in first.names:
            columns.append(
                Column(name, joining.spread(np.concatenate(channel.cells)[order], rows, len(time)), channel.unit)
            )
    start = first.stamp(0) if not first.number("X0", 0) else None
    return Table(source, columns, Origin(lines=lines, start=start), X_VALUE)


def _stacked(parts: list[tuple[Segment, Table]], source: str) -> Table:
    """The rows as they are written, where the file has no sound times or the user gives `dt`."""
    first, tables = parts[0][0], [table for segment, table in parts if segment.names == parts[0][0].names]
    if len(tables) < len(parts):
        raise NoTableError(f"{source} has segments of different channels, and no times to join them by.")
    columns, channel = [], 0
    for index, name in enumerate(first.names):
        cells = np.concatenate([table.columns[index].cells for table in tables])
        columns.append(Column(name, cells, "" if name == X_VALUE else first.tag("Y_Unit_Label", channel)))
        channel += name != X_VALUE
    return Table(source, columns, Origin(lines=np.concatenate([np.asarray(table.origin.lines) for table in tables])))
