"""The picture of a distillation."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter, MaxNLocator

from physid.arrays import Array
from physid.display.drawing import MEASURED, MODEL, RESIDUAL, canvas
from physid.distillation.candidates import CandidateFormula, pareto_front
from physid.distillation.region import Region

_BELOW_AXES: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.15), "ncols": 3, "frameon": False}


def plot_front(
    candidates: list[CandidateFormula], best: CandidateFormula, net_error: float, scored_on: str, outputs: int
) -> tuple[Figure, list[Axes]]:
    """A figure with the errors against complexity, and empty axes for each output of the net."""
    wide, high = min(1 + outputs, 3), -(-(1 + outputs) // 3)
    figure = canvas(None, 4.5 * high, 5.2 * wide)
    figure.set_layout_engine("constrained")
    axes, *others = (figure.add_subplot(high, wide, 1 + n) for n in range(1 + outputs))

    def places(some: list[CandidateFormula]) -> Array:
        return np.array([(one.complexity, 100 * one.error) for one in some if one.error is not None]).T

    axes.plot(*places(candidates), "o", color=MEASURED, markersize=4, label="refitted formulas")
    axes.step(*places(pareto_front(candidates, best)), where="post", color=MEASURED, linewidth=1)
    axes.axhline(100 * net_error, color=MODEL, linestyle="--", linewidth=1.2, label="the net")
    axes.plot(*places([best]), "*", color=RESIDUAL, markersize=15, label="recommended")
    axes.set(xlabel="complexity", ylabel=f"{scored_on} error (% of the outputs' spread)")
    axes.set_title("Accuracy against complexity", fontsize=10)
    errors = [*places(candidates)[1], 100 * net_error]
    if max(errors) > 3 * min(errors) > 0:
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter(LogFormatter(minor_thresholds=(1, 0.4)))
    else:
        axes.set_ylim(0, 1.2 * max(errors) or 1)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.legend(fontsize=9, **_BELOW_AXES)
    return figure, others


def plot_formula(
    axes: Axes, name: str, text: str, arguments: Sequence[str], region: Region, values: Array, output: int
) -> None:
    """One output of the formula, whose `values` have the shape of `region.values`, beside the net's."""
    net, formula = region.values[output].ravel(), values[output].ravel()
    if len(arguments) == 1:
        argument = region.visited[:, 0]
        order = argument.argsort()
        axes.plot(argument[order], net[order], "--", color=MODEL, label="the net", zorder=3)
        axes.plot(argument[order], formula[order], color=RESIDUAL, linewidth=2, label="the formula, refitted")
        floor = axes.get_xaxis_transform()
        axes.plot(argument, 0.02 + 0 * argument, "|", color=MEASURED, alpha=0.3, transform=floor, label="the data")
        axes.set(xlabel=arguments[0], ylabel=name)
    else:
        axes.plot(net, formula, ".", color=RESIDUAL, markersize=3, label="the data")
        axes.axline((net.mean(), net.mean()), slope=1, color=MODEL, linestyle="--", linewidth=1, label="equal")
        axes.set(xlabel=f"{name}: the net", ylabel="the formula, refitted")
    axes.set_title(textwrap.fill(f"{name} = {text}", 56), fontsize=10)
    axes.legend(fontsize=9, **_BELOW_AXES)
