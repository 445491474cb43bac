"""Measurement noises: each maps a generator and a shape (samples, outputs) to values of about unit variance."""

import numpy as np
from scipy.signal import lfilter


def white(rng, shape):
    return rng.normal(size=shape)


def coloured(rng, shape, pole=0.9):
    settled = lfilter([np.sqrt(1 - pole**2)], [1, -pole], white(rng, (shape[0] + 500, shape[1])), axis=0)
    return settled[500:]


def drifting(rng, shape):
    """Half white and half slow, which no short autoregression describes."""
    return (white(rng, shape) + coloured(rng, shape, 0.97)) / np.sqrt(2)


def resonant(rng, shape):
    """A narrow band around 0.15 radians a sample, which is where the spring responds."""
    ringing = lfilter([1], [1, -2 * 0.95 * np.cos(0.15), 0.95**2], white(rng, (shape[0] + 500, shape[1])), axis=0)
    return ringing[500:] / 14.6


def averaged(rng, shape, length=10):
    """White noise behind a moving average, as in many a data logger."""
    return lfilter(np.ones(length) / np.sqrt(length), [1], white(rng, (shape[0] + length, shape[1])), axis=0)[length:]


def pink(rng, shape):
    """Power in proportion to 1 / f."""
    length = 8 * shape[0]
    gains = np.append(0, np.arange(1, length // 2 + 1) ** -0.5)
    spectrum = np.fft.rfft(white(rng, (length, shape[1])), axis=0) * gains[:, None]
    return np.fft.irfft(spectrum, axis=0)[: shape[0]] / np.sqrt(np.mean(gains**2))


def shared(rng, shape):
    """Mostly the same disturbance on every output."""
    return 0.9 * coloured(rng, (shape[0], 1)) + 0.44 * coloured(rng, shape)


def gappy(rng, shape):
    return np.where(rng.uniform(size=shape) < 0.3, np.nan, coloured(rng, shape))


def outliers(rng, shape):
    return white(rng, shape) * np.where(rng.uniform(size=shape) < 0.05, 20, 1)
