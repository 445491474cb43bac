"""The one test of whether errors are white. The fit decides by it, and the summary reports it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from physid.arrays import Array, Indices
from physid.stats.levels import FALSE_ALARM, SLIGHT

LAGS = 25
# Fewer samples than this show no pattern.
FEWEST_SAMPLES = 8


class Whiteness(NamedTuple):
    """Of one output's errors."""

    autocorrelation: Array  # from lag 0
    p_value: float  # the chance that white noise on any of the outputs shows as clear a pattern
    effect: float  # about the share of the variance that lies in the pattern

    @property
    def significant(self) -> bool:
        return self.p_value < FALSE_ALARM

    @property
    def white(self) -> bool:
        return not self.significant or self.effect < SLIGHT


def whiteness(errors: Array, run: Indices, unknowns: float = 0) -> list[Whiteness]:
    """For each column of the errors (N, ny), in which NaN marks a missing sample. No lag spans two runs (N,).

    This is a portmanteau test. It takes the Ljung-Box sums to lags 1, 5 and 25 for a short memory, and the power in
    the lowest 1, 4, 16, ... frequencies for a faint drift, and combines them by Bonferroni's rule. Fitting so many
    `unknowns` lowers each autocorrelation by up to their share of the samples, and that much is forgiven.
    """
    seen = ~np.isnan(errors)
    tested = max(int((seen.sum(axis=0) >= FEWEST_SAMPLES).sum()), 1)
    found = [
        _of_series(e[rows], run[rows], unknowns / max(seen.sum(), 1)) for e, rows in zip(errors.T, seen.T, strict=True)
    ]
    return [each._replace(p_value=min(each.p_value * tested, 1.0)) for each in found]


def _of_series(series: Array, run: Indices, bias: float) -> Whiteness:
    count = len(series)
    if count < FEWEST_SAMPLES or not 0 < (size := np.abs(series).max()) < np.inf:
        return Whiteness(np.ones(1), 1.0, 0.0)
    lengths = np.bincount(run - run[0])
    lags = np.arange(1, max(min(LAGS, count // 4, lengths.max() - 1), 1) + 1)
    series = series / size
    series /= np.linalg.norm(series)
    # Zeros between the runs keep each lag within its own.
    padded = np.zeros(count + len(lengths) * len(lags))
    padded[np.arange(count) + (run - run[0]) * len(lags)] = series
    values = np.correlate(padded, padded[: -len(lags)])[1:]
    values -= np.clip(values, -bias, 0)
    pairs = np.maximum(lengths - lags[:, None], 0).sum(axis=1)
    sums = np.cumsum(values**2 * count * (count + 2) / np.maximum(pairs, 1))
    ends = np.unique(np.minimum([1, 5, LAGS], len(lags)))
    bands = 4 ** np.arange(int(np.log2(count / 16) // 2) + 1)
    power = 2 * np.cumsum(np.abs(np.fft.rfft(series)[1:]) ** 2)
    statistics, freedoms = np.append(sums[ends - 1], power[bands - 1]), np.append(ends, 2 * bands)
    p_value = chdtrc(freedoms, statistics).min() * len(freedoms)
    return Whiteness(np.append(1, values), float(p_value), float((statistics - freedoms).max() / count))
