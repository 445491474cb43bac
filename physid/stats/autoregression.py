"""Autoregressions of signals that come in runs, such as records, between which there is no memory."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from physid.arrays import Array, Indices
from physid.stats.whiteness import FEWEST_SAMPLES

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class Autoregression(NamedTuple):
    """Row p of `polynomials` is a, for the best predictor from p past samples: Σ_k a[k] e[t − k] = ε[t], a[0] = 1."""

    polynomials: Array  # (order + 1, order + 1), lower triangular
    shares: Array  # (order + 1,) the variance of each ε, as a share of that of e

    @classmethod
    def white(cls) -> Autoregression:
        return cls(np.ones((1, 1)), np.ones(1))

    @classmethod
    def of(cls, series: Array, run: Indices) -> Autoregression:
        """Burg's recursion, to the order of least AIC. Short runs do not bias it."""
        count, place = len(series), places(run)
        most = max(min(int(10 * math.log10(count)), count // 5, (int(place.max()) + 1) // 2), 1)
        polynomials, shares = np.eye(most + 1, 1) * np.eye(1, most + 1), np.ones(most + 1)
        forward = backward = series / np.abs(series).max()
        for order in range(1, most + 1):
            within = place[order:] >= order
            forward, backward = forward[1:] * within, backward[:-1] * within
            power = max(float(forward @ forward + backward @ backward), 1e-300)
            reflection = float(np.clip(-2 * (forward @ backward) / power, -1 + 1e-9, 1 - 1e-9))
            forward, backward = forward + reflection * backward, backward + reflection * forward
            last = polynomials[order - 1, : order + 1]
            polynomials[order, : order + 1] = last + reflection * last[::-1]
            shares[order] = shares[order - 1] * (1 - reflection**2)
        # Each order is judged on the samples that have so long a past.
        used = count - np.cumsum(np.bincount(place, minlength=most)[:most])
        size = 2 + int(np.argmin(np.cumsum(used * np.diff(np.log(shares)) + 2)))
        return cls(polynomials[:size, :size], shares[:size])

    @property
    def order(self) -> int:
        return len(self.shares) - 1

    @property
    def autocorrelation_time(self) -> float:
        """Σ ρ[k]² over all lags (Bartlett): how many samples tell as much as one independent sample, about a sum of
        squares or about a term of the errors' own spectrum."""
        spectrum = 1 / np.maximum(np.abs(np.fft.rfft(self.polynomials[-1], 8192)) ** 2, 1e-100)
        return float(np.mean(spectrum**2) / np.mean(spectrum) ** 2)

    def whitener(self, run: Indices) -> csr_array:
        """The matrix that turns such a signal into independent samples of the same variance, from each run's first."""
        from scipy.sparse import csr_array

        past = np.minimum(places(run), self.order)
        rows, lags = np.nonzero(np.arange(self.order + 1) <= past[:, None])
        taps = (self.polynomials / np.sqrt(self.shares)[:, None])[past[rows], lags]
        return csr_array((taps, (rows, rows - lags)), shape=(len(run), len(run)))


def autocorrelation_time(errors: Array, run: Indices) -> float:
    """Of errors (N, ny), in which NaN marks a missing sample: the samples of all outputs over what they are worth."""
    counts, worth = 0, 0.0
    for column, seen in zip(errors.T, ~np.isnan(errors.T), strict=True):
        if (count := int(seen.sum())) >= FEWEST_SAMPLES and 0 < np.abs(column[seen]).max() < np.inf:
            counts += count
            worth += max(count / Autoregression.of(column[seen], run[seen]).autocorrelation_time, 1)
    return counts / worth if counts else 1.0


def places(run: Indices) -> Indices:
    """How many samples come before each in its run, given the runs' labels in rising order."""
    return np.arange(len(run)) - np.searchsorted(run, run)
