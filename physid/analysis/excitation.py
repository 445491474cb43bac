"""Whether the inputs are rich enough to identify a model.

A linear model of order n needs inputs that are persistently exciting of order 2 n: each must hold n sines or more, and
none may be a combination of the others.
"""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from physid.arrays import Array
from physid.data.record import Data
from physid.engines.dynamics import Dynamics
from physid.symbolic.system import System

# What is left of an input below this share of its variance may be the noise of its sensor.
_NEGLIGIBLE = 0.005
# Under this many periods in a record, a step or a ramp is as good a description as a sine.
_FEWEST_PERIODS = 2
_MOST_SAMPLES, _MOST_RECORDS = 20_000, 20


class Excitation(NamedTuple):
    """What the inputs lack."""

    constant: list[str]  # the inputs that never change
    sines: dict[str, int]  # how many sines make up each input that has too few
    needed: int  # sines
    together: list[str]  # inputs of which one is a combination of the others


def poor_excitation(system: System, inputs: Sequence[str], records: list[Data]) -> Excitation:
    """Each output sees the response to a sine as two numbers, so more outputs need fewer sines."""
    order = sum(system.lags.get(state, ("",))[0] not in system.inputs for state in system.states)
    needed = max(math.ceil(order / len(system.outputs)), order // 2 + 1)
    signals = {name: np.concatenate([record[name] for record in records]) for name in inputs}
    varying = {name: u / np.abs(u).max() for name, u in signals.items() if np.ptp(u) > 0}
    sines = {name: count for name in varying if (count := _count_sines(name, records, needed - 1))}
    return Excitation([name for name in inputs if name not in varying], sines, needed, _together(varying))


def inputs_of_nets(dynamics: Dynamics) -> list[str]:
    """The inputs whose effect a net has learned."""
    nets = [net for name, net in dynamics.system.nets.items() if name not in dynamics.idle_nets]
    words = set(re.findall(r"\w+", " ".join(text for net in nets for text in net.arguments)))
    return [name for name in dynamics.system.inputs if name in words]


def _together(signals: dict[str, Array]) -> list[str]:
    if len(signals) < 2:
        return []
    values, vectors = np.linalg.eigh(np.corrcoef(list(signals.values())))
    parts = np.sum(vectors[:, values < _NEGLIGIBLE / 10] ** 2, axis=1)
    return [name for name, part in zip(signals, parts, strict=True) if part > _NEGLIGIBLE]


def _count_sines(name: str, records: list[Data], most: int) -> int | None:
    """The number of different frequencies in all records, or None if `most` do not describe the input."""
    found: list[float] = []
    for record in records[:_MOST_RECORDS]:
        time, u = record.time[:_MOST_SAMPLES] - record.time[0], record[name][:_MOST_SAMPLES]
        if not np.ptp(u):
            continue
        if (frequencies := _sines(time, u / np.abs(u).max(), most)) is None:
            return None
        found += [new for new in frequencies if all(abs(new - old) * time[-1] > 0.5 for old in found)]
    return len(found) if 0 < len(found) <= most else None


def _sines(time: Array, signal: Array, most: int) -> list[float] | None:
    """The frequencies of at most `most` sines that make up the signal, the strongest first."""
    frequencies: list[float] = []
    even = np.linspace(0, time[-1], len(time))
    rest = signal = signal - signal.mean()
    # A sine takes three numbers, and a few samples can be matched by any.
    for _ in range(min(most, len(time) // 12)):
        padded = 8 * len(time)
        power = np.abs(np.fft.rfft(np.interp(even, time, rest), padded)) ** 2
        # The strongest of the sines that are left holds its share of the power, or more. Noise and steps end here.
        if 2 * power.max() / len(time) < 0.5 * (rest @ rest) / (most - len(frequencies)):
            return None
        frequencies.append(int(power.argmax()) / (padded * even[1]))
        frequencies, rest = _refined(time, signal, frequencies)
        if min(frequencies) * time[-1] < _FEWEST_PERIODS:
            return None
        if rest @ rest < _NEGLIGIBLE * (signal @ signal):
            return frequencies
    return None


def _refined(time: Array, signal: Array, frequencies: list[float]) -> tuple[list[float], Array]:
    """A few Gauss-Newton steps on the frequencies, and what the sines then leave of the signal."""
    found, count = np.array(frequencies), len(frequencies)
    for _ in range(4):
        angles = 2 * np.pi * time[:, None] * found
        waves = np.column_stack([np.cos(angles), np.sin(angles), np.ones(len(time))])
        sizes = np.linalg.lstsq(waves, signal)[0]
        rest = signal - waves @ sizes
        slopes = (time / time[-1])[:, None] * (sizes[count:-1] * np.cos(angles) - sizes[:count] * np.sin(angles))
        found = found + np.linalg.lstsq(np.hstack([slopes, waves]), rest)[0][:count] / (2 * np.pi * time[-1])
    return found.tolist(), rest
