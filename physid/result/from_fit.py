"""From what a fit leaves to a result that holds no engine, and so can be pickled."""

from __future__ import annotations

from physid.analysis.least_squares import KeptStage
from physid.analysis.likelihood_solution import LikelihoodSolution
from physid.analysis.noise import Weighting
from physid.analysis.solution import Solution
from physid.analysis.squares_solution import SquaresSolution
from physid.data.record import Data
from physid.fitting.fit import Fit
from physid.model import Model
from physid.result.result import Result


def result_of(fit: Fit, records: list[Data], seconds: float) -> Result:
    """`records` are as the user gave them, where those of the fit may also hold their numbers."""
    solution = _solution(fit)
    return Result(
        model=Model.of(solution.declared),
        status=fit.status,
        reason=f"{fit.reason}. {fit.why}".rstrip(". "),
        criterion=fit.criterion,
        why=fit.why,
        decay=fit.decay,
        history=fit.history,
        records=records,
        seconds=seconds,
        compile_seconds=fit.compile_seconds,
        _solution=solution,
    )


def _solution(fit: Fit) -> Solution:
    shared = fit.dynamics, fit.records, KeptStage.of(fit.stage), fit.options.loss != "squared"
    if fit.likelihood:
        return LikelihoodSolution(*shared, fit.likelihood)
    outputs = fit.dynamics.system.outputs
    weighting = Weighting(fit.sigma, fit.sigma_known, fit.options.output_weights(outputs) is None)
    return SquaresSolution(*shared, weighting, fit.minimised and KeptStage.of(fit.minimised))
