"""A Kalman filter's likelihood at fitted values, as the analysis sees it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from physid.analysis.criterion import Errors, Linearised, Refit, WithoutCaches
from physid.analysis.information import Information
from physid.analysis.unavailable import Unavailable
from physid.arrays import Array, Indices
from physid.data.record import Data
from physid.errors import FitError
from physid.fitting.noise import Noise
from physid.fitting.prediction.first_noises import filter_rows, likelihood_of
from physid.fitting.prediction.likelihood import Likelihood, Point
from physid.fitting.prediction.scoring import maximise
from physid.fitting.priors import parameter_priors
from physid.fitting.problem import Candidate, Problem
from physid.observers.smoother import Pulls, pulls, smooth
from physid.solvers.measurements import Measurements
from physid.stats.whiteness import Whiteness

_REFIT_STEPS, _PROFILE_STEPS = 4, 30


@dataclass(frozen=True, eq=False)
class KalmanLikelihood(WithoutCaches):
    """A `Criterion`. The candidate has the noise model and the smoothed states."""

    records: list[Data]
    candidate: Candidate
    name = "prediction error"
    predicts = True

    @property
    def noise(self) -> Noise:
        return self.candidate.noise

    @property
    def samples(self) -> Indices:
        return np.count_nonzero(~np.isnan(self.filtered[0].kalman.measured), axis=0)

    def problem(self, records: list[Data]) -> Problem:
        data = Measurements.of(self.candidate.dynamics, records)
        return Problem(data, data.grid.records, self.noise)

    @cached_property
    def filtered(self) -> tuple[Likelihood, Point]:
        return likelihood_of(self.problem(self.records), self.candidate)

    def smoothed(self) -> tuple[Array, Array]:
        """The states (N, n), with the disturbances' own, and the outputs (N, ny)."""
        likelihood, at = self.filtered
        states = smooth(likelihood.kalman, at.theta, at.track).means
        return states, likelihood.kalman.observe(at.theta, states)[0]

    @cached_property
    def pulls(self) -> Pulls:
        likelihood, at = self.filtered
        return pulls(likelihood.kalman, at.theta, likelihood.noises(at.phi), at.track)

    @cached_property
    def _slopes(self) -> tuple[Array, Array]:
        """The gradient and the information over θ and φ. Huber's sandwich scales the latter for a robust loss."""
        likelihood, at = self.filtered
        gradient, information = likelihood.score_and_information(at)
        if not np.isfinite(information).all():
            raise Unavailable("the likelihood has no finite derivatives at the fitted values")
        if (loss := likelihood.loss).name != "squared":
            z = (at.errors[0] / np.sqrt(at.errors[1]))[likelihood.counted]
            information *= loss.curvature(z).mean() ** 2 / (np.mean((loss.weight(z) * z) ** 2) * loss.weight(z).mean())
        return gradient, information

    @cached_property
    def information(self) -> Information:
        """With the starts and the noises marginalised."""
        (gradient, information), dynamics, free = self._slopes, self.candidate.dynamics, self.candidate.free_theta
        mean, precision = parameter_priors(dynamics)
        decay, p = (precision + self.candidate.decay.precisions)[free], int(free.sum())
        hessian = _marginal(information, slice(p), slice(p, None)) + np.diag(decay)
        gradient = gradient[:p] + decay * (dynamics.theta - mean)[free]
        return Information(dynamics, free, hessian, gradient, decay, np.sqrt(np.maximum(np.diag(hessian), 0)))

    def noise_sizes(self, with_errors: bool) -> dict[str, tuple[float, float]]:
        """The standard deviation of each output's noise and each source, and its error; infinite if it has no bound."""
        (likelihood, at), model = self.filtered, self.filtered[0].kalman.model
        variances = np.vstack([likelihood.layout.sensor_variances(at.phi), likelihood.layout.source_variances(at.phi)])
        deviations, errors, p = np.sqrt(variances[:, 0]), np.full(len(variances), np.inf), len(likelihood.entries)
        if with_errors:
            with_prior = self._slopes[1] + np.diag(np.pad(self.information.decay, (0, len(at.phi))))
            unit, values, axes = _eigen(_marginal(with_prior, slice(p, None), slice(p)))
            parts, told = (variances[:, 1:] / unit @ axes) ** 2, values > 1e-10
            errors = np.where(
                parts[:, ~told].sum(axis=1) > 1e-4 * parts.sum(axis=1),
                np.inf,
                np.sqrt(parts[:, told] @ (1 / values[told])),
            )
            # The slope of the root is infinite at zero, where the root of the variance's error is the honest figure.
            errors = np.minimum(errors / (2 * deviations), np.sqrt(errors))
        names = (*model.dynamics.system.outputs, *model.names)
        return dict(zip(names, zip(deviations.tolist(), errors.tolist(), strict=True), strict=True))

    def errors(self, absorbed: Array) -> Errors:
        likelihood, at = self.filtered
        count, unknowns = int(likelihood.counted.sum()), self.information.unknowns
        if (freedom := count - len(at.phi) - unknowns + 1) < 0.5:
            raise Unavailable(f"{count} samples are too few to fit {len(at.phi) + unknowns:.0f} unknowns")
        # The likelihood's variances are those of the innovations that are left after the fit.
        variances, freedoms = np.full((2, len(absorbed)), [[1 + unknowns / freedom], [freedom]])

        def effects(directions: Array) -> Iterator[tuple[slice, Array]]:
            yield slice(None), _innovation_slopes(likelihood, at) @ directions

        return Errors(likelihood.influences(at), variances, freedoms, effects, True, likelihood.kalman.spans.owner)

    def whiteness(self) -> list[Whiteness]:
        return self.filtered[0].whiteness(self.filtered[1])

    def deviance(self) -> tuple[float, int]:
        """The first samples, which only fix the starts, count as average ones. Left out, they would make the difference
        between two models depend on the outputs' units."""
        (likelihood, at), counts = self.filtered, self.filtered[0].counted.sum(axis=0)
        terms = np.nansum(np.log(2 * np.pi * at.errors[1]) + likelihood.influences(at) ** 2, axis=0)
        return at.cost + float((self.samples - counts) @ (terms / np.maximum(counts, 1))), len(at.phi)

    @cached_property
    def _excerpt(self) -> Problem:
        return self.problem(self.records).excerpt(2 * filter_rows(self.candidate.dynamics))

    def linearised(self) -> Linearised:
        likelihood, at = likelihood_of(self._excerpt, self.candidate)
        kalman, slopes = likelihood.kalman, _innovation_slopes(likelihood, at)
        states, weights = (
            at.track.points[:, 0, : kalman.model.nx],
            np.where(likelihood.counted, at.errors[1], np.nan) ** -0.5,
        )
        # The filter has allowed for the unknown starts.
        return Linearised(
            kalman.rows, kalman.spans.owner, likelihood.influences(at), slopes, slopes[:, :, :0], states, weights
        )

    def errors_on(self, records: list[Data]) -> Array:
        likelihood, at = likelihood_of(self.problem(records).on(self._excerpt.spans), self.candidate)
        return likelihood.influences(at)

    @cached_property
    def _nearest_maximum(self) -> Candidate:
        """Values that were fitted at another horizon, or on other rows, are not yet there."""
        return maximise(self._excerpt, self.candidate, "start").candidate

    def refit(self, records: list[Data]) -> Refit:
        start = self._nearest_maximum
        try:
            found = maximise(self.problem(records).on(self._excerpt.spans), start, "start", _REFIT_STEPS)
        except FitError:
            return Refit(
                start.dynamics, np.full((self._excerpt.spans.count.sum(), len(self.noise.sigma)), np.nan), math.inf
            )
        return Refit(found.candidate.dynamics, found.likelihood.influences(found.at), found.cost)

    def profile(self, name: str) -> Callable[[float], float]:
        problem, dynamics = self.problem(self.records), self.candidate.dynamics
        fixed = np.arange(len(dynamics.theta)) == list(dynamics.params).index(name)
        # The weight decay stays as it is.
        visited = [
            replace(
                self.candidate,
                free_theta=self.candidate.free_theta & ~fixed,
                decay=replace(self.candidate.decay, fixed=0),
            )
        ]

        def least_cost(value: float) -> float:
            start = min(visited, key=lambda each: abs(each.dynamics.params[name].value - value))
            start = replace(start, dynamics=start.dynamics.with_theta(np.where(fixed, value, start.dynamics.theta)))
            try:
                found = maximise(problem, start, most=_PROFILE_STEPS)
            except FitError:
                return math.inf
            visited.append(found.candidate)
            return found.cost

        return least_cost


def _innovation_slopes(likelihood: Likelihood, at: Point) -> Array:
    """(N, ny, free θ), in the innovations' standard deviations; 0 where they do not count."""
    slopes = np.zeros((*likelihood.counted.shape, len(likelihood.entries)))
    for rows, _, of_innovation, _ in likelihood.derivatives(at):
        slopes[rows][likelihood.counted[rows]] = of_innovation[:, : slopes.shape[2]]
    return slopes


def _eigen(information: Array) -> tuple[Array, Array, Array]:
    """The root of its diagonal, and the eigenvalues and eigenvectors once that is divided out."""
    unit = np.sqrt(np.where(np.diag(information) > 0, np.diag(information), 1))
    values, axes = np.linalg.eigh(information / unit / unit[:, None])
    return unit, values, axes


def _marginal(information: Array, kept: slice, others: slice) -> Array:
    """The information about some unknowns while the others are unknown too: a Schur complement."""
    unit, values, axes = _eigen(information[others, others])
    shared = information[kept, others] / unit @ axes[:, values > 1e-11] / np.sqrt(values[values > 1e-11])
    return information[kept, kept] - shared @ shared.T
