"""The sizes of the noises, as unknowns of the likelihood.

The sources' covariance is U D Uᵀ, with U unit lower triangular. The unknowns φ are the diagonal of D, the free entries
of U, and the sensors' variances. Variances, unlike their logarithms, reach zero, which is often the answer.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from physid.arrays import Array, Indices, Mask
from physid.engines.noise_model import NoiseModel, Source
from physid.observers.augmented import covariance_root

# With more disturbed states than this, their correlations would outnumber what a record can tell.
_MOST_CORRELATED = 6
# The least standard deviation, as a share of the signal that it disturbs. Below it lie the errors of integration.
_LEAST = 1e-9
# The most by which one step shrinks a variance, and grows it. A correlation is lost once its variance has vanished.
_SHRINK, _GROW = 30.0, 1e4
# The least damping of a correlation, as a share of that of the best determined unknown.
_LEAST_METRIC = 0.1
# Drifts share one age, and a start that is wider than it needs by more than this would cost the filter its digits.
_MOST_AGE_RATIO = 1e8


class NoiseSize(NamedTuple):
    """A standard deviation. That of a disturbance in continuous time is per square root of the unit of time."""

    value: float
    stderr: float


@dataclass(frozen=True, eq=False)
class Sensors:
    """Output j has the standard deviation profile[k, j] · √level in row k, where level is φ's entry `levels[j]`."""

    profile: Array  # (N, ny)
    levels: Indices  # (ny,), −1 where the level is known to be 1
    typical: Array  # (ny,) the root mean square of the profile
    spread: Array  # (ny,) of the measured outputs

    @classmethod
    def of(cls, seen: Mask, spread: Array, ratios: Array | None, sigma: Array | None, known: Mask | None) -> Sensors:
        profile = np.ones(seen.shape) if sigma is None else np.where(seen, sigma, 1.0)
        fitted = np.ones(len(spread), bool) if known is None else ~known
        if ratios is not None:
            profile = profile / np.where(fitted & (ratios > 0), ratios, 1)
        levels = np.where(fitted, np.cumsum(fitted) - 1 if ratios is None else 0, -1)
        count = seen.sum(axis=0)
        typical = np.where(count > 0, np.sqrt((profile**2 * seen).sum(axis=0) / np.maximum(count, 1)), 1)
        return cls(profile, levels, typical, spread)

    def levels_for(self, deviations: Array) -> Array:
        """The levels that come nearest to a standard deviation (ny,) for each output."""
        wanted = (deviations / self.typical) ** 2
        return np.array([wanted[self.levels == level].mean() for level in range(self.levels.max() + 1)])


@dataclass(frozen=True, eq=False)
class NoiseLayout:
    sources: tuple[Source, ...]
    reach: Array  # (m,): the variance with which each source would move a signal by its spread in one step
    sensors: Sensors
    drift_age: float

    @cached_property
    def _pairs(self) -> tuple[Indices, Indices]:
        """The free entries of U. Only the default disturbances are correlated."""
        group = np.flatnonzero([source[:2] == ("white", "state") for source in self.sources])
        rows, columns = np.tril_indices(len(group) if len(group) <= _MOST_CORRELATED else 0, -1)
        return group[rows], group[columns]

    def _split(self, phi: Array) -> list[Array]:
        return np.split(phi, np.cumsum([len(self.sources), len(self._pairs[0])]))

    @cached_property
    def lowest(self) -> Array:
        levels = self.sensors.levels_for(_LEAST * self.sensors.spread)
        return np.concatenate([_LEAST**2 * self.reach, np.full(len(self._pairs[0]), -np.inf), levels])

    def pack(self, covariance: Array, deviations: Array) -> Array:
        """φ, from the sources' covariance and the sensors' standard deviations."""
        root = covariance_root(covariance)
        pivots = np.diag(root)
        lower = root / np.where(pivots > 0, pivots, np.inf)
        return np.maximum(
            np.concatenate([pivots**2, lower[self._pairs], self.sensors.levels_for(deviations)]), self.lowest
        )

    def root(self, phi: Array) -> Array:
        """(m, m, 1 + φ): U √D, and its derivatives."""
        (variances, entries, _), m = self._split(phi), len(self.sources)
        lower, deviations, each = np.eye(m), np.sqrt(variances), np.arange(m)
        lower[self._pairs] = entries
        root = np.zeros((m, m, 1 + len(phi)))
        root[:, :, 0] = lower * deviations
        root[:, each, 1 + each] = lower / (2 * deviations)
        root[(*self._pairs, 1 + m + np.arange(len(entries)))] = deviations[self._pairs[1]]
        return root

    def source_variances(self, phi: Array) -> Array:
        """(m, 1 + φ), with their derivatives."""
        root = self.root(phi)
        return np.einsum("ic,icw->iw", root[:, :, 0], root) * np.append(1, np.full(len(phi), 2))

    def levels(self, phi: Array) -> Array:
        """(ny, 1 + φ): each output's level, and its derivatives."""
        fitted = np.flatnonzero(self.sensors.levels >= 0)
        at = len(self.sources) + len(self._pairs[0]) + self.sensors.levels[fitted]
        levels = np.eye(1, 1 + len(phi)).repeat(len(self.sensors.levels), axis=0)
        levels[fitted, 0], levels[fitted, 1 + at] = phi[at], 1
        return levels

    def box(self, phi: Array) -> tuple[Array, Array]:
        """Where one step from φ may end. An entry of U may change as much as makes a correlation complete."""
        (rows, columns), variances = self._pairs, self._split(phi)[0]
        low, high = np.maximum(phi / _SHRINK, self.lowest), phi * _GROW
        at = len(variances) + np.arange(len(rows))
        room = np.sqrt(self.source_variances(phi)[rows, 0] / variances[columns])
        low[at], high[at] = phi[at] - room, phi[at] + room
        return low, high

    def metric(self, phi: Array, curvature: Array) -> Array:
        """The diagonal that damping multiplies. An entry of U that the data leave open must not swing about."""
        free = np.isinf(self.lowest)
        size = np.where(free, self.box(phi)[1] - phi, phi)
        metric = np.maximum(curvature, free * _LEAST_METRIC * (curvature * size**2).max() / size**2)
        return np.where(metric > 0, metric, 1)

    def bend(self, phi: Array, gradient: Array) -> Array:
        """(φ, φ): the curvature that a cost with this gradient has because the covariance is quadratic in U.

        The information leaves it out. Where the covariance is singular at the optimum, it is what holds U in place.
        """
        (rows, columns), variances, m = self._pairs, self._split(phi)[0], len(self.sources)
        lower, pulled = np.eye(m), np.zeros((m, m))
        lower[rows, columns] = self._split(phi)[1]
        # With G the gradient in the covariance, that in U is 2 G U D, and that in D is the diagonal of Uᵀ G U.
        pulled[rows, columns] = self._split(gradient)[1] / (2 * variances[columns])
        rotated = np.tril(lower.T @ pulled, -1)
        size = np.sqrt(self.source_variances(phi)[:, 0])
        inverse = solve_triangular(lower, np.diag(size), lower=True, check_finite=False)
        values, axes = np.linalg.eigh(inverse.T @ (rotated + rotated.T + np.diag(gradient[:m])) @ inverse)
        convex = (axes * np.maximum(values, 0)) @ axes.T / np.outer(size, size)
        bend, at = np.zeros((len(phi), len(phi))), slice(m, m + len(rows))
        bend[at, at] = 2 * convex[np.ix_(rows, rows)] * (columns == columns[:, None]) * variances[columns]
        return bend

    def aged(self, phi: Array, starts: Array, least: float) -> NoiseLayout:
        """With drifts of the `least` age, or so old that they begin with the variances `starts` (m,). A load that is
        large but steady would otherwise need a fast drift to get there."""
        drifting = np.array([source.kind == "drift" for source in self.sources])
        if not drifting.any():
            return self
        ages = np.maximum((starts / self.source_variances(phi)[:, 0])[drifting], least)
        return replace(self, drift_age=float(min(ages.max(), _MOST_AGE_RATIO * ages.min())))

    def model(self, phi: Array) -> NoiseModel:
        root = self.root(phi)[:, :, 0]
        sensors = np.sqrt(self.levels(phi)[:, 0]) * self.sensors.typical
        return NoiseModel(self.sources, root @ root.T, sensors, self.drift_age)

    def sizes(self, phi: Array, information: Array) -> list[NoiseSize]:
        """Of each output and then each source, from the information about φ. What it leaves open has no bound."""
        variances = np.vstack([self.levels(phi) * self.sensors.typical[:, None] ** 2, self.source_variances(phi)])
        unit = np.sqrt(np.where(np.diag(information) > 0, np.diag(information), 1))
        values, axes = np.linalg.eigh(information / unit / unit[:, None])
        parts, told = (variances[:, 1:] / unit @ axes) ** 2, values > 1e-10
        errors = np.sqrt(parts[:, told] @ (1 / values[told]))
        errors[parts[:, ~told].sum(axis=1) > 1e-4 * parts.sum(axis=1)] = np.inf
        deviations = np.sqrt(variances[:, 0])
        # The slope of the root is infinite at zero, where the root of the variance's error is the honest figure.
        errors = np.minimum(errors / (2 * deviations), np.sqrt(errors))
        return [NoiseSize(*pair) for pair in zip(deviations.tolist(), errors.tolist(), strict=True)]
