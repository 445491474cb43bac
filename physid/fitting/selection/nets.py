"""A net earns its place: one regularisation path, with no net at all on it, is judged on held-out data.

If the residuals are white, the evidence sets the weight decay, and the path is that fit and the one without nets. If
they are not, the evidence takes what a net has learned of a disturbance for knowledge, so fixed decays join the path.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from physid.arrays import Array
from physid.engines.dynamics import Dynamics
from physid.errors import FitError
from physid.fitting.initialisation.base import (
    can_be_zero,
    curved_nets,
    flattened,
    level_weights,
    with_fresh_nets,
    without_nets,
)
from physid.fitting.initialisation.methods import FROM_DATA
from physid.fitting.initialisation.scaling import untrained
from physid.fitting.initialisation.windows import first_windows
from physid.fitting.minimise import converge, minimise, step_evaluations
from physid.fitting.prediction.horizon import predicting
from physid.fitting.priors import Decay
from physid.fitting.problem import Candidate, Problem
from physid.fitting.selection.assessment import Assessment, assess
from physid.fitting.selection.decay_choice import DecayChoice
from physid.fitting.selection.held_out import HeldOut, held_out, validated
from physid.fitting.selection.search import SEARCH_EVALUATIONS, search
from physid.stats.levels import MUCH, NEARLY_ALL, POOR

# The decay at which nets are first fitted, and the factor between neighbours on the path, which has so many each way.
_USUAL, _FACTOR, _NEIGHBOURS = 10.0, 3, 5
# The most steps at a point of the path. Where they would take longer than a whole search, it gets only the last number.
_STEPS, _FEWEST_STEPS = 40, 5
# A net of which the data determine fewer weights than this may be doing nothing.
_FEW_WEIGHTS = 5


class _Point(NamedTuple):
    candidate: Candidate
    held_out: HeldOut
    assessment: Assessment | None  # of the output error


def has_path(problem: Problem, dynamics: Dynamics) -> bool:
    """Whether the decay of some nets is still to be chosen, and a fit is quick enough to try several."""
    curved, options = curved_nets(dynamics), problem.options
    quick = problem.optimizer == "lm" and dynamics.compilable and options.engine != "torch"
    return bool(curved) and set(curved) <= set(untrained(dynamics)) and options.weight_decay is None and quick


def _decay_without_path(problem: Problem, dynamics: Dynamics) -> DecayChoice:
    if (given := problem.options.weight_decay) is not None:
        return DecayChoice("given", given)
    kept = None if set(curved_nets(dynamics)) <= set(untrained(dynamics)) else dynamics.weight_decay
    return DecayChoice("evidence" if kept is None else "kept", kept)


def fit_with_nets(problem: Problem, dynamics: Dynamics) -> tuple[Candidate, DecayChoice]:
    """By the output error."""
    if has_path(problem, dynamics) and (chosen := _with_decay_chosen(problem, dynamics)):
        return chosen
    choice = _decay_without_path(problem, dynamics)
    problem = problem.with_options(weight_decay=choice.weight_decay)
    return search(problem, dynamics, dynamics.trainable).candidate, choice


def _with_decay_chosen(problem: Problem, dynamics: Dynamics) -> tuple[Candidate, DecayChoice] | None:
    """None if no candidate can be simulated."""
    first = _from_data(problem, dynamics, None)
    if first and _is_nearly_white(first):
        first = converge(problem.within(2 * SEARCH_EVALUATIONS), first)
    if first and problem.out_of_iterations:
        return first, DecayChoice("evidence")
    path = _points(problem, [first])
    white = bool(path) and _evidence_holds(path[0])
    base = _without_nets(problem, dynamics, 0 if white else min(problem.budget.spent, SEARCH_EVALUATIONS))
    # A net that has learned the record by heart leaves white residuals too.
    if white and not (base and _loss(path[0], base) > MUCH and _earns(path[0], base)):
        return _by_evidence(problem, dynamics, base, path[0])
    path += _points(problem, [_from_data(problem, dynamics, _USUAL)])
    return _along_path(problem, dynamics, base, path) if base or path else None


def _is_nearly_white(candidate: Candidate) -> bool:
    return max(each.effect for each in candidate.noise.whiteness(candidate.run)) < 2 * MUCH


def _evidence_holds(point: _Point) -> bool:
    """Nearly white residuals will do if held-out errors are hardly larger, since no decay could then gain anything."""
    found = point.assessment
    generalises = point.held_out.error**2 < (1 + MUCH) * point.candidate.error**2
    return bool(found and found.is_fair and (found.white or (generalises and _is_nearly_white(point.candidate))))


def with_nets_grown(problem: Problem, base: Candidate, dynamics: Dynamics) -> tuple[Candidate, DecayChoice]:
    """From a fit without the nets of `dynamics`, on the same windows and by the same criterion."""
    return _along_path(problem, dynamics, _points(problem, [base])[0], [])


def _along_path(
    problem: Problem, dynamics: Dynamics, base: _Point | None, path: list[_Point]
) -> tuple[Candidate, DecayChoice]:
    problem.monitor.begin("weight decay")
    if base:
        # Nets that start at zero would stay there under the usual decay, so they first grow under a weak one.
        idle = _run_like(problem, with_fresh_nets(problem, base.candidate, dynamics), base.candidate)
        weak = _USUAL / _FACTOR**_NEIGHBOURS / idle.noise.autocorrelation_time
        path += _points(problem, [_at_decay(problem, _at_decay(problem, idle, weak, _STEPS // 4), _USUAL)])
    method = "validation" if problem.validation else "cross-validation"
    # Errors over short windows are smaller in any model, so they count only if there are no others.
    if any(_runs_free(point) and point.candidate.error < POOR for point in filter(None, [base, *path])):
        base, path = base if base and _runs_free(base) else None, [*filter(_runs_free, path)]
    best = min(path + _neighbours(problem, path), key=lambda point: point.held_out.error, default=None)
    if base and not (best and base.held_out.is_worse_than(best.held_out)):
        # Where held-out data cannot tell the evidence's fit from no nets at all, the training data decide. A black box
        # then stays linear, since its nets could make attractors that no training sample has come near.
        tied = [each for each in path if not each.candidate.decay.fixed and abs(_loss(each, base)) < MUCH]
        if base.candidate.is_black_box or not (tied and _earns(best := tied[0], base, white=False)):
            return _with_idle_nets(problem, dynamics, base, method)
    assert best is not None
    found = converge(_limited(problem, best.candidate, 3), replace(best.candidate, iterations=0))
    return found, DecayChoice(method, found.decay.fixed, best.held_out.error, base and base.held_out.error)


def _by_evidence(
    problem: Problem, dynamics: Dynamics, base: _Point | None, best: _Point
) -> tuple[Candidate, DecayChoice]:
    """Of several nets, each that the data hardly determine is also tried as a constant."""
    if base and not _earns(best, base):
        return _with_idle_nets(problem, dynamics, base, "evidence")
    idle = []
    for name in names if len(names := curved_nets(dynamics)) > 1 and can_be_zero(dynamics) else ():
        if _determined(best.candidate)[dynamics.weight_slices[name]].sum() < _FEW_WEIGHTS:
            flat = replace(best.candidate, dynamics=flattened(best.candidate.dynamics, name))
            for trial in _points(problem, [_silenced(problem, flat, [name])]):
                if not _earns(best, trial):
                    best = trial
                    idle.append(name)
    return best.candidate, DecayChoice("evidence", None, best.held_out.error, base and base.held_out.error, tuple(idle))


def _loss(point: _Point, base: _Point) -> float:
    """The share by which its held-out squares are larger, as a logarithm."""
    return float(2 * np.log(np.divide(point.held_out.error, base.held_out.error)))


def _runs_free(point: _Point) -> bool:
    objective = point.candidate.run.objective
    return not (objective.observer or objective.continues.any())


def _determined(candidate: Candidate) -> Array:
    """(θ,): how far the data determine each free weight that decays."""
    return candidate.decay.determined * (candidate.decay.groups >= 0) * candidate.free_theta


def _earns(point: _Point, simpler: _Point, white: bool = True) -> bool:
    """By Schwarz's criterion if the residuals are `white`, and else by Akaike's over the independent samples. A weight
    counts as far as the data determine it."""
    assert point.assessment and simpler.assessment
    more = _determined(point.candidate).sum() - _determined(simpler.candidate).sum() + 1
    # If the nets have only learned a disturbance, it is the residuals without them that show how slow it is.
    time = max(each.candidate.noise.autocorrelation_time for each in (point, simpler))
    price = math.log(point.candidate.run.objective.count.sum()) if white else 2 * time
    return bool(simpler.assessment.deviance - point.assessment.deviance > more * price)


def _with_idle_nets(problem: Problem, dynamics: Dynamics, base: _Point, method: str) -> tuple[Candidate, DecayChoice]:
    names, error = curved_nets(dynamics), base.held_out.error
    idle = _run_like(problem, with_fresh_nets(problem, base.candidate, dynamics), base.candidate)
    return _silenced(problem, idle, names), DecayChoice(method, None, error, error, tuple(names))


def _run_like(problem: Problem, candidate: Candidate, other: Candidate) -> Candidate:
    """On the windows of the `other`."""
    horizon = other.run.horizon
    if other.run.objective.observer:
        return predicting(problem, candidate, horizon)
    return first_windows(problem, candidate, horizon, horizon)


def _limited(problem: Problem, candidate: Candidate, points: int = 1) -> Problem:
    return problem.within(points * max(SEARCH_EVALUATIONS, _FEWEST_STEPS * step_evaluations(candidate.run.objective)))


def _points(problem: Problem, candidates: list[Candidate | None]) -> list[_Point]:
    """Those that are admissible, with their held-out errors."""
    points = []
    for candidate in filter(None, candidates):
        found = None if candidate.run.objective.observer else assess(problem, candidate)
        if found is None or found.admissible:
            windowed = found is None or (found.unstable and candidate.run.horizon < problem.longest / 2)
            if problem.validation:
                errors = validated(problem, candidate.dynamics, candidate.run.horizon if windowed else None)
            else:
                errors = held_out(problem, candidate)
            points.append(_Point(candidate, errors, found))
    return points


def _neighbours(problem: Problem, path: list[_Point]) -> list[_Point]:
    """From the best point at a fixed decay, weaker decays while they do better, or else stronger ones."""
    fixed = [point for point in path if point.candidate.decay.fixed]
    if not fixed:
        return []
    start = best = min(fixed, key=lambda point: point.held_out.error)
    for factor in (1 / _FACTOR, _FACTOR):
        for step in range(1, _NEIGHBOURS + 1) if best is start else ():
            trial = _points(problem, [_at_decay(problem, best.candidate, _USUAL * factor**step)])
            if not trial or not best.held_out.is_worse_than(trial[0].held_out):
                break
            best = trial[0]
    return [best]


def _at_decay(problem: Problem, candidate: Candidate, weight_decay: float, most: int = _STEPS) -> Candidate:
    start = replace(candidate, decay=Decay.of(candidate.dynamics, weight_decay), iterations=0)
    return minimise(_limited(problem, start), start, "comparison", most)


def _from_data(problem: Problem, dynamics: Dynamics, weight_decay: float | None) -> Candidate | None:
    problem = problem.with_options(weight_decay=weight_decay).within(2 * SEARCH_EVALUATIONS)
    with suppress(FitError):
        return minimise(problem, FROM_DATA.follow(problem, dynamics, dynamics.trainable), "comparison", _STEPS)
    return None


def _without_nets(problem: Problem, dynamics: Dynamics, limit: float) -> _Point | None:
    """The best model without nets, if it is a model at all."""
    if can_be_zero(dynamics):
        with suppress(FitError):
            base = search(problem, *without_nets(problem, dynamics), limit, "comparison")
            return next(iter(_points(problem, [base.candidate] * (base.error < NEARLY_ALL))), None)
    return None


def _silenced(problem: Problem, candidate: Candidate, names: list[str]) -> Candidate:
    """The rest of the model fitted with these constant nets fixed. One that is not zero keeps a free level."""
    free_theta = candidate.free_theta.copy()
    for name in names:
        network = candidate.dynamics.networks[name]
        free_theta[candidate.dynamics.weight_slices[name]] = level_weights(network) & network(network.center).any()
    with suppress(FitError):
        return converge(problem, _run_like(problem, replace(candidate, free_theta=free_theta, iterations=0), candidate))
    return candidate
