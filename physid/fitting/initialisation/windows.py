"""Ways to a free run of the whole record: windows that grow, or ever more of the first rows."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from physid.engines.grid import Windows
from physid.fitting.growth import growth_per_row
from physid.fitting.minimise import minimise, on_windows, require_finite
from physid.fitting.problem import Candidate, Problem
from physid.observers.hidden import ABSURD_ERROR
from physid.observers.subspace import radian_rows
from physid.solvers.measurements import spread_of
from physid.solvers.objective import Stage
from physid.stats.levels import GOOD

# A system counts as unstable if it magnifies an error by e^9 over a record. Chains of integrators do not.
_UNSTABLE_GROWTH = 9.0
# Its windows then end where an error has grown by e^3.
_WINDOW_GROWTH = 3.0
# Fewer measurements than this for each unknown are explained by those unknowns alone.
_SAMPLES_PER_UNKNOWN = 3
# How much more than the last windows the next may cost: the whole record at once, four times as long, or twice.
_WHOLE_COST, _LONGER_COSTS = 2, {4: 1e2, 2: 1e6}
# So few first rows determine little, and more steps would only send the parameters astray.
_FIRST_ROWS_STEPS = 10
# Further steps would teach nets the short windows by heart.
_NET_STEPS = 25


def informative_rows(problem: Problem, unknowns: int) -> float:
    """The rows that hold a few measurements for each unknown."""
    return _SAMPLES_PER_UNKNOWN * unknowns / problem.data.seen.sum(axis=1).mean()


def first_horizon(problem: Problem, candidate: Candidate, radians: float) -> int:
    """Rows enough for the fastest output to turn by `radians`, and to determine a window's start. Windows of
    less than a radian lean on their neighbours for that."""
    data = problem.data
    turning = min(radians * radian_rows(data, data.smoothed), data.longest / 8)
    informative = min(radians, 1) * informative_rows(problem, candidate.states.shape[1])
    return int(min(max(turning, informative, 1 + (radians >= 1)), problem.longest))


def first_windows(problem: Problem, candidate: Candidate, horizon: int, shortest: int = 1) -> Candidate:
    """The longest windows from `shortest` to `horizon` rows in which the candidate stays near the data."""
    while True:
        candidate = on_windows(problem, candidate, horizon)
        error = candidate.error
        if horizon <= shortest or (error < ABSURD_ERROR and not _is_chaotic(candidate.run, error)):
            return require_finite(problem, candidate)
        horizon = max(horizon // 2, shortest)


def _is_chaotic(stage: Stage, error: float) -> bool:
    """Whether windows have lost the data because they magnify the error of their starts."""
    return error > GOOD and growth_per_row(stage) * stage.horizon > _WINDOW_GROWTH / 2


def grow_windows(problem: Problem, candidate: Candidate) -> Candidate:
    """Fit roughly on ever longer windows, as far as the options and the system's stability allow. The last ones are
    only opened."""
    share = 2
    while not spans_all(problem, candidate):
        steps, share = problem.iterations_left(candidate.iterations) // share, 4
        is_capped = candidate.learns_nets and problem.optimizer == "lm"
        candidate = minimise(problem, candidate, "start", min(steps, _NET_STEPS) if is_capped else steps)
        dynamics = replace(candidate.dynamics, state_spread=spread_of(candidate.run.at.run.states))
        candidate = replace(candidate, dynamics=dynamics, noise=candidate.noise.estimated(candidate.run))
        if (longer := longer_windows(problem, candidate)) is None:
            reopened = on_windows(problem, candidate, candidate.run.horizon)
            return candidate if math.isinf(reopened.error) else reopened
        candidate = longer
    return candidate


def spans_all(problem: Problem, candidate: Candidate) -> bool:
    """Whether its windows are as long as the spans and the options allow."""
    return len(candidate.run.at.defects) <= len(problem.tile(problem.longest).first)


def longer_windows(problem: Problem, candidate: Candidate) -> Candidate | None:
    """The next windows: all the way if that costs little more, or else a few times longer. None if none will do."""
    stage, longest = candidate.run, problem.longest
    # With the weights set to the last residuals, this is what the last windows cost.
    cost = int(stage.objective.count.sum())
    if longest > max(_LONGER_COSTS) * stage.horizon:
        whole = on_windows(problem, candidate, longest)
        if whole.run.cost < _WHOLE_COST * cost:
            return whole
    if is_unstable(problem, growth := growth_per_row(stage)):
        longest = min(longest, max(int(_WINDOW_GROWTH / growth), 1))
    for factor, allowed in _LONGER_COSTS.items():
        horizon = min(factor * stage.horizon, longest)
        if len(problem.tile(horizon).first) >= len(stage.at.defects):
            return None
        longer = on_windows(problem, candidate, horizon)
        if longer.run.cost < allowed * cost:
            return longer
    return None


def grow_first_rows(problem: Problem, candidate: Candidate) -> Candidate:
    """Fit roughly to the first rows of each span, and then to twice as many each time. The last are only opened.

    Windows cannot mend what adds up from the beginning, such as a wrong frequency of time or a hidden state's drift.
    """
    spans, nx = problem.spans, candidate.states.shape[1]
    unknowns = nx + int(candidate.free_theta[: len(candidate.dynamics.params)].sum())
    horizon = max(first_horizon(problem, candidate, 2), int(informative_rows(problem, unknowns) / len(spans.first)))
    while horizon < problem.longest:
        heads = problem.on(Windows(spans.first, np.minimum(spans.count, horizon)))
        candidate = minimise(heads, first_windows(heads, candidate, horizon, horizon), "start", _FIRST_ROWS_STEPS)
        horizon *= 2
    return free_run(problem, candidate)


def free_run(problem: Problem, candidate: Candidate) -> Candidate:
    return first_windows(problem, candidate, problem.longest, problem.longest)


def is_unstable(problem: Problem, growth: float) -> bool:
    return growth * problem.longest > _UNSTABLE_GROWTH
