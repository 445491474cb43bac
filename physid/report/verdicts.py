"""Plots that judge: the ranking, and the correlations of residuals."""

from __future__ import annotations

import math

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from physid.comparison.entries import Entry
from physid.comparison.ranking import relative_error
from physid.comparison.table import Comparison
from physid.errors import DataError, OptionError
from physid.report import drawing
from physid.report.drawing import MEASURED, MODEL, RESIDUAL, SHADE, literal, tidy
from physid.report.signals import MOST_SIGNALS, fitted
from physid.result import Result

_RANKS = " (decides the rank)"
_MOST_INPUTS = 3
_MOST_MODELS = 30
# A larger error is named and not drawn, or it would squeeze the others together.
_DIVERGED = 100


def plot_ranking(comparison: Comparison, *, figure: Figure | None = None) -> Figure:
    """Each model's error in training, on the data that ranked it, and on the test data, with the best at the top."""
    if not isinstance(comparison, Comparison):
        raise OptionError(f"plot_ranking takes what physid.compare returns, not a {type(comparison).__name__}.")
    entries = list(comparison.entries.values())[:_MOST_MODELS]
    names = [literal(entry.name) for entry in entries]
    series: dict[str, tuple[list[float | None], str, str]] = {}
    series["train"] = ([_error(entry, "train") for entry in entries], "o", MEASURED)
    if comparison.ranked_on in ("validation", "held back"):
        series[comparison.ranked_on + _RANKS] = ([entry.ranking_error for entry in entries], "D", MODEL)
    if "test" in comparison.records:
        series["test"] = ([_error(entry, "test") for entry in entries], "s", RESIDUAL)

    figure = drawing.canvas(figure, 1 + 0.3 * len(entries))
    axes = figure.subplots(gridspec_kw=drawing.margins(figure, left=0.4 + 0.075 * max(map(len, names))))
    axes.set_xscale("log")
    for n, (label, (errors, marker, colour)) in enumerate(series.items()):
        percent = [100 * error if error and error < _DIVERGED else math.nan for error in errors]
        rows = np.arange(len(entries)) + 0.16 * (n - (len(series) - 1) / 2)
        axes.plot(percent, rows, marker, color=colour, markersize=5.5, label=label)
    low, high = axes.get_xlim()
    axes.set_xlim(low / 1.3, high * 1.3)
    at_edge = axes.get_yaxis_transform()
    for row, entry in enumerate(entries):
        lost = [label.removesuffix(_RANKS) for label, (errors, *_) in series.items() if (errors[row] or 0) >= _DIVERGED]
        if lost:
            words = f"off the scale: {', '.join(lost)}" if entry.result else "failed"
            axes.text(1, row, words, transform=at_edge, ha="right", va="center", fontsize=8, color=RESIDUAL)
    tidy(axes, "error, in % of the output's standard deviation")
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 2e3 * low else (1,)))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.xaxis.set_minor_locator(NullLocator())
    axes.set_yticks(range(len(entries)), names, fontsize=9)
    axes.set_ylim(len(entries) - 0.5, -0.5)
    axes.grid(color=SHADE, linewidth=0.6)
    figure.legend(loc="upper right", ncols=3, frameon=False, fontsize=8, borderaxespad=0.1)
    return figure


def _error(entry: Entry, split: str) -> float:
    return relative_error(entry.scores.get(split, {}))


def plot_residuals(source: Result | Entry, *, figure: Figure | None = None) -> Figure:
    """The correlation of each output's training residuals with their own past, and with that of each input.

    Chance keeps 95 % of the values inside the grey band.
    """
    residuals = dict(list(fitted(source).residuals.items())[:MOST_SIGNALS])
    if not residuals:
        raise DataError("The records have too few samples for correlations. plot_fit shows the residuals themselves.")
    columns = 1 + min(max(len(each.with_inputs) for each in residuals.values()), _MOST_INPUTS)
    figure = drawing.canvas(figure, 0.65 + 1.25 * len(residuals), drawing.WIDTH if columns > 1 else 6.5)
    cells = figure.add_gridspec(len(residuals), columns, hspace=0.45, wspace=0.2, **drawing.margins(figure))
    for j, (name, each) in enumerate(residuals.items()):
        panels = [("itself", each.autocorrelation), *each.with_inputs.items()][:columns]
        for n, (other, correlation) in enumerate(panels):
            axes, lags = figure.add_subplot(cells[j, n]), np.arange(n == 0, len(correlation.values))
            colour = RESIDUAL if correlation.significant else MODEL
            axes.axhspan(-correlation.band, correlation.band, color=SHADE, linewidth=0)
            axes.plot(lags, correlation.values[lags], color=colour, linewidth=1.2)
            axes.use_sticky_edges = False
            axes.margins(0.02, 0.2)
            verdict = "beyond chance" if correlation.significant else "within chance"
            title = f"{literal(name, 12)} with {literal(other, 12)}: {verdict}"
            tidy(axes, "lag (samples)" if j == len(residuals) - 1 else None, "correlation" * (n == 0), title, (5, 4))
    return figure
