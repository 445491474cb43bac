"""Long records: the search runs on an excerpt, which then grows tenfold at a time."""

from __future__ import annotations

from dataclasses import replace

from physid.engines.dynamics import Dynamics
from physid.fitting.initialisation.windows import first_windows, grow_windows, longer_windows
from physid.fitting.minimise import converge, on_windows
from physid.fitting.problem import Candidate, Problem
from physid.observers.hidden import StateEstimate

# An excerpt has so many rows, or so many for each unknown if that is more, and grows by this factor at a time.
_ROWS, _ROWS_PER_UNKNOWN, _GROWTH = 12_000, 30, 10


def excerpt(problem: Problem, dynamics: Dynamics) -> Problem:
    return problem.excerpt(max(_ROWS, _ROWS_PER_UNKNOWN * int(dynamics.trainable.sum())), with_extremes=True)


def with_all_states(problem: Problem, candidate: Candidate) -> Candidate:
    """With the states outside the problem's spans estimated by the candidate's own θ."""
    if problem.is_whole:
        return candidate
    return replace(
        candidate, states=StateEstimate(candidate.dynamics, problem.data, problem.options.engine).complete().states
    )


def on_all_rows(problem: Problem, candidate: Candidate) -> Candidate:
    """From a candidate that converged on the problem's spans to one that has on the whole records."""
    candidate = with_all_states(problem, candidate)
    while not problem.is_whole:
        problem = problem.excerpt(_GROWTH * int(problem.spans.count.sum()), with_extremes=True)
        candidate = first_windows(problem, replace(candidate, iterations=0), candidate.run.horizon)
        opened = longer_windows(problem, candidate) or on_windows(problem, candidate, candidate.run.horizon)
        candidate = converge(problem, grow_windows(problem, opened))
    return candidate
