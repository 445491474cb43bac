"""Robust losses of standardised errors."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from physid.arrays import Array

# In standard deviations. Each keeps 95 % of the efficiency of least squares on Gaussian noise.
HUBER, CAUCHY = 1.345, 2.385
# Beyond this many standard deviations, the tapered form of Huber's loss grows as a logarithm.
_TAIL = 4.0
# Gaussian noise has a median size of 0.6745 σ. A higher quantile, taken as 4 σ, serves if most errors are zero.
_QUANTILES, _QUANTILE_SIZES = (0.5, 0.8), (0.6745, 4)


class Loss(NamedTuple):
    """ρ(z) takes the place of z², for a standardised error z."""

    name: str

    def value(self, z: Array) -> Array:
        if self.name == "huber":
            return np.where(np.abs(z) < HUBER, z**2, HUBER * (2 * np.abs(z) - HUBER))
        return CAUCHY**2 * np.log1p((z / CAUCHY) ** 2) if self.name == "cauchy" else z**2

    def weight(self, z: Array) -> Array:
        """ρ'(z) / 2z."""
        if self.name == "huber":
            return HUBER / np.maximum(np.abs(z), HUBER)
        return 1 / (1 + (z / CAUCHY) ** 2) if self.name == "cauchy" else np.ones_like(z)

    def curvature(self, z: Array) -> Array:
        """ρ''(z) / 2."""
        weight = self.weight(z)
        return weight * (2 * weight - 1) if self.name == "cauchy" else (weight == 1).astype(float)

    def scale(self, errors: Array) -> float:
        """The σ by which the errors (n,) are standardised. That of a robust loss ignores outliers."""
        if self.name == "squared" or not len(errors):
            return float(np.sqrt(errors @ errors / max(len(errors), 1)))
        return float(max(np.quantile(np.abs(errors), _QUANTILES) / _QUANTILE_SIZES))

    @property
    def consistency(self) -> float:
        """The factor on log S with which S is the variance of Gaussian errors: the mean of z² · weight."""
        z = np.linspace(-8, 8, 1601)
        return 1.0 if self.name == "squared" else float(np.average(z**2 * self.weight(z), weights=np.exp(-(z**2) / 2)))


class TaperedHuber(Loss):
    """Huber's loss alone would let gross outliers inflate the noises, and so spoil the filter's gain."""

    def value(self, z: Array) -> Array:
        within = np.minimum(np.abs(z), _TAIL)
        return super().value(within) + 2 * _TAIL**2 * super().weight(within) * np.log(np.maximum(np.abs(z) / _TAIL, 1))

    def weight(self, z: Array) -> Array:
        return super().weight(z) * _TAIL / np.maximum(np.abs(z), _TAIL)
