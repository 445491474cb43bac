"""The ladder of weight decays: nets fitted at one decay, and their error on held-out data."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from physid.arrays import Array
from physid.fitting.minimise import minimise
from physid.fitting.priors import Decay
from physid.fitting.problem import Candidate, Problem
from physid.fitting.selection import evidence
from physid.fitting.selection.folds import held_out_errors

# The decay that is tried first, and those on either side of it, in the order that they are tried.
USUAL, _WEAKER, _STRONGER = 10.0, (3.0, 1.0, 0.3, 0.1), (30.0, 100.0)
# Nets, or another decay, must lower the held-out error to this share, or the difference is chance.
_BETTER = 0.98
# Nets do not earn their place if they raise it by this factor in any fold.
_CLEARLY_WORSE = 1.25
# The nets at one decay get so many steps, and seconds of `Monitor.effort`. None are tried after the last figure.
STEPS, RUNG_EFFORT, MOST_EFFORT = 40, 5.0, 20.0


class Rung(NamedTuple):
    candidate: Candidate
    errors: Array  # on held-out data, for each fold
    # Whether ample data speak for these nets, so that the held-out errors, which are noisy, have only a veto.
    supported: bool = False

    @property
    def error(self) -> float:
        return float(np.sqrt(np.mean(self.errors**2)))

    def beats(self, plain: Rung | None) -> bool:
        if plain is None:
            return math.isfinite(self.error)
        ratios = np.nan_to_num(self.errors / plain.errors, nan=1)
        # The error must fall so far that the likelihood of the independent samples rises e-fold.
        independent = plain.candidate.run.objective.count.sum() / evidence.samples_alike(
            self.candidate, plain.candidate
        )
        better = self.supported or ratios.prod() ** (1 / len(ratios)) < min(_BETTER, math.exp(-1 / independent))
        return bool(better and ratios.max() < _CLEARLY_WORSE)


def best_decay(problem: Problem, start: Rung, plain: Rung | None) -> Rung:
    """Go to weaker decays while they do better, or to stronger ones if they do worse. Each starts from the last."""
    best = start
    # The evidence errs only towards too weak a decay.
    for decays in (_WEAKER, _STRONGER) if start.candidate.decay.fixed else ((USUAL, *_STRONGER),):
        flat = False
        for weight_decay in decays:
            if problem.monitor.effort > MOST_EFFORT or problem.out_of_iterations:
                break
            trial = rung_at(problem, best.candidate, weight_decay)
            if (not trial.beats(plain), trial.error) >= (not best.beats(plain), _BETTER * best.error):
                flat = _BETTER * trial.error < best.error
                break
            best = trial
        if flat or best is not start:
            break
    return best


def rung_at(problem: Problem, origin: Candidate, weight_decay: float | None) -> Rung:
    candidate = with_decay(problem, origin, weight_decay, STEPS)
    return Rung(candidate, errors_of(problem, candidate))


def errors_of(problem: Problem, candidate: Candidate) -> Array:
    if not (validate := problem.monitor.validate):
        return held_out_errors(problem, candidate)
    horizon = candidate.run.horizon if candidate.run.horizon < problem.longest / 2 else None
    return np.array([validate(replace(candidate.dynamics, horizon=horizon))])


def with_decay(problem: Problem, candidate: Candidate, weight_decay: float | None, most: int) -> Candidate:
    """With None, the evidence takes over from the present decay."""
    decay = replace(candidate.decay, fixed=None) if weight_decay is None else Decay.of(candidate.dynamics, weight_decay)
    limited = replace(problem, deadline=problem.monitor.effort + RUNG_EFFORT)
    return minimise(limited, replace(candidate, decay=decay, iterations=0), "comparison", most)
