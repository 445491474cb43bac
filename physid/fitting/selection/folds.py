"""Cross-validation on blocks: fit to one half of the rows, and simulate the other as if it were a new record."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from physid.arrays import Array
from physid.engines.grid import Windows
from physid.errors import SimulationError
from physid.fitting.initialisation.windows import informative_rows
from physid.fitting.minimise import error_of, minimise, on_windows
from physid.fitting.problem import Candidate, Problem
from physid.observers.warmup import WARMUP, estimate_starts
from physid.solvers.measurements import spread_of

# A fold starts from the fit to all rows, and forgets the other half within this many steps.
_MOST_STEPS = 25


def halves(problem: Problem) -> tuple[Windows, Windows]:
    """The spans before and after the median measurement. Long blocks make a model go beyond what it has seen."""
    first, count = problem.spans
    rows = problem.spans.rows
    measured = np.cumsum(problem.data.seen[rows].sum(axis=1))
    cut = rows[min(np.searchsorted(measured, measured[-1] / 2, "right"), len(rows) - 1)]
    before = np.clip(cut - first, 0, count)
    # A sliver of a record could not even tell its own start.
    before = np.where(before < count / 8, 0, np.where(before > count * 7 / 8, count, before))
    head, tail = Windows(first, before), Windows(first + before, count - before)
    return head.part(np.flatnonzero(head.count)), tail.part(np.flatnonzero(tail.count))


def held_out_errors(problem: Problem, candidate: Candidate) -> Array:
    """(2,): the relative error on each half, of the candidate once it has been fitted to the other alone."""
    blocks = halves(problem)
    if not all(len(block.first) for block in blocks):
        return np.full(2, math.inf)
    errors = []
    for fitted, held in (blocks, blocks[::-1]):
        fold = problem.on(fitted)
        trial = on_windows(fold, replace(candidate, iterations=0), candidate.run.horizon)
        finite = math.isfinite(error_of(fold, trial))
        errors.append(
            _error_on(problem.on(held), minimise(fold, trial, "comparison", _MOST_STEPS)) if finite else math.inf
        )
    return np.array(errors)


def _error_on(problem: Problem, candidate: Candidate) -> float:
    """Of runs as long as the candidate's own, each from the state that its first samples give."""
    data, seen = problem.data, candidate.run.at.run.states
    windows = problem.tile(
        problem.longest if len(candidate.run.at.defects) <= len(problem.spans.first) + 1 else candidate.run.horizon
    )
    usual = WARMUP / data.seen.any(axis=1).mean()
    warmup = np.minimum(max(usual, informative_rows(problem, seen.shape[1])), windows.count // 5 + 1).astype(int)
    noise = np.where(np.isfinite(candidate.noise.sigma), candidate.noise.sigma, 1e6 * data.output_spread)
    dynamics = replace(candidate.dynamics, noise=noise, state_center=seen.mean(axis=0), state_spread=spread_of(seen))
    try:
        starts = estimate_starts(dynamics, data, Windows(windows.first, warmup)).guess.starts
    except SimulationError:
        return math.inf
    states = candidate.states.copy()
    states[windows.first] = starts
    objective, at = on_windows(problem, replace(candidate, states=states), int(windows.count.max())).run
    into_window = objective.windows.rows - np.repeat(*objective.windows)
    scored = into_window >= np.repeat(warmup, windows.count)
    error = problem.weighting.error(at.residuals[scored], objective.seen[scored])
    return error if math.isfinite(error) else math.inf
