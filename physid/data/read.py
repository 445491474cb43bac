"""Reading records from files."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from physid.data import options, samples
from physid.data.reading import bad_lines as flawed
from physid.data.reading import selection, time_column
from physid.data.reading.loading import load_tables
from physid.data.reading.recipe import Recipe, make_record
from physid.data.reading.table import Request, Table
from physid.data.record import Data, as_records
from physid.errors import DataError, OptionError


def read(
    file: Any,
    *,
    time: str | int | Sequence[str | int] | None = None,
    dt: float | str | None = None,
    columns: Mapping[str, str | int] | None = None,
    rows: Sequence[int] | None = None,
    hold: str | Mapping[str, str] | None = None,
    warmup: int | None = None,
    t0: float | None = None,
    group: str | int | None = None,
    groups: Any = None,
    sheet: str | int | None = None,
    gain: Mapping[str, float] | None = None,
    units: Mapping[str, str] | None = None,
    unwrap: str | Sequence[str] | Mapping[str, float] | None = None,
    fill: str | Sequence[str] | Mapping[str, Any] | None = None,
    delay: Mapping[str, float] | None = None,
    resample: float | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    skip: int = 0,
    time_format: str | None = None,
    bad_lines: str = "error",
) -> Data | list[Data]:
    """Read a text table or log, a spreadsheet, a LabVIEW, MATLAB, MDF, HDF5, netCDF, NumPy or Parquet file.

    `file` may also be a DataFrame or a record. The result is one record, or a list of them with `group` or from a cell
    array. A row that repeats the one before it, time and all, is dropped.

    time: the time column, by header or 0-based index, or [date column, clock column]. Without it and without `dt`,
        a column called time or t is used.
    dt: the sample time, or the name of the column or variable that holds it.
    columns: maps a signal's name to a header or an index. The other columns keep their headers as names.
    rows: [start, stop] or [start] of the data rows, 0-based with the end left out.
    hold, warmup, t0, units: as in `Data`. The hold is "zero" unless the source states one.
    group, groups: the column that splits the table into records, and the groups (or 0-based cells) to keep.
    sheet: a workbook's sheet by name or index, or the one variable or group of a file to look in.
    gain: a factor for each named signal, or for "time".
    unwrap, fill, delay, resample: as the methods of `Data`, applied in this order after `gain`. `unwrap` and `fill`
        take names, or map each name to its period, or to its method or {"method": ..., "before": ...}.
    encoding, delimiter, decimal, skip, time_format: for a file that is ambiguous: its code page, its separator, its
        decimal mark, how many first lines to pass over, and the `strptime` format of its timestamps, or
        "excel" or "datenum" for days counted as a spreadsheet or MATLAB does.
    bad_lines: "skip" leaves out status messages and broken lines, and warns of them.
    """
    if time is not None and dt is not None:
        raise OptionError("Give either `dt` or `time`, not both.")
    if time_format is not None and not isinstance(time_format, str):
        raise OptionError(f"time_format must be text such as '%d/%m/%Y %H:%M:%S', not {time_format!r}.")
    recipe = Recipe(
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
    start, stop = selection.row_range(rows)
    request = Request(
        sheet=sheet,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        skip=skip,
        bad_lines=bad_lines,
        stop=stop,
        time=time if isinstance(time, str) else None,
        has_dt=dt is not None,
        signals=tuple(key for key in (*recipe.columns.values(), group) if isinstance(key, str)),
    )
    tables = load_tables(file, request)
    source = tables[0].source.removesuffix(", cell 0")
    parts = [(str(index), _usable_rows(table, recipe, request, start, group)) for index, table in enumerate(tables)]
    if group is not None:
        carry = isinstance(group, str) and group in recipe.fill
        recipe = replace(recipe, fill={name: method for name, method in recipe.fill.items() if name != group})
        parts = [
            part
            for _, table in parts
            for part in selection.split_groups(table, table.find("`group`", group, request.wanted), carry)
        ]
    elif len(tables) == 1:
        if groups is not None:
            raise OptionError(f"`groups` picks from several records, but {source} is one. Split it with `group`.")
        return make_record(parts[0][1], recipe)
    return [make_record(table, recipe) for table in selection.pick_groups(parts, groups, source)]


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


def _usable_rows(table: Table, recipe: Recipe, request: Request, start: int, group: Any) -> Table:
    """The rows that are asked for, with the bad ones left out or refused."""
    if not len(table):
        raise DataError(f"{table.source} has no samples.")
    if request.bad_lines == "skip":
        clocks = recipe.clocks(table)
        times = time_column.time_cells(clocks, recipe.time_format) if clocks else None
        labels = [] if group is None else [table.find("`group`", group, request.wanted)]
        bad = flawed.bad_rows(table, labels, times, recipe.time_format)
        whole, table = table, flawed.without(table, bad)
        flawed.warn_of_skipped(whole, bad, start, request.stop)
    selected = selection.select_rows(table, start, request.stop)
    flawed.check_flaws(selected)
    early = table.take(slice(request.stop))  # from the first row, where plain time is still near zero
    if len(clocks := recipe.clocks(early)) == 1 and not recipe.states_time(clocks[0]):
        time_column.warn_of_serial_days(early, clocks[0])
    return selected


def _table_option(what: str, value: object, example: str) -> dict[str, Any]:
    return {} if value is None else options.name_table(what, value, example)


def _names_option(what: str, value: object) -> dict[str, Any]:
    if value is None or isinstance(value, Mapping):
        return _table_option(what, value, "{ u = 1.0 }")
    return dict.fromkeys(options.name_list(what, value))
