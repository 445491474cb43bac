"""Records of an integrator, whose start is measured far better than a model can follow them.

Their residuals are the model's own error, which is nothing at first and adds up slowly. A free start would take values
that the first samples contradict, to make up for later errors, and the parameters would rely on that.
"""

from __future__ import annotations

import copy
import math
from dataclasses import replace

from physid.fitting.minimise import converge, error_of, on_objective
from physid.fitting.problem import Problem, Proposal
from physid.observers.hidden import StateEstimate, has_measured_integrator

# The residuals must be this many times the sensors' noise, and so many in a row must be alike. Differences of the first
# samples then give a chain's derivatives well enough too.
_ABOVE_NOISE, _SLOW = 100, 100


def from_measured_starts(problem: Problem, proposal: Proposal) -> Proposal:
    """Converged again with each record's measured states held at their first samples, if those are so precise."""
    data, noise, (objective, at) = problem.data, proposal.noise, proposal.run
    drifts = has_measured_integrator(proposal.dynamics.system) and noise.redundancy >= _SLOW
    if not drifts or (noise.sigma < _ABOVE_NOISE * data.roughness).any() or problem.out_of_iterations:
        return proposal
    measured = StateEstimate(proposal.dynamics, data).from_samples(data.smoothed)
    measured.follow_chains()
    opening, rows = objective.opening, objective.windows.first[objective.opening]
    pinned = objective.free[opening] & measured.known & data.seen[rows].all(axis=1, keepdims=True)
    if not pinned.any():
        return proposal
    objective, starts = copy.copy(objective), at.guess.starts.copy()
    objective.free = objective.free.copy()
    objective.free[opening] &= ~pinned
    starts[opening] += pinned * (measured.states[rows] - starts[opening])
    trial = on_objective(problem, replace(proposal, iterations=0), objective, starts)
    return converge(problem, trial) if math.isfinite(error_of(problem, trial)) else proposal
