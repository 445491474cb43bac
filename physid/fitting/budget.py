"""The work that a fit may do. It is counted and never timed, so that equal fits give equal results."""

from __future__ import annotations

import math
from dataclasses import dataclass

from physid.engines.dynamics import Dynamics
from physid.engines.engine import Engine

# What a call to an engine costs by itself, and how many explicit substeps an implicit one is worth.
_CALL, _IMPLICIT = 100_000, 8
# So many products of a Jacobian's entries cost as much as one evaluation.
_PRODUCTS = 150


@dataclass(eq=False)
class Budget:
    """In evaluations of one state's equation, where each derivative counts as one more. A core does some 3e8 a second.

    What a share spends, the budget that it was taken from spends too.
    """

    limit: float = math.inf
    whole: Budget | None = None
    spent: float = 0.0

    def share(self, limit: float) -> Budget:
        return Budget(limit, self)

    def spend(self, evaluations: float) -> None:
        self.spent += evaluations
        if self.whole:
            self.whole.spend(evaluations)

    @property
    def left(self) -> float:
        return min(self.limit - self.spent, self.whole.left if self.whole else math.inf)


def evaluations(dynamics: Dynamics, rows: float, stages: float, columns: int) -> float:
    """Of one pass over rows of so many Runge-Kutta stages each, with so many columns of derivatives, and their JᵀJ."""
    system = dynamics.system
    return _CALL + rows * columns * (stages * len(system.states) + len(system.outputs) * columns / _PRODUCTS)


def evaluations_of(engine: Engine, rows: int, columns: int) -> float:
    stages = float(engine.substeps.mean()) * len(engine.scheme.b) * (_IMPLICIT if engine.scheme.implicit else 1)
    return evaluations(engine.dynamics, rows, stages, columns)
