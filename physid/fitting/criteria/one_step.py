"""The one-step prediction error."""

from __future__ import annotations

import numpy as np

from physid.arrays import Array
from physid.engines.dynamics import Dynamics
from physid.engines.grid import Windows
from physid.errors import DataError, OptionError
from physid.fitting.options import Options
from physid.fitting.session import Session
from physid.observers.hidden import StateEstimate, measured_states
from physid.solvers.measurements import Measurements
from physid.solvers.objective import Guess, Objective


def sampled_states(dynamics: Dynamics, data: Measurements, options: Options) -> Array | None:
    """(N, nx): the states as measured, with NaN where they were not. None unless the options start from them."""
    if options.criterion != "one_step" and options.windows_from != "measured":
        return None
    what = '"one_step"' if options.criterion == "one_step" else 'windows_from = "measured"'
    estimate = StateEstimate(dynamics, data).from_samples(data.outputs)
    if hidden := [name for name, known in zip(dynamics.system.states, estimate.known, strict=True) if not known]:
        raise OptionError(
            f"{what} starts each prediction from measured states, but the state is not fully observed: "
            f"{', '.join(hidden)} {'is' if len(hidden) == 1 else 'are'} not among the outputs. Use criterion = "
            '"shooting" (the default) or "multistep" with its hidden states, which estimate what was not measured.'
        )
    into_record = np.arange(len(data.grid)) - np.repeat(*data.grid.records)
    estimate.states[into_record < max((lag for _, lag in dynamics.system.lags.values()), default=0)] = np.nan
    return estimate.states


def fit_one_step(session: Session, states: Array) -> None:
    """Minimise Σ |ŷ_k − y_k|², where ŷ_k is predicted from the measured `states` (N, nx) just before it."""
    data, system = session.data, session.dynamics.system
    # An output that is a state is predicted a row after the start. Any other follows from the start itself.
    ahead = np.isin(np.arange(len(system.outputs)), list(measured_states(system).values()))
    first = np.flatnonzero(~np.isnan(states).any(axis=1) & ((data.grid.step > 0) | (not ahead.any())))
    if not len(first):
        raise DataError('No sample has all the states measured, as "one_step" needs. Use criterion = "shooting".')
    windows, starts = Windows(first, np.full(len(first), 1 + ahead.any())), states[first]
    measured = data.outputs[windows.rows]
    if ahead.any():
        measured[0::2, ahead] = measured[1::2, ~ahead] = np.nan
    engine = session.engine_for(windows, starts)
    objective = Objective(
        engine, windows, measured, session.movable, np.zeros(starts.shape, bool), np.zeros(starts.shape)
    )
    session.minimise(objective, session.begin(objective, Guess(session.theta, starts)), final=True)
