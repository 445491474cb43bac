"""A multistart search: candidates from one initialisation after another, for as long as the best leaves doubt."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np

from physid.arrays import Mask
from physid.engines.dynamics import Dynamics
from physid.engines.sweeps import is_large
from physid.errors import FitError, TooLargeError
from physid.fitting.initialisation import methods
from physid.fitting.initialisation.first import free_parameters
from physid.fitting.initialisation.methods import Method, allowance
from physid.fitting.initialisation.scatter import scattered, through_infinity
from physid.fitting.initialisation.timing import with_timed_starts
from physid.fitting.initialisation.windows import spans_all
from physid.fitting.minimise import NUMERICAL_FAILURES, converge, numerical_failure
from physid.fitting.problem import Candidate, Problem
from physid.fitting.selection.assessment import Assessment, assess, best_of
from physid.fitting.stopping import Goal
from physid.stats.levels import GOOD, MUCH, SLIGHT, STRONG_EVIDENCE

# No further attempt starts after this many evaluations, or after so many times as many until a good fit recurs.
SEARCH_EVALUATIONS, _LONGER = 5e8, 5
# A search is given up after so many attempts that cannot even start, and ends after so many that find nothing better.
_MOST_FAILURES, _PATIENCE = 12, 40
# With this many samples of an output in each record, its slopes can be estimated, and white residuals mean something.
_DENSE = 100
# The attempts that must reach the best minimum, and one more for every so many that ended elsewhere.
_HITS = 3
# The factors by which moved starts lie off the guess, and off the best candidate.
_FROM_GUESS, _FROM_BEST = (10, 100, 3), (3, 10, 30)


class Attempt(NamedTuple):
    method: Method
    start: Dynamics
    # Its start: one that no other attempt has had, the guess once more, or one near the best candidate.
    origin: Literal["new", "guess", "best"]


@dataclass
class Log:
    """What the attempts so far have come to."""

    attempts: list[Attempt] = field(default_factory=list)
    assessments: list[Assessment] = field(default_factory=list)

    @property
    def best(self) -> Assessment | None:
        return best_of(self.assessments) if self.assessments else None

    def hits(self, *origins: str) -> list[bool]:
        """Whether each attempt from these origins has reached the best minimum, if it has reached any."""
        best, pairs = best_of(self.assessments), zip(self.attempts, self.assessments, strict=True)
        return [found.equals(best) for attempt, found in pairs if attempt.origin in origins and found.admissible]


def search(
    problem: Problem, dynamics: Dynamics, free_theta: Mask, limit: float = SEARCH_EVALUATIONS, goal: Goal = "answer"
) -> Assessment:
    """The best candidate, converged as far as the `goal` needs. The `limit` of evaluations allows two attempts."""
    began, failure, log = problem.budget.spent, None, Log()
    for tried, attempt in enumerate(_plan(problem, dynamics, free_theta, log), 1):
        limited = problem.within(allowance(problem, dynamics)) if problem.optimizer == "lm" else problem
        try:
            log.assessments.append(
                _assessed(limited, attempt.method.follow(limited, attempt.start, free_theta), log.best)
            )
            log.attempts.append(attempt)
        except (FitError, TooLargeError) as error:
            failure = failure or error
        except NUMERICAL_FAILURES as error:
            failure = failure or numerical_failure(error)
        if _is_settled(problem, log) if (best := log.best) else tried >= _MOST_FAILURES:
            break
        is_confirmed = _is_good(best) and sum(log.hits("new", "guess")) > 1
        if problem.budget.spent - began > limit * (1 if is_confirmed else _LONGER) and tried > 1:
            break
    if not (best := log.best):
        raise failure or FitError("The fit could not start.")
    unfinished = best.candidate.status == "max_iterations" or goal != _goal_of_attempts(problem, best.candidate)
    if unfinished and problem.optimizer == "lm" and not problem.out_of_iterations:
        best = assess(problem, converge(problem, replace(best.candidate, iterations=0), goal=goal))
    rivals = [
        each.candidate.dynamics.theta for each in log.assessments if each.deviance < best.deviance + STRONG_EVIDENCE
    ]
    return best._replace(
        rivals=tuple(theta for theta in rivals if not np.allclose(theta, best.candidate.dynamics.theta, MUCH, 0))
    )


def _assessed(problem: Problem, candidate: Candidate, best: Assessment | None) -> Assessment:
    rival = best.deviance if best and not best.rank else math.inf
    # Windows that have stopped growing without cause can win only if no attempt is admissible.
    if rival < math.inf and not spans_all(problem, candidate) and not (stuck := assess(problem, candidate)).admissible:
        return stuck
    return assess(problem, converge(problem, candidate, rival, _goal_of_attempts(problem, candidate)))


def _is_slow(problem: Problem, candidate: Candidate) -> bool:
    """Whether one candidate is all that can be afforded: with a first-order optimizer, or on the torch engine."""
    return problem.optimizer != "lm" or not candidate.run.objective.engine.threads


def _goal_of_attempts(problem: Problem, candidate: Candidate) -> Goal:
    """Only the winner is converged to the end, unless there may be no second go at it."""
    has_one_go = _is_slow(problem, candidate) or problem.validation or problem.options.iterations is not None
    return "answer" if has_one_go or candidate.learns_nets else "comparison"


def _is_dense(problem: Problem) -> bool:
    return bool(problem.data.seen.sum(axis=0).max() >= _DENSE * len(problem.data.grid.records.first))


def _is_good(found: Assessment | None) -> bool:
    return found is not None and not found.rank and found.error < GOOD


def _is_settled(problem: Problem, log: Log) -> bool:
    best = best_of(log.assessments)
    candidate, dense = best.candidate, _is_dense(problem)
    if _is_slow(problem, candidate) or problem.out_of_iterations:
        return True
    if not best.admissible:
        return False
    if (best.passes and (dense or best.error < SLIGHT / 10)) or not candidate.free_theta.any():
        return True
    # Nets never end twice in the same place, so there is no agreement to wait for.
    if candidate.learns_nets:
        return (_is_good(best) and not best.unstable) or len(log.assessments) >= _HITS
    if any(each.equals(best) for each in log.assessments[:-_PATIENCE]):
        return True
    # Dense data that are fitted well have led each method its own way. Otherwise all methods from one start end alike.
    apart = dense and (_is_good(best) or candidate.is_black_box)
    hits = log.hits("new", "guess") if apart else log.hits("new")
    is_clear = apart or (best.white and _is_good(best))
    return sum(hits) >= _HITS - is_clear + hits.count(False) // _HITS + (not best.is_fair)


def starts_from_data(problem: Problem, guess: Dynamics) -> bool:
    """On dense data gradient matching is the quicker way, as well as the surer. On sparse data it spoils a guess."""
    return not guess.fitted and (_is_dense(problem) or not free_parameters(guess).any())


def _plan(problem: Problem, guess: Dynamics, free_theta: Mask, log: Log) -> Iterator[Attempt]:
    """Each method from the guess, and then from moved starts without end. It sees the `log` grow."""
    physical = free_parameters(guess).any()
    table: tuple[Method, ...] = methods.WITH_PARAMETERS if physical else methods.BLACK_BOX
    first = methods.FROM_DATA if starts_from_data(problem, guess) else methods.PLAIN
    if physical and is_large(guess):
        table, first = methods.LARGE, methods.PLAIN
    followed = []
    for method, start in with_timed_starts(problem, guess, free_theta, first):
        followed += [method] * (start is guess)
        yield Attempt(method, start, "new" if start is guess and method is first else "guess")
    if (best := log.best) and (mirrored := through_infinity(best.candidate.dynamics, guess)):
        yield Attempt(first, mirrored, "guess")
    # On sparse data, a good candidate is put in doubt by other starts, and not by other methods from the same one.
    if not (physical and not _is_dense(problem) and (best := log.best) and best.passes):
        yield from (Attempt(method, guess, "guess") for method in table if method not in followed)
    for turn in itertools.count() if physical else ():
        method, best, factor = table[turn % len(table)], log.best, turn // 2 % len(_FROM_GUESS)
        if not (best and turn % 2):
            yield Attempt(method, scattered(guess, _FROM_GUESS[factor], problem.rng, flips=not _is_good(best)), "new")
        else:
            centre = replace(guess, params=best.candidate.dynamics.params)
            yield Attempt(method, scattered(centre, _FROM_BEST[factor], problem.rng), "best")
