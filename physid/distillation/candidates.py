"""The formulas that were tried in place of a net."""

from __future__ import annotations

import math
from dataclasses import dataclass

from physid.model import Model
from physid.result import Result


@dataclass(frozen=True, eq=False)
class CandidateFormula:
    """A formula in place of the net. If it failed, `failure` says why, and the fields after it are None."""

    formula: str  # with numbers; those of several outputs are joined by "; "
    coefficients: dict[str, float]  # by their names in the model
    complexity: int
    failure: str | None = None
    result: Result | None = None
    error: float | None = None  # root mean square over the outputs, each relative to its standard deviation
    bic: float | None = None  # above the lowest among the candidates

    @property
    def model(self) -> Model | None:
        return self.result.model if self.result else None


def pareto_front(candidates: list[CandidateFormula], best: CandidateFormula) -> list[CandidateFormula]:
    """Of candidates that are sorted simplest first: the best, and those more accurate than every simpler one."""
    front, least = [], math.inf
    for one in candidates:
        if one.error is not None and (one.error < least or one is best):
            front.append(one)
            least = min(least, one.error)
    return front
