"""What a fit returns."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from physid.analysis.bands import Bands
from physid.analysis.residuals import Residuals
from physid.analysis.scores import Score, scores_of
from physid.arrays import Array
from physid.data.record import Data
from physid.engines.simulation import as_record
from physid.fitting.monitor import Iteration
from physid.fitting.run import Fit
from physid.model import Model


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
        from scipy.special import stdtrit

        if self.stderr is None:
            return None
        half = float(stdtrit(self.freedom, (1 + level) / 2)) * self.stderr
        return self.value - half, self.value + half


@dataclass(frozen=True, eq=False)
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
    residuals: dict[str, Residuals]  # by output; one with too few samples is left out
    aic: float | None
    bic: float | None
    warnings: list[str]  # in plain words
    seconds: float  # without compile_seconds
    compile_seconds: float

    @property
    def states(self) -> Data | list[Data]:
        """The estimated trajectory, or a list of them if there were several records."""
        return self.trajectories[0] if len(self.trajectories) == 1 else self.trajectories

    def bands(
        self, data: Data, x0: Any = None, warmup: int | None = None, level: float = 0.95, noise: bool = False
    ) -> Bands | None:
        """`model.simulate` with limits from the uncertainty of the fit; with `noise`, limits for new measurements."""
        return None

    def net_band(self, name: str, arguments: Array, level: float = 0.95) -> tuple[Array, Array] | None:
        """The lower and upper limits of `model.nets[name](arguments)`, in its shape."""
        return None


def result_of(fit: Fit, records: list[Data], seconds: float) -> Result:
    dynamics, run = fit.dynamics, fit.stage.at.run
    return Result(
        model=Model.of(dynamics),
        params={
            name: Estimate(param.value, None, param.unit, fixed=param.fixed) for name, param in dynamics.params.items()
        },
        status=fit.status,
        reason=fit.reason,
        history=fit.history,
        records=records,
        trajectories=[
            as_record(dynamics, record, run.states[rows], run.outputs[rows])
            for record, rows in zip(records, fit.data.grid.samples, strict=True)
        ],
        scores=scores_of(dynamics.system.outputs, fit.data.outputs, run.outputs, dynamics.horizon),
        correlations={},
        unidentifiable=[],
        residuals={},
        aic=None,
        bic=None,
        warnings=[],
        seconds=seconds,
        compile_seconds=fit.compile_seconds,
    )
