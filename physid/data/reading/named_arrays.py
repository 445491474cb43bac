"""Choosing, from their shapes and clocks, which of a file's named arrays make a record, and loading only those."""

import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from physid.data import headers, joining, samples
from physid.data.origin import Origin, Start
from physid.data.reading.signal_names import Entry, named_signals
from physid.data.reading.table import MAX_BYTES, MAX_COLUMNS, MAX_VALUES, Column, Request, Table, check_size
from physid.data.reading.variables import Clock, Tree, Variable, failure
from physid.errors import DataError, PhysidError, PhysidWarning


@dataclass(frozen=True)
class _Choice:
    """What makes one record."""

    source: str
    variables: dict[str, Variable]
    clocks: list[Clock]
    """Empty if the variables simply lie side by side."""
    length: int
    """Of the longest variable."""
    unusable: dict[str, str]
    left_out: dict[str, str]
    """The vectors that do not fit the others, and why."""


def array_tables(variables: dict[str, Tree], source: str, request: Request) -> list[Table]:
    """One table for each record. The headers that are asked for decide which cells, clocks and length count."""
    signals, renamed = named_signals(variables, source, request.sheet, request.wanted)
    if request.sheet is not None:
        source = f"{source}, variable {request.sheet!r}"

    def found(names: Sequence[str]) -> list[str]:
        return [header for name in names for header in headers.matches(renamed.get(name, name), signals)]

    asked = found(request.wanted)
    may_use_clocks = not request.has_dt and len(found([request.time] if request.time else [])) != 1
    count = _record_count(signals, asked)
    choices = [
        _choose(_cell(signals, index, count), f"{source}, cell {index}" if count > 1 else source, asked, may_use_clocks)
        for index in range(count)
    ]
    check_size(source, max(len(choice.variables) for choice in choices), MAX_COLUMNS, "columns")
    check_size(source, sum(choice.length * len(choice.variables) for choice in choices), MAX_VALUES, "values")
    stored = sum(each.size * each.itemsize for choice in choices for each in choice.variables.values())
    check_size(source, stored, MAX_BYTES, "bytes unpacked")
    if (left_out := choices[0].left_out) and not request.signals:
        (first, why), *others = left_out.items()
        more = f" Also left out: {headers.listed(name for name, _ in others)}." * bool(others)
        warnings.warn(f"{choices[0].source}: {first!r} was left out. It {why}.{more}", PhysidWarning, stacklevel=2)
    return [_table(choice, renamed) for choice in choices]


def _is_vector(entry: Entry) -> bool:
    return isinstance(entry, Variable) and entry.size > 1


def _record_count(signals: dict[str, list[Entry]], asked: Sequence[str]) -> int:
    if counts := [len(signals[name]) for name in asked if _is_vector(signals[name][0])]:
        return next((count for count in counts if count > 1), 1)
    counts = [len(entries) for entries in signals.values() if _is_vector(entries[0])]
    return max(sorted(set(counts)), key=counts.count, default=1)


def _cell(signals: dict[str, list[Entry]], index: int, count: int) -> dict[str, Entry]:
    return {
        name: entries[index % len(entries)]
        if len(entries) in (1, count)
        else f"a set of {len(entries)} records, not {count}. Name it in `columns`, with others of its size only"
        for name, entries in signals.items()
    }


def _choose(entries: dict[str, Entry], source: str, asked: Sequence[str], may_use_clocks: bool) -> _Choice:
    unusable = {name: entry for name, entry in entries.items() if isinstance(entry, str)}
    variables = {name: entry for name, entry in entries.items() if isinstance(entry, Variable)}
    vectors = {name: variable for name, variable in variables.items() if variable.size > 1 or variable.clock}
    if not vectors:
        raise _no_vector(source, unusable, list(entries))
    named = [vectors[name] for name in asked if name in vectors]
    times = [vector for name, vector in vectors.items() if headers.is_time_header(name) and vector.clock is None]
    deciding = named or times or list(vectors.values())
    clocks = list(dict.fromkeys(vector.clock for vector in deciding if vector.clock and may_use_clocks))
    if clocks:
        length = max(clock.length for clock in clocks)
        variables = {name: variable for name, variable in variables.items() if not variable.is_time}
    else:
        totals = Counter(vector.size for vector in vectors.values())
        length = (named or times)[0].size if named or times else max(totals, key=lambda size: size * totals[size])
    left_out = {name: why for name, variable in variables.items() if (why := _misfit(variable, clocks, length))}
    chosen = {name: variable for name, variable in variables.items() if name not in left_out}
    return _Choice(source, chosen, clocks, length, unusable, left_out)


def _no_vector(source: str, unusable: dict[str, str], names: list[str]) -> DataError:
    found = [f"{name!r} is {words}" for name, words in unusable.items()]
    return DataError(
        f"{source} holds no vector of samples: {found[0] if found else headers.listed(names) or 'nothing'}."
    )


def _misfit(variable: Variable, clocks: list[Clock], length: int) -> str:
    """Why a variable cannot be part of the record, or "" if it can."""
    clock = variable.clock if clocks else None
    if clock is not None and clock not in clocks:
        return "has a clock of its own. Name it in `columns` too, and the record gets the times of both"
    if clock is None and len(clocks) > 1 and variable.size > 1:
        return "has no times, and the other signals have several clocks. Read it apart, with `columns` and `dt`"
    length = length if clock is None else clock.length
    if variable.size in (1, length):
        return ""
    return (
        f"has {variable.size} samples, but the record has {length}. "
        "In `time` and `columns`, name only variables of one length"
    )


def _table(choice: _Choice, renamed: dict[str, str]) -> Table:
    source, unusable = choice.source, dict(choice.unusable)
    rows: dict[Clock, np.ndarray] = {}
    columns, start, length = [], None, choice.length
    if choice.clocks:
        time, rows, start = _common_time(choice)
        columns, length = [time], len(time.cells)
    for name, variable in choice.variables.items():
        try:
            cells = variable.load().reshape(variable.size)
        except (PhysidError, Warning):
            raise
        except Exception as error:  # it matters only if the signal is asked for
            unusable[name] = failure(error)
            continue
        if variable.clock and variable.clock in rows and variable.size == variable.clock.length:
            cells = joining.spread(cells, rows[variable.clock], length)
        columns.append(Column(name, np.broadcast_to(cells, length), variable.unit))
    if not any(name not in unusable for name in choice.variables):
        raise _no_vector(source, {name: unusable[name] for name in choice.variables}, list(choice.left_out))
    unreadable = {name: f"{source}: {name!r} is {words}." for name, words in unusable.items()}
    unreadable |= {name: f"{source}: {name!r} {why}." for name, why in choice.left_out.items()}
    origin = Origin(unreadable=unreadable, renamed=renamed, start=start)
    return Table(source, columns, origin, columns[0].header if choice.clocks else None)


def _common_time(choice: _Choice) -> tuple[Column, dict[Clock, np.ndarray], Start | None]:
    """The union of the clocks' times, the rows of each clock in it, and when it starts."""
    header = "time"
    while header in choice.variables:
        header += "_"
    if len(choice.clocks) == 1:  # as it is, so that `rows` and `group` apply before it is checked
        (clock,) = choice.clocks
        return Column(header, np.ravel(clock.load()), clock.unit), {}, clock.start
    times, starts, units = [], [], []
    for clock in choice.clocks:
        time, start = samples.read_time(np.ravel(clock.load()), choice.source, Origin())
        times.append(time)
        starts.append(start or clock.start)
        units.append("s" if start else clock.unit)
    # Durations and plain numbers both count from the start of the measurement.
    known = [start or Start(0, dated=False) for start in starts]
    first = min(known, key=lambda start: start.instant) if known[0].dated else Start(0, dated=False)
    lags = [lag for start in known if (lag := joining.lag(start, first)) is not None]
    if len(lags) < len(starts) or not all(joining.same_unit(unit, max(units)) for unit in units):
        raise DataError(
            f"{choice.source} holds signals whose clocks cannot be compared: {headers.listed(choice.variables, 10)}. "
            "Name those that belong together in `columns`, or their variable or group in `sheet`."
        )
    time, rows = joining.union([time + lag for time, lag in zip(times, lags, strict=True)])
    if len(time) * len(choice.variables) > MAX_VALUES:
        raise DataError(
            f"{choice.source}: on the union of their times, its {len(choice.variables):,} signals have more than the "
            f"limit of {MAX_VALUES:,} values. Name those that you need in `columns`."
        )
    placed = dict(zip(choice.clocks, rows, strict=True))
    return Column(header, time, max(units)), placed, first if first.dated else None
