"""Mirroring the unstable poles of a linear part that was estimated from the data."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.linalg import solve_continuous_are, solve_discrete_are

from physid.arrays import Array
from physid.engines.pointwise import jacobians
from physid.fitting.initialisation.first import affine_entries, lower_equation_error
from physid.fitting.initialisation.gradient_matching import GradientMatching
from physid.fitting.problem import Candidate, Problem

# The Riccati equation has no solution for a pole on the boundary, unless the states cost something.
_STATE_COST = 1e-12


def stabilised(problem: Problem, candidate: Candidate) -> Candidate:
    """The candidate with each unstable pole at its mirror image, which keeps the shape of the frequency response.

    The linear parts act as a state feedback, and the stabilising one of least effort does just that mirroring.
    """
    dynamics, matching = candidate.dynamics, GradientMatching.of(candidate.dynamics, problem.data, candidate.states)
    system, spread = dynamics.system, dynamics.state_spread
    free_theta = candidate.free_theta & affine_entries(dynamics)
    parts = [name for name, at in dynamics.weight_slices.items() if free_theta[at].all()]
    if not parts or not len(matching.step):
        return candidate
    rates = jacobians(dynamics, system.rates, matching.points)
    transition = rates.states.mean(axis=0) * spread / spread[:, None]
    reach = np.hstack([rates.nets[name].mean(axis=0) for name in parts]) / spread[:, None]
    reach = reach[:, reach.any(axis=0)] / np.linalg.norm(reach, axis=0)[reach.any(axis=0)]
    if (change := _mirroring(transition, reach, system.discrete)) is None:
        return candidate
    targets = matching.targets + matching.errors(dynamics) * matching.sizes
    targets[:, : len(spread)] += ((matching.points.states - dynamics.state_center) / spread) @ change.T * spread
    return replace(
        candidate, dynamics=lower_equation_error(problem, dynamics, replace(matching, targets=targets), free_theta)
    )


def _mirroring(A: Array, B: Array, discrete: bool) -> Array | None:
    """−B K, such that A − B K has the mirrored poles. None if A is stable, or B cannot make it so."""
    Q, R = _STATE_COST * np.eye(len(A)), np.eye(B.shape[1])
    try:
        poles = np.linalg.eigvals(A)
        if (np.abs(poles).max() <= 1 if discrete else poles.real.max() <= 0) or not B.size:
            return None
        if not discrete:
            return -B @ B.T @ solve_continuous_are(A, B, Q * np.abs(poles).max() ** 2, R)
        P = solve_discrete_are(A, B, Q, R)
        return -B @ np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
    except (np.linalg.LinAlgError, ValueError):
        return None
