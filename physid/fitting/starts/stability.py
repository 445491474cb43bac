"""Mirroring the unstable poles of a linear part that was estimated from the data."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.linalg import solve_continuous_are, solve_discrete_are

from physid.arrays import Array
from physid.engines.pointwise import jacobians
from physid.fitting.problem import Problem, Proposal
from physid.fitting.starts.first import affine_entries, lower_equation_error
from physid.fitting.starts.slopes import Slopes

# The Riccati equation has no solution for a pole on the boundary, unless the states cost something.
_STATE_COST = 1e-12


def stabilised(problem: Problem, proposal: Proposal) -> Proposal:
    """The proposal with each unstable pole at its mirror image, which keeps the shape of the frequency response.

    The linear parts act as a state feedback, and the stabilising one of least effort does just that mirroring.
    """
    dynamics, slopes = proposal.dynamics, Slopes.of(proposal.dynamics, problem.data, proposal.states)
    system, spread = dynamics.system, dynamics.state_spread
    movable = proposal.movable & affine_entries(dynamics)
    parts = [name for name, at in dynamics.weight_slices.items() if movable[at].all()]
    if not parts or not len(slopes.step):
        return proposal
    rates = jacobians(dynamics, system.rates, slopes.points)
    transition = rates.states.mean(axis=0) * spread / spread[:, None]
    reach = np.hstack([rates.nets[name].mean(axis=0) for name in parts]) / spread[:, None]
    reach = reach[:, reach.any(axis=0)] / np.linalg.norm(reach, axis=0)[reach.any(axis=0)]
    if (change := _mirroring(transition, reach, system.discrete)) is None:
        return proposal
    targets = slopes.targets + slopes.errors(dynamics) * slopes.sizes
    targets[:, : len(spread)] += ((slopes.points.states - dynamics.state_center) / spread) @ change.T * spread
    return replace(
        proposal, dynamics=lower_equation_error(problem, dynamics, replace(slopes, targets=targets), movable)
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
