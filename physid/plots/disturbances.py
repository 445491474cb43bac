"""What pushed a plant, or where its model fails."""

from __future__ import annotations

from collections.abc import Sequence

from matplotlib.figure import Figure

from physid.analysis.failures import Failure
from physid.data.record import Data
from physid.display.drawing import MOST_SIGNALS, RESIDUAL, SIGNAL, legend
from physid.display.signals import plot_stack


def plot_shocks(shocks: Data, record: Data, failures: Sequence[Failure], figure: Figure | None = None) -> Figure:
    """A panel for each equation along one record, with its failures shaded. Of many, those that fail come first."""
    names = list(dict.fromkeys([*(failure.equation for failure in failures), *shocks.names]))[:MOST_SIGNALS]
    title = "corrections that each equation needs, in their own standard deviations"
    figure = plot_stack({f"{name} = …": shocks[name] for name in names}, record, SIGNAL, figure, title)
    for axes, name in zip(figure.axes[-len(names) :], names, strict=True):
        for failure in failures:
            if failure.equation == name:
                axes.axvspan(failure.start, failure.end, color=RESIDUAL, alpha=0.2, linewidth=0, zorder=0)
    if failures:
        legend(figure, {"the model fails": RESIDUAL})
    return figure
