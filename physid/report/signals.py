"""Plots against time: inputs, measured and simulated outputs, and hidden states."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from physid.arrays import Array
from physid.comparison.entries import Entry, scored_entry
from physid.comparison.splits import Split, measured
from physid.comparison.table import r2_text
from physid.data.record import Data
from physid.errors import FitError, OptionError, SimulationError, check_choice
from physid.model import Model
from physid.report import drawing
from physid.report.drawing import MEASURED, MODEL, RESIDUAL, SHADE, draw_signal, literal, tidy
from physid.result import Result

MOST_SIGNALS = 8
_MOST_PANELS = 12
_DETAIL_SAMPLES = 250
_FEWEST_FOR_RANGE = 20


def fitted(source: Result | Entry) -> Result:
    if isinstance(source, Result):
        return source
    if not isinstance(source, Entry):
        raise OptionError(
            "This plot takes what physid.fit returns, or one entry of a comparison such as comparison.best, "
            f"not a {type(source).__name__}."
        )
    if source.result is None:
        raise FitError(f"There is nothing to plot for {source.name!r}. {source.error}")
    return source.result


def plot_fit(
    source: Result | Entry,
    data: str | Data | list[Data] = "train",
    *,
    x0: Any = None,
    records: Sequence[int] | None = None,
    figure: Figure | None = None,
) -> Figure:
    """Measured and simulated outputs, each above its residuals.

    `data` is "train", an entry's "validation" or "test", or other records, whose initial states `x0` may give.
    `records` picks some by index; of many, the default is a choice from the best fitted to the worst.
    """
    result = fitted(source)
    if isinstance(data, str) and x0 is not None:
        raise OptionError(f"x0 is for other records. The {data} records have been simulated already.")
    others = {} if isinstance(data, str) else {"test": Split.of("test", data, x0, [result.model])}
    kind = data if isinstance(data, str) else "test"
    if not isinstance(source, Entry) or others:
        source = scored_entry("", result.model, {}, result, None, others)
    check_choice("data", kind, source.records)
    count, outputs = len(source.records[kind]), source.model.outputs[:MOST_SIGNALS]
    chosen = shown_records(source, kind) if records is None else _indices(records, count)
    if not chosen or any(source.simulations[kind][index] is None for index in chosen):
        raise SimulationError(source.error)

    columns = min(len(chosen), 2 if len(chosen) == 4 else 3)
    rows = -(-len(chosen) // columns)
    figure = drawing.canvas(figure, 0.3 + rows * (0.6 + 1.85 * len(outputs)))
    gap = 0.75 / (1.85 * len(outputs))
    cells = figure.add_gridspec(rows, columns, hspace=gap, wspace=0.25, **drawing.margins(figure, top=0.45))
    for index, cell in zip(chosen, iter(cells), strict=False):
        _draw_record(figure, cell, source, kind, index, alone=len(chosen) == 1)
    keys = {"measured": MEASURED, "simulated": MODEL, "measured − simulated": RESIDUAL}
    lines = [Line2D([], [], color=colour, linewidth=2) for colour in keys.values()]
    figure.legend(lines, keys, loc="upper right", ncols=3, frameon=False, fontsize=8, borderaxespad=0.1)
    return figure


def shown_records(entry: Entry, kind: str) -> list[int]:
    """The simulated records that fit on a page: all, or some spread from the best fitted to the worst."""
    scores = entry.record_scores[kind]
    simulated = [index for index, run in enumerate(entry.simulations[kind]) if run is not None]
    simulated.sort(key=lambda index: np.nansum([1 - score.r2 for score in scores[index].values()]))
    most = min(6, max(_MOST_PANELS // len(entry.model.outputs), 2), len(simulated))
    return sorted(simulated[round(place)] for place in np.linspace(0, len(simulated) - 1, most))


def _indices(records: Any, count: int) -> list[int]:
    chosen = list(records) if isinstance(records, Sequence | np.ndarray) else [records]
    if not chosen or not all(isinstance(index, int | np.integer) and 0 <= index < count for index in chosen):
        raise OptionError(f"Choose records by their index, from 0 to {count - 1}, not by {records!r}.")
    return chosen


def _draw_record(figure: Figure, cell: Any, entry: Entry, kind: str, index: int, alone: bool) -> None:
    """A long record that has the figure to itself gets a close-up of where it is fitted worst."""
    record, run, model = entry.records[kind][index], entry.simulations[kind][index], entry.model
    assert run is not None
    names, time = model.outputs[:MOST_SIGNALS], record.time
    values, simulated = measured(model, record), np.column_stack([run[name] for name in model.outputs])
    detail = _worst_stretch(values, simulated) if alone and len(record) > 6 * _DETAIL_SAMPLES else None
    widths = [3, 1] if detail else [1]
    blocks = cell.subgridspec(len(names), len(widths), width_ratios=widths, hspace=0.22, wspace=0.14)
    span = time[0] - 0.01 * np.ptp(time), time[-1] + 0.01 * np.ptp(time)
    for j, name in enumerate(names):
        xlabel = drawing.time_label(record) if j == len(names) - 1 else None
        pair = blocks[j, 0].subgridspec(2, 1, height_ratios=[3, 1], hspace=0.1)
        upper = figure.add_subplot(pair[0])
        lower = figure.add_subplot(pair[1], sharex=upper)
        draw_signal(upper, time, values[:, j], MEASURED, 1.7, dots=True)
        draw_signal(upper, time, simulated[:, j], MODEL, 0.8)
        lower.axhline(0, color=MEASURED, linewidth=0.5)
        draw_signal(lower, time, values[:, j] - simulated[:, j], RESIDUAL, 0.6, dots=True)
        if len(record) > 1:
            upper.set_xlim(span)
        _keep_in_view(upper, values[:, j])
        title = f"R² {r2_text(score)}" if (score := entry.record_scores[kind][index].get(name)) else ""
        if j == 0 and len(entry.records[kind]) > 1:
            title = f"{literal(record.name, 26) or f'record {index + 1}'}:  {title}"
        tidy(upper, None, drawing.signal_label(name, record), title)
        reach = max(map(abs, lower.get_ylim()))
        lower.set_ylim(-reach, reach)
        tidy(lower, xlabel, ticks=(8 if alone else 4, 2))
        lower.set_yticks(np.array([-1, 0, 1]) * float(f"{0.65 * reach:.0e}"))
        if detail:
            upper.axvspan(time[detail][0], time[detail][-1], color=SHADE, linewidth=0, zorder=0)
            close = figure.add_subplot(blocks[j, 1])
            draw_signal(close, time[detail], values[detail, j], MEASURED, 1.7, dots=True)
            draw_signal(close, time[detail], simulated[detail, j], MODEL, 1)
            close.margins(x=0)
            tidy(close, xlabel, title="close-up of the worst stretch" * (j == 0), ticks=(3, 5))


def _keep_in_view(axes: Axes, measurements: Array) -> None:
    """A simulation that runs away must not flatten the measurements. The residuals still show how far it goes."""
    seen = measurements[~np.isnan(measurements)]
    if len(seen) >= _FEWEST_FOR_RANGE and (reach := 2 * np.ptp(seen)):
        axes.set_ylim(*np.clip(axes.get_ylim(), seen.min() - reach, seen.max() + reach))


def _worst_stretch(values: Array, simulated: Array) -> slice:
    squares = np.clip(np.nan_to_num(values - simulated), -1e100, 1e100) ** 2
    share = (squares / np.maximum(squares.sum(axis=0), np.finfo(float).tiny)).sum(axis=1)
    total = np.concatenate([[0], np.cumsum(share)])
    first = int((total[_DETAIL_SAMPLES:] - total[:-_DETAIL_SAMPLES]).argmax())
    return slice(first, first + _DETAIL_SAMPLES)


def hidden_states(model: Model) -> list[str]:
    """The states that are neither measured nor past samples of a signal."""
    return [name for name in model.states if name not in model.outputs and name not in model.dynamics.system.lags]


def plot_states(
    source: Result | Entry, names: Sequence[str] | None = None, *, record: int = 0, figure: Figure | None = None
) -> Figure:
    """States or named quantities along one training record. The default is the hidden states, or else all."""
    result = fitted(source)
    (index,) = _indices([record], len(result.records))
    run = result.trajectories[index]
    if names is None:
        names = (hidden_states(result.model) or result.model.states)[:MOST_SIGNALS]
    names = [names] if isinstance(names, str) else list(names)
    for name in names or [""]:
        check_choice("state or quantity", name, run.names)
    return _stack({name: run[name] for name in names}, result.records[index], MODEL, figure)


def plot_inputs(record: Data, names: Sequence[str], *, figure: Figure | None = None) -> Figure:
    """The named signals of a record."""
    return _stack({name: record[name] for name in names}, record, "#4b5563", figure)


def _stack(signals: dict[str, Array], record: Data, colour: str, figure: Figure | None) -> Figure:
    figure = drawing.canvas(figure, 0.7 + len(signals))
    grid = drawing.margins(figure, top=0.2)
    column = figure.subplots(len(signals), sharex=True, squeeze=False, gridspec_kw=grid)[:, 0]
    for axes, (name, values) in zip(column, signals.items(), strict=True):
        draw_signal(axes, record.time, values, colour, 0.9)
        axes.margins(x=0.01)
        tidy(axes, drawing.time_label(record) if axes is column[-1] else None, drawing.signal_label(name, record))
    return figure
