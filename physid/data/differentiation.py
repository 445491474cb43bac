"""Smoothed values and derivatives of a noisy signal, with the smoothing chosen from the noise."""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg.lapack import dpbsv

from physid.arrays import Array, Indices

_ORDER = 3
# Fewer samples than this cannot tell noise from signal.
_FEWEST_SAMPLES = 20
# The smoothing is chosen on this many samples, which bounds its cost.
_MOST_SAMPLES = 4000


def smooth(time: Array, values: Array) -> Array:
    """Whittaker's smoother: z minimises Σ (z − values)² + λ Σ (third differences of z)².

    λ minimises the generalised cross-validation score. Times may be irregular. NaN marks a missing sample, whose
    place is filled by interpolation; at least one sample must be there. Replicates count as their mean.
    """
    seen = ~np.isnan(values)
    t, y, _ = _by_instant(time[seen], values[seen] - values[seen].mean())
    if len(y) >= _FEWEST_SAMPLES:
        middle = slice(max(len(y) - _MOST_SAMPLES, 0) // 2, (len(y) + _MOST_SAMPLES) // 2)
        stiffness = _cross_validate(_penalty(t[middle]), y[middle])
        solved = _solve(_penalty(t), y, stiffness)
        y = y if solved is None else solved
    return np.interp(time, t, y) + values[seen].mean()


def derivative(time: Array, values: Array) -> Array:
    """Central differences of smooth values. Rows at one time get the slope of their mean."""
    t, y, instant = _by_instant(time, values)
    return np.gradient(y, t, edge_order=2 if len(t) > 2 else 1)[instant] if len(t) > 1 else np.zeros(len(time))


def _by_instant(time: Array, values: Array) -> tuple[Array, Array, Indices]:
    """The different times, the mean value at each, and each sample's index into them."""
    is_new = np.diff(time, prepend=-np.inf) > 0
    instant = np.cumsum(is_new) - 1
    return time[is_new], np.bincount(instant, values) / np.bincount(instant), instant


def _penalty(time: Array) -> Array:
    """The lower bands of DᵀD. D takes divided differences, scaled by the local spacing to act as on an even grid."""
    rows = len(time) - _ORDER
    points = [time[j : j + rows] for j in range(_ORDER + 1)]
    spacing = (points[-1] - points[0]) / _ORDER
    taps = [
        math.factorial(_ORDER) / math.prod((point - other) / spacing for other in points if other is not point)
        for point in points
    ]
    bands = np.zeros((_ORDER + 1, len(time)), order="F")
    for j in range(_ORDER + 1):
        for i in range(j, _ORDER + 1):
            bands[i - j, j : j + rows] += taps[i] * taps[j]
    return bands


def _solve(penalty: Array, values: Array, stiffness: float) -> Array | None:
    bands = stiffness * penalty
    bands[0] += 1
    _, solution, failed = dpbsv(bands, values, lower=1, overwrite_ab=1)
    return None if failed else solution


def _cross_validate(penalty: Array, values: Array) -> float:
    """The best λ. The smoother's trace is that on an even grid, where its eigenvalues are known."""
    roughness = (2 * np.sin(np.pi / 2 * (np.arange(512) + 0.5) / 512)) ** (2 * _ORDER)
    best = (math.inf, 0.0)
    for stiffness in 10.0 ** np.arange(-2, 12.1, 1):
        solution = _solve(penalty, values, stiffness)
        if solution is None:
            break
        variance, freedom = np.mean((values - solution) ** 2), 1 - np.mean(1 / (1 + stiffness * roughness))
        if variance / freedom**2 > 4 * best[0]:
            break
        best = min(best, (variance / freedom**2, stiffness))
    return best[1]
