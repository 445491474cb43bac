"""The frequency response that records show by themselves, without any model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from physid.arrays import Array, Complex
from physid.data.record import Data
from physid.symbolic.system import System

_FEWEST_SAMPLES = 32
_BANDS_PER_DECADE = 16
# A Hann window spreads over 1.5 lines, and sees about 1 / 1.9 of a segment as new when they overlap by three quarters.
_LINES_PER_AVERAGE, _SEGMENTS_PER_AVERAGE = 1.5, 1.9
# Beyond this relative standard error, a value is mostly noise.
_VAGUE = 0.3
# An input whose neighbouring samples are correlated above this has most of its power at low frequencies.
_SMOOTH = 0.5


class SpectralEstimate(NamedTuple):
    frequencies: Array  # (F,) in radians per unit of time
    response: Complex  # (F, outputs, inputs); NaN where the records say too little


def spectral_estimate(system: System, records: Sequence[Data]) -> SpectralEstimate | None:
    """H₁ = S_yu S_uu⁻¹ from Welch's spectra, pooled over the records and over bands of equal relative width.

    For a continuous-time model, the effect of each input's hold is divided out. None if there are too few samples.
    """
    from scipy.signal import csd

    usable = [record for record in records if len(record) >= _FEWEST_SAMPLES]
    if not usable or not system.inputs:
        return None
    dt, nu = max(record.dt for record in usable), len(system.inputs)
    signals = [_evenly_sampled(system, record, dt) for record in usable]
    if differenced := any(_is_smooth(each[:nu]) for each in signals):
        # Strong low frequencies, as those of a step, would leak into the others. The ratio stays the same.
        signals = [np.diff(each) for each in signals]
    length = max(each.shape[1] for each in signals) // 2
    spectra, averages = np.zeros((), complex), 0.0
    for each in signals:
        # Zeros at both ends give the first and last samples their full weight.
        padded = np.pad(each if differenced else each - each.mean(axis=1, keepdims=True), ((0, 0), (length, length)))
        keys = {"nperseg": length, "noverlap": 3 * length // 4, "detrend": False}
        spectra = spectra + padded.shape[1] * np.array([csd(one, padded, **keys)[1] for one in padded])
        averages += 4 * each.shape[1] / length / _SEGMENTS_PER_AVERAGE
    lines = np.arange(1, (length + 1) // 2)
    _, first, widths = np.unique(np.floor(_BANDS_PER_DECADE * np.log10(lines)), return_index=True, return_counts=True)
    pooled = np.moveaxis(np.add.reduceat(spectra[:, :, lines], first, axis=2), 2, 0)
    # A band's value is that at the middle of the inputs' power in it.
    power = np.einsum("iif->f", spectra[:nu, :nu, lines]).real + np.finfo(float).tiny
    frequencies = 2 * np.pi / (length * dt) * np.add.reduceat(lines * power, first) / np.add.reduceat(power, first)
    response = _regressed(pooled, nu, averages * np.maximum(widths / _LINES_PER_AVERAGE, 1))
    if not system.discrete:
        holds = usable[0].holds(system.inputs, beside=system.outputs)
        response /= np.column_stack([_hold_response(hold, frequencies * dt, dt) for hold in holds])[:, None]
    return SpectralEstimate(frequencies, response)


def _evenly_sampled(system: System, record: Data, dt: float) -> Array:
    """(inputs + outputs, samples), with straight lines across gaps."""
    complete = record.with_signals({name: np.nan for name in system.outputs if name not in record})
    columns = np.hstack(
        [
            record.input_matrix(system.inputs, beside=system.outputs),
            complete.output_matrix(system.outputs, beside=system.inputs),
        ]
    )
    time = np.arange(record.time[0], record.time[-1] + dt / 2, dt)
    return np.array(
        [
            np.interp(time, record.time[seen], column[seen]) if (seen := ~np.isnan(column)).any() else 0 * time
            for column in columns.T
        ]
    )


def _is_smooth(inputs: Array) -> bool:
    centred = inputs - inputs.mean(axis=1, keepdims=True)
    return bool((np.sum(centred[:, 1:] * centred[:, :-1], axis=1) > _SMOOTH * np.sum(centred**2, axis=1)).any())


def _regressed(spectra: Complex, nu: int, averages: Array) -> Complex:
    """From the spectral matrices (F, n, n) of the inputs and then the outputs, each of so many independent averages."""
    sizes = np.sqrt(np.einsum("fii->fi", spectra).real) + np.finfo(float).tiny ** 0.25
    unit = spectra / (sizes[:, :, None] * sizes[:, None, :])
    # The ridge gives inputs that cannot be told apart a huge error, and no singular matrix.
    inverse = np.linalg.inv(unit[:, :nu, :nu] + 1e-9 * np.eye(nu))
    gains = inverse @ unit[:, :nu, nu:]
    unexplained = np.maximum(1 - np.sum(unit[:, :nu, nu:].conj() * gains, axis=1).real, 1e-6)
    variances = np.einsum("fii->fi", inverse).real[:, :, None] * unexplained[:, None, :]
    known = variances < (_VAGUE * abs(gains)) ** 2 * (averages - nu)[:, None, None]
    return np.where(known, gains * sizes[:, None, nu:] / sizes[:, :nu, None], np.nan).swapaxes(1, 2)


def _hold_response(hold: str, angles: Array, dt: float) -> Complex:
    """What the hold of an input does to a sine of so many radians a sample."""
    sinc = np.sinc(angles / (2 * np.pi))
    responses = {"zero": sinc * np.exp(-0.5j * angles), "linear": sinc**2, "impulse": 1 / dt}
    return responses.get(hold, 1.0) + 0j * angles
