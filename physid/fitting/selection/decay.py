"""A net earns its place: its weight decay is chosen on held-out data, with no net at all as one choice.

Where the residuals are white the evidence is a sound guide, and a cheap one. Where they are not, it takes what the net
has learned of a disturbance for knowledge, and picks far too weak a decay.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from physid.arrays import Array
from physid.engines.dynamics import Dynamics
from physid.errors import FitError
from physid.fitting.minimise import converge, minimise
from physid.fitting.priors import Decay
from physid.fitting.problem import Problem, Proposal
from physid.fitting.selection import evidence
from physid.fitting.selection.decay_choice import DecayChoice
from physid.fitting.selection.folds import held_out_errors
from physid.fitting.selection.judge import judge
from physid.fitting.selection.search import search
from physid.fitting.starts.base import curved_nets, with_fresh_nets, without_nets
from physid.fitting.starts.routes import FROM_DATA
from physid.fitting.starts.scaling import untrained

# The decays to choose from, and the one that is tried first.
_DECAYS, _USUAL = (0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0), 10.0
# Nets, or another decay, must lower the held-out error to this share, or the difference is chance.
_BETTER = 0.98
# Nets that lower it to this share need no rival.
_DECISIVE = 0.6
# Nets do not earn their place if they raise it by this factor in any fold.
_CLEARLY_WORSE = 1.25
# Physics or a linear part that leaves more than this share of the outputs' spread is no model by itself.
_EXPLAINS_NOTHING = 0.9
# A choice that leaves this share is put in doubt by the evidence's nets, if those leave so many times less.
_MUCH_LEFT, _FAR_BETTER = 0.2, 10
_STEPS, _SPROUTING_STEPS, _SPROUTING_DECAY, _FURTHER_ORIGINS = 40, 10, 0.1, 2
# In seconds of `Monitor.effort`: for the first nets, and for the nets at one decay.
_FIRST_EFFORT, _RUNG_EFFORT = 12.0, 5.0
# The search without nets gets as much as the first nets took, within these limits. The least allows a few routes.
_BASE_EFFORT = (0.1, 1.5)
# Until which other nets are tried, and until which the chosen ones may go on learning.
_MOST_EFFORT, _LAST_EFFORT = 20.0, 32.0


class _Origin(NamedTuple):
    """Nets to cross-validate."""

    proposal: Proposal | None
    may_end: bool = True  # whether no others are tried once some have earned their place, however narrowly


class _Rung(NamedTuple):
    proposal: Proposal
    errors: Array  # on held-out data, for each fold
    # Whether ample data speak for these nets, so that the held-out errors, which are noisy, have only a veto.
    supported: bool = False

    @property
    def error(self) -> float:
        return float(np.sqrt(np.mean(self.errors**2)))

    def beats(self, plain: _Rung | None) -> bool:
        if plain is None:
            return math.isfinite(self.error)
        ratios = np.nan_to_num(self.errors / plain.errors, nan=1)
        # The error must fall so far that the likelihood of the independent samples rises e-fold.
        independent = plain.proposal.run.objective.count.sum() / evidence.samples_alike(self.proposal, plain.proposal)
        better = self.supported or ratios.prod() ** (1 / len(ratios)) < min(_BETTER, math.exp(-1 / independent))
        return bool(better and ratios.max() < _CLEARLY_WORSE)


def fit_with_nets(problem: Problem, dynamics: Dynamics) -> tuple[Proposal, DecayChoice]:
    given, fresh = problem.options.weight_decay, set(curved_nets(dynamics)) <= set(untrained(dynamics))
    if given is not None:
        return search(problem, dynamics, dynamics.trainable).proposal, DecayChoice("given", given)
    if not fresh and (kept := dynamics.weight_decay) is not None:
        return search(_at(problem, kept), dynamics, dynamics.trainable).proposal, DecayChoice("kept", kept)
    quick = problem.optimizer == "lm" and dynamics.compilable and problem.options.engine != "torch"
    if fresh and quick:
        first = _from_data(replace(problem, deadline=problem.monitor.effort + _FIRST_EFFORT), dynamics)
        if first and (problem.options.iterations is not None or evidence.may_hold(problem, first)):
            first = converge(problem, first)
            if problem.out_of_iterations or evidence.holds(problem, first):
                return evidence.without_idle_nets(problem, first, dynamics)
        if chosen := _on_held_out_data(problem, dynamics, first):
            return chosen
    return search(problem, dynamics, dynamics.trainable).proposal, DecayChoice("evidence")


def _on_held_out_data(
    problem: Problem, dynamics: Dynamics, first: Proposal | None
) -> tuple[Proposal, DecayChoice] | None:
    """None if no proposal can be simulated."""
    base = _base(problem, dynamics, float(np.clip(problem.monitor.effort, *_BASE_EFFORT)))
    if first and not base and evidence.is_nearly_white(problem, first):
        first = converge(problem, first)
    if first and not base and evidence.leaves_no_pattern(problem, first):
        # There is nothing for them to spoil, and a model that is all net underfits badly at the usual decay.
        return evidence.without_idle_nets(problem, first, dynamics)
    idle = base and with_fresh_nets(problem, base, dynamics)
    plain = _Rung(base, _errors(problem, base)) if base else None
    best = _best_rung(problem, _origins(problem, dynamics, first, idle), plain)
    chosen = best if best and (plain is None or best.beats(plain)) else plain
    if first and chosen and _underfits(problem, chosen.proposal, first):
        rival = _rung(problem, first, None)
        chosen = rival if rival.beats(chosen) else chosen
    method = "validation" if problem.monitor.validate else "cross-validation"
    if chosen and chosen is not plain:
        choice = DecayChoice(method, chosen.proposal.decay.fixed, chosen.error, plain.error if plain else None)
        deadline = max(_LAST_EFFORT, problem.monitor.effort + _RUNG_EFFORT)
        return converge(replace(problem, deadline=deadline), replace(chosen.proposal, iterations=0)), choice
    if not (plain and idle):
        return None
    names = tuple(curved_nets(dynamics))
    return evidence.silenced(problem, idle, names), DecayChoice(method, None, plain.error, plain.error, names)


def _best_rung(problem: Problem, origins: Iterator[_Origin], plain: _Rung | None) -> _Rung | None:
    """The best nets at their best decay, whether they earn their place or not."""
    base, rungs = plain.proposal if plain else None, []
    for origin, may_end in origins:
        if origin and _is_in_the_running(problem, origin, base):
            ample = origin.decay.fixed is None and evidence.is_ample(problem, origin)
            rung = _rung(problem, origin, None if ample else _USUAL)
            supported = bool(ample and base and evidence.prefers(problem, rung.proposal, base))
            rungs.append(rung._replace(supported=supported))
        earned = [rung.error for rung in rungs if rung.beats(plain)]
        if earned and (may_end or plain is None or min(earned) < _DECISIVE * plain.error):
            break
        if rungs and problem.monitor.effort > _MOST_EFFORT:
            break
    if not rungs:
        return None
    return _best_decay(problem, min(rungs, key=lambda rung: (not rung.beats(plain), rung.error)), plain)


def _underfits(problem: Problem, chosen: Proposal, first: Proposal) -> bool:
    """Whether the decays on offer have choked nets that the model cannot do without."""
    left, verdict = judge(problem, chosen).error, judge(problem, first)
    return verdict.sound and left > max(_MUCH_LEFT, _FAR_BETTER * verdict.error)


def _is_in_the_running(problem: Problem, origin: Proposal, base: Proposal | None) -> bool:
    """Nets that the judge finds worse than none have led the rest of the model astray, or made it unstable."""
    verdict = judge(problem, origin)
    return verdict.sound and (base is None or verdict.deviance < judge(problem, base).deviance)


def _origins(problem: Problem, dynamics: Dynamics, first: Proposal | None, idle: Proposal | None) -> Iterator[_Origin]:
    """Nets from the data, nets grown from zero on top of the base, and nets from the data with other weights.

    No stronger decay undoes what the evidence's `first` nets have learned by heart, so without ample data they go.
    With ample data the judge can tell which to try first.
    """
    usual = _at(problem, _USUAL)
    if first and judge(problem, first).sound and evidence.is_ample(problem, first):
        grown = [first, _sprouted(problem, idle)] if idle else [first]
        if len(grown) > 1 and problem.monitor.effort < _MOST_EFFORT:
            grown = [_with_decay(problem, each, None, _STEPS) for each in grown]
        yield from map(_Origin, sorted(grown, key=lambda each: judge(problem, each).deviance))
    else:
        yield _Origin(_from_data(usual, dynamics), may_end=False)
        if idle:
            yield _Origin(_sprouted(problem, idle))
    for _ in range(_FURTHER_ORIGINS):
        yield _Origin(_from_data(usual, dynamics))


def _sprouted(problem: Problem, idle: Proposal) -> Proposal:
    """Under a strong decay, a net that starts at zero stays there."""
    sprouted = _with_decay(problem, idle, _SPROUTING_DECAY / idle.noise.redundancy, _SPROUTING_STEPS)
    return _with_decay(problem, sprouted, None, _SPROUTING_STEPS)


def _from_data(problem: Problem, dynamics: Dynamics) -> Proposal | None:
    try:
        return minimise(problem, FROM_DATA.follow(problem, dynamics, dynamics.trainable), "start", _STEPS)
    except FitError:
        return None


def _base(problem: Problem, dynamics: Dynamics, effort: float) -> Proposal | None:
    """The best model without nets, if it is a model at all. A user's module cannot be made zero."""
    if any(dynamics.networks[name].net.module is not None for name in curved_nets(dynamics)):
        return None
    try:
        base = search(problem, *without_nets(problem, dynamics), effort, "comparison")
    except FitError:
        return None
    return base.proposal if base.sound and base.error < _EXPLAINS_NOTHING else None


def _best_decay(problem: Problem, start: _Rung, plain: _Rung | None) -> _Rung:
    """Go to weaker decays while they do better, or else to stronger ones. Each starts from the last."""
    best, given = start, start.proposal.decay.fixed
    weaker, stronger = [d for d in _DECAYS[::-1] if given and d < given], [d for d in _DECAYS if d > (given or 3)]
    # The evidence errs only towards too weak a decay.
    for decays in (weaker, stronger):
        flat = False
        for weight_decay in decays:
            if problem.monitor.effort > _MOST_EFFORT or problem.out_of_iterations:
                break
            trial = _rung(problem, best.proposal, weight_decay)
            if (not trial.beats(plain), trial.error) >= (not best.beats(plain), _BETTER * best.error):
                flat = _BETTER * trial.error < best.error
                break
            best = trial
        if flat or best is not start:
            break
    return best


def _rung(problem: Problem, origin: Proposal, weight_decay: float | None) -> _Rung:
    proposal = _with_decay(problem, origin, weight_decay, _STEPS)
    return _Rung(proposal, _errors(problem, proposal))


def _errors(problem: Problem, proposal: Proposal) -> Array:
    if not (validate := problem.monitor.validate):
        return held_out_errors(problem, proposal)
    horizon = proposal.run.horizon if proposal.run.horizon < problem.longest / 2 else None
    return np.array([validate(replace(proposal.dynamics, horizon=horizon))])


def _with_decay(problem: Problem, proposal: Proposal, weight_decay: float | None, most: int) -> Proposal:
    """With None, the evidence takes over from the present decay."""
    decay = replace(proposal.decay, fixed=None) if weight_decay is None else Decay.of(proposal.dynamics, weight_decay)
    limited = replace(problem, deadline=problem.monitor.effort + _RUNG_EFFORT)
    return minimise(limited, replace(proposal, decay=decay, iterations=0), "comparison", most)


def _at(problem: Problem, weight_decay: float) -> Problem:
    return replace(problem, options=replace(problem.options, weight_decay=weight_decay))
