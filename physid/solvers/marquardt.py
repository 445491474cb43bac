"""Levenberg-Marquardt: one driver for any cost, and its steps on θ and the windows' starts together."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from scipy.linalg.blas import dtrsv
from scipy.linalg.lapack import dpotrf

from physid.arrays import Array, Mask
from physid.engines.dynamics import Dynamics
from physid.solvers.normal import Normal
from physid.solvers.objective import Evaluation, Guess, Objective
from physid.solvers.swept import lineariser_for

Point = TypeVar("Point")

LEAST_DAMPING, _MOST_DAMPING = 1e-14, 1e10
# It holds only the directions that the data leave open.
_SLIGHT_DAMPING = 1e-8
_MOST_ACCELERATIONS = 3
# In one step a parameter grows, or closes in on a bound or on zero, by at most this factor.
_MOST_CHANGE = 10
# For the lower and the upper wall of a box.
_OUTWARDS = np.array([[-1], [1]])


class LocalModel(Protocol[Point]):
    """A cost around one point, as a quadratic from its gradient and its Gauss-Newton or Fisher curvature."""

    cost: float
    negligible: float  # an expected gain that is not worth a step

    def solve(self, damping: float) -> float | None:
        """Find the damped step, and return the gain that it should bring. None if the equations are singular."""

    def take(self, expected: float) -> tuple[Point, float]:
        """Where that step leads, and the cost there. It may be corrected if it gains far less than `expected`."""

    def accept(self, point: Point) -> tuple[Array, bool]:
        """The `hessian` and `cut_short` of the `Step` to this point."""


class Step(NamedTuple, Generic[Point]):
    at: Point
    gain: float  # by how much the cost fell
    damping: float
    hessian: Array  # the curvature in θ from which it was taken, without the priors
    cut_short: bool  # whether a parameter wanted to go further than it was let


def damped_steps(
    expand: Callable[[Point], LocalModel[Point] | None],
    at: Point,
    damping: float,
    admits: Callable[[Point], bool] | None = None,
) -> Iterator[Step[Point]]:
    """Levenberg-Marquardt with Nielsen's rule for the damping: each accepted step, until none lowers the cost or
    `expand` has no model of it. A step is taken only to where `admits` allows."""
    while local := expand(at):
        growth = 2.0
        while True:
            if (expected := local.solve(damping)) is not None:
                if 0 <= expected <= local.negligible:
                    return
                trial, trial_cost = local.take(expected)
                if (gain := local.cost - trial_cost) > 0 and expected > 0 and (admits is None or admits(trial)):
                    break
            damping, growth = damping * growth, growth * 2
            if damping > _MOST_DAMPING:
                return
        at, damping = trial, max(damping * max(0.2, 1 - (2 * gain / expected - 1) ** 3), LEAST_DAMPING)
        step = Step(at, gain, damping, *local.accept(at))
        del local  # or two sets of tables would be held at once
        yield step


def marquardt(
    objective: Objective,
    at: Evaluation,
    damping: float,
    accelerate: bool = False,
    admits: Callable[[Evaluation], bool] | None = None,
) -> Iterator[Step[Evaluation]]:
    """`damped_steps` on a sum of squares. The caller may reweigh the objective between steps.

    With `accelerate`, a step that gains much less than expected gets a geodesic acceleration (Transtrum and Sethna).
    """
    lineariser = lineariser_for(objective)
    limits = Limits(objective.engine.dynamics, objective.free_theta, at.guess.theta)

    def expand(at: Evaluation) -> GaussNewton | None:
        normal, jacobian = lineariser.normal(at, keep=accelerate)
        # No entry of a product JᵀJ is larger than its diagonal.
        if not np.isfinite(normal.gram.diagonal()).all():
            return None
        return GaussNewton(
            objective, at, normal, limits, partial(lineariser.gradient, jacobian) if accelerate else None
        )

    return damped_steps(expand, at, damping, admits)


def descended(
    objective: Objective, at: Evaluation, most: int, least_gain: float, damping: float = 1e-6, accelerate: bool = False
) -> Evaluation:
    """After at most `most` steps of `marquardt` at fixed weights, or once one gains under this share of the cost."""
    if math.isfinite(objective.cost(at)) and (objective.free_theta.any() or objective.free_starts.any()):
        for step in itertools.islice(marquardt(objective, at, damping, accelerate), most):
            at = step.at
            if step.gain < least_gain * objective.cost(at) and not step.cut_short:
                break
    return at


def gauss_newton_step(objective: Objective, at: Evaluation) -> Guess | None:
    """The change of θ and of the starts in one all but undamped step. None if the equations have no solution."""
    normal, limits = (
        lineariser_for(objective).normal(at)[0],
        Limits(objective.engine.dynamics, objective.free_theta, at.guess.theta),
    )
    local = GaussNewton(objective, at, normal, limits, None)
    if not np.isfinite(normal.gram.diagonal()).all() or local.solve(_SLIGHT_DAMPING) is None:
        return None
    return Guess(*(after - before for after, before in zip(local.moved(), at.guess, strict=True)))


class GaussNewton:
    """The `LocalModel` of a sum of squares. `gradient` gives Jᵀr with this point's J and another point's r."""

    def __init__(
        self,
        objective: Objective,
        at: Evaluation,
        normal: Normal,
        limits: Limits,
        gradient: Callable[[Evaluation], tuple[Array, Array]] | None,
    ) -> None:
        self._objective, self._at, self._normal, self._limits = objective, at, normal, limits
        self._gradient, self.cost = gradient, objective.cost(at)
        self.negligible = 1e-14 * self.cost
        self._theta, self._decay = at.guess.theta[objective.free_theta], objective.decay[objective.free_theta]
        self._pull = self._decay * (self._theta - objective.centre[objective.free_theta])
        curvature = normal.gram.diagonal()[1:] + self._decay
        self._metric, self.box = limits.metric(self._theta, curvature), limits.box(self._theta, curvature)
        self._room = self.box[0] - self._theta, self.box[1] - self._theta

    def solve(self, damping: float) -> float | None:
        self.reduced = reduced = self._normal.reduce(damping)
        gradient, self._added = reduced.gradient + self._pull, damping * self._metric
        found = boxed_step(reduced.hessian, self._decay + self._added, gradient, *self._room)
        if found is None:
            return None
        self._change, self._loose, self._factor = found
        solved = reduced.solved[:, 0]
        self._starts_change = reduced.starts_step(self._change, solved)
        of_starts = solved @ solved + reduced.damping @ self._starts_change**2
        curved = reduced.hessian @ self._change + self._decay * self._change
        return float(of_starts - self._change @ (2 * gradient + curved))

    def take(self, expected: float) -> tuple[Evaluation, float]:
        trial, cost = self._try_step()
        for _ in range(_MOST_ACCELERATIONS):
            if self._gradient is None or not expected / 4 < cost - (self.cost - expected) < 1000 * expected:
                break
            accelerated, its_cost = self._try_accelerated_step(*self._gradient(trial))
            if not its_cost < cost:
                break
            trial, cost = accelerated, its_cost
        return trial, cost

    def accept(self, point: Evaluation) -> tuple[Array, bool]:
        return self.reduced.hessian, self._limits.note(point.guess.theta[self._objective.free_theta], *self.box)

    def moved(self) -> Guess:
        """Where the latest solution leads."""
        moved, (theta, starts) = moved_within(self._theta, self._change, *self.box), self._at.guess
        theta = theta.copy()
        theta[self._objective.free_theta] = moved
        if len(self._starts_change):
            starts = starts + self._starts_change.reshape(starts.shape)
        return Guess(theta, starts)

    def _try_step(self) -> tuple[Evaluation, float]:
        trial = self._objective.evaluate(self.moved())
        return trial, self._objective.cost(trial)

    def _try_accelerated_step(self, of_theta: Array, of_starts: Array) -> tuple[Evaluation, float]:
        """One more step on the damped problem, given the trial's Jᵀr with the old J: a geodesic acceleration."""
        reduced = self.reduced
        of_starts = of_starts[: len(self._starts_change)] + reduced.damping * self._starts_change
        of_theta, solved = reduced.eliminate(of_theta + self._added * self._change, of_starts)
        acceleration = np.zeros(len(self._change))
        if len(self._factor):
            acceleration[self._loose] = _solved(self._factor, -of_theta[self._loose])
        self._change = self._change + acceleration
        self._starts_change = self._starts_change + reduced.starts_step(acceleration, solved)
        return self._try_step()


def moved_within(here: Array, change: Array, low: Array, high: Array) -> Array:
    """After a change that keeps to a box. Rounding must not leave an entry just short of its wall."""
    return np.where(change <= low - here, low, np.where(change >= high - here, high, np.clip(here + change, low, high)))


def cholesky(hessian: Array, diagonal: Array) -> Array | None:
    """The lower factor of a symmetric matrix with more on its diagonal. None if that is not positive definite."""
    matrix = hessian.copy()
    matrix.ravel()[:: len(matrix) + 1] += diagonal
    # Transposed, it is laid out as LAPACK wants, and is not copied again.
    factor, failed = dpotrf(matrix.T, lower=1, overwrite_a=1)
    return None if failed else factor


def _solved(factor: Array, right: Array) -> Array:
    return dtrsv(factor, dtrsv(factor, right, lower=1), lower=1, trans=1)


def boxed_step(
    hessian: Array, added: Array, gradient: Array, low: Array, high: Array
) -> tuple[Array, Mask, Array] | None:
    """Nearly the δ in [low, high] that minimises 2 gᵀδ + δᵀ(H + diag(added))δ: entries that leave the box stay on its
    wall. Also returns which entries are loose, and the Cholesky factor of their part of that matrix."""
    change, pull = np.zeros(len(gradient)), gradient
    loose = np.where(gradient > 0, low, np.where(gradient < 0, high, 1)) != 0
    while len(places := loose.nonzero()[0]):
        part = hessian if len(places) == len(loose) else hessian.take(places, axis=0).take(places, axis=1)
        if (factor := cholesky(part, added[places])) is None:
            return None
        change[places] = _solved(factor, -pull[places])
        if not np.isfinite(change).all():
            return None
        outside = (change < low) | (change > high)
        if not outside.any():
            return change, loose, factor
        loose = loose & ~outside
        change = np.minimum(np.maximum(change, low), high) * ~loose
        pull = gradient + hessian @ change
    return change, loose, np.empty((0, 0))


class Limits:
    """How far each free entry of θ is trusted to move."""

    def __init__(self, dynamics: Dynamics, free_theta: Mask, theta: Array) -> None:
        self._bounds = np.array(dynamics.bounds)[:, free_theta]
        # The parameters come first. Weights have no bounds, and no size that could limit their steps.
        self._physical = slice(int(free_theta[: len(dynamics.params)].sum()))
        self._size = np.abs(theta[free_theta][self._physical])
        self._sized = np.flatnonzero(self._size)
        place = np.cumsum(free_theta) - 1
        self._nets = [place[at][free_theta[at]] for at in dynamics.weight_slices.values() if free_theta[at].any()]
        self._pressed = np.zeros(self._bounds.shape[1], bool)

    def metric(self, theta: Array, curvature: Array) -> Array:
        """The diagonal that damping multiplies. A net's weights are already alike in scale, and share one value."""
        metric, sized = curvature.copy(), self._sized
        if len(sized):
            squares = np.maximum(np.abs(theta[sized]), 0.1 * self._size[sized]) ** 2
            relative = curvature[sized] * squares
            metric[sized] = np.maximum(relative, 0.1 * relative.max()) / squares
        for weights in self._nets:
            metric[weights] = curvature[weights].sum() / len(weights)
        return np.where(metric > 0, metric, 1.0)

    def box(self, theta: Array, curvature: Array) -> tuple[Array, Array]:
        """Where this step may end. A bound or zero is approached by stages, since either may switch the model off."""
        walls, own = self._bounds.copy(), self._physical
        if len(self._size):
            theta, bounds, size = theta[own], self._bounds[:, own], np.abs(theta[own])
            reach = np.where(self._size > 0, _MOST_CHANGE * np.maximum(size, self._size), np.inf)
            before_zero = (_OUTWARDS * theta < 0) & (_OUTWARDS * bounds > 0)
            distance = np.where(before_zero, size, _OUTWARDS * (bounds - theta))
            negligible = distance**2 * np.maximum(curvature[own], 1e-300) < 10
            staged = theta + _OUTWARDS * distance * (1 - 1 / _MOST_CHANGE)
            # Zero is no bound, so a parameter that still presses towards it may cross.
            wall = np.where(self._pressed[own] & (negligible | before_zero), bounds, staged)
            walls[:, own] = np.minimum(np.maximum(wall, -reach), reach)
        return walls[0], walls[1]

    def note(self, theta: Array, low: Array, high: Array) -> bool:
        self._pressed = (theta <= low) | (theta >= high)
        return bool((self._pressed & (theta > self._bounds[0]) & (theta < self._bounds[1])).any())
