"""Records of an integrator, whose start is measured far better than a model can follow them.

Their residuals are the model's own error, which is nothing at first and adds up slowly. A free start would take values
that the first samples contradict, to make up for later errors, and the parameters would rely on that.
"""

from __future__ import annotations

import copy
import math
from dataclasses import replace

from physid.fitting.minimise import converge, error_of, on_objective
from physid.fitting.problem import Candidate, Problem
from physid.observers.hidden import StateEstimate, has_measured_integrator

# The residuals must be this many times the sensors' noise, and so many in a row must be alike. Differences of the first
# samples then give a chain's derivatives well enough too.
_ABOVE_NOISE, _SLOW = 100, 100


def from_measured_starts(problem: Problem, candidate: Candidate) -> Candidate:
    """Converged again with each record's measured states held at their first samples, if those are so precise."""
    data, noise, (objective, at) = problem.data, candidate.noise, candidate.run
    drifts = has_measured_integrator(candidate.dynamics.system) and noise.redundancy >= _SLOW
    if not drifts or (noise.sigma < _ABOVE_NOISE * data.roughness).any() or problem.out_of_iterations:
        return candidate
    measured = StateEstimate(candidate.dynamics, data).from_samples(data.smoothed)
    measured.follow_chains()
    opening, rows = objective.opening, objective.windows.first[objective.opening]
    pinned = objective.free_starts[opening] & measured.known & data.seen[rows].all(axis=1, keepdims=True)
    if not pinned.any():
        return candidate
    objective, starts = copy.copy(objective), at.guess.starts.copy()
    objective.free_starts = objective.free_starts.copy()
    objective.free_starts[opening] &= ~pinned
    starts[opening] += pinned * (measured.states[rows] - starts[opening])
    trial = on_objective(problem, replace(candidate, iterations=0), objective, starts)
    return converge(problem, trial) if math.isfinite(error_of(problem, trial)) else candidate
