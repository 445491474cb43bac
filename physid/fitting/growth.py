"""How fast a model magnifies an error of its state."""

from __future__ import annotations

import math

import numpy as np

from physid.arrays import Array, Indices
from physid.solvers.measurements import split
from physid.solvers.objective import Stage

# A run is stable if it magnifies an error by at most e to this power. That leaves room for an estimated integrator.
STABLE_GROWTH = 0.5
# The least share of a record's rate of growth that each half has, if the growth lasts. That of chaos comes in bursts.
_LEAST_SHARE = 0.4


def is_stable(stage: Stage) -> bool:
    return growth_per_row(stage) * stage.horizon <= STABLE_GROWTH


def growth_per_row(stage: Stage) -> float:
    """The largest Lyapunov exponent along the fitted states, per row, of the record where it is largest.

    Growth that ends by itself, as an epidemic's does, is none: each half of the record must have a share in it.
    """
    (objective, at), engine = stage, stage.objective.engine
    record = np.append(0, np.cumsum(~objective.continues[:-1]))
    pieces, owner = split(objective.windows, max(int(np.bincount(record, objective.windows.count).max() + 1) // 2, 1))
    state = engine.seed(at.run.states[pieces.offsets], with_theta=False)
    engine.sensitivities(at.guess.theta, pieces, state, with_theta=False)
    spread = engine.dynamics.state_spread
    transitions = np.nan_to_num(state[:, :, 1 : 1 + len(spread)] * spread / spread[:, None])

    def rate(own: Indices) -> float:
        return _log_radius(transitions[own]) / pieces.count[own].sum()

    return max(
        min(rate(own), *(max(rate(half), 0) / _LEAST_SHARE for half in np.array_split(own, 2) if len(half)))
        for own in np.split(np.arange(len(owner)), np.flatnonzero(np.diff(record[owner])) + 1)
    )


def _log_radius(factors: Array) -> float:
    """The logarithm of the spectral radius of a product of matrices, the first of which acts first."""
    logarithm = 0.0
    while True:
        norms = np.maximum(np.abs(factors).max(axis=(1, 2)), 1e-300)
        factors, logarithm = factors / norms[:, None, None], logarithm + np.log(norms).sum()
        if len(factors) == 1:
            return logarithm + math.log(max(np.abs(np.linalg.eigvals(np.nan_to_num(factors[0]))).max(), 1e-300))
        paired = len(factors) // 2 * 2
        factors = np.concatenate([factors[1:paired:2] @ factors[:paired:2], factors[paired:]])
