"""From a candidate to its likelihood, and to the first sizes of the noises if it has none yet."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from physid.arrays import Array
from physid.engines.dynamics import Dynamics
from physid.engines.noise_model import NoiseModel, Source
from physid.errors import DataError, FitError
from physid.fitting.prediction.likelihood import Likelihood, Point
from physid.fitting.prediction.noise_parameters import NoiseLayout, Sensors
from physid.fitting.problem import Candidate, Problem
from physid.observers.augmented import Augmented, default_sources, is_affine
from physid.observers.kalman import ROUGHLY_SETTLED, SETTLED, Filter
from physid.solvers.measurements import spread_of
from physid.stats.losses import TaperedHuber

# The first sizes that are tried, as shares of a source's `reach`.
_FIRST_SIZES = 10.0 ** np.arange(0, -15, -2)
# A drift starts so slow that it matches the other noises after this many samples.
_DRIFT_SAMPLES = 30
# The error of a step, as a share of the sensors' noise, and its limits as a share of the states' sizes.
_SHARE_OF_NOISE, _TOLERANCES = 1e-3, (1e-8, 1e-6)
# The limits of an excerpt's rows, its rows times the cube of the states, and the windows that it must hold.
_FEWEST_ROWS, _MOST_ROWS, _WORK, _WINDOWS = 600, 2000, 1_000_000, 20


def filter_rows(dynamics: Dynamics, horizon: int = 1) -> int:
    """The rows of an excerpt that tells the noises well enough. A filter's work grows with the cube of its states."""
    states = len(dynamics.system.states) + len(dynamics.system.disturbances)
    return max(min(_MOST_ROWS, _WORK // states**3), _FEWEST_ROWS, _WINDOWS * horizon)


def likelihood_of(problem: Problem, start: Candidate, rough: bool = False) -> tuple[Likelihood, Point]:
    """On the problem's spans, at the candidate's noise model, or else with disturbances of the likeliest size."""
    data, dynamics, noise, given = problem.data, start.dynamics, start.noise, start.dynamics.noise_model
    theta, states = dynamics.theta, start.states[problem.spans.rows]
    states = np.where(np.isfinite(states), states, dynamics.state_center)
    model = Augmented(dynamics, given.sources if given else default_sources(dynamics.system))
    measured = np.where(np.isfinite(noise.sigma), data.outputs, np.nan)
    tolerance = float(np.clip(_SHARE_OF_NOISE * (data.roughness / noise.spread).min(), *_TOLERANCES))
    kalman = Filter(
        model,
        data.grid,
        measured,
        noise.shape,
        problem.options.engine,
        problem.spans,
        tolerance,
        ROUGHLY_SETTLED if rough else SETTLED,
    )
    points = np.pad(states, ((0, 0), (0, model.n - model.nx)))
    reach, guess = _reach(kalman, points, spread_of(states), noise.spread), np.stack([points, points], axis=1)
    layout = NoiseLayout(
        model.sources, reach, Sensors.of(noise, data.resolution), given.drift_age if given else kalman.duration
    )
    # Until it is estimated, a drift may start anywhere up to where it accounts for an output's whole level.
    levels = np.nansum(measured**2, axis=0) / np.maximum(data.seen.sum(axis=0), 1)
    widest = reach * np.median(kalman.hold) * _DRIFT_SAMPLES**2 * (levels / noise.spread**2).max()
    # A filter finds its way from so wide a start only if the equations are linear.
    system = model.dynamics.system
    shifted = any(layout.drifting) and not given and is_affine(system.rates) and is_affine(system.observations)
    loss = TaperedHuber("huber") if noise.loss.name == "huber" else noise.loss

    def likelihood_for(phi: Array) -> Likelihood:
        aged = layout if given else layout.aged(phi, widest, kalman.duration)
        return Likelihood(kalman, aged, loss, start.free_theta, states, phi, shifted)

    if given:
        choices = [layout.pack(given.covariance, given.sensors)]
    else:
        roughness = np.maximum(data.roughness, 1e-7 * noise.spread)
        # Over a horizon, a drift would stand in for the parameters, so it starts as all but a constant.
        slow = np.where(rough & layout.drifting, 1 / data.longest, 1)
        choices = [layout.pack(np.diag(size * reach * slow**2), roughness) for size in _FIRST_SIZES]
    likelihood = likelihood_for(choices[len(choices) // 4])
    if not likelihood.counted.any():
        raise DataError(
            "The records are too short for the prediction criterion: their samples only fix the initial states. "
            'Declare those with `initial`, or use criterion="shooting".'
        )
    kalman.refine(theta, points, likelihood.scale)
    at = None
    for phi in choices:
        trial = likelihood.evaluate(theta, phi, guess if at is None or math.isinf(at.cost) else at.track.points)
        # Disturbances that gain little by being smaller are small enough, and grow more easily from there.
        if at and math.isfinite(at.cost) and trial.cost > at.cost - 1:
            break
        at = trial
    assert at is not None
    if math.isfinite(at.cost) and (not given or dynamics.system.initial):
        likelihood = likelihood_for(at.phi).with_slack(at)
        at = likelihood.evaluate(theta, at.phi, at.track.points)
    if math.isinf(at.cost):
        time = data.grid.time[kalman.rows[min(at.track.done, len(states) - 1)]]
        raise FitError(
            f"The Kalman filter diverges at t = {time:.6g} with the starting values. Give closer ones, or keep the "
            "equations finite for every state, as sqrt(max(h, 0)) does."
        )
    return likelihood, at


def _reach(kalman: Filter, points: Array, spread: Array, output_spread: Array) -> Array:
    """(m,): see `NoiseLayout`. A drift's is that with which it has that effect after the `_DRIFT_SAMPLES`."""
    model, step = kalman.model, float(np.median(kalman.hold))
    # The share of its spread by which a unit of each state moves a state in one step, or an output.
    of_states, of_outputs = kalman.influences(model.dynamics.theta, points)
    effects = np.vstack([of_states[: model.nx] / spread[:, None], of_outputs / output_spread[:, None]]).max(axis=0)
    effects = np.append(step / spread, effects[model.nx :])[model.driven]
    reach = step / np.where(effects > 0, effects, 1) ** 2
    return np.where([source.kind == "drift" for source in model.sources], reach / (step * _DRIFT_SAMPLES) ** 2, reach)


def with_drifts(likelihood: Likelihood, at: Point) -> list[NoiseModel]:
    """The noises at this point with slow drifts added: wherever white noise acts, or else on the outputs."""
    noise, outputs = likelihood.layout.model(at.phi), likelihood.kalman.model.dynamics.system.outputs
    age = float(np.median(likelihood.kalman.hold)) * _DRIFT_SAMPLES
    on_states = tuple(source._replace(kind="drift") for source in noise.sources), np.diag(noise.covariance) / age**2
    on_outputs = tuple(Source("drift", "output", name) for name in outputs), np.median(at.errors[1], axis=0) / age
    return [
        replace(noise, sources=noise.sources + added, covariance=block_diag(noise.covariance, np.diag(variances)))
        for added, variances in (on_states, on_outputs)
    ]
