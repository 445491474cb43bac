"""The user's validation data, on which every iterate of a fit is scored."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from physid.data.record import Data
from physid.engines.dynamics import Dynamics
from physid.engines.records import merged
from physid.engines.simulation import simulate
from physid.errors import SimulationError
from physid.fitting.initialisation.first import held
from physid.fitting.outcome import Outcome, simulated
from physid.fitting.problem import Problem
from physid.observers.warmup import initial_state, predict

# An earlier iterate replaces the converged one if its validation error is below this share of that one's.
_CLEARLY_BETTER = 0.99
# The noise that a warm-up assumes of a model whose own is not yet known, as a share of the outputs' spread.
_WARMUP_NOISE = 0.05
# Seconds, for `Monitor.effort`: a record as such, and a row.
_RECORD_EFFORT, _ROW_EFFORT = 5e-3, 3e-6


def validation_error(problem: Problem, records: list[Data], dynamics: Dynamics) -> float:
    """The relative error of a free run, or of predictions over the model's or the user's horizon. Infinite if it
    diverges."""
    dynamics = merged(dynamics)
    options, system = problem.options, dynamics.system
    horizon = dynamics.horizon or (options.horizon if options.criterion != "multistep" else None)
    dynamics, residuals = replace(dynamics, noise=_WARMUP_NOISE * problem.data.output_spread), []
    for record in records:
        problem.monitor.effort += _RECORD_EFFORT + _ROW_EFFORT * len(record)
        try:
            if horizon:
                outputs, skipped = predict(dynamics, record, horizon), 0
            else:
                x0, skipped = initial_state(dynamics, record)
                outputs = simulate(dynamics, record, x0).output_matrix(system.outputs)
        except SimulationError:
            return math.inf
        residuals.append((outputs - record.output_matrix(system.outputs, beside=system.inputs))[skipped:])
    stacked = np.concatenate(residuals)
    return problem.weighting.error(np.nan_to_num(stacked), ~np.isnan(stacked))


def best_validated(problem: Problem, outcome: Outcome) -> Outcome:
    """The outcome, or the iterate that validated best in its place."""
    monitor, candidate = problem.monitor, outcome.candidate
    # The error of a free run says nothing where none can follow the data, and is biased where they are disturbed.
    unfair = outcome.likelihood or candidate.run.horizon < problem.longest / 2
    if unfair or not (monitor.validate and monitor.best_validated):
        return outcome
    share = 1 if candidate.status == "stopped_early" else _CLEARLY_BETTER
    if monitor.least_validation_error >= share * monitor.validate(candidate.dynamics):
        return outcome
    best = monitor.best_validated
    earlier = replace(held(problem, best), free_theta=best.trainable, status="stopped_early")
    return Outcome(outcome.criterion, simulated(problem, earlier), outcome.why, outcome.decay)
