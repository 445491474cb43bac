"""When the default disturbances need a drift.

Under integral control a slow load looks like a property of the plant, so it must be modelled. But a drift can also
swallow slow physics. It is therefore kept only if the innovations are too slow without it, and it is what they lacked.
"""

from __future__ import annotations

import numpy as np
from scipy.special import chdtrc

from physid.arrays import Array
from physid.engines.noise_model import Source

# The chance of trying a drift on white innovations.
_FALSE_ALARM = 0.005
# A drift is kept if it gains this much in −2 log L, and leaves at most this share of the innovations' correlation.
_LEAST_GAIN, _MOST_LEFT = 10.0, 0.25
_LAGS = 20


def too_slow(innovations: Array) -> bool:
    """Whether standardised innovations (N, ny) have more power at the lowest frequencies than white noise has."""
    chances = []
    for z in _columns(innovations):
        power = np.cumsum(np.abs(np.fft.rfft(z)[1:]) ** 2) * 2 / (z @ z)
        bands = 4 ** np.arange(int(np.log2(len(z) / 16)) // 2 + 1)
        chances += list(chdtrc(2 * bands, power[bands - 1]))
    return bool(chances) and min(chances) * len(chances) < _FALSE_ALARM


def explains(gain: float, before: Array, after: Array) -> bool:
    """Whether a drift that lowered −2 log L by `gain` accounts for the innovations (N, ny) without it."""
    excess, chance = _correlation(after)
    return gain > _LEAST_GAIN and (chance > _FALSE_ALARM or excess < _MOST_LEFT * _correlation(before)[0])


def candidates(sources: tuple[Source, ...], outputs: tuple[str, ...]) -> list[tuple[Source, ...]]:
    """The drifts to try: wherever white noise acts, and on the outputs."""
    beside_white = tuple(source._replace(kind="drift") for source in sources)
    return [beside_white, tuple(Source("drift", "output", name) for name in outputs)]


def _correlation(innovations: Array) -> tuple[float, float]:
    """By how much Box and Pierce's statistic exceeds its mean for white noise, and the chance of that."""
    columns = _columns(innovations)
    statistic = sum(len(z) * (z[lag:] @ z[:-lag] / (z @ z)) ** 2 for z in columns for lag in range(1, _LAGS + 1))
    return float(statistic - _LAGS * len(columns)), float(chdtrc(_LAGS * len(columns), statistic))


def _columns(innovations: Array) -> list[Array]:
    """The samples of each output that has enough for a test."""
    return [z for column in innovations.T if len(z := column[~np.isnan(column)]) > 2 * _LAGS and z.any()]
