"""Faults of a record that would pass for faults of the model: spikes, and a hole in the log."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from physid.analysis.criterion import Linearised
from physid.engines.grid import Grid
from physid.stats.levels import MUCH

# A spike's error is this many times the median size of so many around it. That is 5.4 σ of Gaussian noise.
_SPIKE, _AROUND = 8, 41
# A hole is this many times as long as nearly all steps, and as many rows after it err this many times too much.
_HOLE, _AFTER_A_HOLE = 5, 2.5


class Spikes(NamedTuple):
    output: int
    number: int
    share: float  # of that output's squared errors


class Hole(NamedTuple):
    record: int
    start: float
    end: float


def spikes(linearised: Linearised) -> Spikes | None:
    """Those of the output that has the worst, if they hold much of its squared errors."""
    found = []
    for j, column in enumerate(linearised.errors.T):
        if len(sizes := np.abs(column[~np.isnan(column)])) >= _AROUND and sizes.any():
            usual = np.maximum(median_filter(sizes, _AROUND), np.median(sizes))
            # A transient of the plant lasts, and a spike does not.
            alone = (sizes > _SPIKE * usual) & (sizes > 2 * median_filter(sizes, 7))
            found.append(Spikes(j, int(alone.sum()), float(sizes[alone] @ sizes[alone] / (sizes @ sizes))))
    return max((each for each in found if each.share > 3 * MUCH), key=lambda each: each.share, default=None)


def hole(linearised: Linearised, grid: Grid) -> Hole | None:
    """The stretch without rows after which the errors are largest, if they are far larger there than elsewhere."""
    rows, squares = linearised.rows, np.nan_to_num(linearised.errors**2).sum(axis=1)
    long = np.flatnonzero(grid.step[rows] > _HOLE * np.quantile(grid.step, 0.9))
    after = [squares[place + 1 : place + 1 + _HOLE].sum() / _HOLE for place in long]
    if not after or max(after) < _AFTER_A_HOLE**2 * squares[squares > 0].mean():
        return None
    row = rows[long[np.argmax(after)]]
    return Hole(int(grid.records.owner[row]), float(grid.time[row]), float(grid.time[row + 1]))
