"""Forgione and Piga's Algorithm 1: batches of short simulations, started from hidden variables that are fitted too."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from physid.arrays import Array, Indices
from physid.engines.engine import Engine, Trajectory
from physid.engines.grid import Windows
from physid.errors import FitError, OptionError
from physid.fitting.session import Session
from physid.fitting.shooting import finish, first_stage
from physid.observers.hidden import measured_states
from physid.solvers import descent
from physid.solvers.measurements import Measurements
from physid.solvers.objective import Guess, Objective, OutputLoss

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
    one, and that past inputs are read from the data.
    """

    def __init__(self, engine: Engine, data: Measurements, horizon: int, alpha: float) -> None:
        self._engine, self._data, self._horizon, self._alpha = engine, data, horizon, alpha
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
        self._whole = Objective.over(engine, data, data.grid.records, engine.dynamics.trainable)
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
        opening, record = self._openings(first)
        if len(opening):
            declared = self._whole.declare(Guess(theta, np.zeros(self._whole.free.shape)))
            starts[opening] = np.where(self._whole.free[record], starts[opening], declared.starts[record])
        run, pullback = self._engine.simulate_with_pullback(
            theta, Windows(first, np.full(len(first), self._horizon)), starts
        )

        residuals = (run.outputs - self._filled.take(rows, axis=0)) * data.seen.take(rows, axis=0)
        if loss is None:
            outputs_bar = residuals * (2 * self._alpha / len(rows) * self.output_weights**2)
            cost = float(np.vdot(outputs_bar, residuals)) / 2
        else:
            own, slope = loss(run.outputs, data.outputs[rows])
            cost, outputs_bar = self._alpha * own, self._alpha * slope
        states_bar, hidden_bar = np.zeros_like(run.states), np.empty((len(self.columns), len(hidden)))
        for column, source in enumerate(self.simulated):
            values, bar = (run.states, states_bar) if source < nx else (run.outputs, outputs_bar)
            mismatch = values[:, source % nx if source < nx else source - nx] - hidden[:, column].take(rows)
            pull = mismatch * (2 * (1 - self._alpha) / len(rows) * self.hidden_weights[column] ** 2)
            cost += float(pull @ mismatch) / 2
            bar[:, source if source < nx else source - nx] += pull
            hidden_bar[column] = -np.bincount(rows, pull, len(hidden))

        theta_bar, starts_bar = pullback(Trajectory(states_bar, outputs_bar, np.zeros_like(starts)))
        if len(opening):
            slopes = self._whole.declared_slopes(declared)[record]
            theta_bar[: slopes.shape[2]] += np.einsum("wi,wip->p", starts_bar[opening], slopes)
            starts_bar[opening] *= self._whole.free[record]
        for i, (column, lag) in enumerate(self._reads):
            if column < len(self.columns):
                np.add.at(hidden_bar[column], first - lag, starts_bar[:, i])
        return BatchCost(cost, theta_bar, hidden_bar.T, residuals)

    def _openings(self, first: Indices) -> tuple[Indices, Indices]:
        """The subsequences that start at a declared initial state, and their records."""
        if not self._engine.dynamics.system.initial:
            return first[:0], first[:0]
        opening = np.flatnonzero(np.isin(first, self._data.grid.records.first))
        return opening, np.searchsorted(self._data.grid.records.first, first[opening])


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


def horizon_for(session: Session) -> int:
    lag = max((lag for _, lag in session.dynamics.system.lags.values()), default=0)
    longest, asked = session.data.longest - lag, session.options.horizon
    if asked is not None and not 1 < asked <= longest:
        raise OptionError(f'With "multistep", horizon must be from 2 to {longest}, the longest record, not {asked}.')
    shortest = int(session.data.grid.records.count.min()) - lag
    if asked is not None and asked > shortest:
        raise OptionError(
            f"horizon = {asked} would leave out a record of {shortest} samples. Lower it, or drop that record."
        )
    return asked or max(min(_HORIZON, shortest), 2)


def fit_multistep(session: Session, measured: Array | None, rng: np.random.Generator) -> None:
    """Run Adam. With `measured` states (N, nx), take the basic form: subsequences start from those, and α = 1."""
    options, data, dynamics = session.options, session.data, session.dynamics
    horizon, iterations = horizon_for(session), session.budget
    tiles = session.tile(horizon)
    engine = session.engine_for(tiles, session.states[tiles.first])
    criterion = Multistep(engine, data, horizon, options.alpha if measured is None else 1.0)
    outputs = np.where(data.seen, data.outputs, data.smoothed)
    states = session.states.copy()
    for i, j in measured_states(dynamics.system).items():
        states[:, i] = outputs[:, j]
    hidden = np.hstack([states, outputs])[:, criterion.simulated]
    first_rows = criterion.first_rows
    if measured is not None:
        first_rows = [rows[~np.isnan(measured[rows]).any(axis=1)] for rows in first_rows]
        if not (first_rows := [rows for rows in first_rows if len(rows)]):
            raise OptionError("No sample has all the states measured. Leave `windows_from` out.")
    size = options.batch or max(min(len(data.grid), _MOST_ROWS_PER_BATCH) // horizon, 1)

    theta, (low, high), loss = session.theta, dynamics.bounds, session.own_loss
    spread = np.append(dynamics.state_spread, data.output_spread)[criterion.simulated]
    move_theta = descent.Adam(descent.theta_sizes(dynamics, theta), options.lr, iterations)
    move_hidden = descent.Adam(np.tile(spread, (len(hidden), 1)).T.copy().T, options.lr, iterations)
    hidden = np.asfortranarray(hidden)
    errors, last_good, decay = [], None, np.zeros(len(theta))
    for iteration, first in zip(
        range(iterations), batches(first_rows, horizon, size, options.sampling, rng), strict=False
    ):
        if iteration % descent.CHECK_EVERY == 0:
            _weigh(criterion, session, spread)
            decay = 2 * session.decay.precisions / len(data.grid) * (loss is None or options.weight_decay is not None)
        found = criterion.batch(theta, hidden, first, loss)
        if math.isfinite(found.cost + found.theta_gradient.sum()):
            last_good, residuals, seen = theta, found.residuals, first
            theta = np.clip(
                theta + move_theta.change((found.theta_gradient + decay * theta) * session.movable), low, high
            )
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
            present = data.seen[(seen[:, None] + np.arange(horizon)).ravel()]
            errors.append(session.error(residuals, present))
            count = present.sum(axis=0)
            session.noise.settle(np.sqrt((residuals**2).sum(axis=0) / np.maximum(count, 1)), count)
            session.theta = last_good
            session.monitor.record(last_good, horizon, errors[-1], iteration % descent.CHECK_EVERY + 1)
    session.exhausted = not descent.has_levelled(errors)
    for column, source in enumerate(criterion.simulated):
        if source < states.shape[1]:
            session.states[:, source] = hidden[:, column]


def fit_fixed_windows(session: Session, measured: Array | None) -> None:
    """The form for optimisers that need the whole cost at once: windows end to end, tied by their gaps."""
    horizon = horizon_for(session)
    if measured is None:
        finish(session, first_stage(session, horizon, shortest=horizon))
        return
    session.states = np.where(np.isnan(measured), session.states, measured)
    stage = first_stage(session, horizon, shortest=horizon)
    stage.objective.free &= np.isnan(measured[stage.objective.windows.first])
    stage.objective.gap_weights *= 0
    session.minimise(*stage, final=True)


def _weigh(criterion: Multistep, session: Session, spread: Array) -> None:
    """A hidden output counts like its measurement, and any other column like an output of the same spread."""
    outputs, noise = session.dynamics.system.outputs, session.noise
    criterion.output_weights = 1 / noise.sigma
    criterion.hidden_weights = np.array(
        [
            1 / noise.sigma[outputs.index(name)] if name in outputs else noise.signal_to_noise / size
            for name, size in zip(criterion.columns, spread, strict=True)
        ]
    )
    if callable(session.options.loss):
        # The user's loss has its own units, which the consistency term takes to be those of a mean squared error.
        criterion.hidden_weights *= np.sqrt(np.mean(noise.sigma**2))
