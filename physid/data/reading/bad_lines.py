"""Status messages, broken lines and other flawed rows: refusing them, or leaving them out and saying so."""

import math
import warnings
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from physid.data.cells import BadCell, parse_number
from physid.data.origin import SKIP_ADVICE
from physid.data.reading.table import Column, Flaw, Table
from physid.data.timestamps import are_times, to_seconds
from physid.errors import DataError, PhysidWarning

_MOST_PLACES = 10


def check_flaws(table: Table) -> None:
    """Raise at the first broken row, and warn of the rows in which samples are taken as missing."""
    if table.flaws is None or table.origin.lines is None or not table.flaws.any():
        return
    lines = np.asarray(table.origin.lines)
    if len(broken := lines[table.flaws == Flaw.BROKEN]):
        more = f", and {len(broken) - 1} more" * (len(broken) > 1)
        raise DataError(f"{table.source}, line {broken[0]}{more}: {table.problems[broken[0]]}. {SKIP_ADVICE}")
    if len(short := lines[table.flaws == Flaw.SHORT]):
        warnings.warn(
            f"{table.source}: {len(short)} of its rows end early, first in line {short[0]}. The rest counts as "
            f"missing. {SKIP_ADVICE}",
            PhysidWarning,
            stacklevel=2,
        )
    if len(errors := lines[table.flaws == Flaw.ERROR_CELL]):
        warnings.warn(
            f"{table.source}: spreadsheet errors, such as #DIV/0!, count as missing samples, in "
            f"{_places('line', errors)}.",
            PhysidWarning,
            stacklevel=2,
        )


def bad_rows(table: Table, labels: Collection[Column], times: np.ndarray | None, time_format: str | None) -> np.ndarray:
    """(N,): whether each row is broken, ends early, has no time, or has text where most rows have a number.

    `labels` is the column of groups, if there is one. Otherwise, a single row whose time is out of order is bad too.
    """
    bad = np.zeros(len(table), dtype=bool) if table.flaws is None else table.flaws >= Flaw.SHORT
    for column in table.columns:
        if column not in labels:
            bad |= _stray_text(column.cells)
    if times is not None:
        bad |= ~are_times(times, time_format)
        if not labels and not bad.all():
            good = np.flatnonzero(~bad)
            bad[good[_out_of_order(times[good], time_format)]] = True
    return bad


def _stray_text(cells: np.ndarray) -> np.ndarray:
    if cells.dtype.kind not in "OUT":
        return np.isinf(cells) if cells.dtype.kind == "f" else np.zeros(len(cells), dtype=bool)
    parsed = (cell if type(cell) is float else parse_number(str(cell)) for cell in cells.tolist())
    values = np.array([math.inf if value is None else value for value in parsed])
    return np.isinf(values) & (np.isfinite(values).sum() > np.isinf(values).sum())


def _out_of_order(cells: np.ndarray, time_format: str | None) -> np.ndarray:
    """The rows without which time would not run backwards, such as one that lost its first digits."""
    try:
        time = np.r_[-np.inf, to_seconds(cells, time_format)[0], np.inf]
    except BadCell:  # reported when the record is made
        return np.empty(0, dtype=int)
    falls = np.flatnonzero(time[1:] < time[:-1])
    too_early = time[falls] <= time[falls + 2]
    too_late = ~too_early & (time[falls - 1] <= time[falls + 1]) & (falls > 1)
    return np.r_[falls[too_early], falls[too_late] - 1]


def without(table: Table, bad: np.ndarray) -> Table:
    """The other rows, counted anew."""
    if bad.all():
        raise DataError(f"{table.source}: every row is bad, so none is left. Read it without `bad_lines` to see why.")
    good = table.take(np.flatnonzero(~bad))
    return replace(good, origin=replace(good.origin, rows=None))


def warn_of_skipped(table: Table, bad: np.ndarray, start: int, stop: int | None) -> None:
    """Name the bad rows that lie among the good ones start:stop."""
    good_before = np.cumsum(~bad)
    rows = np.flatnonzero(bad & (good_before >= start + (start > 0)) & (good_before < (stop or math.inf)))
    if len(rows):
        word, places = ("row", rows) if table.origin.lines is None else ("line", np.asarray(table.origin.lines)[rows])
        count = f"{len(rows)} bad {word}{'s' * (len(rows) > 1)}"
        warnings.warn(f"{table.source}: left out {count}, in {_places(word, places)}.", PhysidWarning, stacklevel=2)


def _places(word: str, numbers: np.ndarray) -> str:
    more = f" and {len(numbers) - _MOST_PLACES} more" * (len(numbers) > _MOST_PLACES)
    return f"{word}{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers[:_MOST_PLACES]))}{more}"
