"""Putting signals that have different clocks on the union of their times."""

import warnings
from collections.abc import Sequence

import numpy as np

from physid.data import options
from physid.data.hold import IMPULSE
from physid.data.origin import Start
from physid.errors import PhysidWarning

_UNITS = {
    "s": ("sec", "secs", "second", "seconds"),
    "min": ("mins", "minute", "minutes"),
    "h": ("hr", "hrs", "hour", "hours"),
    "d": ("day", "days"),
    "us": ("µs", "μs"),
}
_SAME_TIME = 1e-9
"""Times closer than this share of the shortest step differ only by rounding, as 3 · 0.1 and 0.3 do."""


def union(clocks: Sequence[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
    """The union of times that never decrease, and for each clock the rows of its samples in it.

    A time gets as many rows as any one clock has there, and a clock that has fewer takes the first of them. Where
    times differ only by rounding, that of the earliest clock in the list is kept.
    """
    if all(np.array_equal(clock, clocks[0]) for clock in clocks[1:]):
        return clocks[0], [np.arange(len(clocks[0]))] * len(clocks)
    times = np.unique(np.concatenate(clocks))
    shortest = min(float(steps[steps > 0].min(initial=np.inf)) for steps in map(np.diff, clocks))
    rounding = max(4 * float(np.spacing(np.abs(times).max())), _SAME_TIME * min(shortest, times[-1] - times[0]))
    times = times[np.diff(times, prepend=-np.inf) > min(rounding, shortest / 4)]
    instants = [np.searchsorted(times, clock, side="right") - 1 for clock in clocks]
    counts = np.zeros(len(times), dtype=np.int64)
    for clock, instant in zip(clocks[::-1], instants[::-1], strict=True):
        counts = np.maximum(counts, np.bincount(instant, minlength=len(times)))
        times[instant] = clock
    first = np.cumsum(counts) - counts
    rows = [first[instant] + np.arange(len(instant)) - np.searchsorted(instant, instant) for instant in instants]
    return np.repeat(times, counts), rows


def spread(cells: np.ndarray, rows: np.ndarray, length: int) -> np.ndarray:
    """A column of `length` with `cells` in `rows`, and missing samples elsewhere."""
    if len(rows) == length:
        return cells
    column = np.full(length, np.nan, dtype=np.float64 if cells.dtype.kind in "biuf" else object)
    column[rows] = cells.astype(str) if cells.dtype.kind in "mMS" else cells
    return column


def spread_signal(values: np.ndarray, rows: np.ndarray, time: np.ndarray, hold: str) -> np.ndarray:
    """As `spread`. Impulses get zeros elsewhere, and a time's last one still comes after all that is measured then."""
    if hold != IMPULSE:
        return spread(values, rows, len(time))
    is_last = np.diff(time[rows], append=np.inf) > 0
    column = np.zeros(len(time))
    column[np.where(is_last, np.searchsorted(time, time[rows], side="right") - 1, rows)] = values
    return column


def lag(start: Start | None, reference: Start | None) -> float | None:
    """How much later one clock started than another, or None if their timestamps do not tell."""
    if start is None or reference is None or start.dated != reference.dated:
        return None
    return float(start.instant - reference.instant)


def offset_of(
    time: np.ndarray, start: Start | None, other_time: np.ndarray, other_start: Start | None, given: object, both: str
) -> float:
    """What to add to `time` to put it on the other's clock: the offset that is `given`, or what the timestamps say."""
    if given is not None:
        return options.number("offset", given)
    offset, doubt = lag(start, other_start), ""
    if offset is None and start and other_start:
        doubt = "were taken to start together, since only one has dates"
    offset = offset or 0.0
    if time[0] + offset > other_time[-1] or time[-1] + offset < other_time[0]:
        doubt = (
            f"do not overlap: one runs from {other_time[0]:.10g} to {other_time[-1]:.10g}, and the other from "
            f"{time[0] + offset:.10g} to {time[-1] + offset:.10g}"
        )
    if doubt:
        warnings.warn(f"{both} {doubt}. If that is wrong, give `offset`.", PhysidWarning, stacklevel=3)
    return offset


def same_unit(one: str, other: str) -> bool:
    """Whether two units of time may be the same. An empty one may be any."""
    symbols = {spelling: symbol for symbol, spellings in _UNITS.items() for spelling in spellings}
    return not one or not other or len({symbols.get(unit.lower(), unit.lower()) for unit in (one, other)}) == 1
