"""Levenberg-Marquardt on θ and the windows' starts together."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv

from physid.arrays import Array
from physid.fitting.normal import Lineariser, Normal, Reduced
from physid.fitting.objective import Evaluation, Guess, Objective
from physid.fitting.weighting import X

_MOST_DAMPING = 1e10
# In one step a parameter grows, or closes in on a bound or on zero, by at most this factor.
_MOST_CHANGE = X("MC", 10)


class Step(NamedTuple):
    at: Evaluation
    gain: float  # by how much the cost fell
    damping: float
    hessian: Array  # the reduced JᵀJ from which it was taken
    cut_short: bool  # whether a parameter wanted to go further than it was let


def marquardt(objective: Objective, at: Evaluation, damping: float) -> Iterator[Step]:
    """Each accepted step, until none lowers the cost. The caller may reweigh the objective between steps."""
    lineariser, limits = Lineariser(objective), _Limits(objective, at.guess.theta)
    movable = objective.movable
    while True:
        normal, _ = lineariser.normal(at)
        if not np.isfinite(normal.gram).all():
            return
        cost, theta, decay = objective.cost(at), at.guess.theta[movable], objective.decay[movable]
        curvature = np.diag(normal.gram)[1:] + decay
        metric, (low, high) = limits.metric(theta, curvature), limits.box(theta, curvature)
        growth = 2.0
        while True:
            reduced = normal.reduce(damping * X("SD", 1))
            hessian, gradient = reduced.hessian + np.diag(decay), reduced.gradient + decay * theta
            change = _boxed_step(hessian + np.diag(damping * metric), gradient, low - theta, high - theta)
            if change is not None:
                starts_change = reduced.starts_step(change) if len(normal.blocks) else np.empty(0)
                expected = _gain_of_starts(reduced, starts_change) - change @ (2 * gradient + hessian @ change)
                if 0 <= expected <= 1e-14 * cost:
                    return
                moved = at.guess.theta.copy()
                moved[movable] = np.where(change == low - theta, low, np.clip(theta + change, low, high))
                starts = at.guess.starts + (starts_change.reshape(objective.free.shape) if len(starts_change) else 0)
                trial = objective.evaluate(Guess(moved, starts))
                gain = cost - objective.cost(trial)
                if gain > 0 and expected > 0:
                    break
            damping, growth = damping * growth, growth * 2
            if damping > _MOST_DAMPING:
                return
        # Nielsen's rule.
        damping = max(damping * max(1 / X("DOWN", 5), 1 - (2 * gain / expected - 1) ** 3), 1e-14)
        at = trial
        yield Step(at, gain, damping, reduced.hessian, limits.note(moved[movable], low, high))


def _gain_of_starts(reduced: Reduced, change: Array) -> float:
    return float(reduced.solved[:, 0] @ reduced.solved[:, 0] + reduced.damping @ change**2)


def _boxed_step(hessian: Array, gradient: Array, low: Array, high: Array) -> Array | None:
    """Nearly the δ in [low, high] that minimises 2 gᵀδ + δᵀHδ: entries that leave the box stay on its wall."""
    change = np.zeros(len(gradient))
    loose = ~(((low == 0) & (gradient > 0)) | ((high == 0) & (gradient < 0)))
    while loose.any():
        matrix = hessian if loose.all() else hessian[np.ix_(loose, loose)]
        change[loose] = 0
        _, solution, failed = dposv(matrix, -(gradient + hessian @ change)[loose], lower=1)
        if failed or not np.isfinite(solution).all():
            return None
        change[loose] = solution
        outside = (change < low) | (change > high)
        if not outside.any():
            break
        change, loose = np.clip(change, low, high), loose & ~outside
    return change


class _Limits:
    """How far each movable entry of θ is trusted to move."""

    def __init__(self, objective: Objective, theta: Array) -> None:
        dynamics, movable = objective.engine.dynamics, objective.movable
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
            size = np.maximum(np.abs(theta), X("SF", 0.1) * self._size)[sized]
            relative = curvature[sized] * size**2
            metric[sized] = np.maximum(relative, X("LV", 0.1) * relative.max()) / size**2
        for weights in self._nets:
            metric[weights] = curvature[weights].mean() * (1 - X("MQ", 0)) + X("MQ", 0) * curvature[weights]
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
