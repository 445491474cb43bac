"""Forgione and Piga's Algorithm 1: batches of short simulations, started from hidden variables that are fitted too."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from physid.arrays import Array, Indices
from physid.engines.dynamics import Dynamics
from physid.engines.engine import Engine, Trajectory
from physid.engines.grid import Windows
from physid.engines.starts import declared_starts
from physid.errors import FitError, OptionError
from physid.fitting.criteria.one_step import sampled_states
from physid.fitting.initialisation.first import first_candidate
from physid.fitting.initialisation.windows import first_windows
from physid.fitting.minimise import converge, own_loss
from physid.fitting.noise import Noise
from physid.fitting.outcome import Outcome, simulated
from physid.fitting.priors import parameter_priors
from physid.fitting.problem import Candidate, Problem, Status
from physid.fitting.stepping import engine_for
from physid.observers.hidden import measured_states
from physid.solvers import descent
from physid.solvers.measurements import Measurements
from physid.solvers.objective import OutputLoss

_HORIZON = 64
_MOST_ROWS_PER_BATCH = 4096


class BatchCost(NamedTuple):
    cost: float
    theta_gradient: Array
    hidden_gradient: Array
    residuals: Array


class Multistep:
    """J = α/(qm) Σ |w (ŷ − y)|² + (1 − α)/(qm) Σ |v (x̂ − x̄)|² over q subsequences of m samples.

    The hidden table x̄ (N, columns) has a column for each state, except that an output and all its past values share
    one, and that past inputs are read from the data. Each sample's noise may have a `shape` (N, ny) of its own.
    """

    def __init__(
        self, engine: Engine, data: Measurements, horizon: int, alpha: float, shape: Array | None = None
    ) -> None:
        self._engine, self._data, self._horizon, self.alpha = engine, data, horizon, alpha
        system = engine.dynamics.system
        sources = [system.lags.get(state, (state, 0)) for state in system.states]
        # A past value of a quantity that is neither measured nor a state has nothing to share a column with.
        sources = [
            (signal, lag) if signal in (*system.inputs, *system.outputs, *system.states) else (state, 0)
            for state, (signal, lag) in zip(system.states, sources, strict=True)
        ]
        self.columns = list(dict.fromkeys(signal for signal, _ in sources if signal not in system.inputs))
        self._reads = [((*self.columns, *system.inputs).index(signal), lag) for signal, lag in sources]
        # Where each column is simulated, among the states and then the outputs.
        self.simulated = [(*system.states, *system.outputs).index(name) for name in self.columns]
        self._sureness = data.seen if shape is None else data.seen / shape
        self._filled, self._steps = np.nan_to_num(data.outputs), np.arange(horizon)
        self.output_weights, self.hidden_weights = np.ones(len(system.outputs)), np.ones(len(self.columns))

    @property
    def first_rows(self) -> list[Indices]:
        """Where a subsequence may start, for each record that is long enough."""
        lag = max(lag for _, lag in self._reads)
        rows = [
            np.arange(first + lag, first + count - self._horizon + 1)
            for first, count in zip(*self._data.grid.records, strict=True)
        ]
        return [part for part in rows if len(part)]

    def starts(self, hidden: Array, first: Indices) -> Array:
        starts, count = np.empty((len(first), len(self._reads))), len(self.columns)
        for i, (column, lag) in enumerate(self._reads):
            starts[:, i] = (
                hidden[first - lag, column] if column < count else self._data.grid.u[first - lag, column - count]
            )
        return starts

    def batch(self, theta: Array, hidden: Array, first: Indices, loss: OutputLoss | None = None) -> BatchCost:
        """J and its gradients for the subsequences that start at the rows `first`."""
        data, nx = self._data, len(self._reads)
        starts, rows = self.starts(hidden, first), (first[:, None] + self._steps).ravel()
        opening = self._openings(first)
        if len(opening):
            points = data.grid.points(starts[opening], first[opening])
            declared = declared_starts(self._engine.dynamics, theta, points)
            starts[opening] = declared.values
        run, pullback = self._engine.simulate_with_pullback(
            theta, Windows(first, np.full(len(first), self._horizon)), starts
        )

        sureness = self._sureness.take(rows, axis=0)
        residuals = (run.outputs - self._filled.take(rows, axis=0)) * sureness
        if loss is None:
            outputs_bar = residuals * (2 * self.alpha / len(rows) * self.output_weights**2)
            cost, outputs_bar = float(np.vdot(outputs_bar, residuals)) / 2, outputs_bar * sureness
        else:
            own, slope = loss(run.outputs, data.outputs[rows])
            cost, outputs_bar = self.alpha * own, self.alpha * slope
        states_bar, hidden_bar = np.zeros_like(run.states), np.empty((len(self.columns), len(hidden)))
        for column, source in enumerate(self.simulated):
            values, bar = (run.states, states_bar) if source < nx else (run.outputs, outputs_bar)
            mismatch = values[:, source % nx if source < nx else source - nx] - hidden[:, column].take(rows)
            pull = mismatch * (2 * (1 - self.alpha) / len(rows) * self.hidden_weights[column] ** 2)
            cost += float(pull @ mismatch) / 2
            bar[:, source if source < nx else source - nx] += pull
            hidden_bar[column] = -np.bincount(rows, pull, len(hidden))

        theta_bar, starts_bar = pullback(Trajectory(states_bar, outputs_bar, np.zeros_like(starts)))
        if len(opening):
            theta_bar += np.einsum("wi,wip->p", starts_bar[opening], declared.of_theta)
            starts_bar[opening] = np.einsum("wi,wij->wj", starts_bar[opening], declared.of_states)
        for i, (column, lag) in enumerate(self._reads):
            if column < len(self.columns):
                np.add.at(hidden_bar[column], first - lag, starts_bar[:, i])
        return BatchCost(cost, theta_bar, hidden_bar.T, residuals)

    def _openings(self, first: Indices) -> Indices:
        """The subsequences that start at a declared initial state."""
        declares = self._engine.dynamics.system.initial
        return np.flatnonzero(np.isin(first, self._data.grid.records.first)) if declares else first[:0]


def batches(
    first_rows: list[Indices], horizon: int, size: int, sampling: str, rng: np.random.Generator
) -> Iterator[Indices]:
    """Endless batches of start rows, in passes that each take every start once.

    In sequential order the subsequences lie end to end, and move on by a sample when the records run out.
    """
    every = np.concatenate(first_rows)
    in_order = every[np.argsort(np.concatenate([(rows - rows[0]) % horizon for rows in first_rows]), kind="stable")]
    waiting = every[:0]
    while True:
        while len(waiting) < size:
            waiting = np.concatenate([waiting, rng.permutation(every) if sampling == "random" else in_order])
        batch, waiting = waiting[:size], waiting[size:]
        yield batch


def check(problem: Problem, dynamics: Dynamics) -> None:
    _horizon(problem, dynamics)
    if problem.options.windows_from == "measured":
        sampled_states(problem, dynamics)


def fit(problem: Problem, dynamics: Dynamics) -> Outcome:
    """In the basic form, `windows_from = "measured"`, subsequences start from measured states, and α = 1."""
    measured = sampled_states(problem, dynamics) if problem.options.windows_from == "measured" else None
    start = first_candidate(problem, dynamics, dynamics.trainable, match=not dynamics.fitted)
    method = _in_batches if problem.optimizer == "adam" else _on_fixed_windows
    return Outcome("multistep", simulated(problem, method(problem, start, _horizon(problem, dynamics), measured)))


def _horizon(problem: Problem, dynamics: Dynamics) -> int:
    lag = max((lag for _, lag in dynamics.system.lags.values()), default=0)
    longest, asked = problem.data.longest - lag, problem.options.horizon
    if asked is not None and not 1 < asked <= longest:
        raise OptionError(f'With "multistep", horizon must be from 2 to {longest}, the longest record, not {asked}.')
    shortest = int(problem.data.grid.records.count.min()) - lag
    if asked is not None and asked > shortest:
        raise OptionError(
            f"horizon = {asked} would leave out a record of {shortest} samples. Lower it, or drop that record."
        )
    return asked or max(min(_HORIZON, shortest), 2)


def _in_batches(problem: Problem, start: Candidate, horizon: int, measured: Array | None) -> Candidate:
    options, data, dynamics, monitor = problem.options, problem.data, start.dynamics, problem.monitor
    iterations, tiles = problem.iterations_left(start.iterations), problem.tile(horizon)
    engine = engine_for(problem, dynamics, start.noise, tiles, start.states[tiles.first])
    criterion = Multistep(engine, data, horizon, options.alpha if measured is None else 1.0, start.noise.shape)
    outputs = np.where(data.seen, data.outputs, data.smoothed)
    states = start.states.copy()
    for i, j in measured_states(dynamics.system).items():
        states[:, i] = outputs[:, j]
    hidden = np.asfortranarray(np.hstack([states, outputs])[:, criterion.simulated])
    first_rows = criterion.first_rows
    if measured is not None:
        first_rows = [rows[~np.isnan(measured[rows]).any(axis=1)] for rows in first_rows]
        if not (first_rows := [rows for rows in first_rows if len(rows)]):
            raise OptionError("No sample has all the states measured. Leave `windows_from` out.")
    size = options.batch or max(min(len(data.grid), _MOST_ROWS_PER_BATCH) // horizon, 1)

    theta, (low, high), loss, noise = dynamics.theta, dynamics.bounds, own_loss(problem), start.noise
    spread = np.append(dynamics.state_spread, data.output_spread)[criterion.simulated]
    move_theta = descent.Adam(descent.theta_sizes(dynamics, theta), options.lr, iterations)
    move_hidden = descent.Adam(np.asfortranarray(np.tile(spread, (len(hidden), 1))), options.lr, iterations)
    centre, precision = parameter_priors(dynamics)
    precision = criterion.alpha * precision + start.decay.precisions * (
        loss is None or options.weight_decay is not None
    )
    errors: list[float] = []
    last_good, stopped = None, False
    stream = batches(first_rows, horizon, size, options.sampling, problem.rng)
    for iteration, first in zip(range(iterations), stream, strict=False):
        if iteration % descent.CHECK_EVERY == 0:
            _weigh(criterion, problem, dynamics, noise, spread)
        found = criterion.batch(theta, hidden, first, loss)
        if math.isfinite(found.cost + found.theta_gradient.sum()):
            last_good, residuals, rows = theta, found.residuals, (first[:, None] + np.arange(horizon)).ravel()
            gradient = found.theta_gradient + 2 * precision * (theta - centre) / len(data.grid)
            theta = np.clip(theta + move_theta.change(gradient * start.free_theta), low, high)
            if measured is None:
                hidden += move_hidden.change(found.hidden_gradient)
        elif last_good is None:
            raise FitError(
                f"The first subsequences of {horizon} samples diverge. Lower `horizon`, or use the default criterion."
            )
        else:
            theta = last_good
            move_theta.back_off()
        if (iteration + 1) % descent.CHECK_EVERY == 0 or iteration + 1 == iterations:
            errors.append(noise.error(residuals, data.seen[rows]))
            count = data.seen[rows].sum(axis=0)
            noise = noise.sized(np.sqrt((residuals**2).sum(axis=0) / np.maximum(count, 1)), count)
            iterate = partial(start.iterate, last_good, data.grid.records, states)
            monitor.record(iterate, horizon, errors[-1], iteration % descent.CHECK_EVERY + 1)
            if stopped := monitor.lost_patience(0, options.patience):
                break
    for column, source in enumerate(criterion.simulated):
        if source < states.shape[1]:
            states[:, source] = hidden[:, column]
    status: Status = "stopped_early" if stopped else "converged" if descent.has_levelled(errors) else "max_iterations"
    dynamics = dynamics if last_good is None else dynamics.with_theta(last_good)
    return replace(start, dynamics=dynamics, states=states, status=status)


def _on_fixed_windows(problem: Problem, start: Candidate, horizon: int, measured: Array | None) -> Candidate:
    """The form for optimisers that need the whole cost at once: windows end to end, tied by their defects."""
    if measured is not None:
        start = replace(start, states=np.where(np.isnan(measured), start.states, measured))
    start = first_windows(problem, start, horizon, shortest=horizon)
    if measured is not None:
        objective = start.run.objective
        objective.free_starts &= np.isnan(measured[objective.windows.first])
        objective.defect_weights *= 0
    return converge(problem, start)


def _weigh(criterion: Multistep, problem: Problem, dynamics: Dynamics, noise: Noise, spread: Array) -> None:
    """A hidden output counts like its measurement, and any other column like an output of the same spread."""
    outputs, signal_to_noise = dynamics.system.outputs, noise.signal_to_noise
    criterion.output_weights = 1 / noise.sigma
    criterion.hidden_weights = np.array(
        [
            1 / noise.sigma[outputs.index(name)] if name in outputs else signal_to_noise / size
            for name, size in zip(criterion.columns, spread, strict=True)
        ]
    )
    if callable(problem.options.loss):
        # The user's loss has its own units, which the consistency term takes to be those of a mean squared error.
        criterion.hidden_weights *= np.sqrt(np.mean(noise.sigma**2))
