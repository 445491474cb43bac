"""The attempts of a search so far, and whether they leave any doubt."""

from __future__ import annotations

from typing import NamedTuple

from physid.engines.dynamics import Dynamics
from physid.fitting.problem import Problem, Proposal
from physid.fitting.selection.judge import POOR, Verdict, best_of
from physid.fitting.starts.routes import Route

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
    route: Route
    start: Dynamics
    independent: bool  # whether its start owes nothing to an earlier attempt


class Log:
    """What the attempts so far have come to."""

    def __init__(self) -> None:
        self.attempts: list[Attempt] = []
        self.verdicts: list[Verdict] = []
        self._opened: set[bytes] = set()

    def add(self, attempt: Attempt, verdict: Verdict) -> None:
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


def is_slow(problem: Problem, proposal: Proposal) -> bool:
    """Whether one proposal is all that can be afforded: with a first-order optimizer, or on the torch engine."""
    return problem.optimizer != "lm" or not proposal.run.objective.engine.threads


def is_dense(problem: Problem) -> bool:
    return bool(problem.data.seen.sum(axis=0).max() >= _DENSE * len(problem.data.grid.records.first))


def _is_fair(verdict: Verdict) -> bool:
    return verdict.sound and verdict.error < POOR


def is_plausible(verdict: Verdict) -> bool:
    return _is_fair(verdict) and verdict.white


def persistence(best: Verdict | None) -> int:
    """The factor on the search's limits."""
    return 1 if best is not None and best.sound and best.error < POOR / 2 else _LONGER_IF_POOR


def is_settled(problem: Problem, best: Verdict, log: Log) -> bool:
    if is_slow(problem, best.proposal) or problem.out_of_iterations:
        return True
    if not best.sound:
        return False
    if best.error < _TINY or (is_plausible(best) and is_dense(problem)):
        return True
    if best.proposal.learns_nets:
        return (best.error < POOR / 2 and not best.unstable) or len(log.verdicts) >= _NET_ATTEMPTS
    if not best.proposal.movable.any():
        return True
    same = [verdict.equals(best) for verdict in log.verdicts]
    is_confirmed = _is_fair(best) and not best.unstable and sum(same) >= _HITS
    if is_confirmed and len(same) - same.index(True) > _PATIENCE * persistence(best):
        return True
    # Dense data that are fitted well have led each route its own way. Otherwise all routes from one start end alike.
    if (best.error < _SMALL or best.proposal.is_black_box) and is_dense(problem):
        attempts, needed = log.verdicts, _HITS_IF_CLEAR
    else:
        attempts, needed = log.independent, _HITS_IF_CLEAR if best.white and best.error < _SMALL else _HITS
    hits = sum(verdict.equals(best) for verdict in attempts)
    return hits >= needed + (len(attempts) - hits) // _MISSES_PER_HIT + (not _is_fair(best))
