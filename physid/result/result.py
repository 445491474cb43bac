"""What a fit returns."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from physid.analysis.bands import Bands, net_limits, output_errors, student_quantile
from physid.analysis.residuals import Residuals
from physid.analysis.scores import Score, scores_of
from physid.analysis.solution import KeptStage, Solution
from physid.analysis.unavailable import Unavailable, linear_algebra
from physid.arrays import Array
from physid.data.record import Data, as_records
from physid.errors import OptionError, PhysidWarning, check_choice
from physid.fitting.fit import Fit
from physid.fitting.monitor import Iteration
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
    """The fields come with the fit. Each analysis of it is done when it is first read, and then kept."""

    model: Model
    status: str  # "converged", "max_iterations", "stopped_early" or "interrupted"
    reason: str
    history: tuple[Iteration, ...]
    records: list[Data]  # the training data
    scores: dict[str, Score]  # of the fitted outputs along those records
    seconds: float  # without compile_seconds
    compile_seconds: float
    _stage: KeptStage

    @cached_property
    def _solution(self) -> Solution:
        return Solution(self.model.dynamics, self.records, self._stage)

    @cached_property
    def params(self) -> dict[str, Estimate]:
        """The fitted values with their standard errors. `model.params` has the values alone."""
        errors = self._solution.errors
        return {
            name: Estimate(
                param.value,
                errors.stderrs.get(name),
                param.unit,
                on_bound=name in errors.on_bound,
                fixed=param.fixed,
                freedom=errors.freedoms.get(name, math.inf),
            )
            for name, param in self.model.params.items()
        }

    @property
    def correlations(self) -> dict[str, dict[str, float]]:
        """Between the parameters that have a standard error."""
        return self._solution.errors.correlations

    @property
    def unidentifiable(self) -> list[list[str]]:
        """The groups of parameters that the data cannot tell apart."""
        return [group.params for group in self._solution.errors.groups]

    @property
    def residuals(self) -> dict[str, Residuals]:
        """Their tests, by output. One with very few samples, or without any error, is left out."""
        return self._solution.residuals

    @cached_property
    def warnings(self) -> list[str]:
        """What deserves a second look, in plain words."""
        return cautions(self, self._solution.errors)

    @property
    def trajectories(self) -> list[Data]:
        """The fitted outputs, states and named quantities along each record."""
        return self._solution.trajectories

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
        return self._information("BIC", math.log(self._stage.samples.sum()))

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
    dynamics, outputs = fit.dynamics, fit.stage.at.run.outputs
    return Result(
        model=Model.of(dynamics),
        status=fit.status,
        reason=fit.reason,
        history=fit.history,
        records=records,
        scores=scores_of(dynamics.system.outputs, fit.data.outputs, outputs, dynamics.horizon),
        seconds=seconds,
        compile_seconds=fit.compile_seconds,
        _stage=KeptStage.of(fit.stage),
    )
