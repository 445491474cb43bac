"""Finding a table's time, and noticing when it is not what it seems."""

import math
import re
import warnings
from collections.abc import Collection
from itertools import pairwise
from typing import Any

import numpy as np

from physid.data import headers, processing
from physid.data.cells import BadCell, to_numbers
from physid.data.reading.table import Column, Table
from physid.data.timestamps import is_date_and_clock
from physid.errors import DataError, PhysidWarning

_SERIAL_DAYS = {"excel": (32874, 58440), "datenum": (726834, 752400)}
"""The years 1990 to 2060, as spreadsheets and MATLAB count days."""
_DATE = re.compile(r"(?<![a-z])dat(e|um)|fecha", re.IGNORECASE)
_FEWEST_REPEATS = 3


def time_columns(table: Table, time: Any, mapped: Collection[object]) -> list[Column]:
    """The column of times, or those of dates and of clock times. `mapped` are the values of `columns`."""
    plain = table.clocks()
    keys = list(time) if isinstance(time, list | tuple) and len(time) == 2 else [time]
    if time is None:
        free = [header for header in plain if header not in mapped]
        keys = [table.time] if table.time and (table.time in free or not free) else ["time"] if "time" in free else free
        if len(keys) != 1:
            lost = [words for name, words in table.origin.unreadable.items() if headers.is_time_header(name)]
            raise DataError(
                f"{table.source}: name the time column in `time`, by header or 0-based index, or give the sample time "
                f"`dt`. The columns are: {headers.listed(column.header for column in table.columns)}. "
                f"{lost[0] if lost else ''}".rstrip()
            )
    reserved = [key for key in mapped if isinstance(key, str)]
    if keys == ["t"] and plain:
        reserved += [column.header for column in table.columns if column.header not in plain]  # T is not t then
    found = [table.find("`time`", key, reserved) for key in keys]
    halves = [pair for pair in pairwise(table.columns) if found[0] in pair and len(found) == 1]
    row = int(table.flaws.argmin()) if table.flaws is not None else 0
    return next(([day, clock] for day, clock in halves if is_date_and_clock(day.cells[row], clock.cells[row])), found)


def time_cells(columns: list[Column], time_format: str | None) -> np.ndarray:
    """One cell for each row, from one column or from a date's and a clock's."""
    if len(columns) == 1:
        return columns[0].cells
    days, clocks = (column.cells for column in columns)
    if time_format in _SERIAL_DAYS and days.dtype.kind in "iuf" and clocks.dtype.kind in "iuf":
        return days + clocks
    pairs = zip(days, clocks, strict=True)
    return np.array([f"{str(day).removesuffix(' 00:00:00')} {clock}" for day, clock in pairs], dtype=object)


def warn_of_serial_days(table: Table, clock: Column) -> None:
    """Numbers that count days may as well be seconds since midnight, so only the user can settle it."""
    if clock.unit or headers.split_unit(clock.header)[1] or table.origin.start is not None:
        return
    before = table.columns[max(table.columns.index(clock) - 1, 0)]
    time = _numbers(clock)
    is_fraction = bool(len(time) and time.min() >= 0 and time.max() < 1 and _DATE.search(before.header))
    column = before if is_fraction else clock
    days = _numbers(column)
    for kind, (first, last) in _SERIAL_DAYS.items():
        if len(days) and first <= days.min() and days.max() <= last and _counts_days(column.header, days):
            both = f"time = {[column.header, clock.header]} and " * is_fraction
            warnings.warn(
                f"{table.source}: {column.header!r} starts at {days[0]:.10g}, as a date does that is saved as a count "
                f'of days, but it was read as plain time. Give {both}time_format = "{kind}" to get seconds, or name '
                'its unit, as in units = { time = "s" }.',
                PhysidWarning,
                stacklevel=2,
            )


def _numbers(column: Column) -> np.ndarray:
    if column.cells.dtype.kind in "mM":
        return np.empty(0)
    try:
        values = to_numbers(column.cells)
    except BadCell:
        return np.empty(0)
    return values[~np.isnan(values)]


def _counts_days(header: str, values: np.ndarray) -> bool:
    if _DATE.search(header):
        return True
    if not (values % 1).any():
        return False
    step = processing.median_step(np.sort(values), 1.0)
    leading = step / 10 ** math.floor(math.log10(step))
    is_round = any(math.isclose(leading, digit, rel_tol=0.01) for digit in (1, 2, 5, 10))  # as no second or minute is
    return "stamp" in header.lower() or not is_round


def repeated_rows(table: Table, time: np.ndarray) -> np.ndarray:
    """The rows that equal the one before them in time and in every cell."""
    rows = np.flatnonzero(np.diff(time) == 0) + 1
    for column in table.columns:
        this, last = column.cells[rows], column.cells[rows - 1]
        if this.dtype.kind not in "biuf":
            this, last = (np.array([str(cell) for cell in cells]) for cells in (this, last))
        rows = rows[(this == last) | ((this != this) & (last != last))]
    return rows


def warn_of_coarse_clock(source: str, time: np.ndarray, signals: Collection[np.ndarray]) -> None:
    """A clock that ticks more slowly than the logger writes also repeats its times.

    It ticks evenly, and the signals move as much within a tick as across one. Replicates move less than that, and
    switches more.
    """
    steps = np.diff(time)
    repeats, ticks = steps == 0, np.flatnonzero(steps) + 1
    if repeats.sum() < max(_FEWEST_REPEATS, len(time) / 20):
        return
    if len(ticks) == 0:
        problem = "all rows have the same time, so they were read as replicates. If the clock is wrong, name another"
    else:
        tick = float(np.median(steps[~repeats]))
        alike = [ratio for values in signals if (ratio := _moves_alike(values, repeats)) is not None]
        if np.mean(np.abs(steps[~repeats] / tick - 1) < 0.2) < 0.8 or 2 * sum(alike) <= len(alike):
            return
        problem = (
            f"{repeats.sum()} of {len(time)} rows repeat a time, and were read as replicates or switches. If the "
            f"clock is too coarse, {_finer_time(time, ticks, tick)}"
        )
    warnings.warn(f"{source}: {problem}.", PhysidWarning, stacklevel=2)


def _moves_alike(values: np.ndarray, repeats: np.ndarray) -> bool | None:
    moves = np.abs(np.diff(values))
    within, across = (part[~np.isnan(part)] for part in (moves[repeats], moves[~repeats]))
    if not len(within) or not len(across) or not within.any() | across.any():
        return None
    return bool(across.mean() / 2 <= within.mean() <= 2 * across.mean())


def _finer_time(time: np.ndarray, ticks: np.ndarray, tick: float) -> str:
    """Advice, which is a sample time only if that keeps every row within a tick of its own time."""
    if len(ticks) > 1:
        dt = (time[ticks[-1]] - time[ticks[0]]) / (ticks[-1] - ticks[0])
        if np.abs(time - time[0] - dt * np.arange(len(time))).max() <= tick * (1 + 1e-6):
            return f"give dt = {dt:.6g}, which spreads the rows evenly over the same duration"
    return "name a finer one in `time`"
