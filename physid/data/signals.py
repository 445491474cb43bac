"""Excitation signals for simulated experiments. Every frequency is in radians per unit of time."""

import inspect
import math
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from physid.data import options
from physid.data.record import Data
from physid.errors import OptionError, check_choice

Generator = np.random.Generator
_POSITIVE = ("bandwidth", "duration", "frequency", "lowest", "std")


def excitation(kind: str, time: np.ndarray, rng: Generator, **settings: Any) -> np.ndarray:
    """The signal (N,) of this kind at `time` (N,). `settings` are the keywords of the kind's function in `KINDS`."""
    check_choice("kind of signal", kind, KINDS)
    keys = {
        name: parameter
        for name, parameter in inspect.signature(KINDS[kind]).parameters.items()
        if parameter.kind is parameter.KEYWORD_ONLY
    }
    for name in settings:
        check_choice(f"{kind} setting", name, keys)
    for name, parameter in keys.items():
        if name not in settings and parameter.default is parameter.empty:
            raise OptionError(f"A {kind} signal needs `{name}`. Its settings are: {', '.join(keys)}.")
    numbers = {name: _setting(kind, keys[name], value) for name, value in settings.items()}
    time = Data({}, time=time).time
    instants, instant = np.unique(time, return_inverse=True)
    if len(instants) < 2:
        raise OptionError(f"A {kind} signal needs at least two samples.")
    return KINDS[kind](instants, rng, **numbers)[instant]


def _setting(kind: str, parameter: inspect.Parameter, value: object) -> float:
    if isinstance(value, Real) and not isinstance(value, bool) and value == parameter.default:
        return float(value)  # such as lowest = 0 and bandwidth = inf, which mean no limit
    check = options.positive if parameter.name in _POSITIVE else options.number
    return check(f"`{parameter.name}` of a {kind} signal", value)


def noise(
    time: np.ndarray,
    rng: Generator,
    *,
    std: float = 1.0,
    mean: float = 0.0,
    bandwidth: float = math.inf,
    order: float = 2,
) -> np.ndarray:
    """White noise through `order` filters 1 / (1 + s / bandwidth), scaled to exactly this mean and deviation."""
    from scipy.signal import lfilter

    if order not in range(1, 17):
        raise OptionError(f"`order` of a noise signal must be a whole number from 1 to 16, not {order:g}.")
    elapsed = time - time[0]
    dt = max(float(np.median(np.diff(time))), elapsed[-1] / (10 * len(time)))
    # The filters settle before the record starts.
    lead = math.ceil(min(5 * order / bandwidth / dt, 10 * len(time)))
    grid = dt * np.arange(-lead, math.ceil(elapsed[-1] / dt - 1e-6) + 1)
    values = rng.standard_normal(len(grid))
    for _ in range(int(order)):
        values = lfilter([1.0], [1.0, -math.exp(-bandwidth * dt)], values)
    return _scaled(np.interp(elapsed, grid, values), std, mean)


def steps(time: np.ndarray, rng: Generator, *, duration: float, low: float = -1.0, high: float = 1.0) -> np.ndarray:
    """A new level, uniform between `low` and `high`, after each `duration`."""
    interval = _intervals(time, duration)
    return low + (high - low) * rng.random(interval[-1] + 1)[interval]


def prbs(time: np.ndarray, rng: Generator, *, duration: float, low: float = -1.0, high: float = 1.0) -> np.ndarray:
    """A maximum-length binary sequence between `low` and `high`, with bits that last `duration`."""
    from scipy.signal import max_len_seq

    interval = _intervals(time, duration)
    count = int(interval[-1]) + 1
    state = rng.integers(0, 2, max(count.bit_length(), 2))
    state[rng.integers(len(state))] = 1
    return np.where(max_len_seq(len(state), state=state, length=count)[0][interval], high, low)


def multisine(
    time: np.ndarray,
    rng: Generator,
    *,
    bandwidth: float,
    lowest: float = 0.0,
    std: float = 1.0,
    mean: float = 0.0,
) -> np.ndarray:
    """Equal sines with random phases, at each harmonic of the record's length from `lowest` to `bandwidth`."""
    period = (time[-1] - time[0]) * len(time) / (len(time) - 1)
    harmonics = np.arange((len(time) + 1) // 2)
    frequencies = math.tau / period * harmonics
    excited = (harmonics > 0) & (frequencies >= lowest * (1 - 1e-9)) & (frequencies <= bandwidth * (1 + 1e-9))
    nyquist = math.pi * len(time) / period
    if not excited.any() or bandwidth > nyquist * (1 + 1e-9):
        raise OptionError(
            f"A multisine on this record has frequencies from {math.tau / period:.4g} to {nyquist:.4g}, in steps of "
            f"the first. Choose `lowest` and `bandwidth` in that range, not {lowest:g} and {bandwidth:g}."
        )
    spectrum = excited * np.exp(1j * rng.uniform(0, math.tau, len(harmonics)))
    # A finer grid serves times that are not evenly spaced.
    fine = np.fft.irfft(spectrum, 8 * len(time))
    return _scaled(np.interp(time - time[0], np.linspace(0, period, len(fine), endpoint=False), fine), std, mean)


def chirp(
    time: np.ndarray, rng: Generator, *, stop: float, start: float = 0.0, amplitude: float = 1.0, mean: float = 0.0
) -> np.ndarray:
    """A sine whose frequency moves linearly from `start` to `stop` over the record."""
    elapsed = time - time[0]
    return mean + amplitude * np.sin(elapsed * (start + (stop - start) * elapsed / (2 * elapsed[-1])))


def sine(
    time: np.ndarray, rng: Generator, *, frequency: float, amplitude: float = 1.0, mean: float = 0.0, phase: float = 0.0
) -> np.ndarray:
    """mean + amplitude sin(frequency t + phase)."""
    return mean + amplitude * np.sin(frequency * time + phase)


def step(time: np.ndarray, rng: Generator, *, at: float = 0.0, before: float = 0.0, after: float = 1.0) -> np.ndarray:
    """`before` until the time `at`, and `after` from then on."""
    return np.where(time >= at - 1e-9 * (time[1] - time[0]), after, before)


def constant(time: np.ndarray, rng: Generator, *, value: float) -> np.ndarray:
    return np.full(len(time), value)


def _intervals(time: np.ndarray, duration: float) -> np.ndarray:
    """For each sample, the number of its interval among those that hold a sample."""
    duration = max(duration, float(np.diff(time).min()))
    return np.unique(np.floor((time - time[0]) / duration + 1e-9), return_inverse=True)[1]


def _scaled(values: np.ndarray, std: float, mean: float) -> np.ndarray:
    return mean + std * (values - values.mean()) / values.std()


KINDS: Mapping[str, Callable[..., np.ndarray]] = {
    signal.__name__: signal for signal in (noise, steps, prbs, multisine, chirp, sine, step, constant)
}
