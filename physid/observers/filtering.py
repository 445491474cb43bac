"""State estimation for users: the filter and the smoother over a record, and the filter one sample at a time."""

from __future__ import annotations

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from physid.arrays import Array
from physid.data import options
from physid.data.record import Data
from physid.engines.dynamics import Dynamics
from physid.engines.grid import Grid
from physid.engines.points import Points
from physid.engines.pointwise import evaluate
from physid.engines.simulation import as_record, given_state
from physid.errors import DataError, OptionError, SimulationError, check_choice
from physid.linear.linearisation import Values, by_name
from physid.observers import smoother
from physid.observers.filter_settings import Choices, Noise, Settings, held_grid
from physid.observers.kalman import Belief, Filter, Track
from physid.solvers.measurements import Measurements
from physid.symbolic.signals import as_inputs
from physid.symbolic.system import refuse


class _Applied(NamedTuple):
    time: float
    inputs: Array
    areas: Array


class KalmanFilter:
    """Estimates the state one sample at a time: `update` with each measurement, then `predict` with the input.

    `x` (nx,) and `covariance` (nx, nx) are the estimate at `time`. The `process_noise` of a state is what disturbs it
    in one step of `dt`; its variance grows in proportion to a longer step. `u0` is the first input, for declared
    initial states that depend on it.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        x0: Values | None = None,
        *,
        dt: float | None = None,
        measurement_noise: Noise = None,
        process_noise: Noise = None,
        initial_uncertainty: Noise = None,
        time: float = 0.0,
        u0: Values | None = None,
    ) -> None:
        system = dynamics.system
        refuse(system, "kalman_filter, unlike filter,", ["input derivatives"])
        self._system, self.time = system, options.number("time", time)
        if dt is None and dynamics.dt is None and not system.discrete:
            raise OptionError("This model has no sample time of its own. Give dt.")
        self.dt = (dynamics.dt or 1.0) if dt is None else options.positive("dt", dt)
        self._check_step(self.dt, dynamics.dt or self.dt)
        given = given_state(dynamics, x0)
        needs_input = any(program.uses("input") for name, program in system.initial.items() if name not in given)
        self._u = by_name("u0", u0, system.inputs, None if needs_input else np.zeros(len(system.inputs)))
        choices = Choices(x0, measurement_noise, process_noise, initial_uncertainty)
        self._settings = settings = Settings.of(dynamics, choices, self.dt, self.time, self._u)
        self._mean, self._covariance, self._unseen = settings.mean, settings.covariance, settings.unseen
        self._own = slice(settings.model.nx)
        # The step for which the white disturbances' states have their variance.
        self._drawn_for = self.dt
        # The mean before this sample's corrections, and the inputs as far back as the longest dead time.
        self._uncorrected: Array | None = None
        self._past: deque[_Applied] = deque()
        nowhere = Points(self.x[None], self._u[None], np.zeros(1))
        delays = [evaluate(dynamics, signal.delay, nowhere).item() for signal in as_inputs(system)[1]]
        self._memory = max(delays, default=0.0)

    @property
    def x(self) -> Array:
        return self._mean[self._own]

    @x.setter
    def x(self, value: Values) -> None:
        self._mean = np.append(by_name("x", value, self._system.states, self.x), self._mean[len(self.x) :])
        self._uncorrected = None

    @property
    def covariance(self) -> Array:
        return self._covariance[self._own, self._own]

    @covariance.setter
    def covariance(self, value: Array) -> None:
        covariance = np.diag(np.diag(self._covariance))
        covariance[self._own, self._own] = value
        self._covariance = covariance

    @property
    def state(self) -> dict[str, float]:
        return dict(zip(self._system.states, self.x.tolist(), strict=True))

    @property
    def disturbances(self) -> dict[str, float]:
        """The estimate of each drift. That of white noise is 0, unless it acts on an output directly."""
        model = self._settings.model
        return {model.names[c]: float(value) for c, value in zip(model.stateful, self._mean[model.nx :], strict=True)}

    def update(self, y: Any, u: Values | None = None) -> Array:
        """Correct the estimate with the outputs measured now, and return it. An output that a mapping leaves out, or
        that is NaN or None, is missing. `u` is needed if the outputs depend on it directly."""
        system = self._system
        u = by_name("u", u, system.inputs, None if system.observations.uses("input") else self._u)
        measured, mean = _measured(y, system.outputs), self._mean.copy()
        seen = {state: output for state, output in self._unseen.items() if not np.isnan(measured[output])}
        mean[list(seen)] = measured[list(seen.values())]
        grid = self._grid(_Applied(self.time, u, 0 * u), 0.0)
        mean = self._settings.with_following(mean, grid) if seen and not self._past else mean
        self._advance(grid, np.array([mean, mean]), self._covariance, measured)
        self._uncorrected = mean if self._uncorrected is None else self._uncorrected
        self._unseen = {state: output for state, output in self._unseen.items() if state not in seen}
        return self.x.copy()

    def predict(self, u: Values | None = None, dt: float | None = None, *, impulses: Values | None = None) -> Array:
        """Move the estimate on by one sample, or by `dt`, with the input held, and return it.

        `impulses` are the areas of those that arrive now, by input.
        """
        step = self.dt if dt is None else options.positive("dt", dt)
        self._check_step(step, self.dt)
        inputs, none = self._system.inputs, np.zeros(len(self._u))
        if impulses is not None and self._system.discrete:
            raise OptionError("A discrete-time model has no impulses. Give the value in u.")
        held = by_name("u", u, inputs, None if impulses is None else none)
        now = _Applied(self.time, held, by_name("impulses", impulses, inputs, none))
        # The mean of white noise over a longer step is smaller.
        factors = np.where(self._settings.model.held & (not self._system.discrete), (self._drawn_for / step) ** 0.5, 1)
        missing = np.full(len(self._system.outputs), np.nan)
        points = np.array([self._mean if self._uncorrected is None else self._uncorrected, self._mean]) * factors
        self._advance(self._grid(now, step), points, self._covariance * np.outer(factors, factors), missing)
        self.time, self._u, self._drawn_for, self._uncorrected = self.time + step, held, step, None
        self._past.append(now)
        while len(self._past) > 1 and self._past[1].time < self.time - self._memory:
            self._past.popleft()
        return self.x.copy()

    def _check_step(self, step: float, wanted: float) -> None:
        if self._system.discrete and abs(step / wanted - 1) > 0.01:
            raise OptionError(f"This discrete-time model steps by {wanted:g}, not by {step:g}. Leave dt out.")

    def _grid(self, now: _Applied, step: float) -> Grid:
        """The inputs that dead times still reach, and then this row and its end."""
        rows = [*self._past, now, now._replace(time=now.time + step, areas=0 * now.areas)]
        time, inputs, areas = (np.array(column) for column in zip(*rows, strict=True))
        return held_grid(time, inputs, areas if areas.any() else None)

    def _advance(self, grid: Grid, points: Array, covariance: Array, measured: Array) -> None:
        """One row of the filter, which has either a measurement or a step. `points` are as in a `Track`."""
        model, noises, row = self._settings.model, self._settings.noises, len(grid) - 2
        kalman, theta = Filter(model, grid, np.tile(measured, (len(grid), 1))), model.dynamics.theta
        if steps := grid.step[row] > 0:
            kalman.refine(theta, points[1:], noises.scale, first=row)
        belief = Belief.plain(points[1:], covariance[None])
        kalman.sweep(theta, noises, np.array([row]), np.array([1]), belief, points[None])
        after, spread = belief.means[0, :, 0, 0], belief.covariances[0, :, :, 0]
        if not np.isfinite(after + np.diag(spread)).all():
            raise _divergence(kalman, row, points[1], after + np.diag(spread) if steps else None)
        self._mean, self._covariance = after, spread


@dataclass(frozen=True, eq=False)
class FilteredStates:
    """`estimate[name]` is an output, a state, a named quantity or a disturbance along the record."""

    data: Data
    states: tuple[str, ...]
    covariance: Array  # (N, nx, nx), in the order of `states`

    def __getitem__(self, name: str) -> Array:
        return self.data[name]

    def std(self, state: str) -> Array:
        """(N,): the standard deviation of a state's estimate."""
        check_choice("state", state, self.states)
        at = self.states.index(state)
        return np.sqrt(np.maximum(self.covariance[:, at, at], 0))


def filter_record(dynamics: Dynamics, data: Data, choices: Choices, smooth: bool) -> FilteredStates:
    kalman, settings = prepare(dynamics, data, choices)
    model, theta, samples = settings.model, dynamics.theta, kalman.grid.samples[0]
    track = follow(kalman, settings)
    means, covariances, pushes = track.trace.means[:, 1], track.trace.covariances[:, 1], {}
    if smooth:
        smoothed = smoother.smooth(kalman, theta, track)
        means, covariances = smoothed.means, smoothed.covariances
        pushes = smoother.disturbances(
            kalman, track, means, smoother.pulls(kalman, theta, settings.noises, track), settings.noises
        )
    estimate = as_record(model.dynamics, data, means[samples], kalman.observe(theta, means)[0][samples])
    estimate = estimate.with_signals({name: values[samples] for name, values in pushes.items()})
    return FilteredStates(estimate, dynamics.system.states, covariances[samples, : model.nx, : model.nx].copy())


def prepare(dynamics: Dynamics, record: Data, choices: Choices) -> tuple[Filter, Settings]:
    """The filter along a record."""
    if not isinstance(record, Data):
        raise DataError(f"States are estimated along one physid.Data at a time, not along a {type(record).__name__}.")
    data, outputs = Measurements.of(dynamics, [record]), dynamics.system.outputs
    grid, y = data.grid, data.outputs
    if choices.measurement_noise is None and dynamics.noise is None and dynamics.noise_model is None:
        levels = [_noise_level(name, column) for name, column in zip(outputs, y.T, strict=True)]
        choices = choices._replace(measurement_noise=np.array(levels))
    dt = record.dt if 0 < record.dt < np.inf else dynamics.dt or 1.0
    settings = Settings.of(dynamics, choices, dt, grid.time[0], grid.u[0])
    kalman = Filter(settings.model, grid, y)
    for state, output in settings.unseen.items():
        if data.seen[:, output].any():
            settings.mean[state] = y[data.seen[:, output].argmax(), output]
    settings.mean[:] = settings.with_following(settings.mean, grid)
    if not dynamics.system.discrete:
        held = np.flatnonzero(settings.model.held)
        settings.covariance[held, held] *= dt / kalman.hold[0]
    return kalman, settings


def follow(kalman: Filter, settings: Settings) -> Track:
    """The filter's run over the whole record, with steps that are accurate along it."""
    theta, noises, guess = settings.model.dynamics.theta, settings.noises, None
    kalman.refine(theta, settings.mean[None], noises.scale, onward=True)
    while True:
        track = kalman.run(theta, noises, settings.belief, guess)
        whole, guess = track.done == len(kalman.grid), track.points
        if kalman.refine(theta, guess[: max(track.done, 1), 1], noises.scale, onward=not whole):
            guess = guess if whole else None
        elif whole:
            return track
        else:
            row = track.done
            predicted = guess[row, 0] + np.diag(track.trace.covariances[row, 0])
            if np.isfinite(predicted).all():
                raise _divergence(kalman, row, guess[row, 0], None)
            raise _divergence(kalman, row - 1, guess[row - 1, 1], predicted)


def _divergence(kalman: Filter, row: int, x: Array, following: Array | None) -> SimulationError:
    """From the last finite estimate, whose outputs failed unless the `following` state did."""
    dynamics = kalman.model.dynamics
    names, values = dynamics.system.states, following
    if values is None:
        names, values = dynamics.system.outputs, kalman.observe(dynamics.theta, x[None], np.array([row]))[0][0]
    culprit = names[np.isfinite(values).argmin()]
    place = ", ".join(f"{name} = {value:.4g}" for name, value in zip(dynamics.system.states, x, strict=True))
    return SimulationError(
        f"The filter diverged at t = {kalman.grid.time[row]:.6g}: from {place}, {culprit!r} "
        "has no finite value. Give a closer x0, a smaller initial_uncertainty, or a smaller process_noise."
    )


def _noise_level(name: str, values: Array) -> float:
    """Third differences cancel a smooth signal, and multiply the variance of white noise by 20."""
    values = values[np.isfinite(values)]
    if len(values) < 8:
        raise OptionError(f"The record has too few samples of {name!r} to show their noise. Give measurement_noise.")
    return max(float(np.sqrt(np.mean(np.diff(values, 3) ** 2) / 20)), 1e-6 * float(values.std()))


def _measured(y: Any, outputs: tuple[str, ...]) -> Array:
    """(ny,), with NaN for what is missing."""
    if y is not None and not isinstance(y, Mapping):
        listed = np.asarray(y, dtype=object).ravel()
        if len(listed) != len(outputs):
            raise OptionError(f"y needs one number for each of {list(outputs)}, or a mapping by name, not {y!r}.")
        y = dict(zip(outputs, listed, strict=True))
    present = {name: value for name, value in (y or {}).items() if value is not None and value == value}
    return by_name("y", present, outputs, np.full(len(outputs), np.nan))
