"""The attempts of a search so far, and whether they leave any doubt."""

from __future__ import annotations

from typing import NamedTuple

from physid.engines.dynamics import Dynamics
from physid.fitting.initialisation.methods import Method
from physid.fitting.problem import Candidate, Problem
from physid.fitting.selection.assessment import POOR, Assessment, best_of

# With this many samples of an output in each record, its slopes can be estimated, and white residuals mean something.
_DENSE = 100
# Below this share of the outputs' spread, no other minimum could be better to any purpose.
_TINY = 1e-3
# The attempts that must reach the best minimum: if its residuals are small and white or the data dense, and otherwise.
# It takes one more for every so many that ended elsewhere.
_SMALL = POOR / 3
_HITS_IF_CLEAR, _HITS, _MISSES_PER_HIT = 2, 3, 3
# A minimum that is hard to reach from afar stands once this many further attempts have found none better.
_PATIENCE = 12
# While the best leaves half of `POOR` or more, the search goes on this many times as long.
_LONGER_IF_POOR = 3
# Nets never end twice in the same place, so there is no agreement to wait for.
_NET_ATTEMPTS = 3


class Attempt(NamedTuple):
    method: Method
    start: Dynamics
    independent: bool  # whether its start owes nothing to an earlier attempt


class Log:
    """What the attempts so far have come to."""

    def __init__(self) -> None:
        self.attempts: list[Attempt] = []
        self.assessments: list[Assessment] = []
        self._opened: set[bytes] = set()

    def add(self, attempt: Attempt, assessment: Assessment) -> None:
        self.attempts.append(attempt)
        self.assessments.append(assessment)

    def is_new(self, candidate: Candidate) -> bool:
        """On short records, several methods from one start come to the very same candidate."""
        opening = b"".join(part.tobytes() for part in candidate.run.at.guess)
        is_new = opening not in self._opened
        self._opened.add(opening)
        return is_new

    @property
    def best(self) -> Assessment | None:
        return best_of(self.assessments) if self.assessments else None

    @property
    def independent(self) -> list[Assessment]:
        """Those that say how often a minimum is reached. One that is not admissible has reached none."""
        pairs = zip(self.attempts, self.assessments, strict=True)
        return [assessment for attempt, assessment in pairs if attempt.independent and assessment.admissible]

    @property
    def is_unanimous(self) -> bool:
        best = self.best
        return best is not None and _is_fair(best) and all(each.equals(best) for each in self.independent)

    def leads_nowhere(self, method: Method) -> bool:
        """Whether its windows have never grown to the whole record, though another method fits."""
        own = [
            assessment
            for attempt, assessment in zip(self.attempts, self.assessments, strict=True)
            if attempt.method is method
        ]
        return (
            bool(own) and not any(assessment.admissible for assessment in own) and _is_fair(best_of(self.assessments))
        )


def is_slow(problem: Problem, candidate: Candidate) -> bool:
    """Whether one candidate is all that can be afforded: with a first-order optimizer, or on the torch engine."""
    return problem.optimizer != "lm" or not candidate.run.objective.engine.threads


def is_dense(problem: Problem) -> bool:
    return bool(problem.data.seen.sum(axis=0).max() >= _DENSE * len(problem.data.grid.records.first))


def _is_fair(assessment: Assessment) -> bool:
    return assessment.admissible and assessment.error < POOR


def is_plausible(assessment: Assessment) -> bool:
    return _is_fair(assessment) and assessment.white


def persistence(best: Assessment | None) -> int:
    """The factor on the search's limits."""
    return 1 if best is not None and best.admissible and best.error < POOR / 2 else _LONGER_IF_POOR


def is_settled(problem: Problem, best: Assessment, log: Log) -> bool:
    if is_slow(problem, best.candidate) or problem.out_of_iterations:
        return True
    if not best.admissible:
        return False
    if best.error < _TINY or (is_plausible(best) and is_dense(problem)):
        return True
    if best.candidate.learns_nets:
        return (best.error < POOR / 2 and not best.unstable) or len(log.assessments) >= _NET_ATTEMPTS
    if not best.candidate.free_theta.any():
        return True
    same = [assessment.equals(best) for assessment in log.assessments]
    is_confirmed = _is_fair(best) and not best.unstable and sum(same) >= _HITS
    if is_confirmed and len(same) - same.index(True) > _PATIENCE * persistence(best):
        return True
    # Dense data that are fitted well have led each method its own way. Otherwise all methods from one start end alike.
    if (best.error < _SMALL or best.candidate.is_black_box) and is_dense(problem):
        attempts, needed = log.assessments, _HITS_IF_CLEAR
    else:
        attempts, needed = log.independent, _HITS_IF_CLEAR if best.white and best.error < _SMALL else _HITS
    hits = sum(assessment.equals(best) for assessment in attempts)
    return hits >= needed + (len(attempts) - hits) // _MISSES_PER_HIT + (not _is_fair(best))
