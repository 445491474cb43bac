"""Ways to a free run of the whole record: windows that grow, or ever more of the first rows."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from physid.engines.grid import Windows
from physid.fitting.growth import growth_per_row
from physid.fitting.minimise import error_of, minimise, on_windows, require_finite
from physid.fitting.problem import Problem, Proposal
from physid.observers.hidden import ABSURD_ERROR
from physid.observers.subspace import radian_rows
from physid.solvers.measurements import spread_of
from physid.solvers.objective import Stage

# A system counts as unstable if it magnifies an error by e^9 over a record. Chains of integrators do not.
_UNSTABLE_GROWTH = 9.0
# Its windows then end where an error has grown by e^3.
_WINDOW_GROWTH = 3.0
# Windows with residuals beyond this share of the outputs' spread have lost the data.
_LOST = 0.2
# Fewer measurements than this for each unknown are explained by those unknowns alone.
_SAMPLES_PER_UNKNOWN = 3
# How much more than the last windows the next may cost: the whole record at once, four times as long, or twice.
_WHOLE_COST, _LONGER_COSTS = 2, {4: 1e2, 2: 1e6}
# So few first rows determine little, and more steps would only send the parameters astray.
_FIRST_ROWS_STEPS = 10
# A start outside the equations' domain is moved this share of the way to the states' mean, at most so many times.
_PULL, _MOST_PULLS = 0.1, 6
# Further steps would teach nets the short windows by heart.
_NET_STEPS = 25


def informative_rows(problem: Problem, unknowns: int) -> float:
    """The rows that hold a few measurements for each unknown."""
    return _SAMPLES_PER_UNKNOWN * unknowns / problem.data.seen.sum(axis=1).mean()


def first_horizon(problem: Problem, proposal: Proposal, radians: float) -> int:
    """Rows enough for the fastest output to turn by `radians`, and to determine a window's start. Windows of
    less than a radian lean on their neighbours for that."""
    data = problem.data
    turning = min(radians * radian_rows(data, data.smoothed), data.longest / 8)
    informative = min(radians, 1) * informative_rows(problem, proposal.states.shape[1])
    return int(min(max(turning, informative, 1 + (radians >= 1)), problem.longest))


def first_windows(problem: Problem, proposal: Proposal, horizon: int, shortest: int = 1) -> Proposal:
    """The longest windows from `shortest` to `horizon` rows in which the proposal stays near the data."""
    while True:
        proposal = _inside_domain(problem, on_windows(problem, proposal, horizon))
        error = error_of(problem, proposal)
        if horizon <= shortest or (error < ABSURD_ERROR and not _is_chaotic(proposal.run, error)):
            return require_finite(problem, proposal)
        horizon = max(horizon // 2, shortest)


def _inside_domain(problem: Problem, proposal: Proposal) -> Proposal:
    """Noise may have put a few starts outside the equations' domain, as below an empty tank."""
    for _ in range(_MOST_PULLS):
        objective, at = proposal.run
        lost = ~np.isfinite(at.run.ends).all(axis=1)
        if not 0 < lost.mean() < 0.5:
            break
        rows, states = objective.windows.first[lost], proposal.states.copy()
        states[rows] += _PULL * (proposal.dynamics.state_center - states[rows])
        proposal = on_windows(problem, replace(proposal, states=states), proposal.run.horizon)
    return proposal


def _is_chaotic(stage: Stage, error: float) -> bool:
    """Whether windows have lost the data because they magnify the error of their starts."""
    return error > _LOST and growth_per_row(stage) * stage.horizon > _WINDOW_GROWTH / 2


def grow_windows(problem: Problem, proposal: Proposal) -> Proposal:
    """Fit roughly on ever longer windows, as far as the options and the system's stability allow. The last ones are
    only opened."""
    share = 2
    while not spans_all(problem, proposal):
        steps, share = problem.iterations_left(proposal) // share, 4
        is_capped = proposal.learns_nets and problem.optimizer == "lm"
        proposal = minimise(problem, proposal, "start", min(steps, _NET_STEPS) if is_capped else steps)
        objective, at = proposal.run
        dynamics = replace(proposal.dynamics, state_spread=spread_of(at.run.states))
        proposal = replace(proposal, dynamics=dynamics, noise=problem.weighting.noise_of(objective, at))
        if (longer := longer_windows(problem, proposal)) is None:
            reopened = on_windows(problem, proposal, proposal.run.horizon)
            return proposal if math.isinf(error_of(problem, reopened)) else reopened
        proposal = longer
    return proposal


def spans_all(problem: Problem, proposal: Proposal) -> bool:
    """Whether its windows are as long as the spans and the options allow."""
    return len(proposal.run.at.gaps) <= len(problem.tile(problem.longest).first)


def longer_windows(problem: Problem, proposal: Proposal) -> Proposal | None:
    """The next windows: all the way if that costs little more, or else a few times longer. None if none will do."""
    stage, longest = proposal.run, problem.longest
    # With the weights set to the last residuals, this is what the last windows cost.
    cost = int(stage.objective.count.sum())
    if longest > max(_LONGER_COSTS) * stage.horizon:
        whole = on_windows(problem, proposal, longest)
        if whole.run.cost < _WHOLE_COST * cost:
            return whole
    if is_unstable(problem, growth := growth_per_row(stage)):
        longest = min(longest, max(int(_WINDOW_GROWTH / growth), 1))
    for factor, allowed in _LONGER_COSTS.items():
        horizon = min(factor * stage.horizon, longest)
        if len(problem.tile(horizon).first) >= len(stage.at.gaps):
            return None
        longer = on_windows(problem, proposal, horizon)
        if longer.run.cost < allowed * cost:
            return longer
    return None


def grow_first_rows(problem: Problem, proposal: Proposal) -> Proposal:
    """Fit roughly to the first rows of each span, and then to twice as many each time. The last are only opened.

    Windows cannot mend what adds up from the beginning, such as a wrong frequency of time or a hidden state's drift.
    """
    spans, nx = problem.spans, proposal.states.shape[1]
    unknowns = nx + int(proposal.movable[: len(proposal.dynamics.params)].sum())
    horizon = max(first_horizon(problem, proposal, 2), int(informative_rows(problem, unknowns) / len(spans.first)))
    while horizon < problem.longest:
        heads = problem.on(Windows(spans.first, np.minimum(spans.count, horizon)))
        proposal = minimise(heads, first_windows(heads, proposal, horizon, horizon), "start", _FIRST_ROWS_STEPS)
        horizon *= 2
    return free_run(problem, proposal)


def free_run(problem: Problem, proposal: Proposal) -> Proposal:
    return first_windows(problem, proposal, problem.longest, problem.longest)


def is_unstable(problem: Problem, growth: float) -> bool:
    return growth * problem.longest > _UNSTABLE_GROWTH
