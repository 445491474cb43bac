"""When the evidence can be trusted to choose the nets' decay, and which nets it finds idle."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from physid.arrays import Array
from physid.engines.dynamics import Dynamics
from physid.errors import FitError
from physid.fitting import stopping
from physid.fitting.initialisation.base import curved_nets, level_weights
from physid.fitting.initialisation.first import free_parameters
from physid.fitting.initialisation.methods import FROM_DATA
from physid.fitting.initialisation.scaling import with_network
from physid.fitting.minimise import converge, error_of, on_windows
from physid.fitting.noise import correlation_time
from physid.fitting.problem import Candidate, Problem
from physid.fitting.selection.assessment import POOR, assess
from physid.fitting.selection.decay_choice import DecayChoice
from physid.observers.subspace import radian_rows

# A rough fit whose residuals have less than this redundancy may yet come out white.
_NEARLY_WHITE = 2.5
# A net can also make residuals white by learning a slow record by heart. The outputs must turn by this many radians
# for each weight that the data determine.
_ENOUGH, _AMPLE = 2, 5
# A net of which the data determine more weights than this plainly does something.
_FEW_WEIGHTS = 6


def is_nearly_white(problem: Problem, rough: Candidate) -> bool:
    assessment = assess(problem, rough)
    return assessment.admissible and rough.noise.redundancy < _NEARLY_WHITE and assessment.error < POOR


def may_hold(problem: Problem, rough: Candidate) -> bool:
    return is_nearly_white(problem, rough) and _radians_per_weight(problem, rough) > _ENOUGH


def leaves_no_pattern(problem: Problem, candidate: Candidate) -> bool:
    assessment = assess(problem, candidate)
    return assessment.admissible and (candidate.noise.redundancy < stopping.WHITE or assessment.error < stopping.EXACT)


def holds(problem: Problem, candidate: Candidate) -> bool:
    """Of a candidate that has converged with the evidence's decay."""
    return leaves_no_pattern(problem, candidate) and _radians_per_weight(problem, candidate) > _ENOUGH


def is_ample(problem: Problem, candidate: Candidate) -> bool:
    """Whether the records are so rich that the evidence's decay is worth cross-validating, white residuals or not."""
    return _radians_per_weight(problem, candidate) > _AMPLE


def prefers(problem: Problem, candidate: Candidate, base: Candidate) -> bool:
    """Whether Akaike's criterion, over as many samples as are independent, prefers the nets to the `base` without."""
    gain = (assess(problem, base).deviance - assess(problem, candidate).deviance) / samples_alike(candidate, base)
    levels = sum(len(candidate.dynamics.networks[name].scale) for name in curved_nets(candidate.dynamics))
    return bool(gain > 2 * (_determined(candidate).sum() + levels))


def samples_alike(candidate: Candidate, base: Candidate) -> float:
    """How many samples count as one when nets are set against a `base`. If the nets have only learned a disturbance,
    it is the base's residuals that show how slow that is."""
    return max(correlation_time(at.residuals, objective.seen) for objective, at in (candidate.run, base.run))


def _radians_per_weight(problem: Problem, candidate: Candidate) -> float:
    radians = problem.spans.count.sum() / radian_rows(problem.data, problem.data.smoothed)
    return float(radians / max(_determined(candidate).sum(), 1))


def without_idle_nets(problem: Problem, candidate: Candidate, declared: Dynamics) -> tuple[Candidate, DecayChoice]:
    """Nets that may be doing nothing are tried at zero, and stay there unless Schwarz's criterion prefers them."""
    count, names = int(candidate.run.objective.count.sum()), curved_nets(candidate.dynamics)
    names = [name for name in names if declared.networks[name].net.module is None and not problem.out_of_iterations]

    def allowed(weights: float) -> float:
        return assess(problem, candidate).deviance + (weights + 1) * math.log(count)

    idle = []
    rival = allowed(_determined(candidate).sum())
    if names and (physics := _physics_alone(problem, declared, names, rival)):
        candidate, idle, names = physics, names, []
    for name in names:
        weights = _determined(candidate)[candidate.dynamics.weight_slices[name]].sum()
        for level in (False, True) if weights <= _FEW_WEIGHTS else ():
            trial = silenced(problem, _flattened(candidate, name, level), [] if level else [name], allowed(weights))
            if assess(problem, trial).deviance < allowed(weights):
                candidate = trial
                idle.append(name)
                break
    # With white residuals, leaving out one sample at a time raises the error by this factor (Craven and Wahba).
    unknowns = candidate.decay.determined[candidate.free_theta].sum()
    error = error_of(problem, candidate) / max(1 - unknowns / count, 1 / count)
    return candidate, DecayChoice("evidence", error=error, idle=tuple(idle))


def _physics_alone(problem: Problem, declared: Dynamics, names: list[str], rival: float) -> Candidate | None:
    """The parameters fitted with these nets at zero, if that beats the `rival`. Nets may have taken their place."""
    free_theta = declared.trainable
    for name in names:
        free_theta[declared.weight_slices[name]] = False
    if not free_parameters(declared).any() or any(declared.networks[name].net.positive for name in names):
        return None
    try:
        found = FROM_DATA.follow(problem, declared, free_theta)
    except FitError:
        return None
    if error_of(problem, found) > POOR or not assess(problem, found).admissible:
        return None
    found = converge(problem, found, rival)
    return found if assess(problem, found).deviance < rival and found.status == "converged" else None


def _flattened(candidate: Candidate, name: str, level: bool) -> Candidate:
    """With one net constant and held: at its value for the usual arguments, which stays free, or else at zero."""
    network, free_theta = candidate.dynamics.networks[name], candidate.free_theta.copy()
    usual, flat = network(network.center), replace(network, weights=network.weights.copy())
    matrix, bias = flat.layers[-1]
    matrix[:] = bias[:] = 0
    flat = replace(flat, scale=usual) if network.net.positive else replace(flat, offset=usual * level)
    free_theta[candidate.dynamics.weight_slices[name]] = level_weights(network)
    return replace(candidate, dynamics=with_network(candidate.dynamics, name, flat), free_theta=free_theta)


def silenced(problem: Problem, candidate: Candidate, names: Sequence[str], rival: float = math.inf) -> Candidate:
    """The rest of the model fitted with these constant nets held. One that is not zero keeps a free level."""
    free_theta = candidate.free_theta.copy()
    for name in names:
        network = candidate.dynamics.networks[name]
        free_theta[candidate.dynamics.weight_slices[name]] = level_weights(network) & network(network.center).any()
    trial = on_windows(problem, replace(candidate, free_theta=free_theta, iterations=0), candidate.run.horizon)
    return converge(problem, trial, rival) if math.isfinite(error_of(problem, trial)) else trial


def _determined(candidate: Candidate) -> Array:
    """(θ,): how far the data determine each weight that decays."""
    return candidate.decay.determined * (candidate.decay.groups >= 0) * candidate.free_theta
