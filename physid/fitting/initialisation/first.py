"""The first candidate of a method: states, the scales of nets, and perhaps a lower equation error."""

from __future__ import annotations

import numpy as np

from physid.arrays import Mask
from physid.engines.dynamics import Dynamics
from physid.engines.sweeps import is_large
from physid.fitting.budget import evaluations
from physid.fitting.initialisation.gradient_matching import GradientMatching
from physid.fitting.initialisation.scaling import lift_from_zero, reseed, scale_nets, scale_outputs, untrained
from physid.fitting.priors import Decay, parameter_priors
from physid.fitting.problem import Candidate, Problem
from physid.observers.hidden import StateEstimate, measured_states
from physid.solvers.marquardt import descended
from physid.solvers.objective import Guess
from physid.symbolic.timing import resets_moving_states

# Enough points to tell whether the equations are defined at all.
_FEW_POINTS = 200
# Equation errors are biased, so they are lowered only while a step gains this share, and a net's only by a few steps.
_LEAST_GAIN, _AFFINE_STEPS, _NET_STEPS = 0.01, 30, 4
_DECAY = 1.0


def first_candidate(
    problem: Problem, dynamics: Dynamics, free_theta: Mask, match: bool, memory: float = 1
) -> Candidate:
    """With `match`, hidden states are solved for from the equations of measured ones instead of simulated, and the
    equation error is lowered. `memory` stretches the past from which a black box's states are taken."""
    data, options = problem.data, problem.options
    problem.budget.spend(_NET_STEPS * evaluations(dynamics, len(data.grid), 1, 1))
    # Down a long chain, each hidden state would be the derivative of the last one's noise.
    match = match and not (is_large(dynamics) and free_parameters(dynamics).any())
    # The equation error would take an event's jumps for slopes.
    match = (match and not resets_moving_states(dynamics.system)) or _needs_nets(dynamics)
    dynamics = well_defined(problem, reseed(dynamics, problem.rng))
    estimate = StateEstimate(dynamics, data, options.engine).complete(match, None if dynamics.fitted else memory)
    matching = GradientMatching.of(dynamics, data, estimate.states)
    dynamics = scale_nets(dynamics, matching)
    if match and options.iterations != 0:
        dynamics = _match_slopes(problem, dynamics, matching, free_theta)
    for i, j in () if match else measured_states(dynamics.system).items():
        # Smoothing flattens a signal whose samples are far apart, and a window's start can shed their noise itself.
        estimate.states[data.seen[:, j], i] = data.outputs[data.seen[:, j], j]
    return Candidate.of(problem, dynamics, estimate.states, free_theta)


def _needs_nets(dynamics: Dynamics) -> bool:
    """Whether a steady start may have no equilibrium while the nets are still zero."""
    return bool(dynamics.system.steady and untrained(dynamics))


def well_defined(problem: Problem, dynamics: Dynamics) -> Dynamics:
    """With nets and parameters away from values at which the equations are undefined."""
    rough = StateEstimate(dynamics, problem.data).from_samples(problem.data.smoothed)
    rough.states[:, ~rough.known] += 1
    matching = GradientMatching.of(dynamics, problem.data, rough.states, _FEW_POINTS)
    return _away_from_singularities(lift_from_zero(dynamics, matching), matching, problem.rng)


def affine_entries(dynamics: Dynamics) -> Mask:
    """The entries of θ that are parameters, or weights that cannot bend a net."""
    affine = np.ones(len(dynamics.theta), bool)
    for name, at in dynamics.weight_slices.items():
        affine[at] = dynamics.networks[name].affine_weights
    return affine


def free_parameters(dynamics: Dynamics) -> Mask:
    return dynamics.trainable & (np.arange(len(dynamics.theta)) < len(dynamics.params))


def _away_from_singularities(dynamics: Dynamics, matching: GradientMatching, rng: np.random.Generator) -> Dynamics:
    """If the equations are mostly undefined at the start values, nearby values at which they are not."""

    def defined(trial: Dynamics) -> float:
        return float(np.isfinite(matching.errors(trial)).all(axis=1).mean()) if len(matching.step) else 1.0

    theta, (low, high), physical = dynamics.theta, dynamics.bounds, free_parameters(dynamics)
    if not physical.any() or defined(dynamics) > 0.5:
        return dynamics
    for decades in np.linspace(0.1, 3, 60):
        moved = np.where(theta == 0, 1, theta) * 10 ** rng.uniform(-decades, decades, len(theta))
        moved *= np.where(rng.uniform(size=len(theta)) < (decades > 1.5) / 4, -1, 1)
        trial = dynamics.with_theta(np.where(physical, np.clip(moved, low, high), theta))
        if defined(trial) > 0.9:
            return trial
    return dynamics


def _match_slopes(problem: Problem, dynamics: Dynamics, matching: GradientMatching, free_theta: Mask) -> Dynamics:
    """Lower the equation error: first by the physics and the nets' affine parts, and then by the whole nets."""
    matching = matching.part(np.flatnonzero(np.isfinite(matching.errors(dynamics)).all(axis=1)))
    if not len(matching.step):
        return dynamics
    dynamics = lower_equation_error(problem, dynamics, matching, free_theta & affine_entries(dynamics))
    curved = [name for name in untrained(dynamics) if not dynamics.networks[name].affine_weights.all()]
    if not curved:
        return dynamics
    matching = matching.refined(dynamics)
    dynamics = scale_outputs(
        dynamics, matching, [name for name in curved if dynamics.networks[name].net.module is None]
    )
    # A second-order step leaves large weights that cancel, which a first-order method could not handle.
    if problem.optimizer != "lm" and not _needs_nets(dynamics):
        return dynamics
    return lower_equation_error(problem, dynamics, matching, free_theta, _NET_STEPS)


def lower_equation_error(
    problem: Problem, dynamics: Dynamics, matching: GradientMatching, free_theta: Mask, most: int = _AFFINE_STEPS
) -> Dynamics:
    if not free_theta.any():
        return dynamics
    objective = matching.objective(dynamics, free_theta, problem.options.engine)
    objective.centre, precision = parameter_priors(dynamics)
    objective.decay = Decay.of(dynamics, _DECAY).precisions + precision
    at = objective.evaluate(Guess(dynamics.theta, matching.points.states))
    return dynamics.with_theta(descended(objective, at, most, _LEAST_GAIN, damping=1e-3).guess.theta)
