"""The noise of the outputs, by which every criterion weighs its errors."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from physid.arrays import Array, Indices, Mask
from physid.solvers.objective import Objective, Stage
from physid.stats.levels import ROUNDING
from physid.stats.losses import Loss
from physid.stats.whiteness import Whiteness, whiteness

# An output that happens to be fitted exactly must not silence the others, so its noise, relative to its spread, is at
# least this share of the largest. Relative noise likewise ends at this share of the smallest reading.
_LEAST_SHARE = 1e-3
# A few parameters can pass through fewer samples than this, whose residuals then say nothing of their noise.
_FEWEST_SAMPLES = 5


@dataclass(frozen=True, eq=False)
class Noise:
    """Output j has the standard deviation sigma[j] · shape[k, j] in row k. Dividing by it makes the cost a χ².

    It is estimated anew as a fit goes, travels with each candidate, and is what the analysis of the result reads.
    """

    sigma: Array  # (ny,); infinite for an output of weight 0
    spread: Array  # (ny,) of the measured outputs
    loss: Loss
    ratios: Array | None  # (ny,) the user's weights, which tie each σ to one common factor
    known: Mask  # (ny,): whether the user gave σ
    shape: Array | None = None  # (N, ny), of about size 1, if the noise differs from sample to sample
    # For each output whose noise is relative to the signal: its smallest reading but zero, and their root mean square.
    relative: tuple[tuple[int, float, float], ...] = ()
    autocorrelation_time: float = 1.0  # how many residuals are worth one independent one

    @property
    def signal_to_noise(self) -> float:
        logs = [math.log(ratio) for ratio in (self.spread / self.sigma).tolist() if ratio]
        return math.exp(sum(logs) / len(logs)) if logs else math.nan

    def sized(self, sizes: Array, count: Array, ratios: Array | None = None) -> Noise:
        """With σ from the errors' `sizes` over `count` samples. With `ratios`, only a common factor is estimated."""
        ratios = self.ratios if ratios is None else ratios
        if ratios is not None:
            common = np.sqrt(count @ (ratios * sizes) ** 2 / max(int(count @ (ratios > 0)), 1))
            estimated = np.maximum(common, ROUNDING * (ratios * self.spread).max()) / ratios
            return self if self.known.any() else replace(self, sigma=estimated)
        relative = sizes / self.spread
        pooled = np.sqrt(count @ relative**2 / max(int(count.sum()), 1))
        floor = np.where(count < _FEWEST_SAMPLES, pooled, _LEAST_SHARE * relative.max())
        estimated = np.maximum(relative, np.maximum(floor, ROUNDING)) * self.spread
        return replace(self, sigma=np.where(self.known, self.sigma, estimated))

    def following(self, rows: Indices, signal: Array, measured: Array) -> Noise:
        """With relative noise in proportion to the `signal` (n, ny) in these rows. If it stayed relative to the
        `measured` values, those that happen to be low would count for more."""
        if self.shape is None or not self.relative:
            return self
        shape = self.shape.copy()
        for j, smallest, level in self.relative:
            # A reading of zero is below what the sensor resolves, so it is no surer than the smallest other one.
            floor = smallest * np.where(measured[:, j] == 0, 1, _LEAST_SHARE)
            shape[rows, j] = np.fmax(np.abs(signal[:, j]), floor) / level
        return replace(self, shape=shape)

    def on_rows(self, rows: Indices) -> Noise:
        return self if self.shape is None else replace(self, shape=self.shape[rows])

    def estimated(self, stage: Stage, final: bool = True) -> Noise:
        """From a stage's residuals. Samples change in weight against each other only in a `final` stage: before that,
        what is fitted badly for the moment would be given up."""
        objective, at = stage
        noise = self.following(objective.windows.rows, at.run.outputs, objective.measured) if final else self
        residuals = at.residuals / noise.shape_in(objective)
        sizes = [
            self.loss.scale(r if seen.all() else r[seen]) for r, seen in zip(residuals.T, objective.seen.T, strict=True)
        ]
        return noise.sized(np.array(sizes), objective.count, None if final else 1 / self.sigma)

    def shape_in(self, objective: Objective) -> Array | float:
        return 1.0 if self.shape is None else self.shape[objective.windows.rows]

    def weights(self, objective: Objective, residuals: Array | None = None) -> Array:
        """(n, ny). Given the residuals, a robust loss lowers the weights of the large ones."""
        weights = objective.seen / (self.sigma * self.shape_in(objective))
        if self.loss.name != "squared" and residuals is not None:
            weights *= np.sqrt(self.loss.weight(weights * residuals))
        return weights

    def standardised(self, stage: Stage) -> Array:
        """(n, ny): the residuals in standard deviations, and NaN where they have no weight."""
        weights = self.weights(stage.objective)
        return np.where(weights > 0, weights * stage.at.residuals, np.nan)

    def influences(self, stage: Stage) -> Array:
        """As `standardised`, with outliers cut down to the pull that the loss lets them have."""
        return (z := self.standardised(stage)) * self.loss.weight(z)

    def whiteness(self, stage: Stage) -> list[Whiteness]:
        return whiteness(self.influences(stage), stage.runs, stage.unknowns)

    def deviance(self, stage: Stage) -> float:
        """−2 log likelihood of independent residuals of this noise, up to a constant. Infinite if they diverge."""
        objective, at = stage
        weights = self.weights(objective)
        logarithms = np.log((weights * self.spread)[weights > 0]).sum()
        deviance = float(self.loss.value(weights * at.residuals).sum() - 2 * logarithms)
        return deviance if math.isfinite(deviance) else math.inf

    def error(self, residuals: Array, seen: Mask) -> float:
        """The root mean square of residuals (n, ny), relative to the outputs' spread, of the outputs that count."""
        squares = np.einsum("nj,nj->j", residuals, residuals) / self.spread**2
        if self.ratios is not None and not self.ratios.all():
            squares, seen = squares[self.ratios > 0], seen[:, self.ratios > 0]
        return math.sqrt(squares.sum() / max(np.count_nonzero(seen), 1))

    def unexplained(self, stage: Stage) -> float:
        """As `error`, but outliers and outputs count as much as the loss and the user's weights make them."""
        scales = 1 / self.spread if self.ratios is None else self.ratios
        tempered = stage.at.residuals * self.loss.weight(self.weights(stage.objective) * stage.at.residuals)
        return float(np.sqrt(np.sum((scales * tempered) ** 2) / (stage.objective.count @ (scales * self.spread) ** 2)))
