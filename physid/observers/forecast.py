"""Predictions of each sample from the measurements a fixed number of samples before it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from physid.arrays import Array
from physid.data import options
from physid.data.record import Data
from physid.engines.dynamics import Dynamics
from physid.errors import SimulationError
from physid.observers import filtering
from physid.observers.filter_settings import Choices, Settings
from physid.observers.kalman import Belief, Filter
from physid.stats.levels import student_quantile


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
