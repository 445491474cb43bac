"""Measured and simulated outputs, with their residuals and the inputs that drove them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec

from physid.analysis.scores import scored_outputs
from physid.arrays import Array
from physid.data.record import Data
from physid.display import drawing
from physid.display.drawing import MEASURED, MODEL, MOST_SIGNALS, RESIDUAL, SHADE, SIGNAL, draw_signal, literal, tidy
from physid.display.numbers import r2_figure
from physid.engines.dynamics import Dynamics
from physid.errors import OptionError
from physid.symbolic.system import System

MOST_INPUTS = 4
_MOST_PANELS = 12
_DETAIL_SAMPLES = 250
_FEWEST_FOR_RANGE = 20
_OUTPUT_HEIGHT, _INPUT_HEIGHT = 1.85, 0.85  # inches


class Run(NamedTuple):
    """A record beside a model's outputs, each (N, ny). NaN marks what was not measured, or not simulated."""

    record: Data
    measured: Array
    simulated: Array
    horizon: int | None  # of predictions; None for a free run

    @classmethod
    def of(cls, system: System, record: Data, simulated: Array | Data, horizon: int | None) -> Run:
        if isinstance(simulated, Data):
            simulated = np.column_stack([simulated[name] for name in system.outputs])
        complete = record.with_signals({name: np.nan for name in system.outputs if name not in record})
        return cls(record, complete.output_matrix(system.outputs, beside=system.inputs), simulated, horizon)

    def r2(self, output: int) -> float:
        """NaN if nothing that varies was scored."""
        error = self.measured[:, output] - self.simulated[:, output]
        scored = self.measured[~np.isnan(error), output]
        with np.errstate(over="ignore"):
            return float(1 - np.nanmean(error**2) / scored.var()) if len(scored) and np.ptp(scored) else math.nan


def simulated_runs(
    dynamics: Dynamics, records: list[Data], x0: Any = None, warmup: int | None = None, horizon: int | None = None
) -> list[Run]:
    """What `Model.score` scores."""
    if x0 is not None and horizon is not None:
        raise OptionError("With `horizon`, every start is estimated from the data. Leave `x0` out.")
    horizon = dynamics.horizon if horizon is None and x0 is None else horizon
    return [
        Run.of(dynamics.system, one, scored_outputs(dynamics, one, x0, warmup, horizon), horizon) for one in records
    ]


def fitted_runs(dynamics: Dynamics, records: list[Data], simulations: list[Data]) -> list[Run]:
    return [Run.of(dynamics.system, *pair, dynamics.horizon) for pair in zip(records, simulations, strict=True)]


def shown_records(runs: Sequence[Run | None]) -> list[int]:
    """The runs that fit on a page: all, or some spread from the best fitted to the worst."""
    outputs = max((run.measured.shape[1] for run in runs if run), default=1)
    unexplained = {n: np.nansum([1 - run.r2(j) for j in range(outputs)]) for n, run in enumerate(runs) if run}
    ordered = sorted(unexplained, key=unexplained.__getitem__)
    most = min(6, max(_MOST_PANELS // outputs, 2), len(ordered))
    return sorted(ordered[round(place)] for place in np.linspace(0, len(ordered) - 1, most))


def record_indices(records: Any, count: int) -> list[int]:
    chosen = list(records) if isinstance(records, Sequence | np.ndarray) else [records]
    if not chosen or not all(isinstance(index, int | np.integer) and 0 <= index < count for index in chosen):
        raise OptionError(f"Choose records by their index, from 0 to {count - 1}, not by {records!r}.")
    return chosen


def plot_runs(
    system: System, runs: Sequence[Run | None], records: Sequence[int] | None = None, figure: Figure | None = None
) -> Figure:
    """`records` picks some runs by index. None stands for a record that could not be simulated."""
    indices = shown_records(runs) if records is None else record_indices(records, len(runs))
    chosen = {index: run for index in indices if (run := runs[index])}
    inputs = _shown_inputs(system, [run.record for run in chosen.values()])
    heights = [_OUTPUT_HEIGHT] * min(len(system.outputs), MOST_SIGNALS) + [_INPUT_HEIGHT] * len(inputs)
    columns = min(len(chosen), 2 if len(chosen) == 4 else 3)
    rows = -(-len(chosen) // columns)
    figure = drawing.canvas(figure, 0.3 + rows * (0.75 + sum(heights)))
    margins = drawing.margins(figure, top=0.45)
    cells = figure.add_gridspec(rows, columns, hspace=0.8 / sum(heights), wspace=0.25, **margins)
    for (index, run), cell in zip(chosen.items(), iter(cells), strict=False):
        label = (literal(run.record.name, 26) or f"record {index + 1}") * (len(runs) > 1)
        _draw_run(figure, cell, system, run, inputs, heights, label, alone=len(chosen) == 1)
    drawing.legend(figure, {"measured": MEASURED, "simulated": MODEL, "measured − simulated": RESIDUAL})
    return figure


def _shown_inputs(system: System, records: list[Data]) -> list[int]:
    """Of too many, those that vary come first."""
    values = np.concatenate([record.input_matrix(system.inputs, beside=system.outputs) for record in records])
    return sorted(np.argsort(np.ptp(values, axis=0) == 0, kind="stable")[:MOST_INPUTS].tolist())


def _draw_run(
    figure: Figure,
    cell: SubplotSpec,
    system: System,
    run: Run,
    inputs: list[int],
    heights: list[float],
    label: str,
    alone: bool,
) -> None:
    """A long record that has the figure to itself gets a close-up of where it is fitted worst."""
    record, time, outputs = run.record, run.record.time, len(heights) - len(inputs)
    detail = _worst_stretch(run) if alone and len(record) > 6 * _DETAIL_SAMPLES else None
    widths, gap = [3, 1] if detail else [1], 0.3 / np.mean(heights)
    blocks = cell.subgridspec(
        len(heights), len(widths), width_ratios=widths, height_ratios=heights, hspace=gap, wspace=0.14
    )
    driven = record.input_matrix(system.inputs, beside=system.outputs)
    ticks, first = 8 if alone else 4, None
    for row in range(len(heights)):
        xlabel = drawing.time_label(record) if row == len(heights) - 1 else None
        if row < outputs:
            pair = blocks[row, 0].subgridspec(2, 1, height_ratios=[3, 1], hspace=0.1)
            axes = figure.add_subplot(pair[0], sharex=first)
            lines = [(run.measured[:, row], MEASURED, 1.7), (run.simulated[:, row], MODEL, 0.9)]
        else:
            axes = figure.add_subplot(blocks[row, 0], sharex=first)
            lines = [(driven[:, inputs[row - outputs]], SIGNAL, 0.7)]
        _draw_lines(axes, time, lines, slice(None))
        if first is None and len(record) > 1:
            axes.set_xlim(time[0] - 0.01 * np.ptp(time), time[-1] + 0.01 * np.ptp(time))
        first = first or axes
        if row < outputs:
            keep_in_view(axes, run.measured[:, row])
            score = "" if math.isnan(r2 := run.r2(row)) else f"R² {r2_figure(r2, run.horizon)}"
            title = ":  ".join(filter(None, [label * (row == 0), score]))
            tidy(axes, None, drawing.signal_label(system.outputs[row], record), title)
            lower = figure.add_subplot(pair[1], sharex=first)
            _draw_residuals(lower, time, run.measured[:, row] - run.simulated[:, row], xlabel, ticks)
        else:
            tidy(axes, xlabel, drawing.signal_label(system.inputs[inputs[row - outputs]], record, 12), ticks=(ticks, 3))
        if detail:
            axes.axvspan(time[detail][0], time[detail][-1], color=SHADE, linewidth=0, zorder=0)
            close = figure.add_subplot(blocks[row, 1])
            _draw_lines(close, time, lines, detail)
            close.margins(x=0)
            tidy(
                close, xlabel, title="close-up of the worst stretch" * (row == 0), ticks=(3, 5 if row < outputs else 3)
            )


def _draw_lines(axes: Axes, time: Array, lines: list[tuple[Array, str, float]], rows: slice) -> None:
    for values, colour, width in lines:
        draw_signal(axes, time[rows], values[rows], colour, width, dots=colour == MEASURED)


def _draw_residuals(axes: Axes, time: Array, residuals: Array, xlabel: str | None, ticks: int) -> None:
    axes.axhline(0, color=MEASURED, linewidth=0.5)
    draw_signal(axes, time, residuals, RESIDUAL, 0.6, dots=True)
    reach = max(map(abs, axes.get_ylim()))
    axes.set_ylim(-reach, reach)
    tidy(axes, xlabel, ticks=(ticks, 2))
    axes.set_yticks(np.array([-1, 0, 1]) * float(f"{0.65 * reach:.0e}"))


def keep_in_view(axes: Axes, measurements: Array) -> None:
    """A simulation that runs away must not flatten the measurements. The residuals still show how far it goes."""
    seen = measurements[~np.isnan(measurements)]
    if len(seen) >= _FEWEST_FOR_RANGE and (reach := 2 * np.ptp(seen)):
        axes.set_ylim(*np.clip(axes.get_ylim(), seen.min() - reach, seen.max() + reach))


def _worst_stretch(run: Run) -> slice | None:
    squares = np.clip(np.nan_to_num(run.measured - run.simulated), -1e100, 1e100) ** 2
    share = (squares / np.maximum(squares.sum(axis=0), np.finfo(float).tiny)).sum(axis=1)
    total = np.concatenate([[0], np.cumsum(share)])
    first = int((total[_DETAIL_SAMPLES:] - total[:-_DETAIL_SAMPLES]).argmax())
    return slice(first, first + _DETAIL_SAMPLES) if share.any() else None
