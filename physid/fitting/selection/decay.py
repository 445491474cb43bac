"""A net earns its place: its weight decay is chosen on held-out data, with no net at all as one choice.

Where the residuals are white the evidence is a good guide, and a cheap one. Where they are not, it takes what the net
has learned of a disturbance for knowledge, and picks far too weak a decay.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from physid.engines.dynamics import Dynamics
from physid.errors import FitError
from physid.fitting.initialisation.base import curved_nets, with_fresh_nets, without_nets
from physid.fitting.initialisation.methods import FROM_DATA
from physid.fitting.initialisation.scaling import untrained
from physid.fitting.minimise import converge, minimise
from physid.fitting.problem import Candidate, Problem
from physid.fitting.selection import evidence
from physid.fitting.selection.assessment import assess
from physid.fitting.selection.decay_choice import DecayChoice
from physid.fitting.selection.ladder import (
    MOST_EFFORT,
    RUNG_EFFORT,
    STEPS,
    USUAL,
    Rung,
    best_decay,
    errors_of,
    rung_at,
    with_decay,
)
from physid.fitting.selection.search import search

# Nets that lower the held-out error to this share need no rival.
_DECISIVE = 0.6
# Physics or a linear part that leaves more than this share of the outputs' spread is no model by itself.
_EXPLAINS_NOTHING = 0.9
# A choice that leaves this share is put in doubt by the evidence's nets, if those leave so many times less.
_MUCH_LEFT, _FAR_BETTER = 0.2, 10
_SPROUTING_STEPS, _SPROUTING_DECAY, _FURTHER_ORIGINS = 10, 0.1, 2
# In seconds of `Monitor.effort`: for the first nets, and until which the chosen ones may go on learning.
_FIRST_EFFORT, _LAST_EFFORT = 12.0, 32.0
# The search without nets gets as much as the first nets took, within these limits. The least allows a few methods.
_BASE_EFFORT = (0.1, 1.5)


class _Origin(NamedTuple):
    """Nets to cross-validate."""

    candidate: Candidate | None
    may_end: bool = True  # whether no others are tried once some have earned their place, however narrowly


def fit_with_nets(problem: Problem, dynamics: Dynamics) -> tuple[Candidate, DecayChoice]:
    given, fresh = problem.options.weight_decay, set(curved_nets(dynamics)) <= set(untrained(dynamics))
    if given is not None:
        return search(problem, dynamics, dynamics.trainable).candidate, DecayChoice("given", given)
    if not fresh and (kept := dynamics.weight_decay) is not None:
        return search(_at(problem, kept), dynamics, dynamics.trainable).candidate, DecayChoice("kept", kept)
    quick = problem.optimizer == "lm" and dynamics.compilable and problem.options.engine != "torch"
    if fresh and quick:
        first = _from_data(replace(problem, deadline=problem.monitor.effort + _FIRST_EFFORT), dynamics)
        if first and (problem.options.iterations is not None or evidence.may_hold(problem, first)):
            first = converge(problem, first)
            if problem.out_of_iterations or evidence.holds(problem, first):
                return evidence.without_idle_nets(problem, first, dynamics)
        if chosen := _on_held_out_data(problem, dynamics, first):
            return chosen
    return search(problem, dynamics, dynamics.trainable).candidate, DecayChoice("evidence")


def _on_held_out_data(
    problem: Problem, dynamics: Dynamics, first: Candidate | None
) -> tuple[Candidate, DecayChoice] | None:
    """None if no candidate can be simulated."""
    base = _base(problem, dynamics, float(np.clip(problem.monitor.effort, *_BASE_EFFORT)))
    if first and not base and evidence.is_nearly_white(problem, first):
        first = converge(problem, first)
    if first and not base and evidence.leaves_no_pattern(problem, first):
        # There is nothing for them to spoil, and a model that is all net underfits badly at the usual decay.
        return evidence.without_idle_nets(problem, first, dynamics)
    idle = base and with_fresh_nets(problem, base, dynamics)
    plain = Rung(base, errors_of(problem, base)) if base else None
    best = _best_rung(problem, _origins(problem, dynamics, first, idle), plain)
    chosen = best if best and (plain is None or best.beats(plain)) else plain
    if first and chosen and _underfits(problem, chosen.candidate, first):
        rival = rung_at(problem, first, None)
        chosen = rival if rival.beats(chosen) else chosen
    method = "validation" if problem.monitor.validate else "cross-validation"
    if chosen and chosen is not plain:
        choice = DecayChoice(method, chosen.candidate.decay.fixed, chosen.error, plain.error if plain else None)
        deadline = max(_LAST_EFFORT, problem.monitor.effort + RUNG_EFFORT)
        return converge(replace(problem, deadline=deadline), replace(chosen.candidate, iterations=0)), choice
    if not (plain and idle):
        return None
    names = tuple(curved_nets(dynamics))
    return evidence.silenced(problem, idle, names), DecayChoice(method, None, plain.error, plain.error, names)


def _best_rung(problem: Problem, origins: Iterator[_Origin], plain: Rung | None) -> Rung | None:
    """The best nets at their best decay, whether they earn their place or not."""
    base, rungs = plain.candidate if plain else None, []
    for origin, may_end in origins:
        if origin and _is_in_the_running(problem, origin, base):
            ample = origin.decay.fixed is None and evidence.is_ample(problem, origin)
            rung = rung_at(problem, origin, None if ample else USUAL)
            supported = bool(ample and base and evidence.prefers(problem, rung.candidate, base))
            rungs.append(rung._replace(supported=supported))
        earned = [rung.error for rung in rungs if rung.beats(plain)]
        if earned and (may_end or plain is None or min(earned) < _DECISIVE * plain.error):
            break
        if rungs and problem.monitor.effort > MOST_EFFORT:
            break
    if not rungs:
        return None
    return best_decay(problem, min(rungs, key=lambda rung: (not rung.beats(plain), rung.error)), plain)


def _underfits(problem: Problem, chosen: Candidate, first: Candidate) -> bool:
    """Whether the decays on offer have choked nets that the model cannot do without."""
    left, assessment = assess(problem, chosen).error, assess(problem, first)
    return assessment.admissible and left > max(_MUCH_LEFT, _FAR_BETTER * assessment.error)


def _is_in_the_running(problem: Problem, origin: Candidate, base: Candidate | None) -> bool:
    """Nets that the judge finds worse than none have led the rest of the model astray, or made it unstable."""
    assessment = assess(problem, origin)
    return assessment.admissible and (base is None or assessment.deviance < assess(problem, base).deviance)


def _origins(
    problem: Problem, dynamics: Dynamics, first: Candidate | None, idle: Candidate | None
) -> Iterator[_Origin]:
    """Nets from the data, nets grown from zero on top of the base, and nets from the data with other weights.

    No stronger decay undoes what the evidence's `first` nets have learned by heart, so without ample data they go.
    With ample data the judge can tell which to try first.
    """
    usual = _at(problem, USUAL)
    if first and assess(problem, first).admissible and evidence.is_ample(problem, first):
        grown = [first, _sprouted(problem, idle)] if idle else [first]
        if len(grown) > 1 and problem.monitor.effort < MOST_EFFORT:
            grown = [with_decay(problem, each, None, STEPS) for each in grown]
        yield from map(_Origin, sorted(grown, key=lambda each: assess(problem, each).deviance))
    else:
        yield _Origin(_from_data(usual, dynamics), may_end=False)
        if idle:
            yield _Origin(_sprouted(problem, idle))
    for _ in range(_FURTHER_ORIGINS):
        yield _Origin(_from_data(usual, dynamics))


def _sprouted(problem: Problem, idle: Candidate) -> Candidate:
    """Under a strong decay, a net that starts at zero stays there."""
    sprouted = with_decay(problem, idle, _SPROUTING_DECAY / idle.noise.redundancy, _SPROUTING_STEPS)
    return with_decay(problem, sprouted, None, _SPROUTING_STEPS)


def _from_data(problem: Problem, dynamics: Dynamics) -> Candidate | None:
    try:
        return minimise(problem, FROM_DATA.follow(problem, dynamics, dynamics.trainable), "start", STEPS)
    except FitError:
        return None


def _base(problem: Problem, dynamics: Dynamics, effort: float) -> Candidate | None:
    """The best model without nets, if it is a model at all. A user's module cannot be made zero."""
    if any(dynamics.networks[name].net.module is not None for name in curved_nets(dynamics)):
        return None
    try:
        base = search(problem, *without_nets(problem, dynamics), effort, "comparison")
    except FitError:
        return None
    return base.candidate if base.admissible and base.error < _EXPLAINS_NOTHING else None


def _at(problem: Problem, weight_decay: float) -> Problem:
    return replace(problem, options=replace(problem.options, weight_decay=weight_decay))
