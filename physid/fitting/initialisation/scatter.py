"""Other starts than the user's guess."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from physid.arrays import Mask
from physid.engines.dynamics import Dynamics
from physid.fitting.initialisation.first import free_parameters
from physid.fitting.options import Options

# Further starts lie within the first factor of the guess. A parameter beyond the second is on its way to infinity.
_STARTS_FACTOR, _FAR = 3, 100


def each_start(dynamics: Dynamics, options: Options) -> Iterator[tuple[Dynamics, Options]]:
    """The whole fits that `options.starts` asks for: the guess, and then moved ones, each with its own seed."""
    for seed in range(options.seed, options.seed + options.starts):
        moved = scattered(dynamics, _STARTS_FACTOR, np.random.default_rng(seed))
        yield dynamics if seed == options.seed else moved, replace(options, seed=seed)


def scattered(dynamics: Dynamics, factor: float, rng: np.random.Generator, flips: bool = False) -> Dynamics:
    """Each free parameter times a random factor from 1 / `factor` to `factor`, as far as its bounds let it.

    With `flips`, and where the bounds allow, some also change sign, since no descent takes a divisor through zero.
    """
    theta, bounds = dynamics.theta, np.array(dynamics.bounds)
    with np.errstate(all="ignore"):
        least, most = np.sort(np.where(theta != 0, bounds / theta, 1), axis=0)
    least, most = np.maximum(least, 1 / factor), np.minimum(most, factor)
    moved = np.clip(theta * least * (most / least) ** rng.uniform(size=len(theta)), *bounds)
    if flips:
        flipped = (
            (rng.uniform(size=len(theta)) < 1 / max(free_parameters(dynamics).sum(), 2))
            & (bounds[0] < -moved)
            & (-moved < bounds[1])
        )
        moved = np.where(flipped, -moved, moved)
    return dynamics.with_theta(np.where(free_parameters(dynamics), moved, theta))


def run_off(dynamics: Dynamics, guess: Dynamics) -> Mask:
    """(params,): those that have left the guess far behind on their way to infinity."""
    found, given = (np.abs(each.theta[: len(guess.params)]) for each in (dynamics, guess))
    return (given > 0) & (found > _FAR * given)


def through_infinity(dynamics: Dynamics, guess: Dynamics) -> Dynamics | None:
    """The guess, with the other sign for each parameter that has `run_off`, where the bounds allow that. It is how a
    divisor such as a time constant changes sign. None if there is none."""
    theta, (low, high), flipped = guess.theta, guess.bounds, np.flatnonzero(run_off(dynamics, guess))
    theta[flipped] = -np.copysign(theta[flipped], dynamics.theta[flipped])
    theta = np.where((low < theta) & (theta < high), theta, guess.theta)
    return guess.with_theta(theta) if (theta != guess.theta).any() else None
