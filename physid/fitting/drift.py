"""Fits whose residuals are the model's own error, smooth and far above the noise of precise measurements.

Such a record holds few independent residuals, and whatever is left free will bend to them.
"""

from __future__ import annotations

import math

import numpy as np

from physid.arrays import Array
from physid.fitting.session import Session
from physid.fitting.start import lower_equation_error
from physid.fitting.starts.slopes import Slopes
from physid.observers.hidden import StateEstimate
from physid.solvers.normal import Lineariser
from physid.solvers.objective import Evaluation, Guess, Objective

# The residuals of an integrator's drift are so few that a root mean square this much larger is no worse.
_AS_GOOD = 1.1
_MOST_POINTS, _MOST_STEPS = 30_000, 30


def _model_error_dominates(session: Session) -> bool:
    return session.noise.redundancy >= 100 and bool((session.noise.sigma >= 100 * session.data.roughness).all())


def _measured_states(session: Session) -> StateEstimate:
    measured = StateEstimate(session.current, session.data).from_samples(session.data.smoothed)
    measured.follow_chains()
    return measured


def anchor(session: Session, objective: Objective) -> None:
    """Hold each record's start near what was measured, or it would take values that the first samples contradict.

    The measured start is at least ten times as accurate as one independent residual, and counts accordingly.
    """
    if not _model_error_dominates(session):
        return
    data, noise, measured = session.data, session.noise, _measured_states(session)
    first, weights = objective.windows.first, np.zeros(objective.free.shape)
    independent = math.sqrt(noise.redundancy) * noise.signal_to_noise / session.dynamics.state_spread
    weights[objective.opening] = 10 * independent
    objective.prior = measured.states[first]
    objective.prior_weights = weights * measured.known * objective.free * data.seen[first].all(axis=1, keepdims=True)


def resist_drift(session: Session, objective: Objective, at: Evaluation) -> Evaluation:
    """For physics with a free integrator, the parameters with the least equation error that simulate as well as `at`.

    The integrator sums every disturbance into a drift. That fixes a bias or a gain, and leaves the other parameters
    almost open, while the derivatives of such precise measurements fix them well.
    """
    dynamics, movable, system = session.current, session.movable, session.dynamics.system
    integrates = not system.discrete and len(system.rates.uses("state")) < len(system.states)
    if dynamics.networks or not (integrates and movable.any() and _model_error_dominates(session)):
        return at
    measured = _measured_states(session)
    if not measured.known.all():
        return at
    slopes = Slopes.of(dynamics, session.data, measured.states, _MOST_POINTS)
    theta = lower_equation_error(dynamics, slopes, movable, session.options, _MOST_STEPS, least_gain=1e-6).theta
    equations = slopes.objective(dynamics, movable, session.options.engine)
    firmness = Lineariser(equations).normal(equations.evaluate(Guess(theta, slopes.points.states)))[0].gram[1:, 1:]
    lineariser, trial = Lineariser(objective), objective.evaluate(Guess(theta, at.guess.starts))
    enough, unit = _AS_GOOD**2 * objective.cost(at), np.sqrt(np.diag(firmness))
    # Gauss-Newton steps on the sum of both errors. That of the equations is at first the firmer in every direction,
    # and its weight halves with each step.
    for step in range(_MOST_STEPS):
        if not enough < objective.cost(trial) < math.inf:
            break
        gram = lineariser.normal(trial)[0].gram
        if not (np.isfinite(gram).all() and np.isfinite(firmness).all() and unit.all()):
            break
        firmness *= 0.5 if step else np.trace(_solve(firmness, gram[1:, 1:], unit))
        moved, pull = trial.guess.theta.copy(), gram[1:, 0] + firmness @ (trial.guess.theta - theta)[movable]
        moved[movable] -= _solve(gram[1:, 1:] + firmness, pull, unit)
        trial = objective.evaluate(Guess(np.clip(moved, *dynamics.bounds), at.guess.starts))
    return trial if objective.cost(trial) <= enough else at


def _solve(matrix: Array, right: Array, unit: Array) -> Array:
    """matrix⁻¹ right on what the matrix determines, whatever the `unit` of each unknown."""
    return np.linalg.pinv(matrix / np.outer(unit, unit)) / np.outer(unit, unit) @ right
