"""Step and Bode plots, with 95 % bands if the model comes with its fit."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MultipleLocator

from physid.analysis.linear.uncertain import UncertainLinear
from physid.analysis.solution import Solution
from physid.arrays import Array
from physid.data import options
from physid.data.record import Data
from physid.display import drawing
from physid.display.drawing import BAND, MEASURED, MODEL, SHADE, SIGNAL, literal, tidy
from physid.engines.dynamics import Dynamics
from physid.errors import OptionError
from physid.linear.linearisation import LinearModel, Values, is_linear
from physid.linear.responses import continuous_poles, step_response, transfer
from physid.linear.spectra import SpectralEstimate, spectral_estimate
from physid.stats.levels import student_quantile

MOST_CHANNELS = 4  # of the inputs, and of the outputs
_LEVEL = 0.95
_POINTS, _MOST_POINTS, _POINTS_PER_TURN = 400, 4000, 20
# After so many time constants a response has settled within 0.3 %, or grown 20-fold.
_SETTLING, _GROWING = 6, 3
# A dead time's phase falls without end, and would flatten the rest.
_MOST_DEGREES = 720
_PHASE_TICKS = (1, 5, 15, 45, 90, 180, 360)


def plot_step(
    source: Solution | Dynamics,
    x: Values | None = None,
    u: Values | None = None,
    duration: float | None = None,
    figure: Figure | None = None,
) -> Figure:
    """A column for each input, and a row for each output."""
    linear, records = _linear(source, x, u), source.records if isinstance(source, Solution) else []
    model, units = linear.model, _dynamics(source).units
    span = _duration(model, records) if duration is None else options.positive("duration", duration)
    turns = span * abs(continuous_poles(model).imag).max(initial=0) / (2 * math.pi)
    step = span / np.clip(_POINTS_PER_TURN * turns, _POINTS, _MOST_POINTS)
    if model.discrete:
        step = (model.dt or 1) * max(round(step / (model.dt or 1)), 1)
    count = math.ceil(span / step) + 1
    with np.errstate(all="ignore"):
        response = step_response(model, step, count)
    half = _half_widths(linear, linear.errors(lambda other: step_response(other, step, count)))

    figure, panels = _grid(model, figure, 2.6 if len(model.outputs) == 1 else 1.8)
    time, style = step * np.arange(count), "steps-post" if model.discrete and count < _POINTS / 4 else "default"
    for i, j, cell in panels:
        axes, curve = figure.add_subplot(cell), response[:, i, j]
        axes.axhline(0, color=MEASURED, linewidth=0.6)
        axes.plot(time, curve, color=MODEL, linewidth=1.6, drawstyle=style)
        _draw_band(axes, time, curve, None if half is None else half[:, i, j], "post" if style != "default" else None)
        axes.set_xlim(0, time[-1])
        title = literal(f"step of 1 {units.get(model.sources[j], '')}".rstrip() + f" in {model.sources[j]}") * (i == 0)
        xlabel, ylabel = (
            drawing.label("time", units.get("t")),
            drawing.label(model.outputs[i], units.get(model.outputs[i])),
        )
        tidy(axes, xlabel if cell.is_last_row() else None, ylabel * (j == 0), title, ticks=(6, 5))
    drawing.legend(figure, {"model": MODEL} | ({} if half is None else {"95 % band": BAND}))
    return figure


def plot_bode(
    source: Solution | Dynamics,
    records: list[Data],
    x: Values | None = None,
    u: Values | None = None,
    frequencies: Any = None,
    figure: Figure | None = None,
) -> Figure:
    """Magnitude above phase for each input and output, with the spectral estimate of the records."""
    linear = _linear(source, x, u)
    model, system = linear.model, _dynamics(source).system
    measured = spectral_estimate(system, records)
    omega = _frequencies(model, records) if frequencies is None else _given_frequencies(frequencies)
    s = np.asarray(1j * omega, complex)
    response = transfer(model, s)

    def departure(other: LinearModel) -> Array:
        logarithm = np.log(transfer(other, s) / response)
        return np.array([20 / math.log(10) * logarithm.real, np.degrees(logarithm.imag)])

    half = _half_widths(linear, linear.errors(departure))
    figure, panels = _grid(model, figure, 4.2 if len(model.outputs) == 1 else 2.9)
    unit = _dynamics(source).units.get("t") or (records[0].time_unit if records else "")
    xlabel = literal(f"frequency (rad/{unit})" if unit else "frequency (rad per unit of time)")
    for i, j, cell in panels:
        pair = cell.subgridspec(2, 1, height_ratios=[3, 2], hspace=0.1).subplots(sharex=True)
        curves = np.array([_decibels(response[:, i, j]), _phase(model, omega, response[:, i, j], j)])
        dots = None if measured is None else _dots(measured, i, j, omega, curves[1])
        for n, axes in enumerate(pair):
            axes.plot(omega, curves[n], color=MODEL, linewidth=1.6)
            if dots is not None:
                axes.plot(dots[0], dots[1 + n], "o", color=SIGNAL, markersize=3.2, markeredgewidth=0, zorder=3)
            if n and np.ptp(axes.get_ylim()) > _MOST_DEGREES:
                axes.set_ylim(curves[1].max() + 30 - _MOST_DEGREES, curves[1].max() + 30)
            _draw_band(axes, omega, curves[n], None if half is None else half[n, :, i, j])
        title = f"from {literal(model.sources[j], 16)} to {literal(model.outputs[i], 16)}"
        tidy(pair[0], None, "magnitude (dB)" * (j == 0), title)
        tidy(pair[1], xlabel if cell.is_last_row() else None, "phase (°)" * (j == 0))
        spacing = next((step for step in _PHASE_TICKS if np.ptp(pair[1].get_ylim()) <= 5 * step), _PHASE_TICKS[-1])
        pair[1].yaxis.set_major_locator(MultipleLocator(spacing))
        pair[0].set(xscale="log", xlim=(omega[0], omega[-1]))
        pair[1].xaxis.set_tick_params(which="minor", labelsize=7)
        pair[0].xaxis.set_tick_params(which="minor", labelbottom=False)
    keys = {"model": MODEL} | ({} if half is None else {"95 % band": BAND})
    drawing.legend(figure, keys | ({} if measured is None else {"spectral estimate": SIGNAL}), dotted=[SIGNAL])
    return figure


def _dynamics(source: Solution | Dynamics) -> Dynamics:
    return source.declared if isinstance(source, Solution) else source


def _linear(source: Solution | Dynamics, x: Values | None, u: Values | None) -> UncertainLinear:
    dynamics = _dynamics(source)
    if not dynamics.system.inputs:
        raise OptionError("This model has no input, and so no response to one. `linearize().poles` gives its poles.")
    if x is None and u is None and not is_linear(dynamics):
        raise OptionError(
            "This model is not linear, so its response depends on the operating point. Give the states `x` and the "
            "inputs `u`, such as those that model.equilibrium(...) finds."
        )
    return UncertainLinear.of(source, x, u)


def _half_widths(linear: UncertainLinear, errors: Array | None) -> Array | None:
    return None if errors is None else student_quantile(_LEVEL, linear.freedom) * errors


def _grid(model: LinearModel, figure: Figure | None, height: float) -> tuple[Figure, Iterator[tuple[int, int, Any]]]:
    """The figure, and each output and input with its cell."""
    rows, columns = min(len(model.outputs), MOST_CHANNELS), min(len(model.sources), MOST_CHANNELS)
    figure = drawing.canvas(figure, 0.8 + height * rows, 7 if columns == 1 else drawing.WIDTH)
    cells = figure.add_gridspec(rows, columns, hspace=0.45 / height, wspace=0.24, **drawing.margins(figure, top=0.5))
    return figure, ((i, j, cells[i, j]) for i in range(rows) for j in range(columns))


def _draw_band(axes: Axes, at: Array, curve: Array, half: Array | None, step: Any = None) -> None:
    """Last, and with the grid. A band that flares where the data say nothing must not flatten the curve."""
    axes.grid(color=SHADE, linewidth=0.6)
    axes.set_axisbelow(True)
    if half is not None:
        low, high = axes.get_ylim()
        axes.fill_between(at, curve - half, curve + half, step=step, color=BAND, linewidth=0)
        axes.set_ylim(*np.clip(axes.get_ylim(), low - (high - low) / 3, high + (high - low) / 3))


def _duration(model: LinearModel, records: list[Data]) -> float:
    """Until the response has settled or run away, but no longer than a fit has seen."""
    poles, delay = continuous_poles(model), max(channel.delay for channel in model.channels)
    longest = max((float(np.ptp(record.time)) for record in records), default=0) or math.inf
    poles = poles[abs(poles) > 0]
    if (poles.real > 1e-9 * abs(poles)).any():
        span = _GROWING / poles.real.max()
    else:
        # An undamped swing is shown for some twenty turns.
        span = (_SETTLING / np.maximum(-poles.real, 0.04 * abs(poles) * (-poles.real < 1e-3 * abs(poles)))).max(
            initial=0
        )
    if model.discrete:
        span += (len(model.A) + 2) * (model.dt or 1)
    return 1.2 * delay + min(span or (longest / 10 if records else 10), longest)


def _frequencies(model: LinearModel, records: list[Data]) -> Array:
    """From below what the records or the poles show, to the Nyquist frequency or above the poles."""
    poles = continuous_poles(model)
    corners = [*abs(poles[abs(poles) > 0]), *(1 / channel.delay for channel in model.channels if channel.delay)] or [1]
    low, high = min(corners) / 20, max(corners) * 20
    if sampled := [record for record in records if np.ptp(record.time)]:
        slowest = 2 * math.pi / max(np.ptp(record.time) for record in sampled)
        low, high = float(np.clip(low, slowest / 10, slowest)), math.pi / min(record.dt for record in sampled)
    if model.discrete:
        high = math.pi / (model.dt or 1) * (1 - 1e-6)
    low = min(low, high / 30)
    # A sharp resonance lies between any fixed points.
    peaks = [s.imag + max(abs(s.real), 1e-4 * abs(s)) * np.linspace(-5, 5, 20) for s in poles if s.imag > 0]
    points = np.unique(np.concatenate([np.geomspace(low, high, _POINTS), *peaks]))
    return points[(low <= points) & (points <= high)]


def _given_frequencies(given: Any) -> Array:
    listed = np.unique([options.positive("A frequency", one) for one in np.asarray(given, dtype=object).ravel()])
    if len(listed) < 2:
        raise OptionError(f"`frequencies` must be the lowest and the highest, or all of them, not {given!r}.")
    return np.geomspace(listed[0], listed[1], _POINTS) if len(listed) == 2 else listed


def _decibels(response: Any) -> Array:
    return 20 * np.log10(np.where(response == 0, np.nan, abs(response)))


def _phase(model: LinearModel, omega: Array, response: Any, source: int) -> Array:
    """In degrees. The dead time is taken out while the rest is unwrapped, since it may turn fully between points."""
    delay = min((channel.delay for channel in model.channels if channel.input == model.sources[source]), default=0)
    return np.degrees(np.unwrap(np.angle(response * np.exp(1j * omega * delay))) - omega * delay)


def _dots(measured: SpectralEstimate, output: int, source: int, omega: Array, phase: Array) -> Array:
    """The frequencies, magnitudes and phases that are known, each phase in the turn that is nearest the model's."""
    response = measured.response[:, output, source]
    shown = ~np.isnan(response) & (omega[0] <= measured.frequencies) & (measured.frequencies <= omega[-1])
    at, response = measured.frequencies[shown], response[shown]
    near = np.interp(at, omega, phase)
    return np.array([at, _decibels(response), near + (np.angle(response, deg=True) - near + 180) % 360 - 180])
