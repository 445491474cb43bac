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
from physid.fitting.noise import Noise
from physid.observers.augmented import covariance_root

# With more disturbed states than this, their correlations would outnumber what a record can tell.
_MOST_CORRELATED = 6
# The least standard deviation, as a share of the signal that it disturbs. Below it lie the errors of integration.
_LEAST = 1e-9
# The most by which one step shrinks a variance, and grows it. A correlation is lost once its variance has vanished.
_SHRINK, _GROW = 30.0, 1e4
# Drifts share one age, and a start that is wider than it needs by more than this would cost the filter its digits.
_MOST_AGE_RATIO = 1e8


class Sensors(NamedTuple):
    """The sensors' variances are `known` + `loading` @ levels, where the levels are unknowns."""

    known: Array  # (ny,)
    loading: Array  # (ny, levels)
    least: Array  # (ny,) standard deviations

    @classmethod
    def of(cls, noise: Noise, resolution: Array) -> Sensors:
        """No sensor is better than its rounding. A plant at rest would otherwise have an infinite likelihood."""
        loading = np.eye(len(noise.known))[:, ~noise.known]
        if noise.ratios is not None:
            loading = 1 / np.where(noise.ratios > 0, noise.ratios, 1)[:, None] ** 2
        return cls(
            np.where(noise.known, noise.sigma, 0) ** 2, loading, np.maximum(_LEAST * noise.spread, resolution / 12**0.5)
        )

    def levels_for(self, deviations: Array) -> Array:
        """The levels that come nearest to a standard deviation (ny,) for each output."""
        return np.array([np.mean(deviations[column > 0] ** 2 / column[column > 0]) for column in self.loading.T])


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

    @cached_property
    def drifting(self) -> Mask:
        """(m,)."""
        return np.array([source.kind == "drift" for source in self.sources])

    def _split(self, phi: Array) -> list[Array]:
        return np.split(phi, np.cumsum([len(self.sources), len(self._pairs[0])]))

    @cached_property
    def lowest(self) -> Array:
        levels = self.sensors.levels_for(self.sensors.least)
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

    def sensor_variances(self, phi: Array) -> Array:
        """(ny, 1 + φ), with their derivatives."""
        known, loading, _ = self.sensors
        return np.column_stack(
            [known + loading @ self._split(phi)[2], np.pad(loading, ((0, 0), (len(phi) - loading.shape[1], 0)))]
        )

    def box(self, phi: Array) -> tuple[Array, Array]:
        """Where one step from φ may end. An entry of U may change as much as makes a correlation complete."""
        (rows, columns), variances = self._pairs, self._split(phi)[0]
        low, high = np.maximum(phi / _SHRINK, self.lowest), phi * _GROW
        at = len(variances) + np.arange(len(rows))
        reach_of_entry = np.sqrt(self.source_variances(phi)[rows, 0] / variances[columns])
        low[at], high[at] = phi[at] - reach_of_entry, phi[at] + reach_of_entry
        return low, high

    def extra_curvature(self, phi: Array, gradient: Array) -> Array:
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
        extra, at = np.zeros((len(phi), len(phi))), slice(m, m + len(rows))
        extra[at, at] = 2 * convex[np.ix_(rows, rows)] * (columns == columns[:, None]) * variances[columns]
        return extra

    def aged(self, phi: Array, starts: Array, least: float) -> NoiseLayout:
        """With drifts of the `least` age, or so old that they begin with the variances `starts` (m,). A load that is
        large but steady would otherwise need a fast drift to get there."""
        if not self.drifting.any():
            return self
        ages = np.maximum((starts / self.source_variances(phi)[:, 0])[self.drifting], least)
        return replace(self, drift_age=float(min(ages.max(), _MOST_AGE_RATIO * ages.min())))

    def model(self, phi: Array) -> NoiseModel:
        root = self.root(phi)[:, :, 0]
        sensors = np.sqrt(self.sensor_variances(phi)[:, 0])
        return NoiseModel(self.sources, root @ root.T, sensors, self.drift_age)
