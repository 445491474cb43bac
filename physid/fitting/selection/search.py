"""Proposals from one route after another, for as long as the best leaves doubt."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

from physid.arrays import Mask
from physid.engines.dynamics import Dynamics
from physid.engines.sweeps import is_large
from physid.errors import FitError, TooLargeError
from physid.fitting.minimise import NUMERICAL_FAILURES, converge, iteration_effort, numerical_failure
from physid.fitting.problem import Problem, Proposal
from physid.fitting.selection.attempts import Attempt, Log, is_dense, is_plausible, is_settled, is_slow, persistence
from physid.fitting.selection.judge import POOR, Verdict, best_of, judge
from physid.fitting.starts import routes
from physid.fitting.starts.first import free_parameters
from physid.fitting.starts.routes import Route
from physid.fitting.starts.scatter import scattered, within
from physid.fitting.starts.timing import with_timed_starts
from physid.fitting.starts.windows import spans_all
from physid.fitting.stopping import Goal

# In seconds of `Monitor.effort`. No further route starts after this, times the `persistence`.
_MOST_EFFORT = 5.0
# A route is cut short after the effort of this many plain iterations, or these seconds if that is more. It has then
# usually strayed to where the equations are stiff.
_ROUTE_ITERATIONS, _ROUTE_EFFORT = 150, 0.4
# How far moved starts lie from the guess and from the best proposal, which is first brought this near to the guess.
_FROM_GUESS, _FROM_BEST, _NEAR_GUESS = (10, 100, 3), (3, 10, 30), 100
# A model that cannot even be started from so many places is wrong as it is written.
_MOST_FAILURES = 12


def search(
    problem: Problem, dynamics: Dynamics, movable: Mask, effort: float = _MOST_EFFORT, goal: Goal = "answer"
) -> Verdict:
    """The best proposal, converged as far as the `goal` needs."""
    monitor, began, failure, log = problem.monitor, problem.monitor.effort, None, Log()
    share = max(_ROUTE_EFFORT, _ROUTE_ITERATIONS * iteration_effort(problem, dynamics))
    for tried, attempt in enumerate(_plan(problem, dynamics, movable, log), 1):
        limited = replace(problem, deadline=monitor.effort + share) if problem.optimizer == "lm" else problem
        try:
            proposal = attempt.route.follow(limited, attempt.start, movable)
            if attempt.start is not dynamics or log.is_new(proposal):
                log.add(attempt, _judged(limited, proposal, log.best))
        except (FitError, TooLargeError) as error:
            failure = failure or error
        except NUMERICAL_FAILURES as error:
            failure = failure or numerical_failure(error)
        if best := log.best:
            monitor.keep(best.proposal.dynamics)
        if is_settled(problem, best, log) if best else tried >= _MOST_FAILURES:
            break
        if monitor.effort - began > effort * persistence(best) and tried > 1:
            break
    if not (best := log.best):
        raise failure or FitError("The fit could not start.")
    unfinished = best.proposal.status == "max_iterations" or goal != _goal_of_attempts(problem, best.proposal)
    if unfinished and problem.optimizer == "lm" and not problem.out_of_iterations:
        return judge(problem, converge(problem, replace(best.proposal, iterations=0), goal=goal))
    return best


def _judged(problem: Problem, proposal: Proposal, best: Verdict | None) -> Verdict:
    rival = best.deviance if best and best.sound else math.inf
    # Windows that have stopped growing without cause can win only if no attempt is sound.
    if rival < math.inf and not spans_all(problem, proposal) and not (stuck := judge(problem, proposal)).sound:
        return stuck
    return judge(problem, converge(problem, proposal, rival, _goal_of_attempts(problem, proposal)))


def _goal_of_attempts(problem: Problem, proposal: Proposal) -> Goal:
    """Only the winner is converged to the end, unless there may be no second go at it."""
    has_one_go = is_slow(problem, proposal) or problem.monitor.validate or problem.options.iterations is not None
    return "answer" if has_one_go or proposal.learns_nets else "comparison"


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


def starts_from_data(problem: Problem, guess: Dynamics) -> bool:
    """On dense data the way through the equation error is the quicker, as well as the surer. On sparse data it spoils
    a guess."""
    return not guess.fitted and (is_dense(problem) or not free_parameters(guess).any())


def _plan(problem: Problem, guess: Dynamics, movable: Mask, log: Log) -> Iterator[Attempt]:
    """Each route from the guess, and then from moved starts without end. It sees the `log` grow."""
    physical, verdicts = free_parameters(guess).any(), log.verdicts
    table: tuple[Route, ...] = routes.WITH_PARAMETERS if physical else routes.BLACK_BOX
    first = routes.FROM_DATA if starts_from_data(problem, guess) else routes.PLAIN
    if physical and is_large(guess):
        table, first = routes.LARGE, routes.PLAIN
    followed = []
    for route, start in with_timed_starts(problem, guess, movable, first):
        followed += [route] * (start is guess)
        yield Attempt(route, start, start is guess and route is first)
    # On sparse data, a good proposal is put in doubt by other starts, and not by other routes from the same one.
    if not (physical and verdicts and not is_dense(problem) and is_plausible(best_of(verdicts))):
        yield from (Attempt(route, guess, False) for route in table if route not in followed)
    for turn in itertools.count() if physical else ():
        route, from_best = table[turn % len(table)], bool(verdicts and turn % 2)
        # There is no better minimum to look for nearby, until there is a sign of any other.
        if from_best and log.is_unanimous:
            continue
        if from_best and turn % 4 != 1:
            route = _route_of_best(verdicts, table)
        route = routes.PLAIN if log.leads_nowhere(route) else route
        centre = within(best_of(verdicts).proposal.dynamics, guess, _NEAR_GUESS) if from_best else guess
        factor = (_FROM_BEST if from_best else _FROM_GUESS)[turn // 2 % len(_FROM_GUESS)]
        yield Attempt(route, scattered(centre, factor, problem.rng), not from_best)


def _route_of_best(verdicts: list[Verdict], table: tuple[Route, ...]) -> Route:
    return routes.PLAIN if best_of(verdicts).error < POOR and not best_of(verdicts).unstable else table[-1]
