"""A model's state from a few samples."""

from __future__ import annotations

from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from physid.arrays import Array
from physid.data.record import Data
from physid.engines.diagnosis import divergence
from physid.engines.dynamics import Dynamics
from physid.engines.grid import Windows
from physid.engines.simulation import choose_stepping, declared_state, given_state, grid_for, simulation_accuracy
from physid.errors import DataError, OptionError, SimulationError
from physid.observers.hidden import StateEstimate
from physid.solvers.marquardt import descended
from physid.solvers.measurements import Measurements, spread_of
from physid.solvers.objective import Evaluation, Guess, Objective
from physid.symbolic.graph import Node, Program

WARMUP = 50


def warmup_for(dynamics: Dynamics, record: Data, warmup: int | None, needed: bool) -> int:
    """The caller's warm-up, or the record's, or else up to 50 samples if some state is `needed` from them."""
    warmup = record.warmup if warmup is None else warmup
    if warmup is None:
        return min(max(min(WARMUP, len(record) // 5), len(dynamics.system.states) + 1), len(record) - 1) * needed
    if isinstance(warmup, bool) or not isinstance(warmup, Integral) or not 0 <= warmup <= len(record):
        raise OptionError(
            f"warmup must be a whole number from 0 to the record's {len(record)} samples, not {warmup!r}."
        )
    return int(warmup)


def initial_state(dynamics: Dynamics, record: Data, x0: Any = None, warmup: int | None = None) -> tuple[Array, int]:
    """The full initial state (nx,), and how many first samples must not be scored.

    Each state is as given in `x0`, or as declared, or else estimated from the warm-up.
    """
    system, given = dynamics.system, given_state(dynamics, x0)
    constants = {name: Program((Node("const", (), value),), (0,)) for name, value in given.items()}
    dynamics = replace(dynamics, system=replace(system, initial={**system.initial, **constants}))
    unknown = [name for name in system.states if name not in dynamics.system.initial]
    past_inputs = {name: system.lags[name][0] for name in unknown if system.lags.get(name, ("",))[0] in system.inputs}
    warmup = warmup_for(dynamics, record, warmup, needed=len(unknown) > len(past_inputs))
    # Before the record is cut, so that a missing input is reported with its own name.
    record.input_matrix(system.inputs, beside=system.outputs)
    head = record[: max(warmup, 1)]
    if len(unknown) == len(past_inputs):
        grid = grid_for(dynamics, [record[:2]])
        state = declared_state(dynamics, grid)[0]
        for name, signal in past_inputs.items():
            state[system.states.index(name)] = grid.u[0, system.inputs.index(signal)]
        return state, warmup
    head = head.with_signals({name: np.nan for name in system.outputs if name not in record})
    data = Measurements.of(dynamics, [head])
    if not data.seen.any():
        raise DataError(
            f"The initial values of {', '.join(unknown)} are unknown, and the first {len(head)} samples of "
            f"{record.name or 'the record'} hold no output to estimate them from. Give x0, such as "
            f"x0={{{unknown[0]!r}: 0}} or x0=0 for all, or a `warmup` that covers some of {', '.join(system.outputs)}."
        )
    return estimate_starts(dynamics, data, data.grid.records).guess.starts[0], warmup


def estimate_starts(dynamics: Dynamics, data: Measurements, windows: Windows) -> Evaluation:
    """The start of each window that explains its own outputs best, with θ held.

    What they leave open stays near the first estimate, by a prior as wide as the states' spread in training.
    """
    states = StateEstimate(dynamics, data).complete().states
    starts, noise = states[windows.first], dynamics.noise
    spread = dynamics.state_spread if dynamics.fitted else spread_of(states)
    for pull in (0, 0.1, 0.5, 1):
        # Noise may have put the estimate outside the equations' domain.
        starts = starts + pull * (dynamics.state_center - starts)
        engine, _ = choose_stepping(
            dynamics, data.grid, windows, starts, simulation_accuracy(dynamics)._replace(scale=spread)
        )
        objective = Objective.over(engine, data, windows, np.zeros(len(dynamics.theta), bool))
        objective.weights /= 1e-3 * data.output_spread if noise is None else noise
        objective.prior, objective.prior_weights = starts, dynamics.fitted / spread
        at = objective.evaluate(Guess(dynamics.theta, starts))
        if np.isfinite(objective.cost(at)):
            break
    else:
        raise SimulationError(
            f"No initial state was found; give x0. {divergence(dynamics, data.grid, windows, at.run)}"
        )
    return descended(objective, at, 50, 1e-6)
