"""Making a record from a table, as the options of `read` say."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from physid.data import headers, options, samples
from physid.data.cells import parse_number
from physid.data.origin import Start
from physid.data.reading import time_column
from physid.data.reading.table import Column, Table
from physid.data.record import Data
from physid.errors import DataError, OptionError, PhysidWarning, check_choice


@dataclass(frozen=True)
class Recipe:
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
    hold: str | Mapping[str, str] | None
    warmup: int | None
    t0: float | None

    def clocks(self, table: Table) -> list[Column]:
        """The columns of time; none if a sample time is given."""
        return [] if self.dt is not None else time_column.time_columns(table, self.time, list(self.columns.values()))

    def states_time(self, clock: Column) -> bool:
        """Whether the user has said what the numbers in the time column are."""
        has_gain = any(name == "time" or headers.matches(name, [clock.header]) for name in self.gain)
        return has_gain or self.time_format is not None or "time" in self.units


@dataclass
class _Signals:
    values: dict[str, np.ndarray]
    unreadable: dict[str, str]
    units: dict[str, str]
    holds: dict[str, str]
    renamed: dict[str, str]


def make_record(table: Table, recipe: Recipe) -> Data:
    clocks = recipe.clocks(table)
    signals = _signals(table, clocks, recipe.columns)
    time_gain = _apply_gains(signals, recipe.gain, clocks, table.source)
    origin, time, dt, time_unit = table.origin, None, None, ""
    if clocks:
        time, start, time_unit = _time(table, clocks, recipe.time_format, time_gain)
        time_column.warn_of_coarse_clock(table.source, time, signals.values.values())
        if len(repeated := time_column.repeated_rows(table, time)):
            kept = np.delete(np.arange(len(time)), repeated)
            time, origin = time[kept], table.take(kept).origin
            signals.values = {name: values[kept] for name, values in signals.values.items()}
    else:
        dt, start = time_gain * _sample_time(table, recipe.dt), None
        _warn_of_empty_lines(table)
    if not signals.values and signals.unreadable:
        raise DataError(next(iter(signals.unreadable.values())))
    unreadable = {**origin.unreadable, **signals.unreadable}
    data = Data(
        signals.values,
        dt,
        time,
        t0=recipe.t0,
        hold=_hold(signals, recipe.hold),
        warmup=recipe.warmup,
        units=signals.units | {name: unit for name, unit in recipe.units.items() if name != "time"},
        time_unit=recipe.units.get("time", time_unit),
        name=table.source,
        origin=replace(
            origin,
            unreadable={name: words for name, words in unreadable.items() if name not in signals.values},
            renamed={header: name for header, name in signals.renamed.items() if name in signals.values},
            start=start,
        ),
    )
    return _processed(data, recipe)


def _signals(table: Table, clocks: list[Column], columns: dict[str, Any]) -> _Signals:
    reserved = [*table.clocks(), *(clock.header for clock in clocks)]
    reserved += [key for key in columns.values() if isinstance(key, str)]
    chosen = {name: table.find(f"the column of {name!r}", key, reserved) for name, key in columns.items()}
    used = {*chosen, *(column.header for column in (*clocks, *chosen.values()))}
    others = [column for column in table.columns if column.header not in used]
    values, unreadable = samples.read_signals([(c.header, c.cells) for c in others], table.source, table.origin)
    values = {name: _numbers(table, column) for name, column in chosen.items()} | values
    stated = {column.header: column for column in others} | chosen
    renamed = {column.header: name for name, column in chosen.items()}
    renamed |= {path: renamed.get(field, field) for path, field in table.origin.renamed.items()}
    units = {name: unit for name in values if (unit := _unit(stated[name]))}
    return _Signals(values, unreadable, units, {name: stated[name].hold or "zero" for name in values}, renamed)


def _apply_gains(signals: _Signals, gains: dict[str, Any], clocks: list[Column], source: str) -> float:
    """Scale the signals, and return the gain of the time."""
    time_gain, values = 1.0, signals.values
    for name, factor in gains.items():
        factor = options.number(f"The gain of {name!r}", factor)
        if name not in values and (name == "time" or headers.matches(name, [clock.header for clock in clocks])):
            time_gain = options.positive("The gain of the time", factor)
            continue
        name = name if name in values else signals.renamed.get(name, name)
        name = headers.find(name, [*values, *signals.unreadable], source)
        if name in signals.unreadable:
            raise DataError(signals.unreadable[name])
        with np.errstate(over="ignore"):  # Data reports the infinity
            values[name] = values[name] * factor
        signals.units.pop(name, None)
        signals.renamed = {header: signal for header, signal in signals.renamed.items() if signal != name}
    return time_gain


def _hold(signals: _Signals, given: Any) -> Any:
    """What is given, over the holds that the source states."""
    if given is None and len(kinds := set(signals.holds.values())) <= 1:
        return next(iter(kinds), "zero")
    stated = {name: hold for name, hold in signals.holds.items() if hold != "zero"}
    return stated | dict(given or {}) if given is None or isinstance(given, Mapping) else given


def _unit(column: Column) -> str:
    return column.unit or headers.split_unit(column.header)[1]


def _numbers(table: Table, column: Column) -> np.ndarray:
    signals, unreadable = samples.read_signals([(column.header, column.cells)], table.source, table.origin)
    if unreadable:
        raise DataError(unreadable[column.header])
    return signals[column.header]


def _time(
    table: Table, clocks: list[Column], time_format: str | None, gain: float
) -> tuple[np.ndarray, Start | None, str]:
    """The time (N,), when it was zero, and its unit."""
    cells = time_column.time_cells(clocks, time_format)
    time, stamped = samples.read_time(cells, table.source, table.origin, time_format)
    start = stamped or (table.origin.start if clocks[0].header == table.time else None)
    unit = "" if gain != 1 else "s" if stamped else _unit(clocks[0])
    with np.errstate(over="ignore"):  # Data reports the infinity
        return time * gain, start and start.scaled(gain), unit


def _warn_of_empty_lines(table: Table) -> None:
    if (lines := table.origin.lines) is None:
        return
    if (line := next((line for line in table.empty_lines if lines[0] - 1 <= line < lines[-1]), None)) is not None:
        warnings.warn(
            f"{table.source}: the empty line {line} was skipped. If it stands for a missing sample, "
            "write NaN there, or the later samples come too early.",
            PhysidWarning,
            stacklevel=2,
        )


def _sample_time(table: Table, dt: float | str | None) -> float:
    if not isinstance(dt, str):
        return options.positive("dt", dt)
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


def _processed(data: Data, recipe: Recipe) -> Data:
    for name, period in recipe.unwrap.items():
        data = data.unwrap(name, period)
    data = _filled(data, recipe.fill).delay(recipe.delay)
    # Resampling turns rows that the logger dropped into gaps.
    return data if recipe.resample is None else _filled(data.resample(recipe.resample), recipe.fill)


def _filled(data: Data, fills: Mapping[str, Any]) -> Data:
    for name, how in fills.items():
        keywords = dict(how) if isinstance(how, Mapping) else {"method": how}
        for keyword in keywords:
            check_choice(f"key in the fill of {name!r}:", keyword, ("method", "before"))
        data = data.fill(name, **keywords)
    return data
