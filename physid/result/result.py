"""What a fit returns."""

from __future__ import annotations

import math
import time
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from physid.analysis.bands import Bands, net_limits, output_errors, student_quantile
from physid.analysis.curvature import Unavailable
from physid.analysis.noise import weighted_residuals
from physid.analysis.residuals import Residuals, diagnose
from physid.analysis.scores import Score, scores_of
from physid.analysis.solution import Solution
from physid.analysis.uncertainty import linear_algebra, parameter_errors
from physid.arrays import Array
from physid.data.record import Data, as_records
from physid.engines.simulation import as_record
from physid.errors import OptionError, PhysidWarning, check_choice
from physid.fitting.monitor import Iteration
from physid.fitting.run import Fit
from physid.model import Model
from physid.result.cautions import cautions
from physid.result.summary import summary


@dataclass(frozen=True)
class Estimate:
    """`stderr` is None if the parameter is fixed, on a bound or unidentifiable, or if a warning says why."""

    value: float
    stderr: float | None
    unit: str
    on_bound: bool = False
    fixed: bool = False
    freedom: float = math.inf  # the degrees of freedom of `stderr`

    def interval(self, level: float = 0.95) -> tuple[float, float] | None:
        """value ± t · stderr, with Student's t. None without a standard error."""
        multiple = student_quantile(level, self.freedom)
        if self.stderr is None:
            return None
        return self.value - multiple * self.stderr, self.value + multiple * self.stderr


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    model: Model
    params: dict[str, Estimate]
    status: str  # "converged", "max_iterations", "stopped_early" or "interrupted"
    reason: str
    history: tuple[Iteration, ...]
    records: list[Data]  # the training data
    trajectories: list[Data]  # the fitted outputs, states and named quantities along each record
    scores: dict[str, Score]  # of those outputs
    correlations: dict[str, dict[str, float]]  # between the parameters that have a standard error
    unidentifiable: list[list[str]]  # groups of parameters that the data cannot tell apart
    residuals: dict[str, Residuals]  # by output; one with very few samples, or without any error, is left out
    warnings: list[str]  # in plain words
    seconds: float  # without compile_seconds
    compile_seconds: float
    _solution: Solution

    @property
    def states(self) -> Data | list[Data]:
        """The estimated trajectory, or a list of them if there were several records."""
        return self.trajectories[0] if len(self.trajectories) == 1 else self.trajectories

    @property
    def aic(self) -> float | None:
        """Akaike's criterion, −2 log likelihood + 2 k, with k the effective number of unknowns. Lower is better."""
        return self._information("AIC", 2)

    @property
    def bic(self) -> float | None:
        """Schwarz's criterion, −2 log likelihood + k log(samples)."""
        return self._information("BIC", math.log(self._solution.samples.sum()))

    def _information(self, name: str, penalty: float) -> float | None:
        try:
            return self._solution.information(penalty)
        except Unavailable as reason:
            warnings.warn(f"There is no {name}, because {reason}.", PhysidWarning, stacklevel=3)
            return None

    def bands(
        self, data: Data, x0: Any = None, warmup: int | None = None, level: float = 0.95, noise: bool = False
    ) -> Bands | None:
        """`model.simulate`, with limits that hold the true output at each time with probability `level`.

        With `noise`, they hold a new measurement instead. None, with a warning, if they cannot be worked out.
        """
        simulated, outputs = self.model.simulate(data, x0, warmup=warmup), self.model.outputs
        try:
            spread = self._solution.spread
            with linear_algebra():
                errors = output_errors(self.model.dynamics, spread, as_records(data)[0], x0, warmup)
        except Unavailable as reason:
            warnings.warn(f"There are no bands, because {reason}.", PhysidWarning, stacklevel=2)
            return None
        half = student_quantile(level, spread.freedom) * (np.hypot(errors, spread.noise) if noise else errors)
        lower, upper = (
            Data({y: simulated[y] + sign * half[:, j] for j, y in enumerate(outputs)}, time=simulated.time)
            for sign in (-1, 1)
        )
        return Bands(simulated, lower, upper)

    def net_band(self, name: str, arguments: Any, level: float = 0.95) -> tuple[Array, Array] | None:
        """The lower and upper limits of `model.nets[name](arguments)`, in its shape; or None, with a warning."""
        check_choice("net", name, self.model.nets)
        count = len(self.model.nets[name].center)
        if np.shape(arguments)[-1:] != (count,):
            raise OptionError(f"The arguments of {name} must have the shape (..., {count}), not {np.shape(arguments)}.")
        try:
            return net_limits(self.model.dynamics, self._solution.spread, name, arguments, level)
        except Unavailable as reason:
            warnings.warn(f"There is no band for {name}, because {reason}.", PhysidWarning, stacklevel=2)
            return None

    def __repr__(self) -> str:
        return summary(self)


def result_of(fit: Fit, records: list[Data], seconds: float) -> Result:
    """The analysis takes one pass over the Jacobian, or two if the noise is not white, and adds to `seconds`."""
    began, dynamics, run = time.perf_counter(), fit.dynamics, fit.stage.at.run
    scores = scores_of(dynamics.system.outputs, fit.data.outputs, run.outputs, dynamics.horizon)
    residuals = _diagnose(fit)
    coloured = np.array([name in residuals and not residuals[name].white for name in dynamics.system.outputs])
    errors = parameter_errors(dynamics, fit.stage, coloured)
    return Result(
        model=Model.of(dynamics),
        params={
            name: Estimate(
                param.value,
                errors.stderrs.get(name),
                param.unit,
                on_bound=name in errors.on_bound,
                fixed=param.fixed,
                freedom=errors.freedoms.get(name, math.inf),
            )
            for name, param in dynamics.params.items()
        },
        status=fit.status,
        reason=fit.reason,
        history=fit.history,
        records=records,
        trajectories=[
            as_record(dynamics, record, run.states[rows], run.outputs[rows])
            for record, rows in zip(records, fit.data.grid.samples, strict=True)
        ],
        scores=scores,
        correlations=errors.correlations,
        unidentifiable=[group.params for group in errors.groups],
        residuals=residuals,
        warnings=cautions(fit, scores, residuals, errors),
        seconds=seconds + time.perf_counter() - began,
        compile_seconds=fit.compile_seconds,
        _solution=Solution.of(fit, records, coloured, errors.unknowns),
    )


def _diagnose(fit: Fit) -> dict[str, Residuals]:
    """On the residuals as the fit weighs them, since outliers would mask a correlation."""
    (objective, at), grid, system = fit.stage, fit.data.grid, fit.dynamics.system
    weights = np.where(objective.weights.any(axis=0), objective.weights, objective.seen)
    return diagnose(
        dict(zip(system.outputs, weighted_residuals(-at.residuals, weights).T, strict=True)),
        dict(zip(system.inputs, grid.u.T, strict=True)),
        np.repeat(np.arange(len(grid.records.count)), grid.records.count),
    )
