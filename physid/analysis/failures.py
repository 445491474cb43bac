"""Where a model fails: the stretches of time in which an equation needs far larger corrections than elsewhere.

A shock is the smoothed disturbance of one equation in one step, in its own standard deviations (Harvey and Koopman's
auxiliary residual). If the model is right, shocks have the same size throughout.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from physid.arrays import Array, Indices
from physid.data.record import Data
from physid.stats.autoregression import Autoregression
from physid.stats.levels import FALSE_ALARM, MUCH

# A stretch stands out if its shocks are this many times as large as the others, hold `MUCH` of the squares, and
# stationary noise would hardly make one like it anywhere.
_LEAST_RATIO = 2.5
# A stretch has at most this share of all rows. Its length is sought on a ladder with this factor.
_LONGEST, _LADDER = 0.25, 1.25
_FEWEST_ROWS, _MOST_FAILURES = 40, 3


@dataclass(frozen=True)
class Failure:
    equation: str  # by its left side, such as "x''"
    record: int
    start: float  # times in that record
    end: float
    ratio: float  # of the root mean square of its shocks there to that elsewhere


class _Stretch(NamedTuple):
    gain: float  # in −2 log likelihood, from giving the stretch a variance of its own
    rows: slice
    ratio: float  # of the mean squares


def failures(shocks: Sequence[Data]) -> list[Failure]:
    """From each record's shocks, by equation. The worst comes first."""
    record = np.repeat(np.arange(len(shocks)), [len(each) for each in shocks])
    time = np.concatenate([each.time for each in shocks])
    signals = {name: np.concatenate([each[name] for each in shocks]) for name in shocks[0].names}
    counted, found = np.ones(len(record), bool), []
    for _ in range(_MOST_FAILURES):
        rows = np.flatnonzero(counted)
        # What is left on the two sides of a stretch is not one run.
        run = np.cumsum((np.diff(rows, prepend=0) > 1) | (np.diff(record[rows], prepend=0) > 0), dtype=np.int64)
        best = {name: _most_unusual(values[rows], run) for name, values in signals.items()}
        clear = [name for name in best if _stands_out(signals[name][rows], run, best[name], len(signals))]
        if not clear:
            break
        likeliest = max(clear, key=lambda name: best[name].gain)
        inside, outside = rows[best[likeliest].rows], np.delete(rows, best[likeliest].rows)
        sizes = {name: np.sqrt(np.mean(values[inside] ** 2)) for name, values in signals.items()}
        ratios = {name: sizes[name] / max(np.sqrt(np.mean(signals[name][outside] ** 2)), 1e-150) for name in signals}
        # A push on one equation shows in the others too, but is likeliest in that with the largest shocks.
        name = max([likeliest, *(name for name in signals if ratios[name] >= _LEAST_RATIO)], key=sizes.__getitem__)
        start, end = time[inside[[0, -1]]].tolist()
        found.append(Failure(name, int(record[inside[0]]), start, end, float(ratios[name])))
        # The smoother spreads a push over its neighbours.
        counted[max(inside[0] - len(inside), 0) : inside[-1] + 1 + len(inside)] = False
    return found


def uneven(errors: Array, run: Indices, colours: Sequence[Autoregression]) -> bool:
    """Whether some output's errors (N, ny), or their innovations, are much larger in a stretch. NaN marks a gap."""
    for column, seen, colour in zip(errors.T, ~np.isnan(errors.T), colours, strict=True):
        forms = (column[seen], colour.whitener(run[seen]) @ column[seen]) if seen.any() else ()
        if any(_is_large(_most_unusual(form, run[seen]), len(form)) for form in forms):
            return True
    return False


def _most_unusual(signal: Array, run: Indices) -> _Stretch:
    best, count = _Stretch(0.0, slice(0), 0.0), len(signal)
    if count < _FEWEST_ROWS or not signal.any():
        return best
    sums = np.append(0, np.cumsum(signal**2)) / (signal @ signal)
    for length in _lengths(count):
        shares = (sums[length:] - sums[:-length]) * (run[length - 1 :] == run[: count - length + 1])
        first = int(shares.argmax())
        inside, outside = shares[first] / length, max(1 - shares[first], 1e-12) / (count - length)
        if inside > outside:
            gain = -length * np.log(inside * count) - (count - length) * np.log(outside * count)
            best = max(best, _Stretch(gain, slice(first, first + length), inside / outside), key=lambda s: s.gain)
    return best


def _lengths(count: int) -> Iterator[int]:
    length = 1
    while length <= _LONGEST * count:
        yield length
        length = max(length + 1, round(length * _LADDER))


def _is_large(stretch: _Stretch, count: int) -> bool:
    length = stretch.rows.stop - (stretch.rows.start or 0)
    squares = stretch.ratio * length
    return stretch.ratio >= _LEAST_RATIO**2 and squares >= MUCH * (squares + count - length)


def _stands_out(signal: Array, run: Indices, stretch: _Stretch, equations: int) -> bool:
    """By an F test, in which neighbouring shocks count as one for as long as they are alike."""
    if not _is_large(stretch, len(signal)):
        return False
    memory = Autoregression.of(signal, run).autocorrelation_time
    length = stretch.rows.stop - stretch.rows.start
    chance = fdtrc(max(length / memory, 1), max((len(signal) - length) / memory, 1), stretch.ratio)
    # About so many independent stretches have been looked at.
    return bool(chance * equations * 8 * len(signal) / max(length, memory) < FALSE_ALARM)
