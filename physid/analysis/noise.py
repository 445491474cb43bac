"""A model of the noise in a fit's weighted residuals, and how much of it reaches an estimate."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.linalg import hankel
from scipy.linalg.lapack import dtbtrs

from physid.analysis.residuals import chi_square_quantile
from physid.arrays import Array, Indices, Mask
from physid.fitting.noise import redundancies
from physid.stats.autoregression import Autoregression

# The normal quantile beyond which outputs count as correlated with each other.
_BEYOND_CHANCE = 3.0
# Under this many degrees of freedom, an output's residuals are no measure of its noise on their own.
FEW_FREEDOMS = 3


@dataclass(frozen=True, eq=False)
class Weighting:
    """Where a fit's weights came from. Before a robust loss they are 1 / `sigma`."""

    sigma: Array  # (ny,), or (N, ny) on the records' grid
    known: Mask  # (ny,): whether σ is the noise's true size, and not just in proportion to it
    estimated: bool  # whether each output's σ came from its own residuals

    def sigma_in(self, rows: Indices) -> Array:
        """(rows, ny), with 1 for a sample that has no weight."""
        sigma = self.sigma[rows] if self.sigma.ndim == 2 else np.tile(self.sigma, (len(rows), 1))
        return np.where(np.isfinite(sigma) & (sigma > 0), sigma, 1.0)


def weighted_residuals(residuals: Array, weights: Array) -> Array:
    """(N, ny): residuals whose variance times (JᵀW²J)⁻¹ is the estimate's covariance. NaN where there is no weight.

    For least squares that is w r. A robust loss has the influence ψ = w² r, and Huber's formula gives ψ √E[w²] / E[ψ'].
    """
    weighted = np.where(weights > 0, weights * residuals, np.nan)
    for j, used in enumerate(weights.T > 0):
        r, w = residuals[used, j], weights[used, j]
        if len(w) and np.ptp(w) > 1e-9 * w.max():
            size, influence = np.abs(r), w * w * r
            order, step = np.argsort(size), 0.05 / w.max()
            curve = np.append(0, size[order]), np.append(0, np.abs(influence[order]))
            below = np.maximum(curve[0] - step, 0)
            slope = np.mean((np.interp(curve[0] + step, *curve) - np.interp(below, *curve)) / (curve[0] + step - below))
            weighted[used, j] = influence * math.sqrt(np.mean(w * w)) / max(slope, 0.1 * np.mean(w * w))
    return weighted


@dataclass(frozen=True, eq=False)
class ResidualNoise:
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
    def of(cls, weighted: Array, variances: Array, colours: Sequence[Autoregression]) -> ResidualNoise:
        """From `weighted_residuals`, and each output's variance and colour."""
        seen = ~np.isnan(weighted)
        counts, innovations = seen.sum(axis=0), np.zeros(weighted.shape)
        colours = [colour if count else Autoregression.white() for colour, count in zip(colours, counts, strict=True)]
        polynomials = [colour.polynomials[-1] for colour in colours]
        shares, coloured = np.array([[colour.shares[-1], colour.order] for colour in colours]).T
        for j in np.flatnonzero(counts):
            innovations[seen[:, j], j] = np.convolve(weighted[seen[:, j], j], polynomials[j])[: counts[j]]
        correlation = _between_outputs(innovations, seen)
        sizes, axes = np.linalg.eigh(correlation)
        mixing = np.sqrt(variances * shares)[:, None] * axes * np.sqrt(np.maximum(sizes, 0))
        correlated = any(len(a) > 1 for a in polynomials) or np.count_nonzero(correlation) > len(counts)
        worth = np.where(coloured, 1 / redundancies(weighted, seen), 1)
        return cls(seen, variances, polynomials, mixing, bool(correlated), 1 / float(worth[counts > 0].mean()))

    @property
    def order(self) -> int:
        return max(map(len, self.polynomials)) - 1

    def covariances(self, influences: Iterable[tuple[slice, Array]], size: int) -> tuple[Array, Array, Array]:
        """The covariance (size, size) of Σ_t Ψ[t]ᵀ e[t] if e were independent, and as it is; and what each output adds
        (ny, size) to the diagonal of the first.

        `influences` gives runs of rows and their Ψ (rows, ny, size), from the last run to the first: Ψ filtered
        backwards in time is the influence of the innovations.
        """
        white, coloured = np.zeros((2, size, size))
        by_output = np.zeros((len(self.variances), size))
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
            by_output += np.sum(flat.reshape(influence.shape) ** 2, axis=0)
            if self.correlated:
                coloured += through_innovations(influence, self.seen[rows])
        if not self.correlated:
            return white, white, by_output
        # Innovations from before the first sample still echo in it.
        before = np.ones((256, len(memories)), bool)
        for _ in range(len(self.seen) // len(before) + 2):
            coloured += (echo := through_innovations(np.zeros((*before.shape, size)), before))
            if (np.diag(echo) <= 1e-5 * np.diag(coloured)).all():
                break
        return white, coloured, by_output


def output_variances(weighted: Array, freedoms: Array, signals: Array, pool: bool) -> tuple[Array, Array]:
    """The variance (ny,) of each output's weighted residuals, which have these degrees of freedom, and its own.

    With `pool`, they are one if Bartlett's test cannot tell them apart. An output that the fit matches almost exactly
    is taken to be no less noisy, against the spread of its weighted `signals` (N, ny), than the others are.
    """
    seen = ~np.isnan(weighted)
    used, squares = seen.any(axis=0), np.nansum(weighted**2, axis=0)
    variances, total = squares / np.maximum(freedoms, 1e-9), max(float(freedoms.sum()), 1e-9)
    pooled = squares.sum() / total
    statistic = -freedoms[used] @ np.log(np.maximum(variances[used], 1e-300) / max(pooled, 1e-300))
    if used.sum() == 1 or (pool and statistic < chi_square_quantile(used.sum() - 1, 0.975)):
        return np.full(len(squares), pooled), np.full(len(squares), total)
    spreads = np.array(
        [column[rows].var() if rows.any() else 0 for column, rows in zip(signals.T, seen.T, strict=True)]
    )
    if (lenders := (freedoms >= FEW_FREEDOMS) & (spreads > 0)).any():
        borrowed = spreads * np.mean(variances[lenders] / spreads[lenders])
        blended = (squares + borrowed) / (freedoms + 1)
        variances = np.where(freedoms < FEW_FREEDOMS, np.maximum(squares / np.maximum(freedoms, 1), blended), variances)
    return variances, np.maximum(freedoms, 1)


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
