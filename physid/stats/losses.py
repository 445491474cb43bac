"""Robust losses of standardised errors."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from physid.arrays import Array

# In standard deviations. Each keeps 95 % of the efficiency of least squares on Gaussian noise.
HUBER, CAUCHY = 1.345, 2.385


class Loss(NamedTuple):
    """ρ(z) takes the place of z², for a standardised innovation z."""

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

    @property
    def consistency(self) -> float:
        """The factor on log S with which S is the variance of Gaussian innovations: the mean of z² · weight."""
        z = np.linspace(-8, 8, 1601)
        return 1.0 if self.name == "squared" else float(np.average(z**2 * self.weight(z), weights=np.exp(-(z**2) / 2)))
