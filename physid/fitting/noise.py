"""How much each residual counts: by the size of its noise, which is known or estimated as the fit goes."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from physid.arrays import Array, Mask
from physid.solvers.objective import Evaluation, Objective
from physid.stats.losses import Loss

# Gaussian noise has a median size of 0.6745 σ. A higher quantile, taken as 4 σ, serves if most residuals are zero.
_QUANTILES, _QUANTILE_SIZES = (0.5, 0.8), (0.6745, 4)
# An output that happens to be fitted exactly must not silence the others, so its relative noise is at least this share
# of the largest.
_LEAST_SHARE = 1e-3
# Relative to an output's spread, smaller residuals are rounding errors.
ROUNDING = 1e-12
# A few parameters can pass through fewer samples than this, whose residuals then say nothing of their noise.
_FEWEST_SAMPLES = 5


class Noise(NamedTuple):
    sigma: Array  # (ny,), which `Weighting.shape` multiplies. Infinite for an output of weight 0
    # How many neighbouring residuals carry the information of one independent residual.
    redundancy: float = 1.0


@dataclass(frozen=True, eq=False)
class Weighting:
    """Dividing each residual by its noise, σ · shape, makes the cost a χ², whatever the units."""

    spread: Array  # (ny,) of the measured outputs
    ratios: Array | None  # (ny,) the user's weights; None weighs each output by its own residuals
    loss: str
    known: Array  # (ny,) σ where the user gave it, and NaN elsewhere
    shape: Array | None = None  # (N, ny) of mean square 1, if the noise differs from sample to sample

    def signal_to_noise(self, noise: Noise) -> float:
        logs = [math.log(ratio) for ratio in (self.spread / noise.sigma).tolist() if ratio]
        return math.exp(sum(logs) / len(logs)) if logs else math.nan

    def sigma_for(self, sizes: Array, count: Array, ratios: Array | None = None) -> Array:
        """σ from the residuals' `sizes` over `count` samples. With `ratios`, it is a common factor over those."""
        ratios = self.ratios if ratios is None else ratios
        if ratios is not None:
            common = np.sqrt(count @ (ratios * sizes) ** 2 / max(int(count @ (ratios > 0)), 1))
            return np.maximum(common, ROUNDING * (ratios * self.spread).max()) / ratios
        relative = sizes / self.spread
        pooled = np.sqrt(count @ relative**2 / max(int(count.sum()), 1))
        floor = np.where(count < _FEWEST_SAMPLES, pooled, _LEAST_SHARE * relative.max())
        estimated = np.maximum(relative, np.maximum(floor, ROUNDING)) * self.spread
        return np.where(np.isnan(self.known), estimated, self.known)

    def noise_of(self, objective: Objective, at: Evaluation, ratios: Array | None = None) -> Noise:
        residuals = self.levelled(objective, at)
        if self.loss == "squared":
            sizes = np.sqrt(np.einsum("nj,nj->j", residuals, residuals) / np.maximum(objective.count, 1))
        else:
            sizes = np.array([_robust_size(r[seen]) for r, seen in zip(residuals.T, objective.seen.T, strict=True)])
        worth = 1 / redundancies(residuals, objective.seen)[objective.count > 0]
        return Noise(self.sigma_for(sizes, objective.count, ratios), float(len(worth) / worth.sum()))

    def levelled(self, objective: Objective, at: Evaluation) -> Array:
        """The residuals (n, ny), scaled so that all of an output have the same noise."""
        return at.residuals if self.shape is None else at.residuals / self.shape[objective.windows.rows]

    def tempered(self, noise: Noise, objective: Objective, at: Evaluation) -> Array:
        """The levelled residuals, with outliers cut down to the pull that the loss lets them have."""
        residuals = self.levelled(objective, at)
        return residuals if self.loss == "squared" else residuals * Loss(self.loss).weight(residuals / noise.sigma)

    def weights(self, noise: Noise, objective: Objective, at: Evaluation | None = None) -> Array:
        """(n, ny). Given the residuals, a robust loss lowers the weights of the large ones."""
        weights = objective.seen / noise.sigma
        if self.shape is not None:
            weights /= self.shape[objective.windows.rows]
        if self.loss != "squared" and at is not None:
            weights *= np.sqrt(Loss(self.loss).weight(weights * at.residuals))
        return weights

    def deviance(self, objective: Objective, at: Evaluation, noise: Noise | None = None) -> float:
        """−2 log likelihood of independent residuals with their own σ, up to a constant. Infinite if they diverge.
        `noise` is `noise_of` them, if that is at hand."""
        if not np.isfinite(np.vdot(at.residuals, at.residuals)):
            return np.inf
        sigma = (noise or self.noise_of(objective, at)).sigma
        losses, counted = Loss(self.loss).value(self.levelled(objective, at) / sigma), np.isfinite(sigma)
        return float(2 * objective.count[counted] @ np.log(sigma / self.spread)[counted] + losses.sum())

    def error(self, residuals: Array, seen: Mask) -> float:
        """The root mean square of residuals (n, ny), relative to the outputs' spread, of the outputs that count."""
        squares = np.einsum("nj,nj->j", residuals, residuals) / self.spread**2
        if self.ratios is not None and not self.ratios.all():
            squares, seen = squares[self.ratios > 0], seen[:, self.ratios > 0]
        return math.sqrt(squares.sum() / max(np.count_nonzero(seen), 1))

    def unexplained(self, residuals: Array, seen: Mask) -> float:
        """As `error`, but an output counts as much as the user's weights make it."""
        if self.ratios is None:
            return self.error(residuals, seen)
        total = np.count_nonzero(seen, axis=0) @ (self.ratios * self.spread) ** 2
        return float(np.sqrt(np.sum((self.ratios * residuals) ** 2) / total))

    def shaped(self, output: int, sizes: Array, seen: Mask) -> tuple[Weighting, float]:
        """With one output's noise in proportion to `sizes` (N,). Also their root mean square where it is `seen`."""
        shape = np.ones((len(sizes), len(self.spread))) if self.shape is None else self.shape.copy()
        level = float(np.sqrt(np.mean(sizes[seen] ** 2)))
        shape[:, output] = np.where(seen, sizes / level, 1)
        return replace(self, shape=shape), level


def redundancies(residuals: Array, seen: Mask) -> Array:
    """(1 + ρ) / (1 − ρ) for the lag-one correlation ρ of each output's residuals (n, ny), from 1 to their number."""
    factors = []
    for column, present in zip(residuals.T, seen.T, strict=True):
        r = column[present]
        rho = min(max(float(r[1:].dot(r[:-1])) / max(float(r.dot(r)), 1e-300), 0), 1)
        factors.append(min((1 - rho) / (1 + rho) + 1 / max(len(r), 1), 1))
    return 1 / np.array(factors)


def correlation_time(residuals: Array, seen: Mask) -> float:
    """1 + 2 Σ ρ(lag) up to the first lag without correlation, as the harmonic mean over the outputs (n, ny).

    Unlike the redundancy, it is not hidden by white noise on top of a slow pattern.
    """
    times = []
    for r in (column[present] for column, present in zip(residuals.T, seen.T, strict=True)):
        if len(r) > 1 and r.any():
            covariances = np.fft.irfft(np.abs(np.fft.rfft(r, 2 * len(r))) ** 2)[: len(r) + 1]
            times.append(1 + 2 * covariances[1 : max(np.argmax(covariances <= 0), 1)].sum() / covariances[0])
    return 1 / float(np.mean(1 / np.array(times))) if times else 1.0


def _robust_size(residuals: Array) -> float:
    return max(np.quantile(np.abs(residuals), _QUANTILES) / _QUANTILE_SIZES) if len(residuals) else 0.0
