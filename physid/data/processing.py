"""Operations on one sampled signal (N,), in which NaN marks a missing sample."""

import math

import numpy as np

from physid.data.hold import IMPULSE, hold_polynomials

FILLS = ("previous", "linear")
FILL_OF_HOLD: dict[str, str | float] = {"zero": "previous", "linear": "linear", "cubic": "linear", IMPULSE: 0.0}
DROPOUT = 5.0
"""Resampling does not bridge a step in time longer than this many sample times."""


def median_step(time: np.ndarray, default: float) -> float:
    """The median step between different times, or `default` if there is none."""
    steps = np.diff(time)
    return float(np.median(steps[steps > 0])) if steps.any() else default


def missing_runs(values: np.ndarray) -> list[tuple[int, int]]:
    """(start, stop) of each run of missing samples."""
    edges = np.flatnonzero(np.diff(np.isnan(values), prepend=False, append=False))
    return [(start, stop) for start, stop in edges.reshape(-1, 2).tolist()]


def find_wrap(values: np.ndarray) -> tuple[int, float] | None:
    """The first row at which the signal jumps as a wrapped angle does, and the period (2 pi or 360).

    A wrapped angle stays within one of the usual intervals, and it moves on smoothly across each jump once that is
    undone. A square wave of the same height does not move, and noise does not move smoothly.
    """
    rows = np.flatnonzero(~np.isnan(values))
    if len(rows) < 8:
        return None
    known = values[rows]
    low, high = known.min(), known.max()
    steps = np.diff(known)
    for period in (math.tau, 360.0):
        beyond = min(max(start - low, high - start - period) for start in (0, -period / 2)) / period
        jumps = np.abs(steps) > period / 2
        if beyond > 0.03 or not jumps[1:-1].any() or jumps.all():
            continue
        undone = steps - period * np.round(steps / period)
        usual = np.quantile(np.abs(undone[~jumps]), 0.9)
        # Noise added after the wrap takes an angle beyond its interval. So it does a square wave, which never turns.
        turns = np.mean(np.abs(known - (low + high) / 2) < period / 4) > 0.1
        if not 1e-9 < usual / period < 1 / 6 or not (turns or beyond < 5e-4):
            continue
        at = np.flatnonzero(jumps[1:-1]) + 1
        before, after = undone[at - 1], undone[at + 1]
        small = np.abs(undone[at]) <= (3 if turns else 1.3) * np.maximum(usual, np.minimum(abs(before), abs(after)))
        steady = np.abs(after - before) <= np.abs(after + before) / 2 + 6 * np.median(np.abs(np.diff(undone)))
        if np.mean(small & steady) > 0.6:
            return int(rows[jumps.argmax() + 1]), period
    return None


def angle_period(values: np.ndarray, unit: str) -> float:
    """360 for an angle in degrees and 2 pi for one in radians, by its unit or else by its size."""
    if unit.startswith(("rad", "deg", "°")):
        return math.tau if unit.startswith("rad") else 360.0
    return 360.0 if np.abs(np.diff(values[~np.isnan(values)])).max(initial=0.0) > 2 * math.tau else math.tau


def unwrapped(values: np.ndarray, period: float) -> np.ndarray:
    result = values.copy()
    known = ~np.isnan(values)
    result[known] = np.unwrap(values[known], period=period)
    return result


def filled(time: np.ndarray, values: np.ndarray, method: str | float) -> np.ndarray:
    """Gaps filled by a number, by the previous sample or linearly. A leading gap takes the first sample."""
    known = ~np.isnan(values)
    if method == "previous":
        return values[known][np.maximum(np.cumsum(known) - 1, 0)]
    return np.where(known, values, np.interp(time, time[known], values[known]) if method == "linear" else method)


def delayed(time: np.ndarray, values: np.ndarray, delay: float, hold: str) -> np.ndarray:
    """Samples of u(t - delay), where u has no gaps and keeps its first value before the record.

    Under a zero-order hold a sample is the mean of the delayed input over its step, which keeps the input's integral.
    """
    time = time - time[0]
    if not delay:
        return values
    if hold == IMPULSE:
        return shared_areas(time + delay, values * (time + delay <= time[-1] * (1 + 1e-9)), time)
    if not time[-1]:
        return np.full(len(time), values[0])
    steps = np.diff(time)
    delay = min(delay, 2 * time[-1])
    shift = round(delay / median_step(time, 1.0))
    if shift < len(time) and np.abs(time[shift:] - time[: len(time) - shift] - delay).max() <= 1e-4 * steps.min():
        return values[np.maximum(np.arange(len(time)) - shift, 0)]
    if hold == "zero":
        instants, instant = np.unique(time, return_inverse=True)
        edges = np.append(instants, 2 * instants[-1] - instants[-2])
        held = values[np.append(steps > 0, True)]
        integral = np.append(0.0, np.cumsum((held - values[0]) * np.diff(edges)))
        return values[0] + (np.diff(np.interp(edges - delay, edges, integral)) / np.diff(edges))[instant]
    source = time - delay
    step = np.clip(np.searchsorted(time, source, side="right") - 1, 0, len(steps) - 1)
    fraction = np.maximum(source - time[step], 0.0) / np.where(steps > 0, steps, 1.0)[step]
    coefficients = hold_polynomials(time, values[:, None], hold)[step, :, 0]
    return np.polynomial.polynomial.polyval(fraction, coefficients.T, tensor=False)


def shared_areas(time: np.ndarray, areas: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Impulses moved to the times `target`. One that falls between two of them is shared so as to keep its area and
    its mean time. Of several rows at one time, the last gets it."""
    rows = np.flatnonzero(np.diff(target, append=np.inf) > 0)
    place = np.interp(time, target[rows], np.arange(len(rows))).round(6)  # so that a row that is hit gets it all
    earlier = place.astype(int)
    result = np.zeros(len(target))
    np.add.at(result, rows[earlier], areas * (1 - place + earlier))
    between = place > earlier
    np.add.at(result, rows[earlier[between] + 1], (areas * (place - earlier))[between])
    return result


def _averaged_replicates(time: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The values with those of one time replaced by their mean. A switch is kept: that is a jump at one time which is
    larger than the signal's moves just before and after it."""
    _, first, instant, count = np.unique(time, return_index=True, return_inverse=True, return_counts=True)
    last = first + count - 1
    moves = np.abs(np.diff(values, prepend=values[0], append=values[-1]))
    is_switch = np.abs(values[last] - values[first]) > moves[first] + moves[last + 1]
    return np.where(is_switch[instant], values, (np.bincount(instant, values) / count)[instant])


def resampled(time: np.ndarray, values: np.ndarray, dt: float, count: int) -> np.ndarray:
    """The signal at time[0] + dt * (0 .. count - 1), low-pass filtered without delay where dt is longer than its step.

    A new sample is missing unless it lies within dt / 2 of a measured one, or between two measured neighbouring rows.
    """
    known = ~np.isnan(values)
    if not known.any():
        return np.full(count, np.nan)
    time = time - time[0]
    grid = dt * np.arange(count)
    measured, samples = time[known], _averaged_replicates(time[known], values[known])
    ratio = dt / median_step(measured, dt)
    if ratio > 1.1:
        from scipy.signal import firwin, oaconvolve

        factor = min(math.ceil(ratio - 1e-6), max(2, 8 * len(time) // count))
        fine_grid = dt / factor * np.arange(int(time[-1] / dt * factor + 1e-6) + 1 + factor)
        fine = np.interp(fine_grid[: max(len(fine_grid) - factor, (count - 1) * factor + 1)], measured, samples)
        # Flat to 0.6 of the new Nyquist frequency, and 60 dB down from that frequency on.
        taps = firwin(20 * factor + 1, 0.8 / factor, window=("kaiser", 6.0))
        padded = np.pad(fine - fine[0], 10 * factor, mode="reflect", reflect_type="odd")
        result = fine[0] + oaconvolve(padded, taps, mode="valid")[::factor][:count]
    else:
        # A new time that only rounding keeps from a measured one is that one, and so comes after a switch there.
        nearest = measured[np.minimum(np.searchsorted(measured, grid), len(measured) - 1)]
        result = np.interp(np.where(np.abs(nearest - grid) < 1e-9 * dt, nearest, grid), measured, samples)
    after = np.clip(np.searchsorted(time, grid), 1, len(time) - 1)
    steps = np.diff(time)
    bridged = known[after - 1] & known[after] & (steps[after - 1] <= DROPOUT * median_step(time, dt))
    near = np.zeros(count + 1, dtype=bool)
    near[np.round(measured / dt).astype(int)] = True
    return np.where(bridged | near[:count], result, np.nan)
