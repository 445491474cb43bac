"""When the evidence can be trusted to choose the nets' decay, and which nets it finds idle."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from physid.arrays import Array
from physid.engines.dynamics import Dynamics
from physid.errors import FitError
from physid.fitting import stopping
from physid.fitting.minimise import converge, error_of, on_windows
from physid.fitting.noise import correlation_time
from physid.fitting.problem import Problem, Proposal
from physid.fitting.selection.decay_choice import DecayChoice
from physid.fitting.selection.judge import POOR, judge
from physid.fitting.starts.base import curved_nets, level_weights
from physid.fitting.starts.first import free_parameters
from physid.fitting.starts.routes import FROM_DATA
from physid.fitting.starts.scaling import with_network
from physid.observers.subspace import radian_rows

# A rough fit whose residuals have less than this redundancy may yet come out white.
_NEARLY_WHITE = 2.5
# A net can also make residuals white by learning a slow record by heart. The outputs must turn by this many radians
# for each weight that the data determine.
_ENOUGH, _AMPLE = 2, 5
# A net of which the data determine more weights than this plainly does something.
_FEW_WEIGHTS = 6


def is_nearly_white(problem: Problem, rough: Proposal) -> bool:
    verdict = judge(problem, rough)
    return verdict.sound and rough.noise.redundancy < _NEARLY_WHITE and verdict.error < POOR


def may_hold(problem: Problem, rough: Proposal) -> bool:
    return is_nearly_white(problem, rough) and _radians_per_weight(problem, rough) > _ENOUGH


def leaves_no_pattern(problem: Problem, proposal: Proposal) -> bool:
    verdict = judge(problem, proposal)
    return verdict.sound and (proposal.noise.redundancy < stopping.WHITE or verdict.error < stopping.EXACT)


def holds(problem: Problem, proposal: Proposal) -> bool:
    """Of a proposal that has converged with the evidence's decay."""
    return leaves_no_pattern(problem, proposal) and _radians_per_weight(problem, proposal) > _ENOUGH


def is_ample(problem: Problem, proposal: Proposal) -> bool:
    """Whether the records are so rich that the evidence's decay is worth cross-validating, white residuals or not."""
    return _radians_per_weight(problem, proposal) > _AMPLE


def prefers(problem: Problem, proposal: Proposal, base: Proposal) -> bool:
    """Whether Akaike's criterion, over as many samples as are independent, prefers the nets to the `base` without."""
    gain = (judge(problem, base).deviance - judge(problem, proposal).deviance) / samples_alike(proposal, base)
    levels = sum(len(proposal.dynamics.networks[name].scale) for name in curved_nets(proposal.dynamics))
    return bool(gain > 2 * (_determined(proposal).sum() + levels))


def samples_alike(proposal: Proposal, base: Proposal) -> float:
    """How many samples count as one when nets are set against a `base`. If the nets have only learned a disturbance,
    it is the base's residuals that show how slow that is."""
    return max(correlation_time(at.residuals, objective.seen) for objective, at in (proposal.run, base.run))


def _radians_per_weight(problem: Problem, proposal: Proposal) -> float:
    radians = problem.spans.count.sum() / radian_rows(problem.data, problem.data.smoothed)
    return float(radians / max(_determined(proposal).sum(), 1))


def without_idle_nets(problem: Problem, proposal: Proposal, declared: Dynamics) -> tuple[Proposal, DecayChoice]:
    """Nets that may be doing nothing are tried at zero, and stay there unless Schwarz's criterion prefers them."""
    count, names = int(proposal.run.objective.count.sum()), curved_nets(proposal.dynamics)
    names = [name for name in names if declared.networks[name].net.module is None and not problem.out_of_iterations]

    def allowed(weights: float) -> float:
        return judge(problem, proposal).deviance + (weights + 1) * math.log(count)

    idle = []
    rival = allowed(_determined(proposal).sum())
    if names and (physics := _physics_alone(problem, declared, names, rival)):
        proposal, idle, names = physics, names, []
    for name in names:
        weights = _determined(proposal)[proposal.dynamics.weight_slices[name]].sum()
        for level in (False, True) if weights <= _FEW_WEIGHTS else ():
            trial = silenced(problem, _flattened(proposal, name, level), [] if level else [name], allowed(weights))
            if judge(problem, trial).deviance < allowed(weights):
                proposal = trial
                idle.append(name)
                break
    # With white residuals, leaving out one sample at a time raises the error by this factor (Craven and Wahba).
    unknowns = proposal.decay.determined[proposal.movable].sum()
    error = error_of(problem, proposal) / max(1 - unknowns / count, 1 / count)
    return proposal, DecayChoice("evidence", error=error, idle=tuple(idle))


def _physics_alone(problem: Problem, declared: Dynamics, names: list[str], rival: float) -> Proposal | None:
    """The parameters fitted with these nets at zero, if that beats the `rival`. Nets may have taken their place."""
    movable = declared.trainable
    for name in names:
        movable[declared.weight_slices[name]] = False
    if not free_parameters(declared).any() or any(declared.networks[name].net.positive for name in names):
        return None
    try:
        found = FROM_DATA.follow(problem, declared, movable)
    except FitError:
        return None
    if error_of(problem, found) > POOR or not judge(problem, found).sound:
        return None
    found = converge(problem, found, rival)
    return found if judge(problem, found).deviance < rival and found.status == "converged" else None


def _flattened(proposal: Proposal, name: str, level: bool) -> Proposal:
    """With one net constant and held: at its value for the usual arguments, which stays free, or else at zero."""
    network, movable = proposal.dynamics.networks[name], proposal.movable.copy()
    usual, flat = network(network.center), replace(network, weights=network.weights.copy())
    matrix, bias = flat.layers[-1]
    matrix[:] = bias[:] = 0
    flat = replace(flat, scale=usual) if network.net.positive else replace(flat, offset=usual * level)
    movable[proposal.dynamics.weight_slices[name]] = level_weights(network)
    return replace(proposal, dynamics=with_network(proposal.dynamics, name, flat), movable=movable)


def silenced(problem: Problem, proposal: Proposal, names: Sequence[str], rival: float = math.inf) -> Proposal:
    """The rest of the model fitted with these constant nets held. One that is not zero keeps a free level."""
    movable = proposal.movable.copy()
    for name in names:
        network = proposal.dynamics.networks[name]
        movable[proposal.dynamics.weight_slices[name]] = level_weights(network) & network(network.center).any()
    trial = on_windows(problem, replace(proposal, movable=movable, iterations=0), proposal.run.horizon)
    return converge(problem, trial, rival) if math.isfinite(error_of(problem, trial)) else trial


def _determined(proposal: Proposal) -> Array:
    """(θ,): how far the data determine each weight that decays."""
    return proposal.decay.determined * (proposal.decay.groups >= 0) * proposal.movable
