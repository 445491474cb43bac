"""What `physid.distill` returns."""

from __future__ import annotations

import textwrap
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
_BLUE, _ORANGE, _GREY = "#0072b2", "#d55e00", "#8a8a8a"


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
        from matplotlib.figure import Figure

        panels = 1 + len(self._values)
        wide, high = min(panels, 3), -(-panels // 3)
        figure = Figure(figsize=(5.2 * wide, 4.5 * high), layout="constrained")
        self._plot_errors(figure.add_subplot(high, wide, 1))
        for output in range(len(self._values)):
            self._plot_output(figure.add_subplot(high, wide, 2 + output), output)
        for axes in figure.axes:
            axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=3, frameon=False, fontsize=9)
        return figure

    def __repr__(self) -> str:
        shown = [one for one in self.candidates if len(self.candidates) <= _PRINTED or self._notable(one)]
        ranges = ", ".join(f"{name} from {low:.4g} to {high:.4g}" for name, (low, high) in self.ranges.items())
        lines = [f"{self._call} = {self.formula}", f"for {ranges}", ""]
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
        return candidate.bic is not None and (candidate.bic < STRONG_EVIDENCE or candidate in self._front())

    @property
    def _call(self) -> str:
        return f"{self.net}({', '.join(self.arguments)})"

    def _front(self) -> list[CandidateFormula]:
        """The best, and those that are more accurate than every simpler one."""
        front, least = [], np.inf
        for one in self.candidates:
            if one.error is not None and (one.error < least or one is self.best):
                front.append(one)
                least = min(least, one.error)
        return front

    def _plot_errors(self, axes: Any) -> None:
        from matplotlib.ticker import LogFormatter, MaxNLocator

        def places(candidates: list[CandidateFormula]) -> Array:
            return np.array([(one.complexity, 100 * one.error) for one in candidates if one.error is not None]).T

        axes.plot(*places(self.candidates), "o", color=_GREY, markersize=4, label="refitted formulas")
        axes.step(*places(self._front()), where="post", color=_GREY, linewidth=1)
        axes.axhline(100 * self.net_error, color=_BLUE, linestyle="--", linewidth=1.2, label="the net")
        axes.plot(*places([self.best]), "*", color=_ORANGE, markersize=15, label="recommended")
        axes.set(xlabel="complexity", ylabel=f"{self.scored_on} error (% of the outputs' spread)")
        axes.set_title("Accuracy against complexity", fontsize=10)
        errors = [*places(self.candidates)[1], 100 * self.net_error]
        if max(errors) > 3 * min(errors) > 0:
            axes.set_yscale("log")
            axes.yaxis.set_major_formatter("{x:g}")
            axes.yaxis.set_minor_formatter(LogFormatter(minor_thresholds=(1, 0.4)))
        else:
            axes.set_ylim(0, 1.2 * max(errors) or 1)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))

    def _plot_output(self, axes: Any, output: int) -> None:
        net, formula = self._region.values[output].ravel(), self._values[output].ravel()
        name = self._call + f"[{output}]" * (len(self._values) > 1)
        if len(self.arguments) == 1:
            argument = self._region.visited[:, 0]
            order = argument.argsort()
            axes.plot(argument[order], net[order], "--", color=_BLUE, label="the net", zorder=3)
            axes.plot(argument[order], formula[order], color=_ORANGE, linewidth=2, label="the formula, refitted")
            floor = axes.get_xaxis_transform()
            axes.plot(argument, 0.02 + 0 * argument, "|", color=_GREY, alpha=0.3, transform=floor, label="the data")
            axes.set(xlabel=self.arguments[0], ylabel=name)
        else:
            axes.plot(net, formula, ".", color=_ORANGE, markersize=3, label="the data")
            axes.axline((net.mean(), net.mean()), slope=1, color=_BLUE, linestyle="--", linewidth=1, label="equal")
            axes.set(xlabel=f"{name}: the net", ylabel="the formula, refitted")
        axes.set_title(textwrap.fill(f"{name} = {self.formula.split('; ')[output]}", 56), fontsize=10)


def _percent(share: float) -> str:
    return f"{100 * share:#.4g}".removesuffix(".") + " %"
