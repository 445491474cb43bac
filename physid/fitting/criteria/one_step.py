"""The one-step prediction error."""

from __future__ import annotations

import numpy as np

from physid.arrays import Array
from physid.engines.dynamics import Dynamics
from physid.engines.grid import Windows
from physid.errors import DataError, OptionError
from physid.fitting.initialisation.first import first_candidate
from physid.fitting.minimise import converge, on_objective, require_finite
from physid.fitting.outcome import Outcome, simulated
from physid.fitting.problem import Problem
from physid.fitting.stepping import engine_for
from physid.observers.hidden import StateEstimate, measured_states
from physid.solvers.objective import Objective


def sampled_states(problem: Problem, dynamics: Dynamics) -> Array:
    """(N, nx): the states as measured, with NaN where they were not."""
    data = problem.data
    what = '"one_step"' if problem.options.criterion == "one_step" else 'windows_from = "measured"'
    estimate = StateEstimate(dynamics, data).from_samples(data.outputs)
    if hidden := [name for name, known in zip(dynamics.system.states, estimate.known, strict=True) if not known]:
        raise OptionError(
            f"{what} starts each prediction from measured states, but the state is not fully observed: "
            f"{', '.join(hidden)} {'is' if len(hidden) == 1 else 'are'} not among the outputs. Use the default "
            'criterion, "shooting" or "multistep" with its hidden states, which estimate what was not measured.'
        )
    into_record = np.arange(len(data.grid)) - np.repeat(*data.grid.records)
    estimate.states[into_record < max((lag for _, lag in dynamics.system.lags.values()), default=0)] = np.nan
    return estimate.states


def fit(problem: Problem, dynamics: Dynamics) -> Outcome:
    """Minimise Σ |ŷ_k − y_k|², where ŷ_k is predicted from the measured states just before it."""
    data, system, states = problem.data, dynamics.system, sampled_states(problem, dynamics)
    # An output that is a state is predicted a row after the start. Any other follows from the start itself.
    ahead = np.isin(np.arange(len(system.outputs)), list(measured_states(system).values()))
    first = np.flatnonzero(~np.isnan(states).any(axis=1) & (~data.grid.last | (not ahead.any())))
    if not len(first):
        raise DataError('No sample has all the states measured, as "one_step" needs. Use criterion = "shooting".')
    windows, starts = Windows(first, np.full(len(first), 1 + ahead.any())), states[first]
    measured = data.outputs[windows.rows]
    if ahead.any():
        measured[0::2, ahead] = measured[1::2, ~ahead] = np.nan
    start = first_candidate(problem, dynamics, dynamics.trainable, match=not dynamics.fitted)
    engine, nothing = engine_for(problem, start.dynamics, start.noise, windows, starts), np.zeros(starts.shape)
    objective = Objective(engine, windows, measured, start.free_theta, free_starts=nothing > 0, defect_weights=nothing)
    found = converge(problem, require_finite(problem, on_objective(start, objective, starts)))
    return Outcome("one_step", simulated(problem, found), minimised=found, horizon=1)
