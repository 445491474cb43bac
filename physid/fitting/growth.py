"""How fast a model magnifies an error of its state."""

from __future__ import annotations

import math

import numpy as np

from physid.solvers.objective import Stage

# A run is stable if it magnifies an error by at most e to this power. That leaves room for an estimated integrator.
_STABLE_GROWTH = 0.5


def is_stable(stage: Stage) -> bool:
    return growth_per_row(stage) * stage.horizon <= _STABLE_GROWTH


def growth_per_row(stage: Stage) -> float:
    """The largest Lyapunov exponent along the fitted states, per row, of the record where it is largest."""
    objective, engine = stage.objective, stage.objective.engine
    state = engine.seed(stage.at.guess.starts, with_theta=False)
    engine.sensitivities(stage.at.guess.theta, objective.windows, state, with_theta=False)
    spread = engine.dynamics.state_spread
    transitions = np.nan_to_num(state[:, :, 1 : 1 + len(spread)] * spread / spread[:, None])
    rates = []
    for windows in np.split(np.arange(len(state)), np.flatnonzero(~objective.continues)[:-1] + 1):
        product, logarithm = transitions[windows], 0.0
        while True:
            norms = np.maximum(np.abs(product).max(axis=(1, 2)), 1e-300)
            product, logarithm = product / norms[:, None, None], logarithm + np.log(norms).sum()
            if len(product) == 1:
                break
            paired = len(product) // 2 * 2
            product = np.concatenate([product[1:paired:2] @ product[:paired:2], product[paired:]])
        radius = max(np.abs(np.linalg.eigvals(np.nan_to_num(product[0]))).max(), 1e-300)
        rates.append((logarithm + math.log(radius)) / objective.windows.count[windows].sum())
    return max(rates)
