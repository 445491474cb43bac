"""−2 log L = Σ log(2π S) + e² / S over a Kalman filter's innovations e and their variances S, and its derivatives.

A record's free initial states have a wide prior, which is centred anew on their estimate as the fit goes. The sum
leaves out as many first samples as there are such states, since these tell only where the record starts.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from physid.arrays import Array, Indices, Mask
from physid.fitting.prediction.noises import NoiseLayout
from physid.observers.duals import LANES
from physid.observers.kalman import Belief, Filter, Track
from physid.observers.recursion import Noises
from physid.observers.starts import START_WIDTH, first_belief
from physid.solvers.measurements import spread_of
from physid.stats.losses import Loss

# Under a robust loss, an innovation of more standard deviations moves the state no further than one of this many.
_GATE = 3.0
# For each sample; it makes the innovations 0.2 % smaller.
_LEAST_NET_GAIN = 0.004
# Beyond this many standard deviations, Huber's loss grows as a logarithm.
_TAIL = 4.0


class TaperedHuber(Loss):
    """Huber's loss alone would let gross outliers inflate the noises, and so spoil the filter's gain."""

    def value(self, z: Array) -> Array:
        within = np.minimum(np.abs(z), _TAIL)
        return super().value(within) + 2 * _TAIL**2 * super().weight(within) * np.log(np.maximum(np.abs(z) / _TAIL, 1))

    def weight(self, z: Array) -> Array:
        return super().weight(z) * _TAIL / np.maximum(np.abs(z), _TAIL)


class Point(NamedTuple):
    theta: Array
    phi: Array
    track: Track
    cost: float  # infinite if the filter diverged


class Slopes(NamedTuple):
    """Of half the cost, over the free θ and then φ."""

    gradient: Array
    information: Array  # the expected second derivative, given the past at each row (Harvey, 1989)


@dataclass(eq=False)
class Likelihood:
    kalman: Filter
    layout: NoiseLayout
    loss: Loss
    free_theta: Mask
    states: Array  # (N, nx): the estimate that sizes and centres the prior of the starts
    phi: Array  # the noises that size the disturbances' states
    rows: int | None = None  # how many of the first rows count, if not all
    shifted: bool = False  # whether `states` may be off by their whole level, which belongs to a drift
    slack: Array | None = None  # (nx,): the variances of the declared starts

    def __post_init__(self) -> None:
        model = self.kalman.model
        self.entries: Indices = np.flatnonzero(self.free_theta)
        self.counted = _counted(self.kalman)[: self.rows]
        factors = model.start_factors(self.layout.drift_age, np.median(self.kalman.hold, keepdims=True))[0]
        further = np.sqrt(self.layout.source_variances(self.phi)[model.stateful, 0] * factors)
        self.scale = np.append(spread_of(self.states), further)
        self._consistency = self.loss.consistency

    @property
    def negligible(self) -> float:
        """A gain that is not worth further steps. No net's weight is read off, so there only the predictions count."""
        has_weights = (self.entries >= len(self.kalman.model.dynamics.params)).any()
        return _LEAST_NET_GAIN * self.counted.sum() if has_weights else 0.0

    def _setup(self, theta: Array, phi: Array, dual: bool) -> tuple[Noises, Belief]:
        model, first = self.kalman.model, self.kalman.grid.records.first
        nx, moving = model.nx, len(self.entries)
        width = -(-(1 + moving + len(phi)) // LANES) * LANES if dual else 1

        def placed(of_phi: Array) -> Array:
            whole = np.zeros((*of_phi.shape[:-1], width))
            whole[..., 0] = of_phi[..., 0]
            if dual:
                whole[..., 1 + moving : 1 + moving + len(phi)] = of_phi[..., 1:]
            return whole

        levels = placed(self.layout.levels(phi))
        noises = Noises(
            model.loading(placed(self.layout.root(phi))),
            model.held,
            np.eye(len(levels))[:, :, None] * levels,
            np.zeros((model.n, model.n)),
            self.scale,
            math.inf if self.loss.name == "squared" else _GATE,
        )
        prior = (START_WIDTH * self.scale[:nx]) ** 2 + self.shifted * self.states[first] ** 2
        # A drift's start is a prior like the others, and says nothing about its size.
        drifting = np.array([source.kind == "drift" for source in model.sources])[:, None]
        fixed = self.layout.source_variances(self.phi)[:, :1] * np.eye(1, width)
        variances = np.where(drifting, fixed, placed(self.layout.source_variances(phi)))
        entries = self.entries if dual else self.entries[:0]
        starts = first_belief(self.kalman, theta, self.states[first], prior, variances, self.layout.drift_age, entries)
        if self.slack is not None:
            starts.covariances[:, :nx, :nx, 0] += np.diag(self.slack)
        return noises, starts

    def with_slack(self, at: Point) -> Likelihood:
        """With declared starts as uncertain as one step of this track makes a state. If they were certain, a sensor
        without noise that met one exactly would have an infinite likelihood."""
        model = self.kalman.model
        declared = np.array(
            [name in model.dynamics.system.initial for name in model.dynamics.system.states[: model.nx]]
        )
        steps = np.flatnonzero(self.kalman.span[: len(self.counted) - 1])
        if not (declared.any() and len(steps)):
            return self
        variances = np.diagonal(at.track.trace.covariances, axis1=2, axis2=3)[:, :, : model.nx]
        gained = np.median(variances[steps + 1, 0] - variances[steps, 1], axis=0)
        return replace(self, slack=declared * np.maximum(gained, 0))

    def evaluate(self, theta: Array, phi: Array, guess: Array, budget: float = math.inf) -> Point:
        track = self.kalman.run(theta, *self._setup(theta, phi, dual=False), guess, self.rows, budget)
        cost = math.inf
        if track.done == len(self.counted):
            innovations, variances = (part[:, :, 0][self.counted] for part in track.trace[:2])
            terms = self._consistency * np.log(2 * np.pi * variances) + self.loss.value(
                innovations / np.sqrt(variances)
            )
            cost = float(terms.sum())
        return Point(theta, phi, track, cost if math.isfinite(cost) else math.inf)

    def standardised(self, at: Point) -> Array:
        """(N, ny): e / √S, and NaN where it does not count."""
        innovations, variances = (part[:, :, 0] for part in at.track.trace[:2])
        return np.where(self.counted, innovations / np.sqrt(variances), np.nan)

    def derivatives(self, at: Point) -> Iterator[tuple[slice, Array, Array, Array]]:
        """For one stretch of rows after another: z (counted,), and ∂e / √S and ∂S / S (counted, unknowns)."""
        noises, starts = self._setup(at.theta, at.phi, dual=True)
        unknowns = slice(1, 1 + len(self.entries) + len(at.phi))
        for rows, trace in self.kalman.derivatives(at.theta, noises, starts, at.track.points, self.entries):
            innovations, variances = (part[self.counted[rows]] for part in trace[:2])
            innovations /= np.sqrt(variances[:, :1])
            yield rows, innovations[:, 0], innovations[:, unknowns], variances[:, unknowns] / variances[:, :1]

    def slopes(self, at: Point) -> Slopes:
        size = len(self.entries) + len(at.phi)
        gradient, information = np.zeros(size), np.zeros((size, size))
        for _, z, of_innovation, of_variance in self.derivatives(at):
            weight = self.loss.weight(z)
            gradient += (weight * z) @ of_innovation + (self._consistency - weight * z**2) @ of_variance / 2
            of_innovation = of_innovation * np.sqrt(weight)[:, None]
            information += of_innovation.T @ of_innovation + self._consistency / 2 * (of_variance.T @ of_variance)
        return Slopes(gradient, information)

    def efficiency(self, at: Point) -> float:
        """What turns `information` into an inverse covariance under a robust loss: Huber's sandwich."""
        if self.loss.name == "squared":
            return 1.0
        z = self.standardised(at)[self.counted]
        weight = self.loss.weight(z)
        return float(self.loss.curvature(z).mean() ** 2 / (np.mean((weight * z) ** 2) * weight.mean()))


def _counted(kalman: Filter) -> Mask:
    """(N, ny): the samples but each record's first, which are taken from the outputs in turn."""
    system, seen = kalman.model.dynamics.system, ~np.isnan(kalman.measured)
    free = sum(name not in system.initial for name in system.states[: kalman.model.nx])
    counted = seen.copy()
    for first, count in zip(*kalman.grid.records, strict=True):
        own = seen[first : first + count]
        turns = np.cumsum(own, axis=0)
        rows, outputs = np.nonzero(own & (turns <= free))
        dropped = np.argsort(turns[rows, outputs], kind="stable")[:free]
        counted[first + rows[dropped], outputs[dropped]] = False
    return counted
