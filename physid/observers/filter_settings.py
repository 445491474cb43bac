"""A filter's first estimate and its noises: what the user gives, and otherwise what the fit found."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from physid.arrays import Array
from physid.data import options
from physid.engines.dynamics import Dynamics
from physid.engines.grid import Grid, Windows
from physid.engines.noise_model import NoiseModel, is_covariance
from physid.engines.simulation import declared_state, given_state
from physid.engines.starts import declared_starts
from physid.errors import OptionError, check_choice
from physid.linear.linearisation import Values, by_name
from physid.observers.augmented import Augmented, covariance_root, default_sources, is_exact, source_name
from physid.observers.kalman import Belief, Filter
from physid.observers.recursion import Noises
from physid.observers.starts import START_WIDTH

# Standard deviations (one for all, by name, or in order), or a covariance matrix.
Noise = Values | None

# Without fitted disturbances, the standard deviation of what disturbs a state in one sample, relative to its size.
_PROCESS = 1e-3
# Before a fit, a state's size is the change that moves an output by this many times its noise within so many samples.
_SIGNAL_TO_NOISE, _PROBE_SAMPLES = 30.0, 20
# Before a fit, a drift starts with the variance that it gains in so many samples.
_DRIFT_SAMPLES = 1000


class Choices(NamedTuple):
    """The user's options."""

    x0: Values | None = None
    measurement_noise: Noise = None
    process_noise: Noise = None
    initial_uncertainty: Noise = None


@dataclass(frozen=True, eq=False)
class Settings:
    model: Augmented
    noises: Noises
    mean: Array  # (n,)
    covariance: Array  # (n, n)
    # State -> output, for the measured states that rest on no knowledge until their first sample.
    unseen: dict[int, int]
    following: list[int]  # the states whose declared start depends on others that were not known

    @property
    def belief(self) -> Belief:
        return Belief.plain(self.mean[None], self.covariance[None])

    def with_following(self, mean: Array, grid: Grid) -> Array:
        """A first mean (n,) in which the states that start at others do so."""
        if self.following:
            dynamics, mean = self.model.dynamics, mean.copy()
            starts = declared_starts(dynamics, dynamics.theta, grid.points(mean[None], np.array([0])), slopes=False)
            values = starts.values[0, self.following]
            mean[self.following] = np.where(np.isfinite(values), values, mean[self.following])
        return mean

    @classmethod
    def of(cls, dynamics: Dynamics, choices: Choices, dt: float, time: float, u0: Array) -> Settings:
        """For samples `dt` apart, from a `time` at which the input is `u0`."""
        system, fitted = dynamics.system, dynamics.noise_model
        span = 1.0 if system.discrete else dt
        default = fitted.sensors if fitted else dynamics.noise
        sensors = _covariance("measurement_noise", choices.measurement_noise, system.outputs, default)

        probe = held_grid(time + dt * np.arange(_PROBE_SAMPLES, dtype=np.float64), np.tile(u0, (_PROBE_SAMPLES, 1)))
        known = by_name("x0", given_state(dynamics, choices.x0), system.states, declared_state(dynamics, probe)[0])
        x = np.where(np.isnan(known), dynamics.state_center, known)
        measured = {i: system.outputs.index(name) for i, name in enumerate(system.states) if name in system.outputs}
        sizes = _sizes(dynamics, probe, x, np.sqrt(np.diag(sensors)))
        noise, added = _process(dynamics, choices.process_noise, sizes, span)

        model = Augmented(dynamics, noise.sources)
        further = np.diag(noise.covariance)[model.stateful] * model.start_factors(noise.drift_age, np.array([span]))[0]
        covariance, own = np.diag(np.append(sizes, further)), slice(model.nx)
        covariance[own, own] = _covariance(
            "initial_uncertainty", choices.initial_uncertainty, system.states, START_WIDTH * sizes
        )
        noises = Noises(
            model.loading(covariance_root(noise.covariance)[:, :, None]),
            model.held,
            np.array(sensors[:, :, None]),
            np.pad(added / span, (0, len(further))),
            np.append(sizes, np.where(further > 0, np.sqrt(further), 1)),
            math.inf,
        )
        unseen = {state: output for state, output in measured.items() if np.isnan(known[state])}
        following = [
            i
            for i, name in enumerate(system.states)
            if name in system.initial and np.isnan(known[i]) and i not in unseen
        ]
        settings = cls(model, noises, np.pad(x, (0, len(further))), covariance, unseen, following)
        return replace(settings, mean=settings.with_following(settings.mean, probe))


def held_grid(time: Array, inputs: Array, areas: Array | None = None) -> Grid:
    """One record of held `inputs` (N, nu), and of impulses with these `areas`."""
    whole = Windows(np.array([0]), np.array([len(time)]))
    return Grid(time, np.diff(time, append=time[-1]), np.array(inputs[:, None]), whole, (slice(0, len(time)),), areas)


def _process(dynamics: Dynamics, given: Noise, sizes: Array, span: float) -> tuple[NoiseModel, Array]:
    """The disturbances, and the covariance that is added to the states after each sample.

    A disturbance's name gives it another size. A state's takes the place of the fitted white noise on that state, and
    a value for every state takes the place of all fitted disturbances.
    """
    system, noise = dynamics.system, dynamics.noise_model
    if noise is None:
        sources = default_sources(system) if system.disturbances else ()
        noise = NoiseModel(sources, np.zeros((len(sources),) * 2), np.empty(0), _DRIFT_SAMPLES * span)
    names, resized = [source_name(system, source) for source in noise.sources], {}
    states = system.states if given is not None else ()
    if isinstance(given, Mapping):
        for name in given:
            check_choice("name in process_noise:", name, (*system.states, *names))
        resized = {name: value for name, value in given.items() if name not in system.states}
        given = {name: value for name, value in given.items() if name in system.states}
        states = tuple(given)
    replaced = [
        len(states) == len(sizes) or (s[:2] == ("white", "state") and s.target in states) for s in noise.sources
    ]
    before = np.sqrt(np.diag(noise.covariance))
    after = np.sqrt(np.diag(_covariance("process_noise", resized, tuple(names), np.where(replaced, 0, before))))
    factors = after / np.where(before > 0, before, np.inf)
    covariance = noise.covariance * np.outer(factors, factors)
    np.fill_diagonal(covariance, after**2)
    if not after.any():
        noise, covariance = replace(noise, sources=()), np.empty((0, 0))

    told = dynamics.noise_model is not None or bool(resized)
    default = np.where([told or is_exact(system, name) for name in system.states], 0, _PROCESS * sizes)
    return replace(noise, covariance=covariance), _covariance("process_noise", given, system.states, default)


def _sizes(dynamics: Dynamics, probe: Grid, x: Array, noise: Array) -> Array:
    spread = dynamics.state_spread
    if spread.all():
        return spread
    with np.errstate(all="ignore"):
        kalman = Filter(Augmented(dynamics, ()), probe, np.empty((len(probe), 0)))
        kalman.refine(dynamics.theta, np.tile(x, (len(probe), 1)), np.where(x, np.abs(x), 1.0))
        engine = kalman.stepper
        table = engine.sensitivities(dynamics.theta, probe.records, engine.seed(x[None], False), False)
        effect = np.nan_to_num(np.abs(table[:, :, 1 : 1 + len(x)]) / noise[:, None], posinf=0).max(axis=(0, 1))
        return np.where(
            spread > 0, spread, np.where(effect > 0, _SIGNAL_TO_NOISE / effect, np.where(x, np.abs(x), 1.0))
        )


def _covariance(what: str, noise: Noise, names: tuple[str, ...], default: Array | None) -> Array:
    if noise is None and default is None:
        raise OptionError(f"This model has not been fitted, so its noise is unknown. Give {what}.")
    given = np.asarray(noise, dtype=object)
    if given.ndim == 2:
        if given.shape != (len(names), len(names)):
            raise OptionError(f"As a matrix, {what} needs a row and a column for each of {list(names)}.")
        matrix = np.array([by_name(what, row, names) for row in given])
        if not is_covariance(matrix):
            raise OptionError(f"As a matrix, {what} is a covariance: symmetric, with no negative eigenvalue.")
        return matrix
    if given.ndim == 0 and noise is not None and not isinstance(noise, Mapping):
        noise = np.full(len(names), options.number(what, noise))
    deviations = by_name(what, noise, names, default)
    if (deviations < 0).any():
        raise OptionError(f"{what} holds standard deviations, which cannot be negative.")
    return np.diag(deviations**2)
