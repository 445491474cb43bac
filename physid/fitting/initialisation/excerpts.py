"""Long records: the search runs on an excerpt, which then grows tenfold at a time."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from physid.engines.dynamics import Dynamics
from physid.fitting.initialisation.first import held
from physid.fitting.initialisation.windows import first_horizon, first_windows, grow_windows, longer_windows
from physid.fitting.minimise import converge, minimise, on_windows
from physid.fitting.problem import Candidate, Problem

_ROWS, _ROWS_PER_UNKNOWN = 12_000, 30
_GROWTH = 10
# With θ held, windows can grow fast, and their starts settle in a step or two.
_HELD_GROWTH, _HELD_STEPS = 16, 2
# A parameter that grows by this factor, only because there are more rows, has run off and switched its term off.
_RUN_OFF = 1000


def excerpt(problem: Problem, dynamics: Dynamics) -> Problem:
    return problem.on(problem.data.excerpt(max(_ROWS, _ROWS_PER_UNKNOWN * int(dynamics.trainable.sum()))))


def with_all_states(problem: Problem, candidate: Candidate) -> Candidate:
    """With the states outside the problem's spans estimated by the candidate's own θ."""
    if problem.spans is problem.data.grid.records:
        return candidate
    return replace(candidate, states=held(problem, candidate.dynamics).states)


def on_all_rows(problem: Problem, candidate: Candidate) -> Candidate:
    """From a candidate that converged on the problem's spans to one that has on the whole records."""
    records, candidate = problem.data.grid.records, with_all_states(problem, candidate)
    while problem.spans is not records:
        problem = problem.on(problem.data.excerpt(_GROWTH * int(problem.spans.count.sum())))
        candidate = _with_fitted_states(problem, candidate)
        opened = longer_windows(problem, candidate) or on_windows(problem, candidate, candidate.run.horizon)
        candidate = converge(problem, grow_windows(problem, opened))
    return candidate


def has_run_off(on_excerpt: Candidate, on_all: Candidate) -> bool:
    """As may happen where the excerpt's pieces are too short to show a slow state."""
    before, after = (np.abs(each.dynamics.theta[: len(each.dynamics.params)]) for each in (on_excerpt, on_all))
    return bool(((after > _RUN_OFF * before) & (before > 0)).any())


def _with_fitted_states(problem: Problem, candidate: Candidate) -> Candidate:
    """On windows as long as its last ones, whose starts are fitted with θ held, since that makes steps cheap."""
    still = replace(candidate, free_theta=np.zeros_like(candidate.free_theta), damping=1e-6)
    horizon, longest = first_horizon(problem, candidate, 1), candidate.run.horizon
    while True:
        horizon = min(_HELD_GROWTH * horizon, longest)
        still = minimise(problem, first_windows(problem, replace(still, iterations=0), horizon), "start", _HELD_STEPS)
        if horizon == longest:
            return replace(still, free_theta=candidate.free_theta, damping=candidate.damping)
