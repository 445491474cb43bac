"""When a minimisation has gained all that matters.

The cost is a χ². A gain of 1 is what one standard error is worth if the residuals are independent, and otherwise it
takes a gain of their autocorrelation time.
"""

from __future__ import annotations

import math
from typing import Any, Literal

from physid.solvers.marquardt import Step
from physid.stats.levels import EXACT, ROUNDING, same_deviance

# What a minimisation is for: a start for the next stage, a candidate that is compared with others, or the answer.
Goal = Literal["start", "comparison", "answer"]

# Nets never quite stop improving. Short of the answer, a step must lower the cost by this share.
_ROUGH_WITH_NETS = {"start": 1e-2, "comparison": 5e-3}
# Fitting noise gains 1 for each weight, and a step to the answer must bring this share of that. A net can also gain for
# ever from ever more samples, so each sample raises the share of the cost that a step must bring.
_SHARE_OF_WEIGHTS, _SHARE_PER_SAMPLE = 0.03, 5e-9
# Parameters have converged at a hundredth of a standard error; or at a tenth of one for each step along a flat valley.
NEGLIGIBLE, _VALLEY = 1e-4, 1e-2
# The steps over which a gain is averaged: as a rule, and along a valley.
_FEW_STEPS, _MANY_STEPS = 3, 6
# Below this damping a step is Gauss-Newton's own, so one small gain shows that no more is to be had.
_UNDAMPED = 1e-3


class Progress:
    """The gains of one minimisation of `count` residuals, in which so many `weights` of nets decay."""

    def __init__(self, count: int, weights: int, goal: Goal) -> None:
        self._count, self._weights, self._goal = count, weights, goal
        self._gains: list[float] = []

    def is_over(self, step: Step[Any], autocorrelation_time: float, error: float) -> bool:
        """After one more step, which left residuals of `error` times the outputs' spread."""
        self._gains.append(math.inf if step.cut_short else step.gain)
        if error < (EXACT if self._weights else 10 * ROUNDING):
            return True
        count, rough = self._count, same_deviance(self._count)
        if self._weights:
            of_noise = autocorrelation_time * max(_SHARE_OF_WEIGHTS * self._weights, 1)
            least = min(max(of_noise, _SHARE_PER_SAMPLE * count**2), rough)
            return self._pace(_FEW_STEPS) < (least if self._goal == "answer" else _ROUGH_WITH_NETS[self._goal] * count)
        latest = self._pace(1 if step.damping < _UNDAMPED else _FEW_STEPS)
        if self._goal == "start":
            return latest < rough
        valley = max(_VALLEY * autocorrelation_time, (self._goal == "comparison") * rough / 2 / _MANY_STEPS)
        return latest < NEGLIGIBLE * autocorrelation_time or self._pace(_MANY_STEPS) < valley

    def _pace(self, steps: int) -> float:
        return sum(self._gains[-steps:]) / steps if len(self._gains) >= steps else math.inf
