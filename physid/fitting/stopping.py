"""When Levenberg-Marquardt has gained all that matters.

The cost is a χ²: a gain of 1 is what one standard error is worth, if the residuals are independent. Otherwise it takes
a gain of their redundancy.
"""

from __future__ import annotations

import math

from physid.fitting.noise import ROUNDING, Noise
from physid.solvers.marquardt import Step

# The validation checks without improvement that end a minimisation, unless the user gives `patience`.
PATIENCE = 10
# Below this redundancy, which is a lag-one correlation of 0.09, residuals have no pattern worth the name.
WHITE = 1.2
# A net that leaves less than this share of the outputs' spread has nothing left to learn.
EXACT = 2e-4
# A rough fit ends when a step lowers the cost by less than this share.
_ROUGH = 2e-3
# A final one ends at a hundredth of a standard error; or at a third of one in ten steps, along a flat valley.
_NEGLIGIBLE, _VALLEY, _VALLEY_STEPS = 1e-4, 1e-2, 10
# Below this damping a step is Gauss-Newton's own, so one small gain shows that no more is to be had.
_UNDAMPED = 1e-3
# A net can gain for ever from ever more samples, so the dearer a step is, the more it has to bring.
_NET_SHARE, _NET_SHARE_PER_SAMPLE, _MANY_RESIDUALS = 1e-3, 1e-9, 200_000
# A proposal is given up if, at the pace of its last steps, it would need this many to catch up with its rival.
_CATCH_UP, _PACE_STEPS = 300, 6


class Progress:
    """The gains of one minimisation of `count` residuals."""

    def __init__(self, count: int, nets: bool, final: bool) -> None:
        self._count, self._nets, self._final = count, nets, final
        self._gains: list[float] = []

    def is_over(self, step: Step, noise: Noise, error: float) -> bool:
        """After one more step, which left residuals of `error` times the outputs' spread."""
        self._gains.append(math.inf if step.cut_short else step.gain)
        if error < (EXACT if self._nets else 10 * ROUNDING):
            return True
        return any(self._pace(steps) < gain for gain, steps in self._limits(step.damping, noise.redundancy))

    def is_hopeless(self, deviance: float, rival: float) -> bool:
        return deviance - rival > _CATCH_UP * self._pace(_PACE_STEPS)

    def _pace(self, steps: int) -> float:
        return sum(self._gains[-steps:]) / steps if len(self._gains) >= steps else math.inf

    def _limits(self, damping: float, redundancy: float) -> list[tuple[float, int]]:
        """Each mean gain that is negligible, and over how many steps it is taken."""
        count, rough = self._count, _ROUGH * self._count
        if not self._nets:
            steps = 1 if damping < _UNDAMPED else 3
            if not self._final:
                return [(rough, steps)]
            return [(_NEGLIGIBLE * redundancy, steps), (_VALLEY * redundancy, _VALLEY_STEPS)]
        if self._final:
            gain = max(min(redundancy, _NET_SHARE * count), min(_NET_SHARE_PER_SAMPLE * count**2, rough))
            # While the residuals have a pattern, this may be only a plateau.
            steps = 15 if redundancy > WHITE else 4
        else:
            gain, steps = rough, 3
        return [(gain, 2 if count >= _MANY_RESIDUALS else steps)]
