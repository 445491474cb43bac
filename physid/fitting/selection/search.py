"""Proposals from one route after another, for as long as the best leaves doubt."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from physid.arrays import Mask
from physid.engines.dynamics import Dynamics
from physid.engines.sweeps import is_large
from physid.errors import FitError, TooLargeError
from physid.fitting.minimise import NUMERICAL_FAILURES, converge, iteration_effort, numerical_failure
from physid.fitting.problem import Problem, Proposal
from physid.fitting.selection.judge import POOR, Verdict, best_of, judge
from physid.fitting.starts import routes
from physid.fitting.starts.first import free_parameters
from physid.fitting.starts.routes import Route
from physid.fitting.starts.scatter import scattered, within
from physid.fitting.starts.timing import with_timed_starts

# With this many samples of an output in each record, its slopes can be estimated, and white residuals mean something.
_DENSE = 100
# Below this share of the outputs' spread, no other minimum could be better to any purpose.
_TINY = 1e-3
# In seconds of `Monitor.effort`. No further route starts after this, or after the second if nothing fits yet.
_MOST_EFFORT, _MOST_IF_POOR = 5.0, 3
# A route is cut short after the effort of this many plain iterations, or these seconds if that is more. It has then
# usually strayed to where the equations are stiff.
_ROUTE_ITERATIONS, _ROUTE_EFFORT = 150, 0.4
# How far moved starts lie from the guess and from the best proposal, which is first brought this near to the guess.
_FROM_GUESS, _FROM_BEST, _NEAR_GUESS = (10, 100, 3), (3, 10, 30), 100
# The attempts that must reach the best minimum: if its residuals are small and the data dense, if they are small and
# white, and otherwise. It takes one more for every so many that ended elsewhere.
_SMALL = POOR / 3
_HITS_IF_DENSE, _HITS_IF_WHITE, _HITS, _MISSES_PER_HIT = 2, 3, 4, 4
# Nets never end twice in the same place, so there is no agreement to wait for.
_NET_ATTEMPTS = 3
# A model that cannot even be started from so many places is wrong as it is written.
_MOST_FAILURES = 12


class _Attempt(NamedTuple):
    route: Route
    start: Dynamics
    independent: bool  # whether its start owes nothing to an earlier attempt


def search(problem: Problem, dynamics: Dynamics, movable: Mask, effort: float = _MOST_EFFORT) -> Verdict:
    """The best proposal, converged."""
    monitor, began, failure = problem.monitor, problem.monitor.effort, None
    share = max(_ROUTE_EFFORT, _ROUTE_ITERATIONS * iteration_effort(problem, dynamics))
    verdicts: list[Verdict] = []
    independent: list[Verdict] = []
    for tried, attempt in enumerate(_plan(problem, dynamics, movable, verdicts), 1):
        best = best_of(verdicts) if verdicts else None
        limited = replace(problem, deadline=monitor.effort + share) if problem.optimizer == "lm" else problem
        try:
            proposal = attempt.route.follow(limited, attempt.start, movable)
            verdict = judge(problem, converge(limited, proposal, best.deviance if best and best.sound else math.inf))
        except (FitError, TooLargeError) as error:
            failure = failure or error
        except NUMERICAL_FAILURES as error:
            failure = failure or numerical_failure(error)
        else:
            verdicts.append(verdict)
            independent += [verdict] * attempt.independent
            monitor.keep((best := best_of(verdicts)).proposal.dynamics)
            if _is_settled(problem, best, verdicts, independent):
                break
        if not verdicts and tried >= _MOST_FAILURES:
            break
        fits = best is not None and best.sound and best.error < POOR / 2
        if monitor.effort - began > effort * (1 if fits else _MOST_IF_POOR) and tried > 1:
            break
    if not verdicts:
        raise failure or FitError("The fit could not start.")
    best = best_of(verdicts)
    if best.proposal.status == "max_iterations" and problem.optimizer == "lm" and not problem.out_of_iterations:
        return judge(problem, converge(problem, replace(best.proposal, iterations=0)))
    return best


def no_worse_than_guess(problem: Problem, guess: Dynamics, found: Proposal) -> Proposal:
    """What was `found`, unless the guess as it stands does better. A fit that was cut short may never have tried it."""
    verdict = judge(problem, found)
    if not (guess.fitted or free_parameters(guess).any()) or (verdict.white and found.status == "converged"):
        return found
    try:
        start = routes.PLAIN.follow(problem, guess, guess.trainable)
    except FitError:
        return found
    if judge(problem, start).deviance >= verdict.deviance:
        return found
    return best_of([judge(problem, converge(problem, start)), verdict]).proposal


def is_slow(problem: Problem, proposal: Proposal) -> bool:
    """Whether one proposal is all that can be afforded: with a first-order optimizer, or on the torch engine."""
    return problem.optimizer != "lm" or not proposal.run.objective.engine.threads


def is_dense(problem: Problem) -> bool:
    return bool(problem.data.seen.sum(axis=0).max() >= _DENSE * len(problem.data.grid.records.first))


def _plan(problem: Problem, guess: Dynamics, movable: Mask, verdicts: list[Verdict]) -> Iterator[_Attempt]:
    """Each route from the guess, and then from moved starts without end. It sees the `verdicts` as they come."""
    physical = free_parameters(guess).any()
    table: tuple[Route, ...] = routes.WITH_PARAMETERS if physical else routes.BLACK_BOX
    # On dense data the route through the equation error is the quicker, as well as the surer.
    first = routes.PLAIN if guess.fitted or (physical and not is_dense(problem)) else routes.FROM_DATA
    if physical and is_large(guess):
        table, first = routes.LARGE, routes.PLAIN
    followed = []
    for route, start in with_timed_starts(problem, guess, movable, first):
        followed += [route] * (start is guess)
        yield _Attempt(route, start, start is guess and route is first)
    # On sparse data, a good proposal is put in doubt by other starts, and not by other routes from the same one.
    if not (physical and verdicts and not is_dense(problem) and _is_plausible(best_of(verdicts))):
        yield from (_Attempt(route, guess, False) for route in table if route not in followed)
    for turn in itertools.count() if physical else ():
        route, from_best = table[turn % len(table)], bool(verdicts and turn % 2)
        if from_best:
            route = route if turn % 4 == 1 else _route_of_best(verdicts, table)
        centre = within(best_of(verdicts).proposal.dynamics, guess, _NEAR_GUESS) if from_best else guess
        factor = (_FROM_BEST if from_best else _FROM_GUESS)[turn // 2 % len(_FROM_GUESS)]
        yield _Attempt(route, scattered(centre, factor, problem.rng), not from_best)


def _is_plausible(verdict: Verdict) -> bool:
    return verdict.sound and verdict.white and verdict.error < POOR


def _route_of_best(verdicts: list[Verdict], table: tuple[Route, ...]) -> Route:
    return routes.PLAIN if best_of(verdicts).error < POOR and not best_of(verdicts).unstable else table[-1]


def _is_settled(problem: Problem, best: Verdict, verdicts: list[Verdict], independent: list[Verdict]) -> bool:
    if is_slow(problem, best.proposal) or problem.out_of_iterations:
        return True
    if not best.sound:
        return False
    if best.error < _TINY or (_is_plausible(best) and is_dense(problem)):
        return True
    if best.proposal.learns_nets:
        return (best.error < POOR / 2 and not best.unstable) or len(verdicts) >= _NET_ATTEMPTS
    if not best.proposal.movable.any():
        return True
    # Dense data that are fitted well have led each route its own way. Otherwise all routes from one start end alike.
    if best.error < _SMALL and is_dense(problem):
        attempts, needed = verdicts, _HITS_IF_DENSE
    else:
        attempts, needed = independent, _HITS_IF_WHITE if best.white and best.error < _SMALL else _HITS
    hits = sum(verdict.equals(best) for verdict in attempts)
    return hits >= needed + (len(attempts) - hits) // _MISSES_PER_HIT
