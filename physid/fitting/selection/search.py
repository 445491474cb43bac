"""Proposals from one method after another, for as long as the best leaves doubt."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

from physid.arrays import Mask
from physid.engines.dynamics import Dynamics
from physid.engines.sweeps import is_large
from physid.errors import FitError, TooLargeError
from physid.fitting.initialisation import methods
from physid.fitting.initialisation.first import free_parameters
from physid.fitting.initialisation.methods import Method
from physid.fitting.initialisation.scatter import scattered, within
from physid.fitting.initialisation.timing import with_timed_starts
from physid.fitting.initialisation.windows import spans_all
from physid.fitting.minimise import NUMERICAL_FAILURES, converge, iteration_effort, numerical_failure
from physid.fitting.problem import Candidate, Problem
from physid.fitting.selection.assessment import POOR, Assessment, assess, best_of
from physid.fitting.selection.attempts import Attempt, Log, is_dense, is_plausible, is_settled, is_slow, persistence
from physid.fitting.stopping import Goal

# In seconds of `Monitor.effort`. No further method starts after this, times the `persistence`.
_MOST_EFFORT = 5.0
# A method is cut short after the effort of this many plain iterations, or these seconds if that is more. It has then
# usually strayed to where the equations are stiff.
_ROUTE_ITERATIONS, _ROUTE_EFFORT = 150, 0.4
# How far moved starts lie from the guess and from the best candidate, which is first brought this near to the guess.
_FROM_GUESS, _FROM_BEST, _NEAR_GUESS = (10, 100, 3), (3, 10, 30), 100
# A model that cannot even be started from so many places is wrong as it is written.
_MOST_FAILURES = 12


def search(
    problem: Problem, dynamics: Dynamics, free_theta: Mask, effort: float = _MOST_EFFORT, goal: Goal = "answer"
) -> Assessment:
    """The best candidate, converged as far as the `goal` needs."""
    monitor, began, failure, log = problem.monitor, problem.monitor.effort, None, Log()
    share = max(_ROUTE_EFFORT, _ROUTE_ITERATIONS * iteration_effort(problem, dynamics))
    for tried, attempt in enumerate(_plan(problem, dynamics, free_theta, log), 1):
        limited = replace(problem, deadline=monitor.effort + share) if problem.optimizer == "lm" else problem
        try:
            candidate = attempt.method.follow(limited, attempt.start, free_theta)
            if attempt.start is not dynamics or log.is_new(candidate):
                log.add(attempt, _judged(limited, candidate, log.best))
        except (FitError, TooLargeError) as error:
            failure = failure or error
        except NUMERICAL_FAILURES as error:
            failure = failure or numerical_failure(error)
        if best := log.best:
            monitor.keep(best.candidate.dynamics)
        if is_settled(problem, best, log) if best else tried >= _MOST_FAILURES:
            break
        if monitor.effort - began > effort * persistence(best) and tried > 1:
            break
    if not (best := log.best):
        raise failure or FitError("The fit could not start.")
    unfinished = best.candidate.status == "max_iterations" or goal != _goal_of_attempts(problem, best.candidate)
    if unfinished and problem.optimizer == "lm" and not problem.out_of_iterations:
        return assess(problem, converge(problem, replace(best.candidate, iterations=0), goal=goal))
    return best


def _judged(problem: Problem, candidate: Candidate, best: Assessment | None) -> Assessment:
    rival = best.deviance if best and best.admissible else math.inf
    # Windows that have stopped growing without cause can win only if no attempt is admissible.
    if rival < math.inf and not spans_all(problem, candidate) and not (stuck := assess(problem, candidate)).admissible:
        return stuck
    return assess(problem, converge(problem, candidate, rival, _goal_of_attempts(problem, candidate)))


def _goal_of_attempts(problem: Problem, candidate: Candidate) -> Goal:
    """Only the winner is converged to the end, unless there may be no second go at it."""
    has_one_go = is_slow(problem, candidate) or problem.monitor.validate or problem.options.iterations is not None
    return "answer" if has_one_go or candidate.learns_nets else "comparison"


def no_worse_than_guess(problem: Problem, guess: Dynamics, found: Candidate) -> Candidate:
    """What was `found`, unless the guess as it stands does better. A fit that was cut short may never have tried it."""
    assessment = assess(problem, found)
    if not (guess.fitted or free_parameters(guess).any()) or (assessment.white and found.status == "converged"):
        return found
    try:
        start = methods.PLAIN.follow(problem, guess, guess.trainable)
    except FitError:
        return found
    if assess(problem, start).deviance >= assessment.deviance:
        return found
    return best_of([assess(problem, converge(problem, start)), assessment]).candidate


def starts_from_data(problem: Problem, guess: Dynamics) -> bool:
    """On dense data the way through the equation error is the quicker, as well as the surer. On sparse data it spoils
    a guess."""
    return not guess.fitted and (is_dense(problem) or not free_parameters(guess).any())


def _plan(problem: Problem, guess: Dynamics, free_theta: Mask, log: Log) -> Iterator[Attempt]:
    """Each method from the guess, and then from moved starts without end. It sees the `log` grow."""
    physical, assessments = free_parameters(guess).any(), log.assessments
    table: tuple[Method, ...] = methods.WITH_PARAMETERS if physical else methods.BLACK_BOX
    first = methods.FROM_DATA if starts_from_data(problem, guess) else methods.PLAIN
    if physical and is_large(guess):
        table, first = methods.LARGE, methods.PLAIN
    followed = []
    for method, start in with_timed_starts(problem, guess, free_theta, first):
        followed += [method] * (start is guess)
        yield Attempt(method, start, start is guess and method is first)
    # On sparse data, a good candidate is put in doubt by other starts, and not by other methods from the same one.
    if not (physical and assessments and not is_dense(problem) and is_plausible(best_of(assessments))):
        yield from (Attempt(method, guess, False) for method in table if method not in followed)
    for turn in itertools.count() if physical else ():
        method, from_best = table[turn % len(table)], bool(assessments and turn % 2)
        # There is no better minimum to look for nearby, until there is a sign of any other.
        if from_best and log.is_unanimous:
            continue
        if from_best and turn % 4 != 1:
            method = _route_of_best(assessments, table)
        method = methods.PLAIN if log.leads_nowhere(method) else method
        centre = within(best_of(assessments).candidate.dynamics, guess, _NEAR_GUESS) if from_best else guess
        factor = (_FROM_BEST if from_best else _FROM_GUESS)[turn // 2 % len(_FROM_GUESS)]
        yield Attempt(method, scattered(centre, factor, problem.rng), not from_best)


def _route_of_best(assessments: list[Assessment], table: tuple[Method, ...]) -> Method:
    return methods.PLAIN if best_of(assessments).error < POOR and not best_of(assessments).unstable else table[-1]
