"""What a fit returns."""

from __future__ import annotations

from dataclasses import dataclass

from physid.analysis.scores import Score, scores_of
from physid.data.record import Data
from physid.engines.simulation import as_record
from physid.fitting.monitor import Iteration
from physid.fitting.run import Fit
from physid.model import Model


@dataclass(frozen=True)
class Estimate:
    value: float
    stderr: float | None
    unit: str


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
    unidentifiable: list[list[str]]
    warnings: list[str]  # in plain words
    seconds: float  # without compile_seconds
    compile_seconds: float

    @property
    def states(self) -> Data | list[Data]:
        """The estimated trajectory, or a list of them if there were several records."""
        return self.trajectories[0] if len(self.trajectories) == 1 else self.trajectories


def result_of(fit: Fit, records: list[Data], seconds: float) -> Result:
    dynamics, run = fit.dynamics, fit.stage.at.run
    return Result(
        model=Model.of(dynamics),
        params={name: Estimate(param.value, None, param.unit) for name, param in dynamics.params.items()},
        status=fit.status,
        reason=fit.reason,
        history=fit.history,
        records=records,
        trajectories=[
            as_record(dynamics, record, run.states[rows], run.outputs[rows])
            for record, rows in zip(records, fit.data.grid.samples, strict=True)
        ],
        scores=scores_of(dynamics.system.outputs, fit.data.outputs, run.outputs, dynamics.horizon),
        unidentifiable=[],
        warnings=[],
        seconds=seconds,
        compile_seconds=fit.compile_seconds,
    )
