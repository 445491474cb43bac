"""The work that a fit may do. It is counted and never timed, so that equal fits give equal results."""

from __future__ import annotations

import math
from dataclasses import dataclass

from physid.engines.engine import Engine

# What a call to an engine costs by itself, and how many explicit substeps an implicit one is worth.
_CALL, _IMPLICIT = 30_000, 8


@dataclass(eq=False)
class Budget:
    """In evaluations of the rates, where each derivative counts as one more. A core does about 1e8 a second.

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


def evaluations(stages: float, columns: int) -> float:
    """Of one pass of so many Runge-Kutta stages in all, with so many columns of derivatives."""
    return _CALL + stages * columns


def evaluations_of(engine: Engine, rows: int, columns: int) -> float:
    """Of one pass of an engine over so many rows."""
    stages = len(engine.scheme.b) * (_IMPLICIT if engine.scheme.implicit else 1)
    return evaluations(float(engine.substeps.mean()) * rows * stages, columns)
