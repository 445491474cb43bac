"""Checking what a record is made from: a mapping or a DataFrame of columns, and its time."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from physid.data import headers
from physid.data.cells import BadCell, as_array, to_numbers
from physid.data.origin import SKIP_ADVICE, Origin, Start
from physid.data.timestamps import to_seconds
from physid.errors import DataError, OptionError

Columns = list[tuple[str, np.ndarray]]


def is_frame(value: object) -> bool:
    return hasattr(value, "columns") and hasattr(value, "iloc")


def frame_index(frame: Any) -> Columns:
    """A DataFrame's index as a column, if it holds timestamps or has a name that no column has."""
    index = frame.index
    if index.nlevels > 1:
        return [(str(name), as_array(index.get_level_values(name))) for name in index.names if name is not None]
    if index.name in frame.columns or (index.name is None and index.dtype.kind not in "mM"):
        return []
    return [("time" if index.name is None else str(index.name), as_array(index))]


def named_columns(signals: Any, source: str) -> Columns:
    """The columns of a mapping, a DataFrame or a structured array, each (N,) or a scalar."""
    if getattr(getattr(signals, "dtype", None), "names", None):
        signals = {name: signals[name] for name in signals.dtype.names}
    if not isinstance(signals, Mapping) and not is_frame(signals):
        raise DataError(
            f'Signals must be a mapping such as {{"u": u, "y": y}} or a DataFrame, not {type(signals).__name__}. '
            "physid.read opens files."
        )
    return [(str(name), as_column(values, f"{source}: {str(name)!r}")) for name, values in signals.items()]


def as_column(values: object, what: str) -> np.ndarray:
    """A vector in any orientation as (N,). A scalar stays one."""
    try:
        array = as_array(values)
    except (ValueError, TypeError, RuntimeError) as error:
        raise DataError(f"{what} is not a vector of numbers: {error}") from error
    if sum(length != 1 for length in array.shape) > 1:
        raise DataError(f"{what} has the shape {array.shape}. Give each signal as a vector under its own name.")
    return array.reshape(-1) if array.ndim else array


def read_signals(columns: Columns, source: str, origin: Origin) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """The columns that hold numbers, and for each of the others the error that asking for it raises."""
    signals: dict[str, np.ndarray] = {}
    unreadable: dict[str, str] = {}
    for name, cells in columns:
        try:
            values = to_numbers(cells)
        except BadCell as bad:
            advice = _advice(origin) if any(type(cell) is float and cell == cell for cell in cells.tolist()) else ""
            unreadable.setdefault(name, f"{source}, {origin.place(bad.index)}, column {name!r}: {bad}.{advice}")
            continue
        if not np.array_equal(signals.setdefault(name, values), values, equal_nan=True):
            count = sum(other == name for other, _ in columns)
            unreadable[name] = (
                f"{source} has {count} different columns named {name!r}. Choose one by its 0-based index in `columns`."
            )
    return {name: values for name, values in signals.items() if name not in unreadable}, unreadable


def _advice(origin: Origin) -> str:
    return "" if origin.lines is None else f" {SKIP_ADVICE}"


def read_time(
    cells: np.ndarray, source: str, origin: Origin, time_format: str | None = None
) -> tuple[np.ndarray, Start | None]:
    """Time (N,) that never decreases, and when it was zero, if it came from timestamps."""
    try:
        time, start = to_seconds(cells, time_format)
    except BadCell as bad:
        raise DataError(f"{source}, {origin.place(bad.index)}: {bad}.{_advice(origin)}") from None
    if np.abs(time).max() > 1e300:
        raise DataError(f"{source}: a time of {np.abs(time).max():g} is too large. Use another unit.")
    if (wrong := time[1:] < time[:-1]).any():
        row = int(wrong.argmax()) + 1
        is_lone = bool(
            row + 1 == len(time) or time[row + 1] >= time[row - 1] or (row > 1 and time[row] >= time[row - 2])
        )
        before, found = (str(cell).strip() for cell in cells[row - 1 : row + 1])
        raise DataError(
            f"{source}, {origin.place(row)}: time runs backwards, from {before} to {found}. Correct or sort the rows; "
            "`group` or `rows` splits a table of several runs." + _advice(origin) * is_lone
        )
    return time, start


def split_time(
    signals: Any, dt: float | None, time: Any, source: str, origin: Origin
) -> tuple[Columns, np.ndarray, Start | None]:
    """The columns without the time column, and what `read_time` gives."""
    columns = named_columns(signals, source)
    index = frame_index(signals) if is_frame(signals) else []
    if dt is not None and time is not None:
        raise OptionError(f"{source}: give either `dt` or `time`, not both.")
    if dt is None and time is None:
        clocks = [name for name, cells in columns if headers.is_time_header(name) and cells.ndim]
        if len(index) == 1 and (index[0][1].dtype.kind in "mM" or headers.is_time_header(index[0][0])):
            time = index[0][1]
        elif len(clocks) == 1:
            time = clocks[0]
        else:
            raise OptionError(f"{source} needs its time: give the sample time `dt`, or `time` as an array or a name.")
    if isinstance(time, str):
        named = dict(index + columns)
        header = headers.find(time, named, source)
        time, columns = named[header], [column for column in columns if column[0] != header]
    if dt is not None:
        lengths = [len(cells) for _, cells in columns if cells.ndim]
        if not lengths:
            raise DataError(f"{source}: no signal shows how many samples there are. Give `time` as an array.")
        time = dt * np.arange(lengths[0])
    cells = as_column(time, f"{source}: the time")
    if not cells.ndim:
        raise OptionError(f"`time` must be an array or a column's name, not {time!r}. A sample time goes in `dt`.")
    if not len(cells):
        raise DataError(f"{source} has no samples.")
    return columns, *read_time(cells, source, origin)


def checked_signals(
    columns: Columns, length: int, source: str, origin: Origin
) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """As `read_signals`, with scalars repeated to `length`. Only a column that is not numeric may be unreadable."""
    for name, cells in columns:
        if cells.ndim and len(cells) != length:
            raise DataError(f"{source}: {name!r} has {len(cells)} samples, but the record has {length}.")
    columns = [(name, np.broadcast_to(cells, length)) for name, cells in columns]
    signals, unreadable = read_signals(columns, source, origin)
    for name, cells in columns:
        if name in unreadable and cells.dtype.kind in "fc" and (cells.dtype.kind == "c" or np.isinf(cells).any()):
            raise DataError(unreadable[name])
    return signals, unreadable
