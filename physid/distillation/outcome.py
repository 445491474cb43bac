"""What `physid.distill` returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from physid.arrays import Array
from physid.display.tables import Table, as_html
from physid.distillation.candidates import CandidateFormula, pareto_front
from physid.distillation.region import Region
from physid.errors import import_extra
from physid.model import Model
from physid.result import Result
from physid.stats.levels import STRONG_EVIDENCE

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PRINTED = 12
_ROW = "{:1} {:>10}  {:>16}  {:>8}  {}"


@dataclass(frozen=True, eq=False)
class Distillation:
    net: str
    arguments: tuple[str, ...]  # their names in the formulas
    candidates: list[CandidateFormula]  # simplest first
    best: CandidateFormula  # the plainest that the data supports
    result: Result  # its refit
    net_error: float  # as `CandidateFormula.error`, of the model with the net
    scored_on: str  # "training" or "validation"
    warnings: list[str]
    symmetry: list[str | None]  # of each output of the net: "odd" (but for a constant), "even" or None
    remark: str  # why a plainer formula was preferred to the most accurate, if one was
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
        from physid.distillation.plot import plot_formula, plot_front

        figure, panels = plot_front(self.candidates, self.best, self.net_error, self.scored_on, len(self._values))
        for output, (axes, formula) in enumerate(zip(panels, self.formula.split("; "), strict=True)):
            name = self.call + f"[{output}]" * (len(panels) > 1)
            plot_formula(axes, name, formula, self.arguments, self._region, self._values, output)
        return figure

    def _summary(self) -> tuple[list[str], list[list[str]], list[str]]:
        """The lines above the table of candidates, its rows, and the lines below it."""
        shown = [one for one in self.candidates if len(self.candidates) <= _PRINTED or self._notable(one)]
        ranges = ", ".join(f"{name} from {low:.4g} to {high:.4g}" for name, (low, high) in self.ranges.items())
        above = [f"{self.call} = {self.formula}", f"for {ranges}"]
        for output, parity in enumerate(self.symmetry):
            if parity:
                name = f"Output {output} of the net" if len(self.symmetry) > 1 else "The net"
                above.append(f"{name} is nearly {parity}, so {parity} terms are preferred.")
        rows = [["", "complexity", f"{self.scored_on} error", "ΔBIC", "formula"]]
        for one in shown:
            error, bic = ("failed", "") if one.error is None else (_percent(one.error), f"{one.bic:.1f}")
            rows.append(["*" if one is self.best else "", str(one.complexity), error, bic, one.formula])
        rows.append(["", "", _percent(self.net_error), "", "the net"])
        hidden = len(self.candidates) - len(shown)
        below = [f"{hidden} more in .candidates and .to_frame()."] * bool(hidden) + [self.remark] * bool(self.remark)
        below += [f"{one.formula} failed: {one.failure}" for one in shown if one.failure]
        return above, rows, below + [f"Warning: {warning}" for warning in self.warnings]

    def __repr__(self) -> str:
        above, rows, below = self._summary()
        return "\n".join([*above, "", *(_ROW.format(*row) for row in rows), *below])

    def _repr_html_(self) -> str:
        above, rows, below = self._summary()
        return as_html([*above, Table(rows), *below])

    def _notable(self, candidate: CandidateFormula) -> bool:
        return candidate.bic is not None and (candidate.bic < STRONG_EVIDENCE or candidate in self.front)

    @property
    def call(self) -> str:
        """The net with its arguments, such as "f(x, v)"."""
        return f"{self.net}({', '.join(self.arguments)})"

    @property
    def front(self) -> list[CandidateFormula]:
        """The best, and those that are more accurate than every simpler one."""
        return pareto_front(self.candidates, self.best)


def _percent(share: float) -> str:
    return f"{100 * share:#.4g}".removesuffix(".") + " %"
