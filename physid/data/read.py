"""Reading records from files."""

import math
import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from physid.data import headers, options, samples, selection
from physid.data.cells import parse_number
from physid.data.formats import FileOptions, load_tables
from physid.data.record import Data, as_records
from physid.data.table import Column, Table
from physid.data.timestamps import is_date_and_clock
from physid.errors import DataError, OptionError, PhysidWarning


def read(
    file: Any,
    *,
    time: str | int | Sequence[str | int] | None = None,
    dt: float | str | None = None,
    columns: Mapping[str, str | int] | None = None,
    rows: Sequence[int] | None = None,
    hold: str | Mapping[str, str] = "zero",
    warmup: int | None = None,
    t0: float | None = None,
    group: str | int | None = None,
    groups: Any = None,
    sheet: str | int | None = None,
    gain: Mapping[str, float] | None = None,
    units: Mapping[str, str] | None = None,
    unwrap: str | Sequence[str] | Mapping[str, float] | None = None,
    fill: str | Sequence[str] | Mapping[str, str | float] | None = None,
    delay: Mapping[str, float] | None = None,
    resample: float | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    skip: int = 0,
    time_format: str | None = None,
) -> Data | list[Data]:
    """Read a text table, .lvm, .xlsx, .mat, HDF5, .npz, .npy or Parquet file, or a DataFrame.

    The result is one record, or a list of them with `group` or from a cell array.

    time: the time column, by header or 0-based index, or [date column, clock column]. Without it and without `dt`,
        a column called time or t is used.
    dt: the sample time, or the name of the column or variable that holds it.
    columns: maps a signal's name to a header or an index. The other columns keep their headers as names.
    rows: [start, stop] or [start] of the data rows, 0-based with the end left out.
    hold, warmup, t0, units: as in `Data`.
    group, groups: the column that splits the table into records, and the groups (or 0-based cells) to keep.
    sheet: a workbook's sheet by name or index, or the one variable of a .mat file to look in.
    gain: a factor for each named signal, or for "time".
    unwrap, fill, delay, resample: as the methods of `Data`, applied in this order after `gain`. `unwrap` and `fill`
        take names, or map each name to its period or its method.
    encoding, delimiter, decimal, skip, time_format: for a file that is ambiguous: its code page, its separator, its
        decimal mark, how many first lines to pass over, and the `strptime` format of its timestamps.
    """
    if time is not None and dt is not None:
        raise OptionError("Give either `dt` or `time`, not both.")
    if time_format is not None and not isinstance(time_format, str):
        raise OptionError(f"time_format must be text such as '%d/%m/%Y %H:%M:%S', not {time_format!r}.")
    recipe = _Recipe(
        time=time,
        dt=dt,
        time_format=time_format,
        columns=_table_option("columns", columns, '{ u = "V_IN" }'),
        gain=_table_option("gain", gain, "{ time = 1e-3 }"),
        units=_table_option("units", units, '{ v = "m/s" }'),
        unwrap=_names_option("unwrap", unwrap),
        fill=_names_option("fill", fill),
        delay=_table_option("delay", delay, "{ u = 0.5 }"),
        resample=resample,
        hold=hold,
        warmup=warmup,
        t0=t0,
    )
    wanted = [key for key in (time, *recipe.columns.values(), group) if isinstance(key, str)]
    tables = load_tables(file, FileOptions(sheet, encoding, delimiter, decimal, skip), wanted)
    source = tables[0].source.removesuffix(", cell 0")
    parts = [(str(index), selection.select_rows(table, rows)) for index, table in enumerate(tables)]
    if group is not None:
        carry = isinstance(group, str) and group in recipe.fill
        recipe = replace(recipe, fill={name: method for name, method in recipe.fill.items() if name != group})
        parts = [
            part
            for _, table in parts
            for part in selection.split_groups(table, table.find("`group`", group, wanted), carry)
        ]
    elif len(tables) == 1:
        if groups is not None:
            raise OptionError(f"`groups` picks from several records, but {source} is one. Split it with `group`.")
        return _record(parts[0][1], recipe)
    return [_record(table, recipe) for table in selection.pick_groups(parts, groups, source)]


def to_records(data: object) -> list[Data]:
    """As `as_records`, where a file's path or a DataFrame may stand for its records, if `read` needs no options."""
    if isinstance(data, list | tuple) and data:
        return [record for item in data for record in to_records(item)]
    if not isinstance(data, str | os.PathLike) and not samples.is_frame(data):
        return as_records(data)
    try:
        return as_records(read(data))
    except DataError as error:
        raise DataError(f"{error} For options, pass physid.read(file, time=..., ...) in its place.") from error


@dataclass(frozen=True)
class _Recipe:
    """The options of `read` that make a record from a table."""

    time: Any
    dt: float | str | None
    time_format: str | None
    columns: dict[str, Any]
    gain: dict[str, Any]
    units: dict[str, str]
    unwrap: dict[str, Any]
    fill: dict[str, Any]
    delay: dict[str, float]
    resample: float | None
    hold: str | Mapping[str, str]
    warmup: int | None
    t0: float | None


def _table_option(what: str, value: object, example: str) -> dict[str, Any]:
    return {} if value is None else options.name_table(what, value, example)


def _names_option(what: str, value: object) -> dict[str, Any]:
    if value is None or isinstance(value, Mapping):
        return _table_option(what, value, "{ u = 1.0 }")
    return dict.fromkeys(options.name_list(what, value))


def _record(table: Table, recipe: _Recipe) -> Data:
    clocks = _time_columns(table, recipe)
    reserved = [*table.clocks(), *(clock.header for clock in clocks)]
    reserved += [key for key in recipe.columns.values() if isinstance(key, str)]
    chosen = {name: table.find(f"the column of {name!r}", key, reserved) for name, key in recipe.columns.items()}
    used = {*chosen, *(column.header for column in (*clocks, *chosen.values()))}
    others = [column for column in table.columns if column.header not in used]

    signals, unreadable = samples.read_signals([(c.header, c.cells) for c in others], table.source, table.origin)
    signals = {name: _numbers(table, column) for name, column in chosen.items()} | signals
    stated = {column.header: column for column in others} | chosen
    units = {name: unit for name in signals if (unit := _unit(stated[name]))}
    renamed = {column.header: name for name, column in chosen.items()}
    renamed |= {path: renamed.get(field, field) for path, field in table.origin.renamed.items()}

    time_gain = 1.0
    for name, factor in recipe.gain.items():
        factor = options.number(f"The gain of {name!r}", factor)
        if name not in signals and (name == "time" or headers.matches(name, [clock.header for clock in clocks])):
            time_gain = options.positive("The gain of the time", factor)
            continue
        name = headers.find(name if name in signals else renamed.get(name, name), [*signals, *unreadable], table.source)
        if name in unreadable:
            raise DataError(unreadable[name])
        with np.errstate(over="ignore"):  # Data reports the infinity
            signals[name] = signals[name] * factor
        units.pop(name, None)
        renamed = {header: signal for header, signal in renamed.items() if signal != name}

    time, dt, time_unit = _time(table, clocks, recipe, time_gain)
    if not signals and unreadable:
        raise DataError(next(iter(unreadable.values())))
    unreadable = {name: text for name, text in {**table.origin.unreadable, **unreadable}.items() if name not in signals}
    data = Data(
        signals,
        dt,
        time,
        t0=recipe.t0,
        hold=recipe.hold,
        warmup=recipe.warmup,
        units=units | {name: unit for name, unit in recipe.units.items() if name != "time"},
        time_unit=recipe.units.get("time", time_unit),
        name=table.source,
        origin=replace(
            table.origin,
            unreadable=unreadable,
            renamed={header: name for header, name in renamed.items() if name in signals},
        ),
    )
    return _processed(data, recipe)


def _unit(column: Column) -> str:
    return column.unit or headers.split_unit(column.header)[1]


def _numbers(table: Table, column: Column) -> np.ndarray:
    signals, unreadable = samples.read_signals([(column.header, column.cells)], table.source, table.origin)
    if unreadable:
        raise DataError(unreadable[column.header])
    return signals[column.header]


def _time_columns(table: Table, recipe: _Recipe) -> list[Column]:
    """The column of times, or those of dates and of clock times; none if a sample time is known."""
    plain = table.clocks()
    if recipe.dt is not None:
        return []
    if table.dt is not None and (recipe.time is None or table.find("`time`", recipe.time) is table.columns[0]):
        return []
    keys = list(recipe.time) if isinstance(recipe.time, list | tuple) and len(recipe.time) == 2 else [recipe.time]
    if recipe.time is None:
        free = [header for header in plain if header not in recipe.columns.values()]
        keys = ["time"] if "time" in free else free
        if len(keys) != 1:
            raise DataError(
                f"{table.source}: name the time column in `time`, by header or 0-based index, or give the sample time "
                f"`dt`. The columns are: {headers.listed(column.header for column in table.columns)}."
            )
    reserved = [key for key in recipe.columns.values() if isinstance(key, str)]
    if keys == ["t"] and plain:
        reserved += [column.header for column in table.columns if column.header not in plain]  # T is not t then
    found = [table.find("`time`", key, reserved) for key in keys]
    halves = [pair for pair in pairwise(table.columns) if found[0] in pair and len(found) == 1]
    return next(([day, clock] for day, clock in halves if is_date_and_clock(day.cells[0], clock.cells[0])), found)


def _time(table: Table, clocks: list[Column], recipe: _Recipe, gain: float) -> tuple[Any, float | None, str]:
    """The time (N,) or else the sample time, and the unit."""
    if not clocks:
        if table.empty_line is not None:
            warnings.warn(
                f"{table.source}: the empty line {table.empty_line} was skipped. If it stands for a missing sample, "
                "write NaN there, or the later samples come too early.",
                PhysidWarning,
                stacklevel=2,
            )
        return None, gain * _sample_time(table, recipe.dt), ""
    cells = clocks[0].cells
    if len(clocks) == 2:
        pairs = zip(cells, clocks[1].cells, strict=True)
        cells = np.array([f"{str(day).removesuffix(' 00:00:00')} {clock}" for day, clock in pairs], dtype=object)
    time, stamped = samples.read_time(cells, table.source, table.origin, recipe.time_format)
    with np.errstate(over="ignore"):  # Data reports the infinity
        return time * gain, None, "" if gain != 1 else "s" if stamped else _unit(clocks[0])


def _sample_time(table: Table, dt: float | str | None) -> float:
    if not isinstance(dt, str):
        return options.positive("dt", table.dt if dt is None else dt)
    if (value := parse_number(dt)) is not None and math.isfinite(value):
        raise OptionError(f"dt must be a number or a column's name. Write {dt} without quotes.")
    values = _numbers(table, table.find("`dt`", dt))
    distinct = np.unique(values[~np.isnan(values)])
    if len(distinct) != 1:
        raise DataError(
            f"{table.source}: dt = {dt!r} must name one sample time, but these rows hold {len(distinct)} values of it. "
            "Give `dt` as a number, or name a column of times in `time`."
        )
    return options.positive(f"The sample time in {dt!r}", distinct[0])


def _processed(data: Data, recipe: _Recipe) -> Data:
    for name, period in recipe.unwrap.items():
        data = data.unwrap(name, period)
    data = _filled(data, recipe.fill).delay(recipe.delay)
    # Resampling turns rows that the logger dropped into gaps.
    return data if recipe.resample is None else _filled(data.resample(recipe.resample), recipe.fill)


def _filled(data: Data, methods: Mapping[str, Any]) -> Data:
    for name, method in methods.items():
        data = data.fill(name, method)
    return data
