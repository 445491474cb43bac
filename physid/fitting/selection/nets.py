"""A net earns its place: one regularisation path, with no net at all on it, is judged on held-out data.

If the residuals are white, the evidence sets the weight decay, and the path is that fit and the one without nets. If
they are not, the evidence takes what a net has learned of a disturbance for knowledge, so fixed decays join the path.
"""

from __future__ import annotations

import os
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from physid.engines.dynamics import Dynamics
from physid.errors import FitError
from physid.fitting.initialisation.base import curved_nets, flattened, level_weights, with_fresh_nets, without_nets
from physid.fitting.initialisation.methods import FROM_DATA
from physid.fitting.initialisation.scaling import untrained
from physid.fitting.minimise import converge, minimise, on_windows
from physid.fitting.priors import Decay
from physid.fitting.problem import Candidate, Problem
from physid.fitting.selection.assessment import assess
from physid.fitting.selection.decay_choice import DecayChoice
from physid.fitting.selection.held_out import HeldOut, held_out, validated
from physid.fitting.selection.search import SEARCH_EVALUATIONS, search
from physid.stats.levels import MUCH, NEARLY_ALL

# The decay at which nets are first fitted, and the factor between neighbours on the path, which has so many each way.
_USUAL, _FACTOR, _NEIGHBOURS = float(os.environ.get("USUAL", 10.0)), 3, 5
# The steps at each point of the path.
_STEPS = 40
# The evaluations for each point, and for the last steps of the one that is chosen.
_EVALUATIONS = SEARCH_EVALUATIONS


class _Point(NamedTuple):
    candidate: Candidate
    held_out: HeldOut


def fit_with_nets(problem: Problem, dynamics: Dynamics) -> tuple[Candidate, DecayChoice]:
    given, fresh = problem.options.weight_decay, set(curved_nets(dynamics)) <= set(untrained(dynamics))
    kept = None if fresh else dynamics.weight_decay
    choice = (
        DecayChoice("given", given) if given is not None else DecayChoice("evidence" if kept is None else "kept", kept)
    )
    quick = problem.optimizer == "lm" and dynamics.compilable and problem.options.engine != "torch"
    if given is None and fresh and quick and (chosen := _along_path(problem, dynamics)):
        return chosen
    return search(
        problem.with_options(weight_decay=choice.weight_decay), dynamics, dynamics.trainable
    ).candidate, choice


def _along_path(problem: Problem, dynamics: Dynamics) -> tuple[Candidate, DecayChoice] | None:
    """None if no candidate can be simulated."""
    first = _from_data(problem, dynamics, None)
    if first and max(each.effect for each in first.noise.whiteness(first.run)) < 2 * MUCH:
        first = converge(problem.within(2 * _EVALUATIONS), first)
    if first and problem.out_of_iterations:
        return first, DecayChoice("evidence")
    white = bool(first and assess(problem, first).passes)
    base = _without_nets(problem, dynamics, 0 if white else min(problem.budget.spent, SEARCH_EVALUATIONS))
    idle, path = base and with_fresh_nets(problem, base.candidate, dynamics), _points(problem, [first])
    if not white:
        problem.monitor.begin("weight decay")
        path += _points(problem, [_from_data(problem, dynamics, _USUAL), idle and _grown(problem, idle)])
        path += _neighbours(problem, path)
    if os.environ.get("TRACE"):
        print(
            "   path",
            base and round(base.held_out.error, 5),
            [
                (
                    p.candidate.decay.fixed and round(p.candidate.decay.fixed, 2),
                    round(p.candidate.error, 5),
                    round(p.held_out.error, 5),
                )
                for p in path
            ],
        )
    best = min(path, key=lambda point: point.held_out.error, default=None)
    method = "evidence" if white else "validation" if problem.validation else "cross-validation"
    if best and (base is None or base.held_out.is_worse_than(best.held_out)):
        found = (
            best.candidate
            if white
            else converge(problem.within(3 * _EVALUATIONS), replace(best.candidate, iterations=0))
        )
        found, names = _without_idle_nets(problem, found, best.held_out) if white else (found, ())
        return found, DecayChoice(method, found.decay.fixed, best.held_out.error, base and base.held_out.error, names)
    if not (base and idle):
        return None
    names, error = tuple(curved_nets(dynamics)), base.held_out.error
    return _silenced(problem, idle, names), DecayChoice(method, None, error, error, names)


def _points(problem: Problem, candidates: list[Candidate | None]) -> list[_Point]:
    """Those that are admissible, with their held-out errors."""
    points = []
    for candidate in candidates:
        if candidate and (found := assess(problem, candidate)).admissible:
            horizon = candidate.run.horizon if found.unstable and candidate.run.horizon < problem.longest / 2 else None
            errors = (
                validated(problem, candidate.dynamics, horizon) if problem.validation else held_out(problem, candidate)
            )
            points.append(_Point(candidate, errors))
    return points


def _neighbours(problem: Problem, path: list[_Point]) -> list[_Point]:
    """From the best point at a fixed decay, weaker decays while they do better, or else stronger ones."""
    start = best = min((p for p in path if p.candidate.decay.fixed), key=lambda p: p.held_out.error, default=None)
    for factor in (1 / _FACTOR, _FACTOR):
        for step in range(1, _NEIGHBOURS + 1) if best and best is start else ():
            trial = _points(problem, [_at_decay(problem, best.candidate, _USUAL * factor**step)])
            if not trial or not best.held_out.is_worse_than(trial[0].held_out):
                break
            best = trial[0]
    return [best] if best else []


def _at_decay(problem: Problem, candidate: Candidate, weight_decay: float, most: int = _STEPS) -> Candidate:
    start = replace(candidate, decay=Decay.of(candidate.dynamics, weight_decay), iterations=0)
    return minimise(problem.within(_EVALUATIONS), start, "comparison", most)


def _grown(problem: Problem, idle: Candidate) -> Candidate:
    """Nets that start at zero would stay there under the usual decay, so they first grow under a weak one."""
    weak = _USUAL / _FACTOR**_NEIGHBOURS / idle.noise.autocorrelation_time
    return _at_decay(problem, _at_decay(problem, idle, weak, _STEPS // 4), _USUAL)


def _from_data(problem: Problem, dynamics: Dynamics, weight_decay: float | None) -> Candidate | None:
    problem = problem.with_options(weight_decay=weight_decay).within(2 * _EVALUATIONS)
    with suppress(FitError):
        return minimise(problem, FROM_DATA.follow(problem, dynamics, dynamics.trainable), "comparison", _STEPS)
    return None


def _without_nets(problem: Problem, dynamics: Dynamics, limit: float) -> _Point | None:
    """The best model without nets, if it is a model at all. A user's module cannot be made zero."""
    if all(dynamics.networks[name].net.module is None for name in curved_nets(dynamics)):
        with suppress(FitError):
            base = search(problem, *without_nets(problem, dynamics), limit, "comparison")
            return next(iter(_points(problem, [base.candidate] * (base.error < NEARLY_ALL))), None)
    return None


def _without_idle_nets(problem: Problem, candidate: Candidate, errors: HeldOut) -> tuple[Candidate, tuple[str, ...]]:
    """Of several nets, each that the data hardly determine is tried as a constant."""
    idle, dynamics = list[str](), candidate.dynamics
    for name in names if len(names := curved_nets(dynamics)) > 1 else ():
        determined = (candidate.decay.determined * (candidate.decay.groups >= 0))[dynamics.weight_slices[name]]
        if determined.sum() < _NEIGHBOURS and dynamics.networks[name].net.module is None:
            trial = _silenced(problem, replace(candidate, dynamics=flattened(candidate.dynamics, name)), [name])
            if any(not point.held_out.is_worse_than(errors) for point in _points(problem, [trial])):
                candidate = trial
                idle.append(name)
    return candidate, tuple(idle)


def _silenced(problem: Problem, candidate: Candidate, names: tuple[str, ...] | list[str]) -> Candidate:
    """The rest of the model fitted with these constant nets fixed. One that is not zero keeps a free level."""
    free_theta = candidate.free_theta.copy()
    for name in names:
        network = candidate.dynamics.networks[name]
        free_theta[candidate.dynamics.weight_slices[name]] = level_weights(network) & network(network.center).any()
    trial = on_windows(problem, replace(candidate, free_theta=free_theta, iterations=0), candidate.run.horizon)
    return converge(problem, trial) if trial.error < float("inf") else trial
