"""Fisher's method of scoring, damped as Levenberg and Marquardt damp Gauss-Newton steps."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from physid.arrays import Array, Indices
from physid.fitting.prediction.likelihood import Likelihood, Point, Slopes
from physid.solvers.marquardt import Limits, boxed_step

_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-4, 1e-10, 1e8
# A trial is given up once its filter has taken this many times the work of the last: it has lost the record.
_MOST_WORK = 10
# The search has also ended when so many steps together gain no more than this many times the tolerance.
_LAST_STEPS, _CRAWL = 5, 50
# After a failure, the next step is expected to gain at most this share as much.
_RETREAT = 0.6
# A step's length is corrected by factors within these limits, unless the factor is within the last of 1.
_SHORTEST, _LONGEST, _WORTH = 0.2, 4.0, 1.5
# By chance, the information of N samples differs from their cost's curvature by up to this share over √N.
_SAMPLING = 5.0


@dataclass(eq=False)
class Prior:
    """Adds Σ precision · (θ − mean)² to the cost. The precision of each group (θ,) from 0 up follows the evidence."""

    mean: Array
    precision: Array
    groups: Indices

    def cost(self, theta: Array) -> float:
        return float(self.precision @ (theta - self.mean) ** 2)

    def follow_evidence(self, theta: Array, entries: Indices, information: Array) -> None:
        """One step of MacKay's α = γ / |w|², where γ counts the weights that the data determine."""
        groups, precision = self.groups[entries], self.precision[entries]
        if not (groups >= 0).any():
            return
        matrix = information + np.diag(np.pad(precision, (0, len(information) - len(entries))))
        unit = np.sqrt(np.diag(matrix)) + 1e-150
        variances = np.diag(np.linalg.inv(matrix / unit / unit[:, None] + 1e-10 * np.eye(len(unit)))) / unit**2
        determined = np.bincount(groups + 1, 1 - precision * variances[: len(entries)])
        squares = np.bincount(groups + 1, (theta - self.mean)[entries] ** 2)
        # A weak hyperprior keeps a group that has not yet learned anything from being shut for good.
        wanted = ((determined + 0.1) / (squares + 0.001))[groups + 1]
        self.precision[entries] = np.where(groups >= 0, np.clip(wanted, precision / 2, precision * 2), precision)


class Outcome(NamedTuple):
    at: Point
    slopes: Slopes
    converged: bool


class _Step(NamedTuple):
    at: Point
    left: float  # an estimate of what further steps would gain


@dataclass(eq=False)
class Scoring:
    """Keeps its damping and its count of steps from one likelihood to the next."""

    prior: Prior
    limits: Limits
    most: int
    on_step: Callable[[Array, float], object] | None
    damping: float = _FIRST_DAMPING
    gains: list[float] = field(default_factory=list)

    @property
    def steps(self) -> int:
        return len(self.gains)

    def aside(self, most: int) -> Scoring:
        """A copy for a trial of at most `most` steps, which are no part of the fit's history."""
        prior = replace(self.prior, precision=self.prior.precision.copy())
        return replace(self, prior=prior, most=most, on_step=None, gains=[])

    def minimise(self, likelihood: Likelihood, at: Point, tolerance: float, most: int) -> Outcome:
        """Take at most `most` steps, until one would gain less than `tolerance`."""
        began, last = self.steps, min(self.steps + most, self.most)
        self.damping = min(self.damping, _FIRST_DAMPING)
        crawl = max(_CRAWL * tolerance, likelihood.negligible)
        while True:
            slopes = likelihood.slopes(at)
            if not np.isfinite(slopes.information).all():
                return Outcome(at, slopes, False)
            if self.steps >= _LAST_STEPS and self.steps > began and sum(self.gains[-_LAST_STEPS:]) < crawl:
                return Outcome(at, slopes, True)
            if self.steps > began:
                self.prior.follow_evidence(at.theta, likelihood.entries, slopes.information)
            if self.steps >= last:
                return Outcome(at, slopes, False)
            if (step := self._step(likelihood, at, slopes, tolerance)) is None:
                return Outcome(at, slopes, True)
            change = np.append((step.at.theta - at.theta)[likelihood.entries], step.at.phi - at.phi)
            at = step.at
            if self.on_step:
                self.on_step(at.theta, at.cost + self.prior.cost(at.theta))
            if step.left < tolerance and not likelihood.negligible:
                # On a long record, new slopes would cost as much as the rest of the search.
                return Outcome(at, slopes._replace(gradient=slopes.gradient + slopes.information @ change), True)

    def _step(self, likelihood: Likelihood, at: Point, slopes: Slopes, tolerance: float) -> _Step | None:
        """To a better point, or None if there is none worth going to."""
        entries, prior, p = likelihood.entries, self.prior, len(likelihood.entries)
        here, theta = np.append(at.theta[entries], at.phi), at.theta[entries]
        gradient = slopes.gradient + np.pad((prior.precision * (at.theta - prior.mean))[entries], (0, len(at.phi)))
        hessian = slopes.information + np.diag(np.pad(prior.precision[entries], (0, len(at.phi))))
        hessian[p:, p:] += likelihood.layout.bend(at.phi, gradient[p:])
        curvature = np.diag(hessian)
        metric = np.append(self.limits.metric(theta, curvature[:p]), likelihood.layout.metric(at.phi, curvature[p:]))
        walls = zip(self.limits.box(theta, curvature[:p]), likelihood.layout.box(at.phi), strict=True)
        low, high = (np.append(*wall) for wall in walls)

        def solve(damping: float) -> tuple[Array, float] | None:
            found = boxed_step(hessian, damping * metric, gradient, low - here, high - here)
            return found and (found[0], -float(found[0] @ (2 * gradient + hessian @ found[0])))

        def trial(change: Array) -> tuple[Point, float]:
            """The point after a change, and its gain. Rounding must not leave an entry just short of its wall."""
            moved = np.where(change <= low - here, low, np.where(change >= high - here, high, here + change))
            whole = at.theta.copy()
            whole[entries] = moved[:p]
            point = likelihood.evaluate(whole, moved[p:], at.track.points, _MOST_WORK * at.track.work)
            return point, at.cost + prior.cost(at.theta) - point.cost - prior.cost(whole)

        if (step := solve(self.damping)) and 0 <= step[1] < tolerance:
            # Damping may be all that keeps the gain small.
            step = solve(_LEAST_DAMPING)
            if not step or 0 <= step[1] < tolerance:
                return None
            self.damping = max(self.damping / 100, _LEAST_DAMPING)
        refused = math.inf
        while self.damping < _MOST_DAMPING and refused >= tolerance:
            step = solve(self.damping)
            # A step much like one that has failed is not worth a run of the filter.
            if not step or not 0 < step[1] < _RETREAT * refused:
                self.damping *= 3
                continue
            change, expected = step
            point, gain = trial(change)
            # The information is only the mean curvature. The parabola through this gain has the actual one.
            slope = -float(gradient @ change)
            length = min(slope / max(2 * slope - gain, 1e-300), _LONGEST)
            if tolerance < expected and length > _SHORTEST and not 1 / _WORTH < length < _WORTH:
                point, gain = max((point, gain), trial(length * change), key=lambda pair: pair[1])
            if gain > 0:
                self.damping = max(self.damping * max(0.1, 1 - (2 * min(gain / expected, 1) - 1) ** 3), _LEAST_DAMPING)
                self.limits.note(point.theta[entries], low[:p], high[:p])
                self.gains.append(gain)
                undamped = solve(_LEAST_DAMPING)
                if not undamped or (undamped[0] <= low - here).any() or (undamped[0] >= high - here).any():
                    return _Step(point, math.inf)
                misfit = max(abs(1 - gain / expected), _SAMPLING / math.sqrt(likelihood.counted.sum()))
                return _Step(point, gain * misfit**2 + abs(undamped[1] - expected))
            refused = expected
        return None
