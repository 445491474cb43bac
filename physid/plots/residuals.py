"""The correlations of residuals."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from physid.analysis.residuals import Residuals
from physid.display import drawing
from physid.display.drawing import MODEL, MOST_SIGNALS, RESIDUAL, SHADE, literal, tidy
from physid.errors import DataError

_MOST_INPUTS = 3


def plot_residuals(by_output: Mapping[str, Residuals], figure: Figure | None = None) -> Figure:
    """The correlation of each output's training residuals with their own past, and with that of each input.

    A curve leaves its grey band exactly when its verdict is "beyond chance".
    """
    residuals = dict(list(by_output.items())[:MOST_SIGNALS])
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
