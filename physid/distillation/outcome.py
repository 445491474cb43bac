"""What `physid.distill` returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from physid.arrays import Array
from physid.distillation.region import Region
from physid.distillation.selection import STRONG_EVIDENCE
from physid.errors import import_extra
from physid.model import Model
from physid.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PRINTED = 12
_ROW = "{:1} {:>10}  {:>16}  {:>8}  {}"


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


@dataclass(frozen=True, eq=False)
class Distillation:
    net: str
    arguments: tuple[str, ...]  # their names in the formulas
    candidates: list[CandidateFormula]  # simplest first
    best: CandidateFormula  # the simplest that the data supports
    result: Result  # its refit
    net_error: float  # as `CandidateFormula.error`, of the model with the net
    scored_on: str  # "training" or "validation"
    warnings: list[str]
    _region: Region
    _values: Array  # of the best formula, in the shape of `_region.values`

    @property
    def model(self) -> Model:
        return self.result.model

    @property
    def formula(self) -> str:
        return self.best.formula

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The lowest and highest value of each argument in the fit of the net. Nothing tests a formula beyond them."""
        columns = zip(self.arguments, self._region.visited.T, strict=True)
        return {name: (float(column.min()), float(column.max())) for name, column in columns}

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row for each candidate."""
        rows = [
            (one.formula, len(one.coefficients), one.complexity, one.error, one.bic, one is self.best, one.failure)
            for one in self.candidates
        ]
        columns = ["formula", "coefficients", "complexity", "error", "bic", "recommended", "failure"]
        return import_extra("pandas", "pandas").DataFrame(rows, columns=columns)

    def plot(self) -> Figure:
        """Error against complexity, and the best formula beside the net where the data visited it."""
        from physid.distillation.plot import plot_distillation

        return plot_distillation(self, self._region, self._values)

    def __repr__(self) -> str:
        shown = [one for one in self.candidates if len(self.candidates) <= _PRINTED or self._notable(one)]
        ranges = ", ".join(f"{name} from {low:.4g} to {high:.4g}" for name, (low, high) in self.ranges.items())
        lines = [f"{self.call} = {self.formula}", f"for {ranges}", ""]
        lines.append(_ROW.format("", "complexity", f"{self.scored_on} error", "ΔBIC", "formula"))
        for one in shown:
            error, bic = ("failed", "") if one.error is None else (_percent(one.error), f"{one.bic:.1f}")
            lines.append(_ROW.format("*" if one is self.best else "", one.complexity, error, bic, one.formula))
        lines.append(_ROW.format("", "", _percent(self.net_error), "", "the net"))
        if hidden := len(self.candidates) - len(shown):
            lines.append(f"{hidden} more in .candidates and .to_frame().")
        lines += [f"{one.formula} failed: {one.failure}" for one in shown if one.failure]
        return "\n".join([*lines, *(f"Warning: {warning}" for warning in self.warnings)])

    def _notable(self, candidate: CandidateFormula) -> bool:
        return candidate.bic is not None and (candidate.bic < STRONG_EVIDENCE or candidate in self.front)

    @property
    def call(self) -> str:
        """The net with its arguments, such as "f(x, v)"."""
        return f"{self.net}({', '.join(self.arguments)})"

    @property
    def front(self) -> list[CandidateFormula]:
        """The best, and those that are more accurate than every simpler one."""
        front, least = [], np.inf
        for one in self.candidates:
            if one.error is not None and (one.error < least or one is self.best):
                front.append(one)
                least = min(least, one.error)
        return front


def _percent(share: float) -> str:
    return f"{100 * share:#.4g}".removesuffix(".") + " %"
