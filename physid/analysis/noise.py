"""A model of the noise in a fit's weighted residuals, and how much of it reaches an estimate."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.linalg import hankel
from scipy.linalg.lapack import dtbtrs

from physid.analysis.residuals import chi_square_quantile, lagged_products
from physid.arrays import Array, Mask
from physid.fitting.weighting import redundancies

# The normal quantile beyond which outputs count as unequally noisy, or as correlated with each other.
_BEYOND_CHANCE = 3.0


def weighted_residuals(residuals: Array, weights: Array) -> Array:
    """(N, ny): residuals whose variance times (JᵀW²J)⁻¹ is the estimate's covariance. NaN where there is no weight.

    For least squares that is w r. A robust loss has the influence ψ = w² r, and Huber's formula gives ψ √E[w²] / E[ψ'].
    """
    weighted = np.where(weights > 0, weights * residuals, np.nan)
    for j, used in enumerate(weights.T > 0):
        r, w = residuals[used, j], weights[used, j]
        if len(w) and np.ptp(w) > 0:
            size, influence = np.abs(r), w * w * r
            order, step = np.argsort(size), 0.05 / w.max()
            curve = np.append(0, size[order]), np.append(0, np.abs(influence[order]))
            below = np.maximum(curve[0] - step, 0)
            slope = np.mean((np.interp(curve[0] + step, *curve) - np.interp(below, *curve)) / (curve[0] + step - below))
            weighted[used, j] = influence * math.sqrt(np.mean(w * w)) / max(slope, 0.1 * np.mean(w * w))
    return weighted


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """Each output is an autoregression Σ_k a[k] e[t − k] = ε[t] over its own measured samples, with a[0] = 1.

    The innovations ε of different outputs may be correlated within a row.
    """

    seen: Mask  # (N, ny)
    variances: Array  # (ny,) of e
    polynomials: list[Array]  # a, for each output
    mixing: Array  # (ny, ny): ε = mixing @ independent unit noises
    correlated: bool  # in time or between outputs
    redundancy: float  # how many neighbouring residuals are worth one independent one

    @classmethod
    def of(cls, weighted: Array, coloured: Mask, freedom: float) -> NoiseModel:
        """From `weighted_residuals`, the outputs that are not white, and the residuals' degrees of freedom."""
        seen = ~np.isnan(weighted)
        counts = seen.sum(axis=0)
        squares = np.nansum(weighted**2, axis=0) / np.maximum(counts, 1)
        variances = _pooled_if_alike(squares, counts * freedom / counts.sum()) * counts.sum() / freedom
        polynomials, innovations = [], np.zeros(weighted.shape)
        shares = np.ones(len(counts))
        for j, rows in enumerate(seen.T):
            series = weighted[rows, j]
            polynomials.append(np.ones(1))
            if coloured[j] and squares[j] > 0:
                polynomials[j], shares[j] = _autoregression(series)
            if len(series):
                innovations[rows, j] = np.convolve(series, polynomials[j])[: len(series)]
        correlation = _between_outputs(innovations, seen)
        sizes, axes = np.linalg.eigh(correlation)
        mixing = np.sqrt(variances * shares)[:, None] * axes * np.sqrt(np.maximum(sizes, 0))
        correlated = any(len(a) > 1 for a in polynomials) or np.count_nonzero(correlation) > len(counts)
        worth = np.where(coloured, 1 / redundancies(weighted, seen), 1)
        return cls(seen, variances, polynomials, mixing, bool(correlated), 1 / float(worth[counts > 0].mean()))

    @property
    def common_variance(self) -> float | None:
        """The variance of all residuals, if they are independent and alike."""
        variances = self.variances[self.seen.any(axis=0)]
        return None if self.correlated or np.ptp(variances) > 0 else float(variances[0])

    def covariances(self, influences: Iterable[tuple[slice, Array]], size: int) -> tuple[Array, Array]:
        """The covariance (size, size) of Σ_t Ψ[t]ᵀ e[t] if e were independent, and as it is.

        `influences` gives runs of rows and their Ψ (rows, ny, size), from the last run to the first: Ψ filtered
        backwards in time is the influence of the innovations.
        """
        white, coloured = np.zeros((2, size, size))
        memories = [np.zeros((len(a) - 1, size)) for a in self.polynomials]

        def through_innovations(influence: Array, seen: Mask) -> Array:
            for j, polynomial in enumerate(self.polynomials):
                if len(polynomial) > 1 and len(rows := np.flatnonzero(seen[:, j])[::-1]):
                    influence[rows, j], memories[j] = _filter(polynomial, influence[rows, j], memories[j])
            flat = np.tensordot(self.mixing.T, influence, (1, 1)).reshape(-1, size)
            return flat.T @ flat

        for rows, influence in influences:
            flat = (influence * np.sqrt(self.variances)[:, None]).reshape(-1, size)
            white += flat.T @ flat
            if self.correlated:
                coloured += through_innovations(influence, self.seen[rows])
        if not self.correlated:
            return white, white
        # Innovations from before the first sample still echo in it.
        before = np.ones((256, len(memories)), bool)
        for _ in range(len(self.seen) // len(before) + 2):
            coloured += (echo := through_innovations(np.zeros((*before.shape, size)), before))
            if (np.diag(echo) <= 1e-5 * np.diag(coloured)).all():
                break
        return white, coloured


def _pooled_if_alike(variances: Array, freedoms: Array) -> Array:
    """One variance for all outputs, unless Bartlett's test tells them apart."""
    pooled, used = variances @ freedoms / freedoms.sum(), freedoms > 0
    if used.sum() > 1 and pooled > 0:
        statistic = -freedoms[used] @ np.log(np.maximum(variances[used] / pooled, 1e-300))
        if statistic > chi_square_quantile(int(used.sum()) - 1, _BEYOND_CHANCE - 1):
            return variances
    return np.full(len(variances), pooled)


def _autoregression(series: Array) -> tuple[Array, float]:
    """Levinson's recursion, to the order of least AIC: a, and the innovations' share of the variance."""
    count = len(series)
    products = lagged_products(series, series, max(min(int(10 * math.log10(count)), count // 5), 1))
    rho, polynomial, share, fits = products / products[0], np.ones(1), 1.0, []
    for order in range(1, len(rho)):
        reflection = np.clip(-(polynomial @ rho[order:0:-1]) / share, -1 + 1e-9, 1 - 1e-9)
        polynomial = np.append(polynomial, 0) + reflection * np.append(0, polynomial[::-1])
        share *= 1 - reflection**2
        fits.append((count * math.log(share) + 2 * order, polynomial, share))
    _, polynomial, share = min(fits, key=lambda fit: fit[0])
    return polynomial, share


def _between_outputs(innovations: Array, seen: Mask) -> Array:
    """The correlations (ny, ny) over shared rows, with zeros for those that chance explains."""
    correlation = np.eye(seen.shape[1])
    for i, j in combinations(range(len(correlation)), 2):
        both = seen[:, i] & seen[:, j]
        a, b = innovations[both, i], innovations[both, j]
        size = np.linalg.norm(a) * np.linalg.norm(b)
        if abs(a @ b) * math.sqrt(len(a)) > _BEYOND_CHANCE * size:
            correlation[i, j] = correlation[j, i] = a @ b / size
    return correlation


def _filter(polynomial: Array, signal: Array, memory: Array) -> tuple[Array, Array]:
    """Solve Σ_k a[k] z[t − k] = signal[t] for z (rows, size), and renew `memory`, which has the latest z first.

    This is scipy.signal's lfilter, whose import would take longer than many a fit.
    """
    signal[: len(memory)] -= (hankel(polynomial[1:]) @ memory)[: len(signal)]
    bands = np.tile(polynomial, (len(signal), 1)).T
    filtered = dtbtrs(bands, signal, uplo="L", diag="U")[0]
    return filtered, np.concatenate([filtered[: -len(memory) - 1 : -1], memory])[: len(memory)]
