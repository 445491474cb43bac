"""Whether residuals are white, and independent of the inputs."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from physid.arrays import Array, Indices

_LAGS = 25
_FEWEST_SAMPLES = 8
# Normal quantiles. Whiteness is tested three times at 0.5 %, and an input at 0.005 % for each lag.
_BAND, _WHITE, _INDEPENDENT = 1.96, 2.576, 4.06


@dataclass(frozen=True, eq=False)
class Correlation:
    """`values[k]` is a correlation at a lag of k samples, from 0. Chance keeps 95 % of such values within ±`band`."""

    values: Array
    band: float
    significant: bool  # whether all lags together are beyond chance


@dataclass(frozen=True, eq=False)
class Residuals:
    """Diagnostics of one output's residuals, measured less simulated."""

    autocorrelation: Correlation  # its lags count measured samples only
    with_inputs: dict[str, Correlation]  # with each input that varies, k samples earlier

    @property
    def white(self) -> bool:
        return not self.autocorrelation.significant


def diagnose(residuals: Mapping[str, Array], inputs: Mapping[str, Array], record: Indices) -> dict[str, Residuals]:
    """Signals are (N,), residuals NaN where missing, and `record` (N,) numbers each row's record, in rising order.

    No pair of samples spans two records. An output with very few samples, or without any error, is left out.
    """
    varying = {name: _apart(_unit(u - u.mean()), record) for name, u in inputs.items() if np.ptp(u) > 0}
    reach = len(record) // 8
    input_memory = {name: lagged_products(u, u, reach) for name, u in varying.items()}
    found = {}
    for name, residual in residuals.items():
        seen = ~np.isnan(residual)
        count = int(seen.sum())
        if count < _FEWEST_SAMPLES or not np.ptp(residual[seen]) > 0:
            continue
        lags, with_inputs = min(_LAGS, count // 4), {}
        if varying:
            centred = _apart(_unit(np.where(seen, residual - residual[seen].mean(), 0)), record)
            memory = lagged_products(centred, centred, reach) * np.linspace(1, 0, reach + 1)
            present = _apart(seen.astype(float), record)
        for signal, u in varying.items():
            # Bartlett's formula: two slow signals agree by chance far more than two white ones.
            deviation = math.sqrt(max(1 + 2 * float(memory[1:] @ input_memory[signal][1:]), 1) / count)
            energy = np.maximum(lagged_products(present, u * u, lags), count / len(record) / 2)
            values = lagged_products(centred, u, lags) / np.sqrt(energy)
            beyond = bool(np.abs(values).max() > _INDEPENDENT * deviation)
            with_inputs[signal] = Correlation(values, _BAND * deviation, beyond)
        found[name] = Residuals(_autocorrelation(residual[seen], record[seen], lags), with_inputs)
    return found


def _autocorrelation(residual: Array, record: Indices, lags: int) -> Correlation:
    """With the Ljung-Box test on the first lag, the first five and all, since each is blind to some colours."""
    count = len(residual)
    spaced, present = _apart(_unit(residual), record), _apart(np.ones(count), record)
    values, pairs = lagged_products(spaced, spaced, lags), lagged_products(present, present, lags)
    sums = np.cumsum(count * (count + 2) * values[1:] ** 2 / np.maximum(pairs[1:], 1))
    beyond = any(sums[k - 1] > chi_square_quantile(k, _WHITE) for k in (1, min(5, lags), lags))
    return Correlation(values, _BAND / math.sqrt(count), beyond)


def chi_square_quantile(freedom: int, normal_quantile: float) -> float:
    """By Wilson and Hilferty's cube root, which is within 2 % in the tail and needs no slow import."""
    variance = 2 / (9 * freedom)
    return freedom * (1 - variance + normal_quantile * math.sqrt(variance)) ** 3


def lagged_products(late: Array, early: Array, lags: int) -> Array:
    """Σ_t late[t] · early[t − k] for k from 0 to `lags`."""
    if lags <= 100:
        return np.correlate(np.append(late, np.zeros(lags)), early)
    size = 1 << (len(late) + lags).bit_length()
    spectrum = np.fft.rfft(late, size)
    spectrum *= (spectrum if early is late else np.fft.rfft(early, size)).conj()
    return np.fft.irfft(spectrum, size)[: lags + 1].copy()


def _unit(signal: Array) -> Array:
    signal = signal / np.abs(signal).max()
    return signal / np.linalg.norm(signal)


def _apart(signal: Array, record: Indices) -> Array:
    """The signal with enough zeros between its records that no lag spans two."""
    return np.insert(signal, np.repeat(np.flatnonzero(np.diff(record)) + 1, _LAGS), 0)
