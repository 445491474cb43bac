"""Whether an input depends on past outputs, as it does under a controller (Granger's test).

Each input is regressed on the past of all inputs, and then on the latest outputs as well. In an open loop these add
little, since they only echo past inputs. Steps of a set point can drown a controller's answers, so a second test asks
whether the outputs explain nearly all in the rows between them.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter
from scipy.special import fdtrc

from physid.arrays import Array, Indices
from physid.solvers.measurements import Measurements, thin
from physid.symbolic.system import System

_INPUT_LAGS, _OUTPUT_LAGS = 30, 4
# The outputs of open loops explain up to 5 %, because a linear rule does not foresee their inputs fully.
_LEAST_SHARE, _FALSE_ALARM = 0.1, 1e-3
# The level of a second test that only has to support the first.
_SUPPORT = 0.05
# The share of a controller with a fixed set point, whose past inputs already tell all about the past outputs.
_WHOLE = 0.95
# A regressor needs so many rows, and more rows than so many add nothing.
_ROWS_EACH, _MOST_ROWS = 5, 20_000
# An input that its own past foresees to this share of its variance is a fixed program, such as a sine.
_FORESEEN = 1e-9
# A relay shows in so many switches in each direction.
_LEAST_SWITCHES = 3
# The share of rows in which the set point is taken to rest, how often they are chosen anew, and from how many.
_CALM, _TRIMMINGS, _MOST_TRIMMED = 0.75, 3, 2000
# The root mean square of an input's moves, against the largest calm one. It is 0.87 for Gaussian moves.
_JUMPY = 1.2
# A spike lies further from the median of so many samples around it than so many typical changes between samples.
_SPIKE_WINDOW, _SPIKE = 5, 4.0


class Feedback(NamedTuple):
    share: float  # of what past inputs leave unexplained, the part that the outputs explain beyond chance
    p_value: float  # the chance of that in an open loop
    found: bool

    @property
    def significant(self) -> bool:
        """Whether the outputs go with the input at all, if only faintly or through a direct feedthrough."""
        return self.p_value < _FALSE_ALARM


def feedback(data: Measurements, system: System, robust: bool = False) -> dict[str, Feedback]:
    """For each input. If the outputs read the inputs, a row's own outputs do not count. If `robust`, nor do spikes."""
    data = _without_spikes(data) if robust else data
    grid, u = data.grid, data.grid.u
    # Unless it is held, a sample of an input has acted before its time.
    immediate = not grid.inputs[:, 1:].any() and not system.observations.uses("input")
    outputs = _latest(data)
    lags = int(np.clip(min(len(grid) // (2 * _ROWS_EACH * max(u.shape[1], 1)), data.longest // 3), 1, _INPUT_LAGS))
    depth = np.arange(len(grid)) - np.repeat(*grid.records)
    usable, first_lag = np.flatnonzero(depth >= lags), 0 if immediate else 1
    # An output that reads the slope of an input has already felt its next sample.
    first_lag += any(order for _, order in system.observations.uses("delayed"))
    best = _best_measured(data, usable, _ROWS_EACH * lags * u.shape[1])

    def test(signal: Array, rows: Indices, nearest: int, calm: bool = False) -> tuple[float, float]:
        rows = thin(rows, _MOST_TRIMMED if calm else _MOST_ROWS)
        # A switch that the clock triggers is no feedback.
        base = [np.ones((len(rows), 1)), _triggers(signal, _dwell(signal)[:, None])[rows]]
        base += [u[rows - lag] for lag in range(1, lags + 1)]
        more = [_triggers(signal, np.roll(outputs, first_lag, axis=0))[rows]]
        more += [outputs[rows - lag] for lag in range(nearest, min(_OUTPUT_LAGS, lags + 1))]
        table = np.hstack([*base, *more])
        kept = _calm(signal[rows], signal[rows - 1], table) if calm else slice(None)
        return _explained(signal[rows][kept], np.hstack(base)[kept], np.hstack(more)[kept])

    tests = {}
    for name, signal in zip(system.inputs, u.T, strict=True):
        share, p_value = test(signal, best, first_lag)
        found = share > _LEAST_SHARE and p_value < _FALSE_ALARM
        if found and immediate and share < _WHOLE:
            # A row's own outputs may as well be answering the input, so earlier ones must bear them out.
            found = test(signal, usable, 1)[1] < _SUPPORT
        if not found and _jumps(signal) and (between := test(signal, best, first_lag, calm=True))[0] > _WHOLE:
            found, (share, p_value) = True, between
        tests[name] = Feedback(share, p_value, found)
    return tests


def _without_spikes(data: Measurements) -> Measurements:
    """Outliers that the controller never saw would hide it."""
    outputs = data.outputs.copy()
    for column, seen in zip(outputs.T, data.seen.T, strict=True):
        if len(values := column[seen]) > _SPIKE_WINDOW:
            limit = _SPIKE * np.median(np.abs(np.diff(values)))
            spikes = np.abs(values - median_filter(values, _SPIKE_WINDOW, mode="nearest")) > limit
            column[seen] = np.where(spikes & (limit > 0), np.nan, values)
    return Measurements(data.grid, outputs)


def _best_measured(data: Measurements, rows: Indices, enough: int) -> Indices:
    """Those of the rows whose latest outputs were measured, as many rows back as leaves `enough` of them."""
    shares = data.seen.mean(axis=0)
    complete = np.asarray(data.seen[:, shares >= shares.max() / 2].all(axis=1))
    for lag in range(_OUTPUT_LAGS):
        fewer = rows[complete[np.maximum(rows - lag, 0)]]
        if len(fewer) < enough:
            break
        rows = fewer
    return rows


def _latest(data: Measurements) -> Array:
    """(N, ny): each output's last sample, less its mean. Interpolating a gap would let the future in."""
    centred = np.where(data.seen, data.outputs, 0.0)
    centred = (centred - centred.sum(axis=0) / np.maximum(data.seen.sum(axis=0), 1)) * data.seen
    known = data.seen.copy()
    known[data.grid.records.first] = True
    return np.take_along_axis(centred, np.maximum.accumulate(known * np.arange(len(known))[:, None]), axis=0)


def _dwell(signal: Array) -> Array:
    """For how many rows the signal had been constant before each row."""
    rows = np.arange(len(signal))
    return (rows - np.roll(np.maximum.accumulate(rows * (signal != np.roll(signal, 1))), 1)).astype(float)


def _triggers(signal: Array, causes: Array) -> Array:
    """For an input of two levels, whether each cause (N, c) is beyond where the input usually leaves its level.

    A relay answers only at those moments, which no linear rule can see.
    """
    before, levels, columns = np.roll(signal, 1), np.unique(signal), []
    for level in levels if len(levels) == 2 else ():
        leaving = causes[(before == level) & (signal != level)]
        if len(leaving) >= _LEAST_SWITCHES:
            low, high = np.quantile(leaving, [0.25, 0.75], axis=0)
            columns.append(np.hstack([causes >= low, causes <= high]) & (before == level)[:, None])
    return np.hstack([np.empty((len(signal), 0)), *columns])


def _jumps(signal: Array) -> bool:
    """Whether the signal moves in most rows, but its few large moves outweigh the rest."""
    moves = np.abs(np.diff(signal))
    return len(moves) > 0 and bool(0 < _JUMPY * np.quantile(moves, _CALM) < np.sqrt(np.mean(moves**2)))


def _calm(target: Array, before: Array, regressors: Array) -> Indices:
    """The rows that one linear rule explains best (least trimmed squares), from those where the target moves least."""
    misses, count = target - before, int(_CALM * len(target))
    if count < _ROWS_EACH * regressors.shape[1] / 2:
        return np.arange(0)
    scaled = regressors / np.maximum(np.linalg.norm(regressors, axis=0), 1e-300)
    for _ in range(_TRIMMINGS):
        kept = np.argsort(np.abs(misses))[:count]
        misses = target - scaled @ np.linalg.lstsq(scaled[kept], target[kept], rcond=1e-10)[0]
    return np.argsort(np.abs(misses))[:count]


def _explained(target: Array, base: Array, more: Array) -> tuple[float, float]:
    """The adjusted share of the residual on `base` that `more` explains, and the p-value of its F test."""
    if len(target) < 2 * (base.shape[1] + more.shape[1]):
        return 0.0, 1.0
    target = target - target.mean()
    # The triangular factor has the same inner products as the columns, in far fewer rows.
    small = np.asarray(np.linalg.qr(np.column_stack([base, more, target]), mode="r"))
    (before, known), (after, rank) = (_residual(small[:, -1], small[:, :stop]) for stop in (base.shape[1], -1))
    if rank <= known or before <= _FORESEEN * (target @ target) or not np.ptp(target):
        return 0.0, 1.0
    freedom = len(target) - rank
    ratio = max(before - after, 0) / (rank - known) / max(after / freedom, 1e-300)
    return max(1 - after / freedom / (before / (len(target) - known)), 0.0), float(fdtrc(rank - known, freedom, ratio))


def _residual(target: Array, regressors: Array) -> tuple[float, int]:
    """The least sum of squares, and the rank of the regressors."""
    sizes = np.linalg.norm(regressors, axis=0)
    scaled = regressors / np.where(sizes > 0, sizes, 1)
    solution, _, rank, _ = np.linalg.lstsq(scaled, target, rcond=1e-10)
    return float(np.sum((target - scaled @ solution) ** 2)), int(rank)
