"""One record: signals sampled at the same times."""

import copy
import math
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, overload

import numpy as np

from physid.data import headers, joining, options, processing, samples
from physid.data.hold import ALL_HOLDS, IMPULSE
from physid.data.origin import Origin
from physid.display.records import record_html
from physid.errors import DataError, OptionError, PhysidWarning, check_choice, import_extra

MAX_JITTER = 0.1
"""How far a step may be from the sample time, as a fraction of it, in a record for a discrete-time model."""


class Data:
    """Named signals, each (N,) with NaN for a missing sample, at times that never decrease. Immutable.

    Rows may share a time. An input that differs between them switches at that instant, and outputs are replicates.

    `signals` is a mapping or a DataFrame. Give the sample time `dt`, or `time` as an array or a column's name;
    timestamps become seconds since the first. `hold` is what inputs do between samples: one for all, or a mapping
    from names, with "zero" for the rest. `t0` is when the initial state applies, if before the first row. `warmup` is
    how many first samples may set the initial state. `units` maps names to text. `name` and `origin` tell messages
    where the samples came from.
    """

    time: np.ndarray
    dt: float
    """The median step between different times; NaN if there is one time only, and the sample time is unknown."""
    t0: float | None
    warmup: int | None
    time_unit: str
    name: str
    _signals: dict[str, np.ndarray]
    _hold: str | dict[str, str]
    _units: dict[str, str]
    _origin: Origin

    def __init__(
        self,
        signals: Any,
        dt: float | None = None,
        time: Any = None,
        *,
        t0: float | None = None,
        hold: str | Mapping[str, str] = "zero",
        warmup: int | None = None,
        units: Mapping[str, str] | None = None,
        time_unit: str = "",
        name: str = "",
        origin: Origin | None = None,
    ) -> None:
        source = str(name) or "The record"
        origin = origin or Origin()
        dt = None if dt is None else options.positive("dt", dt)
        columns, times, start = samples.split_time(signals, dt, time, source, origin)
        t0 = None if t0 is None else options.number("t0", t0)
        if t0 is not None and t0 > times[0]:
            raise OptionError(f"{source}: t0 = {t0:g} must not be after the first sample, which is at {times[0]:g}.")
        values, unreadable = samples.checked_signals(columns, len(times), source, origin)
        given = options.name_table("units", {} if units is None else units, '{"v": "m/s"}')
        if not all(isinstance(unit, str) for unit in given.values()):
            raise OptionError(f"A unit must be text, such as 'm/s', but `units` is {given!r}.")
        known = {header: unit for header in values if (unit := headers.split_unit(header)[1])}
        known |= {headers.find(key, [*values, *unreadable], source): unit for key, unit in given.items()}
        rows = range(len(times)) if origin.rows is None else origin.rows
        self.__setstate__(
            {
                "time": times,
                "dt": dt or processing.median_step(times, math.nan),
                "t0": t0,
                "_hold": _checked_hold(hold, [*values, *unreadable, *origin.unreadable], origin, source),
                "warmup": None if warmup is None else options.whole("warmup", warmup),
                "time_unit": str(time_unit),
                "name": str(name),
                "_signals": values,
                "_units": known,
                "_origin": replace(
                    origin, rows=rows, unreadable={**origin.unreadable, **unreadable}, start=start or origin.start
                ),
            }
        )

    def __setstate__(self, state: Mapping[str, Any]) -> None:
        self.__dict__.update(state)
        for array in (self.time, *self._signals.values()):
            array.flags.writeable = False

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"Data is immutable. Make a new one with the {name} that you want.")

    def _with(self, changes: Mapping[str, Any]) -> "Data":
        result = copy.copy(self)
        result.__setstate__(changes)
        return result

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self._signals)

    @property
    def units(self) -> dict[str, str]:
        """The unit of each signal that has one."""
        return dict(self._units)

    @property
    def hold(self) -> str | dict[str, str]:
        """The hold of all signals, or a mapping from some of `names` to theirs. `holds` gives each signal's."""
        return copy.copy(self._hold)

    @property
    def origin(self) -> Origin:
        """Where the samples came from."""
        return self._origin

    @property
    def jitter(self) -> float:
        """The largest deviation of a step from `dt`, as a fraction of `dt`. Rows at one time make no step."""
        steps = np.diff(self.time)
        return float(np.abs(steps[steps > 0] / self.dt - 1).max(initial=0.0))

    @property
    def _source(self) -> str:
        return self.name or "The record"

    def __len__(self) -> int:
        return len(self.time)

    def __iter__(self) -> Iterator[str]:
        return iter(self._signals)

    def __contains__(self, name: object) -> bool:
        if not isinstance(name, str):
            return False
        return name in self._origin.renamed or len(headers.matches(name, self._headers(), self._clocks())) == 1

    @overload
    def __getitem__(self, key: str) -> np.ndarray: ...
    @overload
    def __getitem__(self, key: slice) -> "Data": ...
    def __getitem__(self, key: str | slice) -> "np.ndarray | Data":
        if isinstance(key, str):
            return self._signals[self.header_of(key)]
        if not isinstance(key, slice) or not all(end is None or options.is_whole(end) for end in (key.start, key.stop)):
            raise OptionError(f'Index a record by name, as data["v"], or by rows, as data[0:100], not by {key!r}.')
        if key.step not in (None, 1):
            raise OptionError("A slice of a record takes no step. `resample` thins it without aliasing.")
        start, stop, _ = key.indices(len(self))
        if stop <= start:
            raise DataError(f"{self._source} has {len(self)} rows, so the slice {key.start}:{key.stop} is empty.")
        return self._with(
            {
                "time": self.time[key],
                "dt": self.dt if self.jitter < 1e-6 else processing.median_step(self.time[key], self.dt),
                "t0": self.t0 if start == 0 else None,
                "name": f"{self.name}[{start}:{stop}]" if self.name and stop - start < len(self) else self.name,
                "_signals": {name: values[key] for name, values in self._signals.items()},
                "_origin": self._origin.take(key),
            }
        )

    def __repr__(self) -> str:
        step = f"dt = {self.dt:.6g}" + (f" ± {self.jitter:.0%}" if self.jitter >= 0.005 else "")
        span = f"t = {self.time[0]:.6g} to {self.time[-1]:.6g}"
        title = f" {self.name}" if self.name else ""
        return f"<Data{title}: {len(self)} samples of {headers.listed(self.names) or 'no signal'}; {span}, {step}>"

    def _headers(self) -> list[str]:
        return [*self._signals, *self._origin.unreadable]

    def _clocks(self) -> list[str]:
        return [header for header in self._headers() if headers.is_time_header(header)]

    def _find(self, names: Sequence[str], beside: Iterable[str] = ()) -> list[str]:
        """The key in `_signals` of each name."""
        known, reserved = self._headers(), {*names, *beside, *self._clocks()}
        found = []
        for name in names:
            header = name if name in known else self._origin.renamed.get(name)
            header = header or headers.find(name, known, self._source, reserved - {name})
            if header not in self._signals:
                raise DataError(self._origin.unreadable[header])
            found.append(header)
        return found

    def header_of(self, name: str) -> str:
        """The one of `names` that `data[name]` gives, which may be spelt a little differently."""
        return self._find([name])[0]

    def holds(self, names: Sequence[str], beside: Iterable[str] = ()) -> tuple[str, ...]:
        """The hold of each of these inputs. `beside` is as in `input_matrix`."""
        return tuple(map(self._hold_of, self._find(names, beside)))

    def _hold_of(self, key: str) -> str:
        return self._hold if isinstance(self._hold, str) else self._hold.get(key, "zero")

    def _matrix(self, keys: Sequence[str]) -> np.ndarray:
        return np.stack([self._signals[key] for key in keys], axis=1) if keys else np.empty((len(self), 0))

    def input_matrix(self, names: Sequence[str], beside: Iterable[str] = ()) -> np.ndarray:
        """The inputs (N, nu), which may have no gaps. `beside` names the model's other signals, whose columns are
        never taken for these."""
        keys = self._find(names, beside)
        for name, key in zip(names, keys, strict=True):
            if runs := processing.missing_runs(self._signals[key]):
                places = "; ".join(self._origin.place(start, stop) for start, stop in runs[:4])
                more = f"; and {len(runs) - 4} more gaps" if len(runs) > 4 else ""
                raise DataError(
                    f"{self._source}: the input {name!r} has no value in {places}{more}. An input must be known "
                    f'throughout: fill its gaps with the option fill = ["{name}"] or with data.fill("{name}"), '
                    "or leave those rows out."
                )
        return self._matrix(keys)

    def output_matrix(self, names: Sequence[str], beside: Iterable[str] = ()) -> np.ndarray:
        """The outputs (N, ny), with NaN for missing samples. `beside` is as in `input_matrix`."""
        keys = self._find(names, beside)
        for name, key in zip(names, keys, strict=True):
            if wrap := processing.find_wrap(self._signals[key]):
                # One line of origin and one text for each signal, so that Python shows the warning once.
                warnings.warn(
                    f"{self._source}: {name!r} jumps by about {wrap[1]:.4g} in {self._origin.place(wrap[0])}, as a "
                    f'wrapped angle does. If it is one, use the option unwrap = ["{name}"] or data.unwrap("{name}").',
                    PhysidWarning,
                    stacklevel=1,
                )
        return self._matrix(keys)

    def require_uniform(self) -> None:
        """Raise DataError unless the steps are equal but for a little jitter, as a discrete-time model needs."""
        if self.jitter > MAX_JITTER:
            steps = np.diff(self.time)
            row = int((np.abs(steps - self.dt) * (steps > 0)).argmax())
            raise DataError(
                f"{self._source}: a discrete-time model needs evenly spaced samples, but the step to "
                f"{self._origin.place(row + 1)} is {steps[row]:.6g} and the usual one is {self.dt:.6g}. Resample with "
                f"the option resample = {self.dt:.6g} or data.resample({self.dt:.6g}), or use a continuous-time model."
            )

    def gaps(self) -> dict[str, list[tuple[int, int]]]:
        """For each signal with missing samples, the rows (start, stop) of each run of them."""
        return {name: runs for name, values in self._signals.items() if (runs := processing.missing_runs(values))}

    def to_frame(self) -> Any:
        """A pandas DataFrame of the signals, indexed by time."""
        pandas = import_extra("pandas", "pandas")
        return pandas.DataFrame(self._signals, index=pandas.Index(self.time.copy(), name="time"), copy=True)

    def plot(self, names: str | Sequence[str] | None = None, *, figure: Any = None) -> Any:
        """A matplotlib figure of the signals against time, one above the other."""
        from physid.display.signals import plot_signals

        return plot_signals(self, self.names if names is None else options.name_list("names", names), figure=figure)

    def _repr_html_(self) -> str:
        return record_html(self)

    def with_signals(self, signals: Mapping[str, Any]) -> "Data":
        """The same record with these signals added, or replaced where the name is exactly the same."""
        columns = samples.named_columns(signals, self._source)
        values, unreadable = samples.checked_signals(columns, len(self), self._source, self._origin)
        if unreadable:
            raise DataError(next(iter(unreadable.values())))
        others = {name: message for name, message in self._origin.unreadable.items() if name not in values}
        return self._with({"_signals": self._signals | values, "_origin": replace(self._origin, unreadable=others)})

    def join(self, other: "Data", offset: float | None = None) -> "Data":
        """The signals of both records, on the union of their times. Each is missing wherever it was not sampled.

        `offset` is added to the times of `other`. Without it, two records that came with timestamps are aligned by
        them. An input then needs `fill`, which holds it between its own samples.
        """
        if not isinstance(other, Data):
            raise DataError(f"A record is joined to one physid.Data, not to {type(other).__name__}.")
        both = f"{self._source} and {other.name or 'the other'}"
        if not joining.same_unit(self.time_unit, other.time_unit):
            raise DataError(
                f"{both} count time in {self.time_unit!r} and in {other.time_unit!r}. Convert one of them, with the "
                "option gain = { time = ... }."
            )
        offset = joining.offset_of(other.time, other.origin.start, self.time, self.origin.start, offset, both)
        time, (own_rows, other_rows) = joining.union([self.time, other.time + offset])
        signals: dict[str, np.ndarray] = {}
        holds = {}
        for part, rows in ((self, own_rows), (other, other_rows)):
            for name, values in part._signals.items():
                holds[name] = part._hold_of(name)
                column = joining.spread_signal(values, rows, time, holds[name])
                if not np.array_equal(signals.setdefault(name, column), column, equal_nan=True):
                    raise DataError(
                        f"{both} each have a signal {name!r}. Give one of them another name, with the option "
                        f'columns = {{ new_name = "{name}" }}.'
                    )
        t0s = [t0 + shift for t0, shift in ((self.t0, 0), (other.t0, offset)) if t0 is not None]
        if t0s and min(t0s) > time[0]:
            raise DataError(f"{both}: t0 = {min(t0s):g} lies after the first sample of the two. Leave out `t0`.")
        warmups = [
            int(rows[min(part.warmup, len(rows)) - 1]) + 1 if part.warmup else 0
            for part, rows in ((self, own_rows), (other, other_rows))
            if part.warmup is not None
        ]
        return Data(
            signals,
            time=time,
            t0=min(t0s, default=None),
            hold=self._hold if isinstance(self._hold, str) and self._hold == other._hold else holds,
            warmup=max(warmups, default=None),
            units=other._units | self._units,
            time_unit=self.time_unit or other.time_unit,
            name=" + ".join(filter(None, (self.name, other.name))),
            origin=self._origin.joined(other._origin, signals),
        )

    def unwrap(self, names: str | Sequence[str], period: float | None = None) -> "Data":
        """Undo the jumps of wrapped angles. Without `period`, it is 360 for a signal whose unit is degrees or that
        jumps by more than 4 pi, and 2 pi otherwise."""
        changed = {}
        for key in self._find(options.name_list("unwrap", names)):
            values, unit = self._signals[key], self._units.get(key, "").lower()
            turn = processing.angle_period(values, unit) if period is None else options.positive("The period", period)
            changed[key] = processing.unwrapped(values, turn)
        return self.with_signals(changed)

    def fill(
        self, names: str | Sequence[str], method: str | float | None = None, before: float | None = None
    ) -> "Data":
        """Fill gaps with the "previous" sample, by "linear" interpolation, or with a number. The default follows
        the signal's hold: the previous sample under a zero-order hold, 0 for impulses, and linear otherwise.

        `before` is the value until the first sample. Without it, that sample is copied back, with a warning.
        """
        if isinstance(method, str):
            check_choice("fill method", method, processing.FILLS)
        elif method is not None:
            method = options.number("A fill method that is not 'previous' or 'linear'", method)
        before = None if before is None else options.number("The value before the first sample", before)
        keys = self._find(options.name_list("fill", names))
        return self.with_signals({key: self._filled(key, method, before) for key in keys})

    def _filled(self, key: str, method: str | float | None, before: float | None) -> np.ndarray:
        values = self._signals[key]
        method = processing.FILL_OF_HOLD[self._hold_of(key)] if method is None else method
        known = np.flatnonzero(~np.isnan(values))
        if not len(known) and before is not None:
            return np.full(len(self), before)
        if not len(known) and isinstance(method, str):
            raise DataError(f"{self._source}: {key!r} has no sample to fill its gaps from. Fill it with a number.")
        result = processing.filled(self.time, values, method)
        if before is not None:
            result[: known[0]] = before
        elif isinstance(method, str) and self.time[known[0]] > self.time[0]:
            warnings.warn(
                f"{self._source}: {key!r} has no value until {self._origin.place(known[0])}, so its first one, "
                f"{values[known[0]]:g}, was copied back to the start. Say what it was before, with the option "
                f'fill = {{ "{key}" = {{ before = 0 }} }} or with data.fill("{key}", before=0).',
                PhysidWarning,
                stacklevel=1,
            )
        return result

    def delay(self, delays: Mapping[str, float]) -> "Data":
        """Replace each named input u(t) by u(t - delay), with the delay in units of time."""
        delays = options.name_table("delay", delays, '{"u": 0.5}')
        names = list(delays)
        changed = {}
        for name, key, values in zip(names, self._find(names), self.input_matrix(names).T, strict=True):
            if (delay := options.number(f"The delay of {name!r}", delays[name])) < 0:
                raise OptionError(f"The delay of {name!r} must not be negative, but it is {delay:g}.")
            changed[key] = processing.delayed(self.time, values, delay, self._hold_of(key))
        return self.with_signals(changed)

    def resample(self, dt: float) -> "Data":
        """The record at even steps of `dt`, low-pass filtered if they are longer. Gaps stay gaps.

        A filtered input is no staircase any more, so from twice the step on a zero-order hold becomes a linear one.
        Impulses keep their areas, and replicates are averaged.
        """
        dt = options.positive("The sample time to resample to", dt)
        span = float(self.time[-1] - self.time[0])
        if not span:
            raise OptionError(f"{self._source}: cannot resample a record that has one time only.")
        shortest = max(self.dt / 2, span / (100 * len(self)))
        if not shortest * (1 - 1e-6) <= dt <= span:
            raise OptionError(
                f"{self._source}: cannot resample to {dt:g}. Choose a step from {shortest:.6g}, below which samples "
                f"would be invented, to the record's duration, {span:.6g}."
            )
        count = int(span / dt + 1e-6) + 1
        time = self.time[0] + dt * np.arange(count)
        signals = {
            name: processing.shared_areas(self.time, values, time)
            if self._hold_of(name) == IMPULSE
            else processing.resampled(self.time, values, dt, count)
            for name, values in self._signals.items()
        }
        hold = self._hold
        if dt > 1.99 * self.dt:
            smoothed = {name: "linear" for name in self._signals if self._hold_of(name) == "zero"}
            hold = hold | smoothed if isinstance(hold, dict) else "linear" if hold == "zero" else hold
        return self._with(
            {
                "time": time,
                "dt": dt,
                "_hold": hold,
                "warmup": self.warmup and math.ceil(self._warmup_steps() * self.dt / dt - 1e-6),
                "name": self.name and f"{self.name} (resampled)",
                "_signals": signals,
                "_origin": replace(self._origin, rows=range(count), lines=None),
            }
        )

    def _warmup_steps(self) -> int:
        """The warm-up's rows, counting those at one time once."""
        return (self.warmup or 0) - int(np.sum(np.diff(self.time[: self.warmup]) == 0))


def _checked_hold(hold: object, known: list[str], origin: Origin, source: str) -> str | dict[str, str]:
    if isinstance(hold, str):
        check_choice("hold", hold, ALL_HOLDS)
        return hold
    holds = options.name_table("A hold that is not one word", hold, '{"u": "linear", "dose": "impulse"}')
    for kind in holds.values():
        check_choice("hold", kind, ALL_HOLDS)
    return {
        headers.find(name if name in known else origin.renamed.get(name, name), known, source): kind
        for name, kind in holds.items()
    }


def as_records(data: object) -> list[Data]:
    """One record, or a list of records that may be nested, as a flat list."""
    if isinstance(data, Data):
        return [data]
    if not isinstance(data, list | tuple):
        raise DataError(
            f"Expected a physid.Data or a list of them, not {type(data).__name__}. "
            "physid.read(file) reads a file, and physid.Data(signals, dt=...) takes arrays or a DataFrame."
        )
    if not data:
        raise DataError("The list of records is empty. Give at least one physid.Data.")
    return [record for item in data for record in as_records(item)]
