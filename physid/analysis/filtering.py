"""State estimation: an extended Kalman filter and a Rauch-Tung-Striebel smoother, from exact step Jacobians."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from physid.analysis.linearisation import Values, by_name
from physid.arrays import Array
from physid.data import options
from physid.data.record import Data
from physid.engines.dynamics import Dynamics
from physid.engines.engine import Engine
from physid.engines.grid import Grid, Windows
from physid.engines.pointwise import Points, evaluate
from physid.engines.simulation import (
    as_record,
    choose_stepping,
    declared_state,
    given_state,
    grid_for,
    make_engine,
    simulation_accuracy,
)
from physid.errors import DataError, OptionError, SimulationError, check_choice

# Standard deviations (one for all, by name, or in order), or a covariance matrix.
Noise = Values | None

# The default standard deviations of the start and of each sample's disturbance, relative to the size of a state.
_INITIAL, _PROCESS = 3.0, 1e-3
# Before a fit, a state's size is the change that moves an output by this many times its noise within so many samples.
_SIGNAL_TO_NOISE, _PROBE_SAMPLES = 30.0, 20


class _Rows:
    """The model around a state, at one row of a grid."""

    def __init__(self, dynamics: Dynamics, grid: Grid) -> None:
        self.dynamics, self.grid, self._theta = dynamics, grid, dynamics.theta
        self._stepper: Engine | None = None
        self._observer = make_engine(dynamics, grid, "euler")
        self._observer.substeps[:] = 0

    def observe(self, row: int, x: Array) -> tuple[Array, Array]:
        """y and ∂y/∂x."""
        table = self._observer.sensitivities(self._theta, _window(row), self._observer.seed(x[None], False), False)[0]
        return table[:, 0], table[:, 1 : 1 + len(x)]

    def advance(self, row: int, x: Array) -> tuple[Array, Array]:
        """x⁺ and ∂x⁺/∂x."""
        window, accuracy, engine = _window(row), simulation_accuracy(self.dynamics), self._stepper
        if engine and not (self.dynamics.substeps or self.dynamics.system.discrete):
            ends = engine.simulate(self._theta, window, x[None], accuracy).ends
            engine = engine if np.isfinite(ends).all() and engine.substeps[row] < accuracy.most else None
        self._stepper = engine = engine or choose_stepping(self.dynamics, self.grid, window, x[None], accuracy)[0]
        state = engine.seed(x[None], with_theta=False)
        engine.sensitivities(self._theta, window, state, with_theta=False)
        return state[0, :, 0], state[0, :, 1 : 1 + len(x)]


def _window(row: int) -> Windows:
    return Windows(np.array([row]), np.array([1]))


class KalmanFilter:
    """Estimates the state one sample at a time: `update` with each measurement, then `predict` with the input.

    `x` (nx,) and `covariance` (nx, nx) are the estimate at `time`. `process_noise` is what disturbs the states in one
    step of `dt`; its variance grows in proportion to a longer step. `u0` is the first input, for declared initial
    states that depend on it.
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
        self._dynamics, self.time = dynamics, options.number("time", time)
        if dt is None and dynamics.dt is None and not system.discrete:
            raise OptionError("This model has no sample time of its own. Give dt.")
        self.dt = (dynamics.dt or 1.0) if dt is None else options.positive("dt", dt)
        self._check_step(self.dt, dynamics.dt or self.dt)
        self._measurement = _covariance("measurement_noise", measurement_noise, system.outputs, dynamics.noise)

        given = given_state(dynamics, x0)
        needs_input = any(program.uses("input") for name, program in system.initial.items() if name not in given)
        self._u = by_name("u0", u0, system.inputs, None if needs_input else np.zeros(len(system.inputs)))
        probe = _Rows(dynamics, self._grid(self._u, self.dt, _PROBE_SAMPLES))
        known = by_name("x0", given, system.states, declared_state(dynamics, probe.grid)[0])
        self.x = np.where(np.isnan(known), dynamics.state_center, known)
        # Until they are first measured, these states (with their outputs) rest on no knowledge.
        self._unseen = {
            state: system.outputs.index(name)
            for state, name in enumerate(system.states)
            if name in system.outputs and np.isnan(known[state])
        }
        sizes = self._sizes(probe)
        self.covariance = _covariance("initial_uncertainty", initial_uncertainty, system.states, _INITIAL * sizes)
        # A state that only remembers another value has no disturbance of its own.
        copies = [system.discrete and system.rates.nodes[at].op in ("state", "input") for at in system.rates.results]
        disturbance = np.where(copies, 0, _PROCESS * sizes)
        self._process = _covariance("process_noise", process_noise, system.states, disturbance)

    @property
    def state(self) -> dict[str, float]:
        return dict(zip(self._dynamics.system.states, self.x.tolist(), strict=True))

    def update(self, y: Any, u: Values | None = None) -> Array:
        """Correct the estimate with the outputs measured now, and return it. An output that a mapping leaves out, or
        that is NaN or None, is missing. `u` is needed if the outputs depend on it directly."""
        system = self._dynamics.system
        u = by_name("u", u, system.inputs, None if system.observations.uses("input") else self._u)
        self._correct(_Rows(self._dynamics, self._grid(u, self.dt)), 0, _measured(y, system.outputs))
        return self.x.copy()

    def predict(self, u: Values | None = None, dt: float | None = None) -> Array:
        """Move the estimate on by one sample, or by `dt`, with the input held, and return it."""
        step = self.dt if dt is None else options.positive("dt", dt)
        self._check_step(step, self.dt)
        self._u = by_name("u", u, self._dynamics.system.inputs)
        self._propagate(_Rows(self._dynamics, self._grid(self._u, step)), 0)
        return self.x.copy()

    def _check_step(self, step: float, wanted: float) -> None:
        if self._dynamics.system.discrete and abs(step / wanted - 1) > 0.01:
            raise OptionError(f"This discrete-time model steps by {wanted:g}, not by {step:g}. Leave dt out.")

    def _grid(self, u: Array, step: float, samples: int = 1) -> Grid:
        steps = np.append(np.full(samples, step), 0.0)
        whole = Windows(np.array([0]), np.array([samples + 1]))
        return Grid(
            np.linspace(self.time, self.time + step * samples, samples + 1),
            steps,
            np.tile(u, (samples + 1, 1, 1)),
            whole,
            (),
        )

    def _sizes(self, probe: _Rows) -> Array:
        spread = self._dynamics.state_spread
        if spread.all():
            return spread
        x, carried, effect = self.x, np.eye(len(self.x)), np.zeros(len(self.x))
        noise = np.sqrt(np.diag(self._measurement))[:, None]
        with np.errstate(all="ignore"):
            for row in range(_PROBE_SAMPLES):
                seen = np.nan_to_num(np.abs(probe.observe(row, x)[1] @ carried) / noise, posinf=0)
                effect = np.maximum(effect, seen.max(axis=0))
                x, jacobian = probe.advance(row, x)
                carried = jacobian @ carried
            unseen = np.where(self.x != 0, np.abs(self.x), 1.0)
            return np.where(spread > 0, spread, np.where(effect > 0, _SIGNAL_TO_NOISE / effect, unseen))

    def _correct(self, rows: _Rows, row: int, y: Array) -> None:
        present = np.isfinite(y)
        if not present.any():
            return
        x = self.x.copy()
        for state, output in list(self._unseen.items()):
            if present[output]:
                x[state] = y[self._unseen.pop(state)]
        expected, slopes = (part[present] for part in rows.observe(row, x))
        self._require_finite(np.column_stack([expected, slopes]), np.array(self._dynamics.system.outputs)[present])
        noise = self._measurement[np.ix_(present, present)]
        gain = self.covariance @ slopes.T @ _inverse(slopes @ self.covariance @ slopes.T + noise)
        keep = np.eye(len(x)) - gain @ slopes
        # Joseph's form stays positive under rounding.
        self.x, self.covariance = (
            x + gain @ (y[present] - expected),
            keep @ self.covariance @ keep.T + gain @ noise @ gain.T,
        )

    def _propagate(self, rows: _Rows, row: int) -> Array:
        """Returns the step's Jacobian."""
        x, jacobian = rows.advance(row, self.x)
        share = 1.0 if self._dynamics.system.discrete else rows.grid.step[row] / self.dt
        with np.errstate(all="ignore"):
            covariance = jacobian @ self.covariance @ jacobian.T + share * self._process
        self._require_finite(np.column_stack([x, np.diag(covariance)]), self._dynamics.system.states)
        self.x, self.covariance, self.time = x, (covariance + covariance.T) / 2, float(rows.grid.time[row + 1])
        return jacobian

    def _require_finite(self, table: Array, names: Any) -> None:
        finite = np.isfinite(table).all(axis=1)
        if not finite.all():
            place = ", ".join(f"{name} = {value:.4g}" for name, value in self.state.items())
            raise SimulationError(
                f"The filter diverged at t = {self.time:.6g}: from {place}, {str(names[finite.argmin()])!r} has no "
                "finite value. Give a closer x0, a smaller initial_uncertainty, or a smaller process_noise."
            )


@dataclass(frozen=True, eq=False)
class FilteredStates:
    """`estimate[name]` is an output, a state or a named quantity along the record."""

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


def filter_record(
    dynamics: Dynamics, data: Data, x0: Values | None, noises: tuple[Noise, ...], smooth: bool
) -> FilteredStates:
    if not isinstance(data, Data):
        raise DataError(f"States are estimated along one physid.Data at a time, not along a {type(data).__name__}.")
    system, grid = dynamics.system, grid_for(dynamics, [data])
    samples, y = grid.samples[0], np.full((len(grid), len(system.outputs)), np.nan)
    y[samples] = data.output_matrix(system.outputs, beside=system.inputs)
    measurement, process, initial = noises
    if measurement is None and dynamics.noise is None:
        measurement = np.array([_noise_level(name, column) for name, column in zip(system.outputs, y.T, strict=True)])
    kalman = KalmanFilter(
        dynamics,
        x0,
        dt=data.dt if np.isfinite(data.dt) else dynamics.dt or 1.0,
        measurement_noise=measurement,
        process_noise=process,
        initial_uncertainty=initial,
        time=grid.time[0],
        u0=grid.u[0],
    )
    rows, nx = _Rows(dynamics, grid), len(system.states)
    states, covariances, predictions = np.empty((len(grid), nx)), np.empty((len(grid), nx, nx)), []
    for row in range(len(grid)):
        kalman._correct(rows, row, y[row])
        states[row], covariances[row] = kalman.x, kalman.covariance
        if row + 1 < len(grid):
            jacobian = kalman._propagate(rows, row)
            if smooth:
                predictions.append((jacobian, kalman.x, kalman.covariance))
    for row, (jacobian, predicted, uncertainty) in reversed(list(enumerate(predictions))):
        gain = covariances[row] @ jacobian.T @ _inverse(uncertainty)
        states[row] += gain @ (states[row + 1] - predicted)
        covariances[row] += gain @ (covariances[row + 1] - uncertainty) @ gain.T
    outputs = evaluate(dynamics, system.observations, Points(states[samples], grid.u[samples], data.time))
    return FilteredStates(as_record(dynamics, data, states[samples], outputs), system.states, covariances[samples])


def _inverse(covariance: Array) -> Array:
    """A generalised inverse that does not depend on the units, for the directions without any uncertainty."""
    variances = np.diag(covariance)
    scale = np.sqrt(np.where(variances > 0, variances, 1))
    values, vectors = np.linalg.eigh(covariance / scale / scale[:, None])
    kept = values > 1e-14
    basis = vectors[:, kept] / scale[:, None]
    return basis / values[kept] @ basis.T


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


def _covariance(what: str, noise: Noise, names: tuple[str, ...], default: Array | None) -> Array:
    if noise is None and default is None:
        raise OptionError(f"This model has not been fitted, so its noise is unknown. Give {what}.")
    given = np.asarray(noise, dtype=object)
    if given.ndim == 2:
        if given.shape != (len(names), len(names)):
            raise OptionError(f"As a matrix, {what} needs a row and a column for each of {list(names)}.")
        matrix = np.array([by_name(what, row, names) for row in given])
        scale = np.sqrt(np.where(np.diag(matrix) > 0, np.diag(matrix), 1))
        relative = matrix / scale / scale[:, None]
        if (
            not np.allclose(relative, relative.T)
            or np.diag(matrix).min() < 0
            or np.linalg.eigvalsh(relative)[0] < -1e-9
        ):
            raise OptionError(f"As a matrix, {what} is a covariance: symmetric, with no negative eigenvalue.")
        return matrix
    if given.ndim == 0 and noise is not None and not isinstance(noise, Mapping):
        noise = np.full(len(names), options.number(what, noise))
    deviations = by_name(what, noise, names, default)
    if (deviations < 0).any():
        raise OptionError(f"{what} holds standard deviations, which cannot be negative.")
    return np.diag(deviations**2)
