"""From what a fit leaves to a result that holds no engine, and so can be pickled."""

from __future__ import annotations

from dataclasses import replace

from physid.analysis.least_squares import LeastSquares
from physid.analysis.likelihood import KalmanLikelihood
from physid.analysis.solution import Solution
from physid.data.record import Data
from physid.fitting.fit import Fit
from physid.fitting.initialisation.first import free_parameters
from physid.fitting.outcome import HorizonTrial
from physid.model import Model
from physid.result.result import Result


def result_of(fit: Fit, records: list[Data], seconds: float) -> Result:
    """`records` are as the user gave them, where those of the fit may also hold their numbers."""
    solution, outcome = _solution(fit), fit.outcome
    horizon = outcome.horizon or fit.dynamics.horizon
    # The entry of the horizon that was chosen has the final values.
    own = replace(
        outcome.by_horizon.get(horizon, HorizonTrial({})),
        params={name: param.value for name, param in fit.dynamics.params.items()},
    )
    return Result(
        model=Model.of(solution.declared),
        status=fit.status,
        reason=f"{fit.reason}. {outcome.why}".rstrip(". "),
        criterion=outcome.criterion,
        why=outcome.why,
        decay=outcome.decay,
        horizon=horizon,
        by_horizon=outcome.by_horizon | {horizon: own},
        history=fit.history,
        records=records,
        seconds=seconds,
        compile_seconds=fit.compile_seconds,
        _solution=solution,
    )


def _solution(fit: Fit) -> Solution:
    outcome, records, filtered = fit.outcome, fit.records, fit.outcome.filtered
    simulation, predictions = LeastSquares.of("simulation error", records, outcome.candidate), None
    if outcome.minimised:
        predictions = LeastSquares.of("prediction error" if filtered else "one-step error", records, outcome.minimised)
    if filtered and predictions:
        # The filter then only tests the errors, and the slopes in every weight would cost it far more than the fit.
        filtered = replace(filtered, free_theta=filtered.free_theta & free_parameters(filtered.dynamics))
    kalman = KalmanLikelihood(records, replace(filtered, stage=None)) if filtered else None
    return Solution(fit.dynamics, records, simulation, predictions, kalman, outcome.rivals)
