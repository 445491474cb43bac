"""Signals against time, one above the other."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence

from matplotlib.figure import Figure

from physid.arrays import Array
from physid.display import drawing
from physid.display.drawing import SIGNAL, draw_signal, literal, tidy
from physid.display.records import Record
from physid.errors import OptionError, PhysidWarning

_MOST_PANELS = 24


def plot_signals(record: Record, names: Sequence[str], *, figure: Figure | None = None) -> Figure:
    """The named signals of a record, under its name."""
    if not names:
        raise OptionError("There is no signal to plot. Name one that the record has.")
    if len(names) > _MOST_PANELS:
        message = f"These are the first {_MOST_PANELS} of {len(names)} signals. Choose others with `names`."
        warnings.warn(message, PhysidWarning, stacklevel=3)
    signals = {name: record[name] for name in names[:_MOST_PANELS]}
    return plot_stack(signals, record, SIGNAL, figure, literal(record.name, 80))


def plot_stack(
    signals: Mapping[str, Array], record: Record, colour: str, figure: Figure | None, title: str = ""
) -> Figure:
    """Signals at the times of `record`, which also gives their units."""
    figure = drawing.canvas(figure, 0.8 + (1.4 if len(signals) <= 4 else 1) * len(signals))
    grid = drawing.margins(figure, top=0.3)
    column = figure.subplots(len(signals), sharex=True, squeeze=False, gridspec_kw=grid)[:, 0]
    for axes, (name, values) in zip(column, signals.items(), strict=True):
        draw_signal(axes, record.time, values, colour, 0.9, marks=colour == SIGNAL)
        axes.margins(x=0.01)
        xlabel = drawing.time_label(record) if axes is column[-1] else None
        tidy(axes, xlabel, drawing.signal_label(name, record), title * (axes is column[0]))
    return figure
