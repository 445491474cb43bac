"""−2 log L = Σ log(2π S) + e² / S over a Kalman filter's innovations e and their variances S, and its derivatives.

A record's free initial states have a wide prior, which is centred anew on their estimate as the fit goes. The sum
leaves out as many first samples as there are such states, since these tell only where the record starts.

At a longer horizon, e are the errors of predictions over windows of that many rows. Each output has one S, which lies
between its errors' actual variance and the one that the filter foretells. The cost is then least for the noises that
make the errors small, and among those for the ones that foretell their size. That form serves to fit the noises alone,
so θ is fixed and the system stays linearised along one track.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from physid.arrays import Array, Indices, Mask
from physid.fitting.budget import evaluations_of
from physid.fitting.prediction.noise_parameters import NoiseLayout
from physid.observers.duals import LANES
from physid.observers.kalman import Belief, Filter, Track
from physid.observers.recursion import Noises
from physid.observers.starts import START_WIDTH, first_belief
from physid.solvers.measurements import spread_of
from physid.stats.losses import Loss
from physid.stats.whiteness import Whiteness, whiteness

# Under a robust loss, an innovation of more standard deviations moves the state no further than one of this many.
_GATE = 3.0
# The share of the foretold variance in log S over a horizon. Its square is the weight of a band against an error.
_FORETOLD = 0.3


class Point(NamedTuple):
    theta: Array
    phi: Array
    track: Track
    errors: tuple[Array, Array]  # e and S, each (N, ny)
    cost: float  # infinite if the filter diverged


@dataclass(eq=False)
class Likelihood:
    kalman: Filter
    layout: NoiseLayout
    loss: Loss
    free_theta: Mask
    states: Array  # (N, nx): the estimate that sizes and centres the prior of the starts
    phi: Array  # the noises that size the disturbances' states
    shifted: bool = False  # whether `states` may be off by their whole level, which belongs to a drift
    slack: Array | None = None  # (nx,): the variances of the declared starts
    horizon: int = 1

    def __post_init__(self) -> None:
        kalman, model = self.kalman, self.kalman.model
        self.entries: Indices = np.flatnonzero(self.free_theta)
        self.counted, self.settling_rows = _counted(kalman)
        if self.horizon > 1:
            # A span's first window has no past, unless its start is declared.
            first = np.minimum(self.horizon, kalman.spans.count // 2) * (self.settling_rows > 0)
            self.counted &= (kalman.rows >= (kalman.spans.first + first)[kalman.spans.owner])[:, None]
        factors = model.start_factors(self.layout.drift_age, np.median(kalman.hold, keepdims=True))[0]
        further = np.sqrt(self.layout.source_variances(self.phi)[model.stateful, 0] * factors)
        self.scale = np.append(spread_of(self.states), further)
        self._consistency = self.loss.consistency

    @property
    def evaluations(self) -> float:
        """What `score_and_information` costs a `Budget`: second derivatives of each step, and products of matrices."""
        kalman, n, unknowns = self.kalman, self.kalman.model.n, len(self.entries) + len(self.phi)
        stepping = evaluations_of(kalman.stepper, (1 + n) * len(kalman.rows), kalman.stepper.width(with_theta=True))
        return stepping + len(kalman.rows) * n**3 * unknowns * math.log2(2 + 2 * kalman.stepper.substeps.mean()) / 2

    def evaluations_of_run(self, track: Track) -> float:
        stepper = self.kalman.stepper
        return (
            evaluations_of(stepper, track.work, stepper.width(with_theta=False)) + track.work * self.kalman.model.n**3
        )

    def _placed(self, of_phi: Array, dual: bool) -> Array:
        """Values with their derivatives in φ (..., 1 + φ), as dual numbers over the free θ and φ, or as plain ones."""
        moving = len(self.entries)
        padding = -(moving + of_phi.shape[-1]) % LANES
        parts = (
            of_phi[..., :1],
            np.zeros((*of_phi.shape[:-1], moving)),
            of_phi[..., 1:],
            np.zeros((*of_phi.shape[:-1], padding)),
        )
        return np.concatenate(parts if dual else parts[:1], axis=-1)

    def noises(self, phi: Array, dual: bool = False) -> Noises:
        model, sensors = self.kalman.model, self._placed(self.layout.sensor_variances(phi), dual)
        return Noises(
            model.loading(self._placed(self.layout.root(phi), dual)),
            model.held,
            np.eye(len(sensors))[:, :, None] * sensors,
            np.zeros((model.n, model.n)),
            self.scale,
            math.inf if self.loss.name == "squared" else _GATE,
        )

    def _starts(self, theta: Array, phi: Array, dual: bool) -> Belief:
        model, centres = self.kalman.model, self.states[self.kalman.openings]
        prior = (START_WIDTH * self.scale[: model.nx]) ** 2 + self.shifted * centres**2
        # A drift's start is a prior like the others, and says nothing about its size.
        fixed = self.layout.source_variances(self.phi)[:, :1] * np.eye(1, 1 + len(phi))
        variances = self._placed(
            np.where(self.layout.drifting[:, None], fixed, self.layout.source_variances(phi)), dual
        )
        entries = self.entries if dual else self.entries[:0]
        starts = first_belief(self.kalman, theta, centres, prior, variances, self.layout.drift_age, entries)
        if self.slack is not None:
            starts.covariances[:, : model.nx, : model.nx, 0] += np.diag(self.slack)
        return starts

    def around(self, at: Point, smoothed: Array) -> Likelihood:
        """Set up anew around the `smoothed` states (N, n) of a point. The drifts' prior then holds their starts."""
        model = self.kalman.model
        starts = START_WIDTH**2 * np.mean(smoothed[self.kalman.openings][:, model.driven] ** 2, axis=0)
        layout = self.layout.aged(at.phi, starts, self.kalman.duration)
        return replace(self.with_slack(at), layout=layout, states=smoothed[:, : model.nx], phi=at.phi, shifted=False)

    def with_slack(self, at: Point) -> Likelihood:
        """With declared starts as uncertain as one step of this track makes a state. If they were certain, a sensor
        without noise that met one exactly would have an infinite likelihood."""
        model, system = self.kalman.model, self.kalman.model.dynamics.system
        declared = np.array([name in system.initial for name in system.states[: model.nx]])
        steps = np.setdiff1d(np.flatnonzero(self.kalman.span[self.kalman.rows]), self.kalman.closings)
        if not (declared.any() and len(steps)):
            return self
        variances = np.diagonal(at.track.trace.covariances, axis1=2, axis2=3)[:, :, : model.nx]
        gained = np.median(variances[steps + 1, 0] - variances[steps, 1], axis=0)
        return replace(self, slack=declared * np.maximum(gained, 0))

    def evaluate(self, theta: Array, phi: Array, along: Track | Array, most_work: float = math.inf) -> Point:
        """`along` is a nearby point's track, or at a horizon of 1 a guess of the `points` of one."""
        setup = theta, self.noises(phi), self._starts(theta, phi, dual=False)
        if self.horizon > 1 and isinstance(along, Track):
            track, (innovations, variances) = along, (table[:, :, 0] for table in self._ahead(*setup, along.points))
        else:
            track = self.kalman.run(*setup, along.points if isinstance(along, Track) else along, most_work)
            innovations, variances = (table[:, :, 0] for table in track.trace[:2])
        e, S, cost = innovations[self.counted], variances[self.counted], math.inf
        if track.done == len(self.counted):
            cost = float(np.sum(self._consistency * np.log(2 * np.pi * S) + self.loss.value(e / np.sqrt(S))))
        return Point(theta, phi, track, (innovations, variances), cost if math.isfinite(cost) else math.inf)

    def _ahead(self, theta: Array, noises: Noises, starts: Belief, points: Array) -> tuple[Array, Array]:
        """The dual e and S over the horizon."""
        parts = [trace[:2] for trace in self.kalman.ahead(theta, noises, starts, points, self.horizon)]
        innovations, variances = np.concatenate(parts, axis=1)
        counted = self.counted[:, :, None]
        means = np.where(counted, variances, 0).sum(axis=0) / np.maximum(counted.sum(axis=0), 1)
        actual = [self.loss.scale(e[rows]) ** 2 for e, rows in zip(innovations[:, :, 0].T, self.counted.T, strict=True)]
        means *= np.where(self.counted.any(axis=0), actual / means[:, 0], 1)[:, None] ** (1 - _FORETOLD)
        means[:, 1:] *= _FORETOLD
        return innovations, np.broadcast_to(means, variances.shape)

    def influences(self, at: Point) -> Array:
        """(N, ny): e / √S, with outliers cut down to the pull that the loss allows. NaN where it does not count."""
        z = np.where(self.counted, at.errors[0] / np.sqrt(at.errors[1]), np.nan)
        return z * self.loss.weight(z)

    def whiteness(self, at: Point) -> list[Whiteness]:
        return whiteness(self.influences(at), self.kalman.spans.owner)

    def derivatives(self, at: Point) -> Iterator[tuple[slice, Array, Array, Array]]:
        """For one stretch of rows after another: z (counted,), and ∂e / √S and ∂S / S (counted, unknowns)."""
        setup = at.theta, self.noises(at.phi, dual=True), self._starts(at.theta, at.phi, dual=True), at.track.points
        unknowns = slice(1, 1 + len(self.entries) + len(at.phi))
        ahead = [(slice(None), self._ahead(*setup))] if self.horizon > 1 else None
        for rows, trace in ahead or self.kalman.derivatives(*setup, self.entries):
            innovations, variances = (part[self.counted[rows]] for part in trace[:2])
            innovations /= np.sqrt(variances[:, :1])
            yield rows, innovations[:, 0], innovations[:, unknowns], variances[:, unknowns] / variances[:, :1]

    def score_and_information(self, at: Point) -> tuple[Array, Array]:
        """Of half the cost, over the free θ and then φ: its gradient, and its expected second derivative given the past
        at each row (Harvey, 1989)."""
        size = len(self.entries) + len(at.phi)
        gradient, information = np.zeros(size), np.zeros((size, size))
        for _, z, of_innovation, of_variance in self.derivatives(at):
            weight = self.loss.weight(z)
            gradient += (weight * z) @ of_innovation + (self._consistency - weight * z**2) @ of_variance / 2
            of_innovation = of_innovation * np.sqrt(weight)[:, None]
            information += of_innovation.T @ of_innovation + self._consistency / 2 * (of_variance.T @ of_variance)
        return gradient, information


def _counted(kalman: Filter) -> tuple[Mask, Indices]:
    """(N, ny): the samples but each span's first, which are taken from the outputs in turn. Also the rows of each span
    until it has had those."""
    system, seen = kalman.model.dynamics.system, ~np.isnan(kalman.measured[kalman.rows])
    declared = np.isin(kalman.spans.first, kalman.grid.records.first) * len(system.initial)
    counted, settling = seen.copy(), []
    for first, count, free in zip(kalman.openings, kalman.spans.count, kalman.model.nx - declared, strict=True):
        own = seen[first : first + count]
        turns = np.cumsum(own, axis=0)
        rows, outputs = np.nonzero(own & (turns <= free))
        dropped = np.argsort(turns[rows, outputs], kind="stable")[:free]
        counted[first + rows[dropped], outputs[dropped]] = False
        settling.append(rows[dropped].max(initial=-1) + 1)
    return counted, np.array(settling)
