"""When Levenberg-Marquardt has gained all that matters.

The cost is a χ²: a gain of 1 is what one standard error is worth, if the residuals are independent. Otherwise it takes
a gain of their redundancy.
"""

from __future__ import annotations

import math
from typing import Literal

from physid.fitting.noise import ROUNDING, Noise
from physid.solvers.marquardt import Step

# What a minimisation is for: a start for the next stage, a candidate that is compared with others, or the answer.
Goal = Literal["start", "comparison", "answer"]

# The validation checks without improvement that end a minimisation, unless the user gives `patience`.
PATIENCE = 10
# Below this redundancy, which is a lag-one correlation of 0.09, residuals have no pattern worth the name.
WHITE = 1.2
# A net that leaves less than this share of the outputs' spread has nothing left to learn.
EXACT = 2e-4
# A start is good enough when a step lowers the cost by less than this share. Nets creep on for long at less than these.
_ROUGH = 2e-3
_ROUGH_WITH_NETS = {"start": 1e-2, "comparison": 5e-3}
# Parameters have converged at a hundredth of a standard error; or at a tenth of one for each step along a flat valley.
_NEGLIGIBLE, _VALLEY, _VALLEY_STEPS = 1e-4, 1e-2, 10
# For a comparison, a valley ends where this many steps gain less than half of what the judge can tell.
_COMPARED_STEPS = 5
# Below this damping a step is Gauss-Newton's own, so one small gain shows that no more is to be had.
_UNDAMPED = 1e-3
# Fitting noise gains 1 for each weight, and a step must bring this share of that. A net can also gain for ever from
# ever more samples, so the dearer a step is, the more it has to bring.
_SHARE_OF_WEIGHTS, _NET_SHARE_PER_SAMPLE, _MANY_RESIDUALS = 0.03, 5e-9, 200_000
# While the residuals have a pattern and the evidence still moves the decay, a halt may be a plateau of this length.
_NET_STEPS, _PLATEAU_STEPS = 4, 15
# A candidate is given up if, at the pace of its last steps, it would need this many to catch up with its rival.
_CATCH_UP, _PACE_STEPS = 300, 6
# Deviances that differ by less than one standard error's worth, or than 0.1 % of the residuals' size, are the same.
_SAME, _SAME_PER_SAMPLE = 0.5, 2e-3


def same_deviance(count: int) -> float:
    """The difference in the deviance of `count` residuals that means nothing."""
    return max(_SAME, _SAME_PER_SAMPLE * count)


class Progress:
    """The gains of one minimisation of `count` residuals, in which so many `weights` of nets decay."""

    def __init__(self, count: int, weights: int, by_evidence: bool, goal: Goal) -> None:
        self._count, self._weights, self._by_evidence, self._goal = count, weights, by_evidence, goal
        self._gains: list[float] = []

    def is_over(self, step: Step, noise: Noise, error: float) -> bool:
        """After one more step, which left residuals of `error` times the outputs' spread."""
        self._gains.append(math.inf if step.cut_short else step.gain)
        if error < (EXACT if self._weights else 10 * ROUNDING):
            return True
        return any(self._pace(steps) < gain for gain, steps in self._limits(step.damping, noise.redundancy))

    def is_hopeless(self, deviance: float, rival: float) -> bool:
        return deviance - rival > _CATCH_UP * self._pace(_PACE_STEPS)

    def _pace(self, steps: int) -> float:
        return sum(self._gains[-steps:]) / steps if len(self._gains) >= steps else math.inf

    def _limits(self, damping: float, redundancy: float) -> list[tuple[float, int]]:
        """Each mean gain that is negligible, and over how many steps it is taken."""
        count, rough = self._count, _ROUGH * self._count
        if self._weights:
            gain, steps = self._limit_of_nets(redundancy)
            return [(gain, 2 if count >= _MANY_RESIDUALS else steps)]
        steps = 1 if damping < _UNDAMPED else 3
        if self._goal == "start":
            return [(rough, steps)]
        limits = [(_NEGLIGIBLE * redundancy, steps), (_VALLEY * redundancy, _VALLEY_STEPS)]
        return limits + [(same_deviance(count) / 2 / _COMPARED_STEPS, _COMPARED_STEPS)] * (self._goal == "comparison")

    def _limit_of_nets(self, redundancy: float) -> tuple[float, int]:
        count = self._count
        if self._goal != "answer":
            return _ROUGH_WITH_NETS[self._goal] * count, 3
        gain = max(redundancy * max(_SHARE_OF_WEIGHTS * self._weights, 1), _NET_SHARE_PER_SAMPLE * count**2)
        return min(gain, _ROUGH * count), _PLATEAU_STEPS if self._by_evidence and redundancy > WHITE else _NET_STEPS
