"""The picture of a distillation."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter, MaxNLocator

from physid.arrays import Array
from physid.distillation.region import Region

if TYPE_CHECKING:
    from physid.distillation.outcome import CandidateFormula, Distillation

_BLUE, _ORANGE, _GREY = "#0072b2", "#d55e00", "#8a8a8a"


def plot_distillation(found: Distillation, region: Region, values: Array) -> Figure:
    """`values` are those of the best formula, in the shape of `region.values`."""
    panels = 1 + len(values)
    wide, high = min(panels, 3), -(-panels // 3)
    figure = Figure(figsize=(5.2 * wide, 4.5 * high), layout="constrained")
    _plot_errors(figure.add_subplot(high, wide, 1), found)
    for output in range(len(values)):
        _plot_output(figure.add_subplot(high, wide, 2 + output), found, region, values, output)
    for axes in figure.axes:
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=3, frameon=False, fontsize=9)
    return figure


def _plot_errors(axes: Axes, found: Distillation) -> None:
    def places(candidates: list[CandidateFormula]) -> Array:
        return np.array([(one.complexity, 100 * one.error) for one in candidates if one.error is not None]).T

    axes.plot(*places(found.candidates), "o", color=_GREY, markersize=4, label="refitted formulas")
    axes.step(*places(found.front), where="post", color=_GREY, linewidth=1)
    axes.axhline(100 * found.net_error, color=_BLUE, linestyle="--", linewidth=1.2, label="the net")
    axes.plot(*places([found.best]), "*", color=_ORANGE, markersize=15, label="recommended")
    axes.set(xlabel="complexity", ylabel=f"{found.scored_on} error (% of the outputs' spread)")
    axes.set_title("Accuracy against complexity", fontsize=10)
    errors = [*places(found.candidates)[1], 100 * found.net_error]
    if max(errors) > 3 * min(errors) > 0:
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter(LogFormatter(minor_thresholds=(1, 0.4)))
    else:
        axes.set_ylim(0, 1.2 * max(errors) or 1)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def _plot_output(axes: Axes, found: Distillation, region: Region, values: Array, output: int) -> None:
    net, formula = region.values[output].ravel(), values[output].ravel()
    name = found.call + f"[{output}]" * (len(values) > 1)
    if len(found.arguments) == 1:
        argument = region.visited[:, 0]
        order = argument.argsort()
        axes.plot(argument[order], net[order], "--", color=_BLUE, label="the net", zorder=3)
        axes.plot(argument[order], formula[order], color=_ORANGE, linewidth=2, label="the formula, refitted")
        floor = axes.get_xaxis_transform()
        axes.plot(argument, 0.02 + 0 * argument, "|", color=_GREY, alpha=0.3, transform=floor, label="the data")
        axes.set(xlabel=found.arguments[0], ylabel=name)
    else:
        axes.plot(net, formula, ".", color=_ORANGE, markersize=3, label="the data")
        axes.axline((net.mean(), net.mean()), slope=1, color=_BLUE, linestyle="--", linewidth=1, label="equal")
        axes.set(xlabel=f"{name}: the net", ylabel="the formula, refitted")
    axes.set_title(textwrap.fill(f"{name} = {found.formula.split('; ')[output]}", 56), fontsize=10)
