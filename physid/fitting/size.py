"""What a fit does about its size: it holds the starts of many states, and refuses what memory cannot hold."""

from __future__ import annotations

import numpy as np

from physid.arrays import Array
from physid.engines.dynamics import Dynamics
from physid.engines.memory import check_memory
from physid.engines.sweeps import is_large
from physid.fitting.problem import Problem
from physid.solvers.normal import check_dense
from physid.solvers.swept import check_swept

# The tables of every state at every sample that a fit holds at once: estimates, trials and their temporaries.
_TRAJECTORIES = 10
# The rows for which a Kalman filter holds, for each state, a table of all states' slopes; and two such tables each.
_FILTER_TABLES = 2 * 16
# The starts' prior is this many times as wide as the range of all states together.
_PRIOR_WIDTH = 3


def starts_prior_width(states: Array) -> float:
    """The standard deviation of a wide prior on a large model's starts, from an estimate (N, nx) of its states.

    The outputs hardly see most combinations of many states. Left free, those follow the noise to absurd sizes, and
    take many steps to get there. One width serves all, since a state that the record never stirs shows no size of its
    own. For a state in smaller units than the others the prior is then wider still.
    """
    finite = states[np.isfinite(states)]
    span = float(np.ptp(finite)) if finite.size else 0.0
    return _PRIOR_WIDTH * span or np.inf


def check_size(problem: Problem, dynamics: Dynamics) -> None:
    """By the least that the fit needs. A method that needs more is skipped when it comes to it."""
    system, rows, theta = dynamics.system, len(problem.data.grid), len(dynamics.theta)
    nx, ny = len(system.states), len(system.outputs)
    check_memory(
        _TRAJECTORIES * rows * (nx + ny),
        f"A fit of {nx:,} states to {rows:,} samples",
        "Use fewer states, or fewer samples: a part of the records, or `resample`.",
    )
    if problem.options.criterion == "prediction" or system.disturbances:
        check_memory(
            nx**2 * (2 * rows + _FILTER_TABLES * (nx + theta)),
            f"A Kalman filter of {nx:,} states, with its slopes in {theta:,} unknowns,",
            'Use fewer states, or declare no disturbances and use criterion = "shooting".',
        )
    if problem.optimizer != "lm":
        return
    windows, records = len(problem.tile(problem.longest).first), len(problem.spans.first)
    if windows == records and is_large(dynamics):
        check_swept(records, nx * (len(system.initial) < nx), int(dynamics.trainable.sum()))
    else:
        check_dense(windows, windows, nx, theta * bool(dynamics.trainable.any()))
