"""Predictions of a record from its own past: of each sample at a fixed distance, and over windows."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from physid.arrays import Array
from physid.data import options
from physid.data.record import Data
from physid.engines.diagnosis import divergence
from physid.engines.dynamics import Dynamics
from physid.engines.grid import Windows
from physid.engines.simulation import choose_stepping, simulate, simulation_accuracy
from physid.errors import OptionError, SimulationError
from physid.observers import filtering
from physid.observers.filter_settings import Choices, Settings
from physid.observers.kalman import ROUGHLY_SETTLED, Belief, Filter
from physid.observers.warmup import estimate_starts, initial_state, warmup_for
from physid.solvers.measurements import Measurements
from physid.stats.levels import student_quantile

_MOST_WINDOWS = 1000


@dataclass(frozen=True, eq=False)
class Prediction:
    """`prediction[name]` is an output or a state. An output's band is where its measurement will fall."""

    data: Data
    deviations: Data  # the standard deviation of each
    lower: Data
    upper: Data
    horizon: int
    level: float

    def __getitem__(self, name: str) -> Array:
        return self.data[name]

    def std(self, name: str) -> Array:
        return self.deviations[name]


def predict(dynamics: Dynamics, record: Data, horizon: int, level: float, choices: Choices) -> Prediction:
    horizon, quantile = options.whole("horizon", horizon, 1), student_quantile(level, np.inf)
    kalman, settings = filtering.prepare(dynamics, record, choices)
    means, covariances = _ahead(kalman, settings, horizon)
    outputs, slopes = kalman.observe(dynamics.theta, means)
    system, samples, nx = dynamics.system, kalman.grid.samples[0], settings.model.nx
    of_outputs = np.einsum("kij,kij->ki", slopes @ covariances, slopes) + np.diag(settings.noises.sensors[:, :, 0])
    values = np.hstack([means[:, :nx], outputs])[samples]
    variances = np.hstack([np.diagonal(covariances, axis1=1, axis2=2)[:, :nx], of_outputs])[samples]
    if not (finite := np.isfinite(values + variances).all(axis=1)).all():
        raise SimulationError(
            f"The prediction for t = {record.time[finite.argmin()]:.6g} diverges within its {horizon} samples. "
            "Give a shorter horizon."
        )

    def named(table: Array) -> Data:
        signals = dict(zip((*system.states, *system.outputs), table.T, strict=True))
        return Data(
            {name: signals[name] for name in (*system.outputs, *system.states)}, time=record.time, name=record.name
        )

    deviations = np.sqrt(np.maximum(variances, 0))
    limits = (named(values + sign * quantile * deviations) for sign in (-1, 1))
    return Prediction(named(values), named(deviations), next(limits), next(limits), horizon, float(level))


def scored_run(
    dynamics: Dynamics, record: Data, x0: Any, warmup: int | None, horizon: int | None
) -> tuple[Array, Data | None]:
    """The outputs (N, ny) that a score compares with the record, with NaN in the rows that it does not. They are those
    of a free run, which is returned too, or else of predictions over a `horizon`."""
    if horizon is not None:
        return over_windows(dynamics, record, horizon, warmup), None
    start, skipped = initial_state(dynamics, record, x0, warmup)
    run = simulate(dynamics, record, start)
    outputs = np.column_stack([run[name] for name in dynamics.system.outputs])
    outputs[:skipped] = np.nan
    return outputs, run


def over_windows(dynamics: Dynamics, record: Data, horizon: int, warmup: int | None = None) -> Array:
    """(N, ny): outputs predicted 1 to `horizon` samples ahead, and NaN where none was.

    After the warm-up, the record is cut into windows of `horizon` samples; of very many, 1000 are taken. Each is
    simulated from a state that sees no output of its own: the Kalman filter's if the model has fitted noises, and
    otherwise the one that the `warmup` samples before it lead to.
    """
    if isinstance(horizon, bool) or not isinstance(horizon, Integral) or horizon < 1:
        raise OptionError(f"horizon must be a whole number of samples, 1 or more, not {horizon!r}.")
    warmup = warmup_for(dynamics, record, warmup, needed=True) or warmup_for(
        dynamics, record[:], len(record) // 5, True
    )
    if dynamics.horizon and not dynamics.noise_model:
        warmup = min(warmup, dynamics.horizon)
    data = Measurements.of(dynamics, [record])
    rows = data.grid.samples[0]
    first = np.arange(rows.start + max(warmup, 1), rows.stop, horizon)
    first = first[:: -(-len(first) // _MOST_WINDOWS) or 1]
    outputs = np.full(data.outputs.shape, np.nan)
    if len(first):
        if dynamics.noise_model:
            kalman, settings = filtering.prepare(dynamics, record, Choices())
            kalman.settled = ROUGHLY_SETTLED
            dynamics, starts = settings.model.dynamics, filtering.follow(kalman, settings).points[first, 0]
        else:
            past = Windows(first - max(warmup, 1), np.full(len(first), max(warmup, 1)))
            starts = estimate_starts(dynamics, data, past).run.ends
        windows = Windows(first, np.minimum(horizon, rows.stop - first))
        _, run = choose_stepping(dynamics, data.grid, windows, starts, simulation_accuracy(dynamics))
        if not np.isfinite(run.outputs).all():
            raise SimulationError(divergence(dynamics, data.grid, windows, run))
        outputs[windows.rows] = run.outputs
    return outputs[rows]


def _ahead(kalman: Filter, settings: Settings, horizon: int) -> tuple[Array, Array]:
    """The mean (N, n) and covariance of each row's state, given the rows up to `horizon` before it."""
    total, missing = len(kalman.grid), np.full(kalman.measured.shape, np.nan)
    if horizon >= total:
        kalman.measured, horizon = missing, 1
    trace = filtering.follow(kalman, settings).trace
    means, covariances = trace.means[:, 0].copy(), trace.covariances[:, 0].copy()
    kalman.measured = missing
    for done in range(horizon - 1):
        # The rows before `done` have already come all the way from the start.
        rows = np.arange(done, total - 1)
        belief, points = Belief.plain(means[rows], covariances[rows]), np.stack([means[rows]] * 2, axis=1)
        kalman.sweep(settings.model.dynamics.theta, settings.noises, rows, np.ones_like(rows), belief, points)
        means[rows + 1], covariances[rows + 1] = belief.means[:, :, 0, 0], belief.covariances[..., 0]
    return means, covariances
