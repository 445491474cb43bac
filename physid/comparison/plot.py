"""Pictures of a comparison: each model's error, and the best models against the data."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from physid.comparison.entries import Entry
from physid.comparison.ranking import relative_error
from physid.display import drawing
from physid.display.drawing import MEASURED, MODEL, MOST_SIGNALS, RESIDUAL, SHADE, SIGNAL, draw_signal, literal, tidy
from physid.plots.fit import MOST_INPUTS, keep_in_view

_RANKS = " (decides the rank)"
_MOST_MODELS = 30
# A larger error is named and not drawn, or it would squeeze the others together.
_DIVERGED = 100
# Of the models that are drawn against the data, in rank order. Okabe and Ito's, which the colour-blind can tell apart.
_COLOURS = (MODEL, "#e69f00", "#009e73", "#cc79a7")


def plot_errors(entries: Sequence[Entry], ranked_on: str | None, figure: Figure | None) -> Figure:
    entries = entries[:_MOST_MODELS]
    figure = drawing.canvas(figure, 1 + 0.3 * len(entries))
    _draw_errors(figure.subplots(gridspec_kw=drawing.margins(figure, left=_left(entries))), entries, ranked_on)
    return figure


def plot_overlay(
    entries: Sequence[Entry], ranked_on: str | None, split: str, index: int, figure: Figure | None
) -> Figure:
    """The errors, and below them one record with the best models' simulations of it."""
    entries, record = entries[:_MOST_MODELS], entries[0].records[split][index]
    runs = {entry.name: run for entry in entries if entry.result and (run := entry.simulations[split][index])}
    colours = dict(zip(runs, _COLOURS, strict=False))
    outputs = list(dict.fromkeys(name for entry in entries for name in entry.model.outputs))[:MOST_SIGNALS]
    inputs = list(dict.fromkeys(name for entry in entries for name in entry.model.inputs))[:MOST_INPUTS]
    heights = [2.0] * len(outputs) + [0.85] * len(inputs)
    parts = [0.1 + 0.3 * len(entries), sum(heights)]
    figure = drawing.canvas(figure, 1.85 + sum(parts))
    margins = drawing.margins(figure, left=max(_left(entries), 0.85))
    cells = figure.add_gridspec(2, 1, height_ratios=parts, hspace=1 / np.mean(parts), **margins)
    _draw_errors(figure.add_subplot(cells[0]), entries, ranked_on)
    rows = cells[1].subgridspec(len(heights), 1, height_ratios=heights, hspace=0.2 / np.mean(heights))
    column = rows.subplots(sharex=True, squeeze=False)[:, 0]
    for axes, name in zip(column, outputs + inputs, strict=True):
        measured = record[name] if name in record else np.full(len(record), np.nan)
        if name in outputs:
            draw_signal(axes, record.time, measured, MEASURED, 1.7, dots=True)
            for model, colour in reversed(colours.items()):
                if name in runs[model].names:
                    draw_signal(axes, record.time, runs[model][name], colour, 0.9)
            keep_in_view(axes, measured)
        else:
            draw_signal(axes, record.time, measured, SIGNAL, 0.7)
        axes.margins(x=0.01)
        xlabel = drawing.time_label(record) if axes is column[-1] else None
        tidy(axes, xlabel, drawing.signal_label(name, record, 12))
    keys = {f"{split} data": MEASURED} | {
        f"{n}. {literal(name, 22)}": colours[name] for n, name in enumerate(colours, 1)
    }
    drawing.legend(column[0], keys)
    return figure


def _left(entries: Sequence[Entry]) -> float:
    """The margin in inches that the names take."""
    return 0.4 + 0.075 * max(len(literal(entry.name)) for entry in entries)


def _draw_errors(axes: Axes, entries: Sequence[Entry], ranked_on: str | None) -> None:
    series: dict[str, tuple[list[float | None], str, str]] = {}
    series["train"] = ([_error(entry, "train") for entry in entries], "o", MEASURED)
    if ranked_on in ("validation", "held back"):
        series[ranked_on + _RANKS] = ([entry.ranking_error for entry in entries], "D", MODEL)
    if "test" in entries[0].records:
        series["test"] = ([_error(entry, "test") for entry in entries], "s", RESIDUAL)

    axes.set_xscale("log")
    for n, (label, (errors, marker, colour)) in enumerate(series.items()):
        percent = [100 * error if error and error < _DIVERGED else math.nan for error in errors]
        rows = np.arange(len(entries)) + 0.16 * (n - (len(series) - 1) / 2)
        axes.plot(percent, rows, marker, color=colour, markersize=5.5, label=label)
    low, high = axes.get_xlim()
    # A factor of 2.5 holds at least one of the ticks at 1, 2 and 5.
    room = max(1.3, math.sqrt(2.6 * low / high))
    axes.set_xlim(low / room, high * room)
    at_edge = axes.get_yaxis_transform()
    for row, entry in enumerate(entries):
        lost = [label.removesuffix(_RANKS) for label, (errors, *_) in series.items() if (errors[row] or 0) >= _DIVERGED]
        if lost:
            words = f"off the scale: {', '.join(lost)}" if entry.result else entry.status.replace("_", " ")
            axes.text(1, row, words, transform=at_edge, ha="right", va="center", fontsize=8, color=RESIDUAL)
    tidy(axes, "error, in % of the output's standard deviation")
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 2e3 * low else (1,)))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.xaxis.set_minor_locator(NullLocator())
    axes.set_yticks(range(len(entries)), [literal(entry.name) for entry in entries], fontsize=9)
    axes.set_ylim(len(entries) - 0.5, -0.5)
    axes.grid(color=SHADE, linewidth=0.6)
    axes.legend(ncols=3, **drawing.ABOVE_AXES)


def _error(entry: Entry, split: str) -> float:
    return relative_error(entry.scores.get(split, {}))
