"""What a result keeps of its fit, to work out later what few users ask for."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from physid.analysis.curvature import Curvature
from physid.analysis.uncertainty import covariances, linear_algebra, step_to_optimum
from physid.arrays import Array, Mask
from physid.data.record import Data
from physid.engines.dynamics import Dynamics
from physid.engines.grid import Windows
from physid.engines.simulation import make_engine
from physid.fitting.measurements import Measurements
from physid.fitting.objective import Guess, Objective
from physid.fitting.run import Fit
from physid.fitting.shooting import Stage


class Spread(NamedTuple):
    """Each of the `roots` (θ, k) has root @ root.T as a covariance of θ. Whichever gives the larger error counts."""

    roots: list[Array]
    freedom: float
    noise: Array  # (ny,) the standard deviation of a measurement


@dataclass(frozen=True, eq=False)
class Solution:
    """The fit's last stage without its engine. Its analyses raise `Unavailable` if they cannot be done."""

    dynamics: Dynamics
    records: list[Data]
    windows: Windows
    starts: Array
    weights: Array  # (ny,), or (N, ny) under a robust loss
    gap_weights: Array
    decay: Array
    solver: str
    substeps: np.ndarray
    samples: np.ndarray  # (ny,) that count in the fit
    coloured: Mask  # (ny,)
    known_unknowns: float | None

    @classmethod
    def of(cls, fit: Fit, records: list[Data], coloured: Mask, unknowns: float | None) -> Solution:
        objective, at = fit.stage
        largest = objective.weights.max(axis=0)
        return cls(
            fit.dynamics,
            records,
            objective.windows,
            at.guess.starts,
            largest if np.array_equal(objective.weights, objective.seen * largest) else objective.weights,
            objective.gap_weights,
            objective.decay,
            objective.engine.solver,
            objective.engine.substeps.astype(np.min_scalar_type(objective.engine.substeps.max())),
            np.count_nonzero(objective.weights, axis=0),
            coloured,
            unknowns if objective.movable.any() else float(objective.free.sum()),
        )

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "spread"}

    def _curvature(self) -> Curvature:
        data = Measurements.of(self.dynamics, self.records)
        engine = make_engine(self.dynamics, data.grid, self.solver)
        engine.substeps[:] = self.substeps
        objective = Objective.over(engine, data, self.windows, self.dynamics.trainable)
        objective.weights = objective.seen * self.weights
        objective.gap_weights, objective.decay = self.gap_weights, self.decay
        return Curvature(Stage(objective, objective.evaluate(Guess(self.dynamics.theta, self.starts))))

    @cached_property
    def unknowns(self) -> float:
        if self.known_unknowns is not None:
            return self.known_unknowns
        with linear_algebra():
            return self._curvature().unknowns

    @property
    def _residual_sizes(self) -> Array:
        assert self.dynamics.noise is not None
        return self.dynamics.noise

    def information(self, penalty: float) -> float:
        """−2 log likelihood of independent Gaussian residuals, plus `penalty` for each unknown and each variance."""
        deviance = self.samples @ (2 * np.log(self._residual_sizes) + math.log(2 * math.pi) + 1)
        return float(deviance + penalty * (self.unknowns + np.count_nonzero(self.samples)))

    @cached_property
    def spread(self) -> Spread:
        trainable, samples = self.dynamics.trainable, self.samples.sum()
        roots, freedom, unknowns = [np.zeros((len(trainable), 1))], math.inf, self.known_unknowns
        if unknowns is None or trainable.any():
            with linear_algebra():
                curvature = self._curvature()
                movable, freedom = _covariance_roots(curvature, self.coloured)
            roots, unknowns = [np.eye(len(trainable))[:, trainable] @ root for root in movable], curvature.unknowns
        return Spread(roots, freedom, self._residual_sizes * math.sqrt(samples / max(samples - unknowns, 1)))


def _covariance_roots(curvature: Curvature, coloured: Mask) -> tuple[list[Array], float]:
    """`Spread.roots` for the movable entries of θ, and their degrees of freedom."""
    # What the training data could not see may show in another experiment.
    unseen, rank = curvature.open_directions, curvature.root.shape[1]
    if not rank:
        return [unseen], math.inf
    white, actual, freedoms = covariances(curvature, coloured, np.eye(rank))
    step = step_to_optimum(curvature)
    # As for the parameters, a θ that is clearly not the optimum is uncertain by its distance from it.
    if step @ step > np.trace(actual):
        actual = actual + np.outer(step, step)
    roots = []
    for covariance in (white,) if actual is white else (white, actual):
        variances, axes = np.linalg.eigh(covariance)
        roots.append(np.hstack([curvature.root @ (axes * np.sqrt(np.maximum(variances, 0))), unseen]))
    return roots, 1 / float(np.mean(1 / freedoms))
