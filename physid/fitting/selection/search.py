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
from physid.fitting.starts.windows import spans_all
from physid.fitting.stopping import Goal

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
# The attempts that must reach the best minimum: if its residuals are small and white or the data dense, and otherwise.
# It takes one more for every so many that ended elsewhere.
_SMALL = POOR / 3
_HITS_IF_CLEAR, _HITS, _MISSES_PER_HIT = 2, 3, 3
# A minimum that is hard to reach from afar stands once this many further attempts have found none better.
_PATIENCE = 12
# Nets never end twice in the same place, so there is no agreement to wait for.
_NET_ATTEMPTS = 3
# A model that cannot even be started from so many places is wrong as it is written.
_MOST_FAILURES = 12


class _Attempt(NamedTuple):
    route: Route
    start: Dynamics
    independent: bool  # whether its start owes nothing to an earlier attempt


class _Log:
    """What the attempts so far have come to."""

    def __init__(self) -> None:
        self.attempts: list[_Attempt] = []
        self.verdicts: list[Verdict] = []
        self._opened: set[bytes] = set()

    def add(self, attempt: _Attempt, verdict: Verdict) -> None:
        self.attempts.append(attempt)
        self.verdicts.append(verdict)

    def is_new(self, proposal: Proposal) -> bool:
        """On short records, several routes from one start come to the very same proposal."""
        opening = b"".join(part.tobytes() for part in proposal.run.at.guess)
        is_new = opening not in self._opened
        self._opened.add(opening)
        return is_new

    @property
    def best(self) -> Verdict | None:
        return best_of(self.verdicts) if self.verdicts else None

    @property
    def independent(self) -> list[Verdict]:
        """Those that say how often a minimum is reached. One that is not sound has reached none."""
        pairs = zip(self.attempts, self.verdicts, strict=True)
        return [verdict for attempt, verdict in pairs if attempt.independent and verdict.sound]

    @property
    def is_unanimous(self) -> bool:
        best = self.best
        return best is not None and _is_fair(best) and all(each.equals(best) for each in self.independent)

    def leads_nowhere(self, route: Route) -> bool:
        """Whether its windows have never grown to the whole record, though another route fits."""
        own = [verdict for attempt, verdict in zip(self.attempts, self.verdicts, strict=True) if attempt.route is route]
        return bool(own) and not any(verdict.sound for verdict in own) and _is_fair(best_of(self.verdicts))


def search(
    problem: Problem, dynamics: Dynamics, movable: Mask, effort: float = _MOST_EFFORT, goal: Goal = "answer"
) -> Verdict:
    """The best proposal, converged as far as the `goal` needs."""
    monitor, began, failure, log = problem.monitor, problem.monitor.effort, None, _Log()
    share = max(_ROUTE_EFFORT, _ROUTE_ITERATIONS * iteration_effort(problem, dynamics))
    for tried, attempt in enumerate(_plan(problem, dynamics, movable, log), 1):
        limited = replace(problem, deadline=monitor.effort + share) if problem.optimizer == "lm" else problem
        try:
            proposal = attempt.route.follow(limited, attempt.start, movable)
            if log.is_new(proposal):
                log.add(attempt, _judged(limited, proposal, log.best))
        except (FitError, TooLargeError) as error:
            failure = failure or error
        except NUMERICAL_FAILURES as error:
            failure = failure or numerical_failure(error)
        if best := log.best:
            monitor.keep(best.proposal.dynamics)
        if _is_settled(problem, best, log) if best else tried >= _MOST_FAILURES:
            break
        fits = best is not None and best.sound and best.error < POOR / 2
        if monitor.effort - began > effort * (1 if fits else _MOST_IF_POOR) and tried > 1:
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


def is_slow(problem: Problem, proposal: Proposal) -> bool:
    """Whether one proposal is all that can be afforded: with a first-order optimizer, or on the torch engine."""
    return problem.optimizer != "lm" or not proposal.run.objective.engine.threads


def is_dense(problem: Problem) -> bool:
    return bool(problem.data.seen.sum(axis=0).max() >= _DENSE * len(problem.data.grid.records.first))


def _plan(problem: Problem, guess: Dynamics, movable: Mask, log: _Log) -> Iterator[_Attempt]:
    """Each route from the guess, and then from moved starts without end. It sees the `log` grow."""
    physical, verdicts = free_parameters(guess).any(), log.verdicts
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
        # There is no better minimum to look for nearby, until there is a sign of any other.
        if from_best and log.is_unanimous:
            continue
        if from_best and turn % 4 != 1:
            route = _route_of_best(verdicts, table)
        route = routes.PLAIN if log.leads_nowhere(route) else route
        centre = within(best_of(verdicts).proposal.dynamics, guess, _NEAR_GUESS) if from_best else guess
        factor = (_FROM_BEST if from_best else _FROM_GUESS)[turn // 2 % len(_FROM_GUESS)]
        yield _Attempt(route, scattered(centre, factor, problem.rng), not from_best)


def _is_fair(verdict: Verdict) -> bool:
    return verdict.sound and verdict.error < POOR


def _is_plausible(verdict: Verdict) -> bool:
    return _is_fair(verdict) and verdict.white


def _route_of_best(verdicts: list[Verdict], table: tuple[Route, ...]) -> Route:
    return routes.PLAIN if best_of(verdicts).error < POOR and not best_of(verdicts).unstable else table[-1]


def _is_settled(problem: Problem, best: Verdict, log: _Log) -> bool:
    if is_slow(problem, best.proposal) or problem.out_of_iterations:
        return True
    if not best.sound:
        return False
    if best.error < _TINY or (_is_plausible(best) and is_dense(problem)):
        return True
    if best.proposal.learns_nets:
        return (best.error < POOR / 2 and not best.unstable) or len(log.verdicts) >= _NET_ATTEMPTS
    if not best.proposal.movable.any():
        return True
    same = [verdict.equals(best) for verdict in log.verdicts]
    if _is_fair(best) and not best.unstable and sum(same) >= _HITS and len(same) - same.index(True) > _PATIENCE:
        return True
    # Dense data that are fitted well have led each route its own way. Otherwise all routes from one start end alike.
    if (best.error < _SMALL or best.proposal.is_black_box) and is_dense(problem):
        attempts, needed = log.verdicts, _HITS_IF_CLEAR
    else:
        attempts, needed = log.independent, _HITS_IF_CLEAR if best.white and best.error < _SMALL else _HITS
    hits = sum(verdict.equals(best) for verdict in attempts)
    return hits >= needed + (len(attempts) - hits) // _MISSES_PER_HIT + (not _is_fair(best))
