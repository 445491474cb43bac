"""A fitted Kalman likelihood, as the diagnostics see it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from physid.analysis.problem import Linearised, Refit
from physid.arrays import Array
from physid.data.record import Data
from physid.engines.dynamics import Dynamics
from physid.errors import FitError
from physid.fitting.prediction import PredictionFit, innovation_slopes, maximise_likelihood
from physid.solvers.measurements import Measurements
from physid.stats.losses import Loss

_REFIT_STEPS, _PROFILE_STEPS = 4, 30


@dataclass(frozen=True, eq=False)
class Likelihood:
    """A `Problem`. All but the profile look at the first `most` rows of the records."""

    fit: PredictionFit
    records: list[Data]
    most: int
    predicts = True

    def linearised(self) -> Linearised:
        fit, data = self.fit, self._first_rows(self.records)
        rows = len(data.grid)
        if rows < len(fit.states):
            fit = self._maximised(fit.dynamics, data, fit.states, iterations=0)
        record = np.repeat(np.arange(len(data.grid.samples)), data.grid.records.count)
        slopes = innovation_slopes(fit, data)
        # The filter has allowed for the unknown starts.
        of_starts, weights = slopes[:, :, :0], 1 / np.sqrt(fit.variances)
        return Linearised(np.arange(rows), record, standardised(fit), slopes, of_starts, fit.predicted, weights)

    def errors_on(self, records: list[Data]) -> Array:
        held = np.zeros(len(self.fit.theta), bool)
        data = self._first_rows(records)
        return standardised(self._maximised(self.fit.dynamics, data, self.fit.states, iterations=0, free_theta=held))

    def refit(self, records: list[Data]) -> Refit:
        data = self._first_rows(records)
        try:
            found = self._maximised(self.fit.dynamics, data, self.fit.states, iterations=_REFIT_STEPS)
        except FitError:
            return Refit(self.fit.dynamics, np.full(data.outputs.shape, np.nan), math.inf)
        return Refit(found.dynamics, standardised(found), found.cost + found.penalty)

    def profile(self, name: str) -> Callable[[float], float]:
        data, visited = Measurements.of(self.fit.dynamics, self.records), [self.fit.dynamics]
        held = np.arange(len(self.fit.theta)) == list(self.fit.dynamics.params).index(name)
        free_theta = self.fit.settings["free_theta"] & ~held

        def least_cost(value: float) -> float:
            nearest = min(visited, key=lambda dynamics: abs(dynamics.params[name].value - value))
            start = nearest.with_theta(np.where(held, value, nearest.theta))
            try:
                found = self._maximised(start, data, self.fit.states, iterations=_PROFILE_STEPS, free_theta=free_theta)
            except FitError:
                return math.inf
            visited.append(found.dynamics)
            return found.cost + found.penalty

        return least_cost

    def _first_rows(self, records: list[Data]) -> Measurements:
        before = np.cumsum([0, *map(len, records)])
        kept = [record[: self.most - n] for record, n in zip(records, before.tolist(), strict=False) if n < self.most]
        return Measurements.of(self.fit.dynamics, kept)

    def _maximised(self, dynamics: Dynamics, data: Measurements, states: Array, **changes: Any) -> PredictionFit:
        settings, rows = self.fit.settings | changes, len(data.grid)
        if settings["sigma"] is not None and settings["sigma"].ndim == 2:
            settings["sigma"] = settings["sigma"][:rows]
        return maximise_likelihood(dynamics, data, states[:rows], **settings)


def standardised(fit: PredictionFit) -> Array:
    """(N, ny): the innovations in their standard deviations. Under a robust loss an outlier counts for little."""
    innovations = fit.innovations / np.sqrt(fit.variances)
    return innovations * Loss(fit.settings["loss"]).weight(innovations)
