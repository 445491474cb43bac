"""Levenberg-Marquardt on θ and the windows' starts together."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv, dpotrs

from physid.arrays import Array, Mask
from physid.engines.dynamics import Dynamics
from physid.solvers.normal import Normal
from physid.solvers.objective import Evaluation, Guess, Objective
from physid.solvers.swept import lineariser_for

_MOST_DAMPING = 1e10
_MOST_BENDS = 3
# In one step a parameter grows, or closes in on a bound or on zero, by at most this factor.
_MOST_CHANGE = 10


class Step(NamedTuple):
    at: Evaluation
    gain: float  # by how much the cost fell
    damping: float
    hessian: Array  # the reduced JᵀJ from which it was taken
    cut_short: bool  # whether a parameter wanted to go further than it was let


def marquardt(
    objective: Objective,
    at: Evaluation,
    damping: float,
    bend: bool = False,
    admits: Callable[[Evaluation], bool] | None = None,
) -> Iterator[Step]:
    """Each accepted step, until none lowers the cost. The caller may reweigh the objective between steps.

    With `bend`, a step that gains much less than expected is corrected for the curvature of the residuals. A step is
    taken only to where `admits` allows.
    """
    lineariser, limits = lineariser_for(objective), Limits(objective.engine.dynamics, objective.movable, at.guess.theta)
    while True:
        normal, jacobian = lineariser.normal(at, keep=bend)
        if not np.isfinite(normal.gram).all():
            return
        cost, growth, local = objective.cost(at), 2.0, _LocalProblem(objective, at, normal, limits)
        while True:
            if (expected := local.solve(damping)) is not None:
                if 0 <= expected <= 1e-14 * cost:
                    return
                trial, trial_cost = local.try_step()
                for _ in range(_MOST_BENDS if bend else 0):
                    if not expected / 4 < trial_cost - (cost - expected) < 1000 * expected:
                        break
                    bent, bent_cost = local.try_bent_step(*lineariser.gradient(jacobian, trial))
                    if not bent_cost < trial_cost:
                        break
                    trial, trial_cost = bent, bent_cost
                if (gain := cost - trial_cost) > 0 and expected > 0 and (admits is None or admits(trial)):
                    break
            damping, growth = damping * growth, growth * 2
            if damping > _MOST_DAMPING:
                return
        # Nielsen's rule.
        damping = max(damping * max(0.2, 1 - (2 * gain / expected - 1) ** 3), 1e-14)
        at = trial
        del jacobian  # or two sets of tables would be held at once
        yield Step(at, gain, damping, local.reduced.hessian, limits.note(at.guess.theta[objective.movable], *local.box))


class _LocalProblem:
    """The damped linear problem at one point, and its latest solution."""

    def __init__(self, objective: Objective, at: Evaluation, normal: Normal, limits: Limits) -> None:
        self._objective, self._at, self._normal = objective, at, normal
        self._theta, self._decay = at.guess.theta[objective.movable], objective.decay[objective.movable]
        self._pull = self._decay * (self._theta - objective.centre[objective.movable])
        curvature = np.diag(normal.gram)[1:] + self._decay
        self._metric, self.box = limits.metric(self._theta, curvature), limits.box(self._theta, curvature)

    def solve(self, damping: float) -> float | None:
        """Find the step, and return the gain that it should bring. None if the equations are singular."""
        self.reduced = reduced = self._normal.reduce(damping)
        hessian, gradient = reduced.hessian + np.diag(self._decay), reduced.gradient + self._pull
        self._added = damping * self._metric
        found = boxed_step(hessian + np.diag(self._added), gradient, *(wall - self._theta for wall in self.box))
        if found is None:
            return None
        self._change, self._loose, self._factor = found
        solved = reduced.solved[:, 0]
        self._starts_change = reduced.starts_step(self._change, solved)
        of_starts = solved @ solved + reduced.damping @ self._starts_change**2
        return float(of_starts - self._change @ (2 * gradient + hessian @ self._change))

    def try_step(self) -> tuple[Evaluation, float]:
        (low, high), (theta, starts) = self.box, self._at.guess
        moved = np.clip(self._theta + self._change, low, high)
        # Rounding must not leave an entry just short of its wall.
        for wall in self.box:
            moved = np.where(self._change == wall - self._theta, wall, moved)
        theta = theta.copy()
        theta[self._objective.movable] = moved
        if len(self._starts_change):
            starts = starts + self._starts_change.reshape(starts.shape)
        trial = self._objective.evaluate(Guess(theta, starts))
        return trial, self._objective.cost(trial)

    def try_bent_step(self, of_theta: Array, of_starts: Array) -> tuple[Evaluation, float]:
        """One more step on the damped problem, given the trial's Jᵀr with the old J: a geodesic acceleration."""
        reduced = self.reduced
        of_starts = of_starts[: len(self._starts_change)] + reduced.damping * self._starts_change
        of_theta, solved = reduced.eliminate(of_theta + self._added * self._change, of_starts)
        bend = np.zeros_like(self._change)
        if self._loose.any():
            bend[self._loose] = dpotrs(self._factor, -of_theta[self._loose], lower=1)[0]
        self._change = self._change + bend
        self._starts_change = self._starts_change + reduced.starts_step(bend, solved)
        return self.try_step()


def boxed_step(hessian: Array, gradient: Array, low: Array, high: Array) -> tuple[Array, Mask, Array] | None:
    """Nearly the δ in [low, high] that minimises 2 gᵀδ + δᵀHδ: entries that leave the box stay on its wall.

    Also returns which entries are loose, and the Cholesky factor of their part of H.
    """
    change, factor = np.zeros(len(gradient)), np.empty((0, 0))
    loose = ~(((low == 0) & (gradient > 0)) | ((high == 0) & (gradient < 0)))
    while loose.any():
        matrix = hessian if loose.all() else hessian[np.ix_(loose, loose)]
        change[loose] = 0
        factor, solution, failed = dposv(matrix, -(gradient + hessian @ change)[loose], lower=1)
        if failed or not np.isfinite(solution).all():
            return None
        change[loose] = solution
        outside = (change < low) | (change > high)
        if not outside.any():
            break
        change, loose = np.clip(change, low, high), loose & ~outside
    return change, loose, factor


class Limits:
    """How far each movable entry of θ is trusted to move."""

    def __init__(self, dynamics: Dynamics, movable: Mask, theta: Array) -> None:
        self._low, self._high = (bound[movable] for bound in dynamics.bounds)
        self._physical = (np.arange(len(theta)) < len(dynamics.params))[movable]
        self._size = np.abs(theta[movable]) * self._physical
        place = np.cumsum(movable) - 1
        self._nets = [place[at][movable[at]] for at in dynamics.weight_slices.values() if movable[at].any()]
        self._pressed = np.zeros(len(self._low), bool)

    def metric(self, theta: Array, curvature: Array) -> Array:
        """The diagonal that damping multiplies. A net's weights are already alike in scale, and share one value."""
        metric = curvature.copy()
        sized = self._size > 0
        if sized.any():
            size = np.maximum(np.abs(theta), 0.1 * self._size)[sized]
            relative = curvature[sized] * size**2
            metric[sized] = np.maximum(relative, 0.1 * relative.max()) / size**2
        for weights in self._nets:
            metric[weights] = curvature[weights].mean()
        return np.where(metric > 0, metric, 1.0)

    def box(self, theta: Array, curvature: Array) -> tuple[Array, Array]:
        """Where this step may end. A bound or zero is approached by stages, since either may switch the model off."""
        reach = np.where(self._size > 0, _MOST_CHANGE * np.maximum(np.abs(theta), self._size), np.inf)
        walls = []
        for bound, sign in ((self._low, -1), (self._high, 1)):
            before_zero = self._physical & (sign * theta < 0) & (sign * bound > 0)
            distance = np.where(before_zero, np.abs(theta), sign * (bound - theta))
            negligible = distance**2 * np.maximum(curvature, 1e-300) < 10
            staged = theta + sign * distance * (1 - 1 / _MOST_CHANGE)
            wall = np.where(self._pressed & negligible, bound, staged)
            walls.append(np.clip(wall, -reach, reach))
        return walls[0], walls[1]

    def note(self, theta: Array, low: Array, high: Array) -> bool:
        self._pressed = (theta <= low) | (theta >= high)
        return bool((self._pressed & (theta > self._low) & (theta < self._high)).any())
