"""Maximum likelihood over θ and the noises, by Fisher's method of scoring with Levenberg-Marquardt's damping."""

from __future__ import annotations

import itertools
import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from physid.arrays import Array
from physid.fitting.prediction.first_noises import likelihood_of
from physid.fitting.prediction.likelihood import Likelihood, Point
from physid.fitting.priors import Decay, parameter_priors
from physid.fitting.problem import Candidate, Problem
from physid.fitting.stopping import NEGLIGIBLE, Goal, Progress
from physid.observers.smoother import smooth
from physid.solvers.marquardt import LEAST_DAMPING, Limits, boxed_step, damped_steps, moved_within
from physid.solvers.measurements import spread_of
from physid.stats.levels import same_deviance
from physid.stats.whiteness import Whiteness

# The steps after which the substeps and the prior of the starts are brought up to date.
_ROUND = 20
_FIRST_DAMPING = 1e-4
# The gain that an undamped step must promise, for each goal.
_WORTH_A_STEP = {"start": 1.0, "comparison": 0.1, "answer": 2e-4}
# A trial is given up once its filter has taken this many times the work of the last: it has lost the record.
_MOST_WORK = 10
# A step's length is corrected by a factor within these limits, unless that factor is within the last of 1.
_SHORTEST, _LONGEST, _WORTH = 0.2, 4.0, 1.5


class Maximum(NamedTuple):
    candidate: Candidate  # with the noise model, and the smoothed states
    cost: float  # −2 log L, with the priors
    whiteness: list[Whiteness]  # of the innovations
    likelihood: Likelihood
    at: Point

    @property
    def white(self) -> bool:
        return all(each.white for each in self.whiteness)


def maximise(
    problem: Problem, start: Candidate, goal: Goal = "answer", most: int | None = None, horizon: int = 1
) -> Maximum:
    """From the candidate's θ, states and noise model, in at most `most` steps. Between rounds of steps the likelihood
    is set up anew around the smoothed states. See `Likelihood` for a `horizon`."""
    likelihood, at = likelihood_of(problem, start, rough=horizon > 1)
    scoring, noise, kalman = _Scoring(problem, start, goal, most), start.noise, likelihood.kalman
    for turn in itertools.count():
        likelihood = replace(likelihood, horizon=horizon)
        at = at if horizon == 1 else likelihood.evaluate(at.theta, at.phi, at.track)
        before = scoring.cost(at)
        at, converged = scoring.round(likelihood, at)
        if horizon > 1:
            at = at._replace(track=replace(likelihood, horizon=1).evaluate(at.theta, at.phi, at.track).track)
        smoothed = smooth(kalman, at.theta, at.track).means
        if not np.isfinite(smoothed).all():
            smoothed = np.where(np.isfinite(smoothed), smoothed, at.track.points[:, 1])
            break
        # A round that gains less than 1 has moved the estimate by less than a standard error, if the errors are white.
        is_rough = goal != "answer" or start.learns_nets or not all(each.white for each in likelihood.whiteness(at))
        settled = before - scoring.cost(at) < max(1, same_deviance(scoring.count) * is_rough)
        if (converged := (settled and turn > 0) or (converged and goal == "start")) or scoring.is_spent:
            break
        measured = kalman.measured[kalman.rows]
        noise = noise.following(kalman.rows, measured - np.nan_to_num(at.errors[0]), measured)
        kalman.profile, following = noise.shape, likelihood.around(at, smoothed)
        kalman.refine(at.theta, at.track.points[:, 1], following.scale)
        if math.isinf((again := following.evaluate(at.theta, at.phi, at.track)).cost):
            break
        likelihood, at = following, again
    dynamics, states = start.iterate(at.theta, problem.spans, smoothed)
    own = smoothed[:, : states.shape[1]]
    dynamics = replace(
        dynamics,
        noise_model=likelihood.around(at, smoothed).layout.model(at.phi),
        state_center=own.mean(axis=0),
        state_spread=spread_of(own),
        solver="implicit" if kalman.stepper.scheme.implicit else dynamics.solver,
    )
    candidate = replace(start, dynamics=dynamics, states=states, noise=noise, decay=scoring.decay, stage=None)
    candidate = replace(candidate, status="converged" if converged else "max_iterations")
    return Maximum(candidate, scoring.cost(at), likelihood.whiteness(at), likelihood, at)


class _Scoring:
    """The steps of one maximisation, whose prior and limits outlast a round."""

    def __init__(self, problem: Problem, start: Candidate, goal: Goal, most: int | None) -> None:
        self._problem, self._start, self._goal = problem, start, goal
        self._left = min(problem.iterations_left(), math.inf if most is None else most)
        self.limits = Limits(start.dynamics, start.free_theta, start.dynamics.theta)
        self.centre, self._of_parameters = parameter_priors(start.dynamics)
        self.decay: Decay = start.decay
        self.spend = problem.budget.spend
        self.count = int(problem.data.seen[problem.spans.rows].sum())

    @property
    def precision(self) -> Array:
        return self._of_parameters + self.decay.precisions

    @property
    def is_spent(self) -> bool:
        return self._left <= 0 or self._problem.budget.left <= 0

    def cost(self, at: Point) -> float:
        return at.cost + float(self.precision @ (at.theta - self.centre) ** 2)

    def round(self, likelihood: Likelihood, at: Point) -> tuple[Point, bool]:
        """Where a round of steps leads, and whether no more is to be gained there."""
        problem, start = self._problem, self._start
        progress = Progress(self.count, self.decay.weights(start.free_theta), self._goal)
        steps = damped_steps(partial(self._expand, likelihood), at, _FIRST_DAMPING)
        for _ in range(_ROUND):
            # One step of a large model can cost more than the whole budget.
            if not self.is_spent and problem.budget.left < likelihood.evaluations:
                self._left = 0
            if self.is_spent:
                break
            problem.budget.spend(likelihood.evaluations)
            if (step := next(steps, None)) is None:
                return at, True
            at, self._left = step.at, self._left - 1
            self.decay = self.decay.updated(at.theta, start.free_theta, step.hessian, self.precision)
            error = start.noise.error(np.where(likelihood.counted, at.errors[0], 0), likelihood.counted)
            iterate = partial(start.iterate, at.theta, problem.spans, at.track.points[:, 1])
            problem.monitor.record(iterate, likelihood.horizon, error)
            if progress.is_over(step, likelihood.horizon, math.inf):
                return at, True
        return at, False

    def _expand(self, likelihood: Likelihood, at: Point) -> _Fisher | None:
        local = _Fisher(self, likelihood, at)
        # Damping may be all that keeps the gain of a step small, but not that of this one.
        expected = local.solve(LEAST_DAMPING) if np.isfinite(local.hessian).all() else 0.0
        least = _WORTH_A_STEP[self._goal] * likelihood.horizon
        return None if expected is not None and 0 <= expected < least else local


class _Fisher:
    """The `LocalModel` of the cost, over the free θ and then φ."""

    negligible = NEGLIGIBLE

    def __init__(self, scoring: _Scoring, likelihood: Likelihood, at: Point) -> None:
        self._scoring, self._likelihood, self._at, self.cost = scoring, likelihood, at, scoring.cost(at)
        entries, layout, p = likelihood.entries, likelihood.layout, len(likelihood.entries)
        self._gradient, self.hessian = likelihood.score_and_information(at)
        self._of_theta, theta, precision = self.hessian[:p, :p].copy(), at.theta[entries], scoring.precision[entries]
        self._gradient[:p] += precision * (theta - scoring.centre[entries])
        self.hessian[:p, :p] += np.diag(precision)
        if np.isfinite(self.hessian).all():
            self.hessian[p:, p:] += layout.extra_curvature(at.phi, self._gradient[p:])
        curvature, self._here = np.diag(self.hessian), np.append(theta, at.phi)
        self._metric = np.append(scoring.limits.metric(theta, curvature[:p]), np.where(curvature > 0, curvature, 1)[p:])
        self.box = np.hstack([scoring.limits.box(theta, curvature[:p]), layout.box(at.phi)])
        if likelihood.horizon > 1:
            # Over a horizon the drifts keep their sizes.
            drifts = p + np.flatnonzero(layout.drifting)
            self.box[:, drifts] = self._here[drifts]

    def solve(self, damping: float) -> float | None:
        if not (found := boxed_step(self.hessian, damping * self._metric, self._gradient, *(self.box - self._here))):
            return None
        self._change = found[0]
        return -float(self._change @ (2 * self._gradient + self.hessian @ self._change))

    def take(self, expected: float) -> tuple[Point, float]:
        """The information is only the mean curvature. The parabola through a step's own gain has the actual one."""
        (point, cost), slope = self._trial(1), -float(self._gradient @ self._change)
        length = min(slope / max(2 * slope - (self.cost - cost), 1e-300), _LONGEST)
        if length > _SHORTEST and not 1 / _WORTH < length < _WORTH:
            return min((point, cost), self._trial(length), key=lambda pair: pair[1])
        return point, cost

    def accept(self, point: Point) -> tuple[Array, bool]:
        entries = self._likelihood.entries
        return self._of_theta, self._scoring.limits.note(point.theta[entries], *self.box[:, : len(entries)])

    def _trial(self, length: float) -> tuple[Point, float]:
        at, entries, moved = (
            self._at,
            self._likelihood.entries,
            moved_within(self._here, length * self._change, *self.box),
        )
        theta = at.theta.copy()
        theta[entries] = moved[: len(entries)]
        point = self._likelihood.evaluate(theta, moved[len(entries) :], at.track, _MOST_WORK * at.track.work)
        self._scoring.spend(self._likelihood.evaluations_of_run(point.track))
        return point, self._scoring.cost(point)
