"""Whether standardised innovations (N, ny), with NaN for those that are missing, are white."""

from __future__ import annotations

import numpy as np
from scipy.special import chdtrc

from physid.arrays import Array

# The chance that white innovations fail a test.
FALSE_ALARM = 0.005
_LAGS = 20
# For each sample: so much of Box and Pierce's statistic is too little to matter, however sure a long record makes it.
_SLIGHT = 0.005


def is_white(innovations: Array) -> bool:
    excess, chance = correlation(innovations)
    slight = excess < _SLIGHT * np.count_nonzero(~np.isnan(innovations))
    return bool(chance > FALSE_ALARM or slight) and not too_slow(innovations)


def too_slow(innovations: Array) -> bool:
    """Whether standardised innovations (N, ny) have more power at the lowest frequencies than white noise has."""
    chances = []
    for z in _columns(innovations):
        power = np.cumsum(np.abs(np.fft.rfft(z)[1:]) ** 2) * 2 / (z @ z)
        bands = 4 ** np.arange(int(np.log2(len(z) / 16)) // 2 + 1)
        chances += list(chdtrc(2 * bands, power[bands - 1]))
    return bool(chances) and min(chances) * len(chances) < FALSE_ALARM


def correlation(innovations: Array) -> tuple[float, float]:
    """By how much Box and Pierce's statistic exceeds its mean for white noise, and the chance of that."""
    columns = _columns(innovations)
    statistic = sum(len(z) * (z[lag:] @ z[:-lag] / (z @ z)) ** 2 for z in columns for lag in range(1, _LAGS + 1))
    return float(statistic - _LAGS * len(columns)), float(chdtrc(_LAGS * len(columns), statistic))


def _columns(innovations: Array) -> list[Array]:
    """The samples of each output that has enough for a test."""
    return [z for column in innovations.T if len(z := column[~np.isnan(column)]) > 2 * _LAGS and z.any()]
