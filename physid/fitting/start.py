"""From a declaration and records to a session that is ready to minimise."""

from __future__ import annotations

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from physid.arrays import Array, Mask
from physid.engines.dynamics import Dynamics
from physid.fitting.monitor import Monitor
from physid.fitting.options import Options
from physid.fitting.session import Session
from physid.fitting.starts.scaling import lift_from_zero, reseed, scale_nets, scale_outputs, untrained
from physid.fitting.starts.slopes import Slopes
from physid.fitting.weighting import Decay, Noise
from physid.observers.hidden import StateEstimate
from physid.solvers.marquardt import marquardt
from physid.solvers.measurements import Measurements, spread_of
from physid.solvers.objective import Guess


class Route(NamedTuple):
    """One way to begin. Which works best depends on the system, so a fit that ends badly tries another."""

    invert: bool  # solve for hidden states from the equations of measured ones, instead of simulating them
    match: bool  # lower the equation error before simulating anything
    swings: float  # the length of the first windows, in radians of the fastest output
    creep: bool = False  # fit only the records' first window, and then ever more of them


def start_session(
    dynamics: Dynamics, data: Measurements, options: Options, monitor: Monitor, route: Route, rng: np.random.Generator
) -> Session:
    dynamics = reseed(dynamics, rng)
    outputs = data.smoothed
    rough = StateEstimate(dynamics, data).from_samples(outputs)
    rough.states[:, ~rough.known] += 1
    slopes = Slopes.of(dynamics, data, rough.states).thinned(200)
    dynamics = _away_from_singularities(lift_from_zero(dynamics, slopes), slopes, rng)
    estimate = StateEstimate(dynamics, data).complete(options.engine, route.invert, revive=not dynamics.fitted)
    slopes = Slopes.of(dynamics, data, estimate.states)
    dynamics = scale_nets(dynamics, slopes)
    if route.match and options.iterations != 0:
        dynamics = _match_slopes(dynamics, slopes, options)
    return new_session(dynamics, data, options, monitor, estimate.states, dynamics.trainable)


def new_session(
    dynamics: Dynamics, data: Measurements, options: Options, monitor: Monitor, states: Array, movable: Mask
) -> Session:
    dynamics = replace(dynamics, state_center=states.mean(axis=0), state_spread=spread_of(states))
    loss = options.loss if isinstance(options.loss, str) else "squared"
    spread, count = data.output_spread, data.seen.sum(axis=0)
    noise = Noise(spread, spread, options.output_weights(dynamics.system.outputs), loss)
    noise.settle(np.clip(data.roughness, 0.02 * spread, spread), count)
    optimizer = options.optimizer_for(int(movable.sum()))
    return Session(
        dynamics,
        data,
        options,
        movable,
        dynamics.theta,
        states,
        noise,
        Decay(dynamics, options.weight_decay),
        monitor,
        optimizer,
    )


def _away_from_singularities(dynamics: Dynamics, slopes: Slopes, rng: np.random.Generator) -> Dynamics:
    """If the equations are mostly undefined at the start values, nearby values at which they are not."""
    theta, (low, high) = dynamics.theta, dynamics.bounds
    physical = dynamics.trainable & (np.arange(len(theta)) < len(dynamics.params))
    if not physical.any() or np.isfinite(slopes.errors(dynamics)).all(axis=1).mean() > 0.5:
        return dynamics
    for reach in np.linspace(0.1, 3, 60):
        moved = np.where(theta == 0, 1, theta) * 10 ** rng.uniform(-reach, reach, len(theta))
        moved *= np.where(rng.uniform(size=len(theta)) < (reach > 1.5) / 4, -1, 1)
        trial = dynamics.with_theta(np.where(physical, np.clip(moved, low, high), theta))
        if np.isfinite(slopes.errors(trial)).all(axis=1).mean() > 0.9:
            return trial
    return dynamics


def _match_slopes(dynamics: Dynamics, slopes: Slopes, options: Options) -> Dynamics:
    """Lower the equation error: first by the physics and the nets' affine parts, and then by the whole nets."""
    slopes = slopes.part(np.flatnonzero(np.isfinite(slopes.errors(dynamics)).all(axis=1)))
    if not len(slopes.step):
        return dynamics
    affine = dynamics.trainable.copy()
    for name, at in dynamics.weight_slices.items():
        affine[at] = dynamics.networks[name].affine_weights
    dynamics = lower_equation_error(dynamics, slopes, affine, options, 30)
    curved = [name for name in untrained(dynamics) if not dynamics.networks[name].affine_weights.all()]
    if not curved:
        return dynamics
    slopes = slopes.refined(dynamics)
    dynamics = scale_outputs(dynamics, slopes, [name for name in curved if dynamics.networks[name].net.module is None])
    # A second-order step leaves large weights that cancel, which a first-order method could not handle.
    if options.optimizer_for(int(dynamics.trainable.sum())) != "lm":
        return dynamics
    return lower_equation_error(dynamics, slopes, dynamics.trainable, options, 4)


def lower_equation_error(
    dynamics: Dynamics, slopes: Slopes, movable: Mask, options: Options, most: int, least_gain: float = 0.01
) -> Dynamics:
    """Take at most `most` steps, while each lowers the cost by the share `least_gain`."""
    if not movable.any():
        return dynamics
    objective = slopes.objective(dynamics, movable, options.engine)
    objective.decay = Decay(dynamics, None).precisions * 10
    at = objective.evaluate(Guess(dynamics.theta, slopes.points.states))
    for step in itertools.islice(marquardt(objective, at, 1e-3), most):
        at = step.at
        if step.gain < least_gain * objective.cost(at) and not step.cut_short:
            break
    return dynamics.with_theta(at.guess.theta)


def scattered(dynamics: Dynamics, seed: int) -> Dynamics:
    """Another start: each free parameter is moved by a random factor of up to 3, within its bounds."""
    theta, (low, high) = dynamics.theta, dynamics.bounds
    physical = dynamics.trainable & (np.arange(len(theta)) < len(dynamics.params))
    moved = theta * 3 ** np.random.default_rng(seed).uniform(-1, 1, len(theta))
    return dynamics.with_theta(np.where(physical, np.clip(moved, (low + theta) / 2, (high + theta) / 2), theta))
