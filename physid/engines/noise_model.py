"""What disturbs a system, and how noisy its sensors are."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from physid.arrays import Array

KINDS = ("white", "drift")
PLACES = ("declared", "state", "output")


class Source(NamedTuple):
    """One disturbance. It stands where the equations declare it, or is added to a state's equation or to an output."""

    kind: str  # of KINDS: white noise, or its integral
    place: str  # of PLACES
    target: str  # the name of the declared disturbance, the state or the output


@dataclass(frozen=True, eq=False)
class NoiseModel:
    sources: tuple[Source, ...]
    # (sources, sources): of white noise or of a drift's increments, for each unit of time, or sample in discrete time
    covariance: Array
    sensors: Array  # (ny,): the standard deviation of each output's white noise
    # A drift begins a record as if it had left zero this long before: in units of time, or samples in discrete time.
    drift_age: float
