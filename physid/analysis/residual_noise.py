"""A model of the noise in a fit's weighted residuals, and how much of it reaches an estimate."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.linalg import hankel
from scipy.linalg.lapack import dtbtrs

from physid.arrays import Array, Mask
from physid.stats.autoregression import Autoregression
from physid.stats.levels import FALSE_ALARM, chi_square_limit

# Under this many degrees of freedom, an output's residuals are no measure of its noise on their own. From the second
# figure on, it does not matter that its weight came from them.
FEW_FREEDOMS, _AMPLE_FREEDOMS = 3, 100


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

    @classmethod
    def of(cls, weighted: Array, variances: Array, colours: Sequence[Autoregression]) -> ResidualNoise:
        """From the weighted errors (N, ny), and each output's variance and colour."""
        seen = ~np.isnan(weighted)
        counts, innovations = seen.sum(axis=0), np.zeros(weighted.shape)
        colours = [colour if count else Autoregression.white() for colour, count in zip(colours, counts, strict=True)]
        polynomials = [colour.polynomials[-1] for colour in colours]
        shares = np.array([colour.shares[-1] for colour in colours])
        for j in np.flatnonzero(counts):
            innovations[seen[:, j], j] = np.convolve(weighted[seen[:, j], j], polynomials[j])[: counts[j]]
        correlation = _between_outputs(innovations, seen)
        sizes, axes = np.linalg.eigh(correlation)
        mixing = np.sqrt(variances * shares)[:, None] * axes * np.sqrt(np.maximum(sizes, 0))
        correlated = any(len(a) > 1 for a in polynomials) or np.count_nonzero(correlation) > len(counts)
        return cls(seen, variances, polynomials, mixing, bool(correlated))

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


def output_variances(weighted: Array, freedoms: Array, signals: Array, tied: bool) -> tuple[Array, Array]:
    """The variance (ny,) of each output's weighted residuals, which have these degrees of freedom, and its own.

    If the weights are `tied` by the user or rest on ample samples, the variances are one unless Bartlett's test tells
    them apart. An output that the fit matches almost exactly is taken to be no less noisy, against the spread of its
    weighted `signals` (N, ny), than the others are.
    """
    seen = ~np.isnan(weighted)
    used, squares = seen.any(axis=0), np.nansum(weighted**2, axis=0)
    variances, total = squares / np.maximum(freedoms, 1e-9), max(float(freedoms.sum()), 1e-9)
    pooled = squares.sum() / total
    statistic = -freedoms[used] @ np.log(np.maximum(variances[used], 1e-300) / max(pooled, 1e-300))
    pool = tied or freedoms[used].min() > _AMPLE_FREEDOMS
    if used.sum() == 1 or (pool and statistic < chi_square_limit(used.sum() - 1, FALSE_ALARM)):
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
        if (a @ b) ** 2 * len(a) > chi_square_limit(1, FALSE_ALARM / len(correlation) ** 2) * size**2:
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
