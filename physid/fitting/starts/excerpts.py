"""Long records: the search runs on an excerpt, which then grows tenfold at a time."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from physid.engines.dynamics import Dynamics
from physid.fitting.minimise import converge, minimise, on_windows
from physid.fitting.problem import Problem, Proposal
from physid.fitting.starts.first import held
from physid.fitting.starts.windows import first_horizon, first_windows, grow_windows, longer_windows

_ROWS, _ROWS_PER_UNKNOWN = 12_000, 30
_GROWTH = 10
# With θ held, windows can grow fast, and their starts settle in a step or two.
_HELD_GROWTH, _HELD_STEPS = 16, 2
# A parameter that grows by this factor, only because there are more rows, has run off and switched its term off.
_RUN_OFF = 1000


def excerpt(problem: Problem, dynamics: Dynamics) -> Problem:
    return problem.on(problem.data.excerpt(max(_ROWS, _ROWS_PER_UNKNOWN * int(dynamics.trainable.sum()))))


def with_all_states(problem: Problem, proposal: Proposal) -> Proposal:
    """With the states outside the problem's spans estimated by the proposal's own θ."""
    if problem.spans is problem.data.grid.records:
        return proposal
    return replace(proposal, states=held(problem, proposal.dynamics).states)


def on_all_rows(problem: Problem, proposal: Proposal) -> Proposal:
    """From a proposal that converged on the problem's spans to one that has on the whole records."""
    records, proposal = problem.data.grid.records, with_all_states(problem, proposal)
    while problem.spans is not records:
        problem = problem.on(problem.data.excerpt(_GROWTH * int(problem.spans.count.sum())))
        proposal = _with_fitted_states(problem, proposal)
        opened = longer_windows(problem, proposal) or on_windows(problem, proposal, proposal.run.horizon)
        proposal = converge(problem, grow_windows(problem, opened))
    return proposal


def has_run_off(on_excerpt: Proposal, on_all: Proposal) -> bool:
    """As may happen where the excerpt's pieces are too short to show a slow state."""
    before, after = (np.abs(each.dynamics.theta[: len(each.dynamics.params)]) for each in (on_excerpt, on_all))
    return bool(((after > _RUN_OFF * before) & (before > 0)).any())


def _with_fitted_states(problem: Problem, proposal: Proposal) -> Proposal:
    """On windows as long as its last ones, whose starts are fitted with θ held, since that makes steps cheap."""
    still = replace(proposal, movable=np.zeros_like(proposal.movable), damping=1e-6)
    horizon, longest = first_horizon(problem, proposal, 1), proposal.run.horizon
    while True:
        horizon = min(_HELD_GROWTH * horizon, longest)
        still = minimise(problem, first_windows(problem, replace(still, iterations=0), horizon), "start", _HELD_STEPS)
        if horizon == longest:
            return replace(still, movable=proposal.movable, damping=proposal.damping)
