"""Where a fit ended, and the analyses of it. Each is done when it is first asked for, and then kept."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from physid.analysis.curvature import Curvature
from physid.analysis.noise import weighted_residuals
from physid.analysis.residuals import Residuals, diagnose
from physid.analysis.unavailable import linear_algebra
from physid.analysis.uncertainty import ParameterErrors, Spread, covariance_roots, parameter_errors
from physid.arrays import Array, Mask
from physid.data.record import Data
from physid.engines.dynamics import Dynamics
from physid.engines.grid import Grid, Windows
from physid.engines.simulation import as_record, make_engine
from physid.solvers.measurements import Measurements
from physid.solvers.objective import Evaluation, Objective, Stage


@dataclass(frozen=True, eq=False)
class KeptStage:
    """A `Stage` without its engine and its data: plain arrays, which can go to another process or to disk."""

    windows: Windows
    at: Evaluation
    weights: Array  # (ny,), or (N, ny) under a robust loss
    gap_weights: Array
    decay: Array
    prior: Array | float
    prior_weights: Array | float
    solver: str
    substeps: np.ndarray
    samples: np.ndarray  # (ny,) that count in the fit

    @classmethod
    def of(cls, stage: Stage) -> KeptStage:
        objective, engine = stage.objective, stage.objective.engine
        largest = objective.weights.max(axis=0)
        return cls(
            objective.windows,
            stage.at,
            largest if np.array_equal(objective.weights, objective.seen * largest) else objective.weights,
            objective.gap_weights,
            objective.decay,
            objective.prior,
            objective.prior_weights,
            engine.solver,
            engine.substeps.astype(np.min_scalar_type(engine.substeps.max())),
            np.count_nonzero(objective.weights, axis=0),
        )

    def restore(self, dynamics: Dynamics, records: list[Data]) -> Stage:
        data = Measurements.of(dynamics, records)
        engine = make_engine(dynamics, data.grid, self.solver)
        engine.substeps[:] = self.substeps
        objective = Objective.over(engine, data, self.windows, dynamics.trainable)
        objective.weights = objective.seen * self.weights
        objective.gap_weights, objective.decay = self.gap_weights, self.decay
        objective.prior, objective.prior_weights = self.prior, self.prior_weights
        return Stage(objective, self.at)


@dataclass(frozen=True, eq=False)
class Solution:
    """`information` and `spread` raise `Unavailable` if they cannot be worked out."""

    dynamics: Dynamics
    records: list[Data]
    kept: KeptStage

    @cached_property
    def trajectories(self) -> list[Data]:
        run, grid = self.kept.at.run, Grid.of(self.dynamics.system, self.records)
        return [
            as_record(self.dynamics, record, run.states[rows], run.outputs[rows])
            for record, rows in zip(self.records, grid.samples, strict=True)
        ]

    @cached_property
    def residuals(self) -> dict[str, Residuals]:
        """The tests are on the residuals as the fit weighs them, since outliers would mask a correlation."""
        system, data = self.dynamics.system, Measurements.of(self.dynamics, self.records)
        weights = np.where(self.kept.samples > 0, self.kept.weights, 1.0) * data.seen
        return diagnose(
            dict(zip(system.outputs, weighted_residuals(-self.kept.at.residuals, weights).T, strict=True)),
            dict(zip(system.inputs, data.grid.u.T, strict=True)),
            np.repeat(np.arange(len(self.records)), data.grid.records.count),
        )

    @cached_property
    def errors(self) -> ParameterErrors:
        """One pass over the Jacobian, or two if the noise is not white."""
        if all(param.fixed for param in self.dynamics.params.values()):
            return ParameterErrors()
        return parameter_errors(self._stage(), self._coloured)

    def information(self, penalty: float) -> float:
        """−2 log likelihood of independent Gaussian residuals, plus `penalty` for each unknown and each variance."""
        samples = self.kept.samples
        deviance = samples @ (2 * np.log(self._residual_sizes) + math.log(2 * math.pi) + 1)
        return float(deviance + penalty * (self._unknowns + np.count_nonzero(samples)))

    @cached_property
    def spread(self) -> Spread:
        trainable, samples = self.dynamics.trainable, self.kept.samples.sum()
        if trainable.any():
            with linear_algebra():
                curvature = Curvature(self._stage())
                movable, freedom = covariance_roots(curvature, self._coloured)
            roots, unknowns = [np.eye(len(trainable))[:, trainable] @ root for root in movable], curvature.unknowns
        else:
            roots, freedom, unknowns = [np.zeros((len(trainable), 1))], math.inf, self._unknowns
        return Spread(roots, freedom, self._residual_sizes * math.sqrt(samples / max(samples - unknowns, 1)))

    @cached_property
    def _unknowns(self) -> float:
        """The effective number, starts included."""
        if not self.dynamics.trainable.any():
            return float(self._stage().objective.free.sum())
        if self.errors.unknowns is not None:
            return self.errors.unknowns
        with linear_algebra():
            return Curvature(self._stage()).unknowns

    def _stage(self) -> Stage:
        return self.kept.restore(self.dynamics, self.records)

    @property
    def _coloured(self) -> Mask:
        """(ny,): the outputs whose residuals are not white."""
        return np.array([y in self.residuals and not self.residuals[y].white for y in self.dynamics.system.outputs])

    @property
    def _residual_sizes(self) -> Array:
        assert self.dynamics.noise is not None
        return self.dynamics.noise
