"""What a net has learned, over the region that the training data covers."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from physid.analysis.visited import points_along, representative_rows
from physid.arrays import Array
from physid.comparison.entries import Entry
from physid.display import drawing
from physid.display.drawing import MEASURED, MODEL, literal, tidy
from physid.engines.network import Network
from physid.engines.pointwise import net_arguments
from physid.errors import OptionError, check_choice
from physid.model import Model
from physid.report.figures import fitted
from physid.result import Result

MOST_OUTPUTS, MOST_ARGUMENTS = 4, 6
_MOST_POINTS = 5000
_BINS = 30
_PIXELS = 96


class Effect(NamedTuple):
    """How a net's outputs change along one argument."""

    edges: Array  # (bins + 1,) values of the argument
    curve: Array  # (bins + 1, outputs), with a mean of zero over the data
    at_points: Array  # (N, outputs)


def curved_nets(model: Model) -> list[str]:
    """The nets that are more than a matrix."""
    return [name for name, network in model.nets.items() if network.net.positive or not _is_affine(network)]


def _is_affine(network: Network) -> bool:
    return network.net.module is None and not network.net.hidden


def plot_net(source: Result | Entry, name: str | None = None, *, figure: Figure | None = None) -> Figure:
    """A net against its arguments. `name` may be left out if the model has only one that is not affine.

    With one argument, it is a curve. With more, it is the effect of each argument, and with two also a map.
    """
    result = fitted(source)
    curved = curved_nets(result.model) or list(result.model.nets)
    if name is None and len(curved) != 1:
        raise OptionError(f"Name the net to plot: {', '.join(curved)}." if curved else "This model has no net to plot.")
    name = curved[0] if name is None else name
    check_choice("net", name, result.model.nets)
    arguments = visited_arguments(result)[name]
    return (_plot_curves if arguments.shape[1] == 1 else _plot_effects)(result, name, arguments, figure)


def visited_arguments(result: Result) -> dict[str, Array]:
    """(points, arguments) for each net, along the training records, from where its lags lie inside them."""
    model = result.model
    points = points_along(model.dynamics.system, result.records, result.trajectories)
    reach = max((lag for _, lag in model.dynamics.system.lags.values()), default=0)
    inside = np.concatenate([np.arange(len(record)) >= min(reach, len(record) - 1) for record in result.records])
    points = points.part(inside)
    return {name: at[np.isfinite(at).all(axis=1)] for name, at in net_arguments(model.dynamics, points).items()}


def _labels(result: Result, name: str) -> tuple[list[str], list[str]]:
    """Those of the arguments and of the outputs."""
    written, outputs = result.model.dynamics.system.nets[name]
    call = f"{name}({written[0]})" if len(written) == 1 else name
    return (
        [drawing.signal_label(argument, result.records[0]) for argument in written],
        [literal(call, 24) + f"[{j}]" * (outputs > 1) for j in range(min(outputs, MOST_OUTPUTS))],
    )


def _plot_curves(result: Result, name: str, arguments: Array, figure: Figure | None) -> Figure:
    (xlabel,), ylabels = _labels(result, name)
    sweep = np.linspace(arguments.min(), arguments.max(), 300)
    values, band = result.model.nets[name](sweep[:, None]), result.net_band(name, sweep[:, None])
    figure = drawing.canvas(figure, 3.8, 6.5 if len(ylabels) == 1 else drawing.WIDTH)
    grid = drawing.margins(figure, top=0.2) | {"height_ratios": [7, 1], "hspace": 0.06, "wspace": 0.35}
    panels = figure.subplots(2, len(ylabels), sharex=True, squeeze=False, gridspec_kw=grid)
    for j, (upper, lower) in enumerate(panels.T):
        upper.plot(sweep, values[:, j], color=MODEL, linewidth=2)
        low, high = upper.get_ylim()
        if band is not None:
            upper.fill_between(sweep, band[0][:, j], band[1][:, j], color=MODEL, alpha=0.18, linewidth=0)
        # A band that flares where samples are few must not flatten the curve.
        bottom, top = np.clip(upper.get_ylim(), low - (high - low) / 2, high + (high - low) / 2)
        upper.set_ylim(0 if 0 < low < high / 2 else bottom, top)
        upper.grid(color=drawing.SHADE, linewidth=0.6)
        upper.set_axisbelow(True)
        lower.stairs(*np.histogram(arguments, 60), fill=True, color=MEASURED)
        tidy(upper, None, ylabels[j], ticks=(8, 6))
        tidy(lower, xlabel, "data" * (j == 0), ticks=(8 // len(ylabels) + 1, 1))
        lower.set_yticks([])
    return figure


def effects(network: Network, arguments: Array) -> list[Effect]:
    """Accumulated local effects: in each bin of an argument, the net's mean rise across the bin, summed up.

    Unlike a slice with the other arguments held, this never asks the net about a place far from the data.
    """
    found = []
    for i, column in enumerate(arguments.T):
        edges = np.unique(np.concatenate([np.quantile(column, np.linspace(0, 1, _BINS // 3)), _even(column)]))
        edges = edges if len(edges) > 1 else np.repeat(edges, 2)
        bins = np.clip(np.searchsorted(edges, column) - 1, 0, len(edges) - 2)
        below, above = arguments.copy(), arguments.copy()
        below[:, i], above[:, i] = edges[bins], edges[bins + 1]
        rises = np.zeros((len(edges), len(network.scale)))
        np.add.at(rises, bins + 1, (network(above) - network(below)) / np.bincount(bins)[bins, None])
        curve = np.cumsum(rises, axis=0)
        at_points = np.column_stack([np.interp(column, edges, output) for output in curve.T])
        found.append(Effect(edges, curve - at_points.mean(axis=0), at_points - at_points.mean(axis=0)))
    return found


def _even(column: Array) -> Array:
    """Evenly spread values, each moved up to a sample so that no bin is empty."""
    ordered = np.sort(column)
    return ordered[np.searchsorted(ordered, np.linspace(ordered[0], ordered[-1], _BINS + 1))]


def _plot_effects(result: Result, name: str, arguments: Array, figure: Figure | None) -> Figure:
    arguments = arguments[representative_rows(arguments, _MOST_POINTS)]
    network, (xlabels, ylabels) = result.model.nets[name], _labels(result, name)
    values, each = network(arguments), effects(network, arguments)
    rest = values - sum(effect.at_points for effect in each)
    sizes = np.array([effect.at_points.std(axis=0) for effect in each])
    weight = (sizes / np.maximum(sizes.max(axis=0), np.finfo(float).tiny)).max(axis=1)
    shown = sorted(np.argsort(-weight, kind="stable")[:MOST_ARGUMENTS])
    mapped = len(each) == 2 and np.ptp(arguments, axis=0).all()

    figure = drawing.canvas(figure, 0.7 + (2.3 if mapped else 1.6) * len(ylabels))
    grid = drawing.margins(figure, top=0.2, right=0.6 if mapped else 0.2)
    cells = figure.add_gridspec(len(ylabels), len(shown) + mapped, wspace=0.3 if mapped else 0.1, **grid)
    for j, ylabel in enumerate(ylabels):
        last, row = j == len(ylabels) - 1, [figure.add_subplot(cells[j, 0])]
        row += [figure.add_subplot(cells[j, n], sharey=row[0]) for n in range(1, len(shown))]
        for axes, i in zip(row, shown, strict=True):
            _draw_effect(axes, each[i], arguments[:, i], rest[:, j], j)
        for axes, i in zip(row, shown, strict=True):
            tidy(axes, xlabels[i] if last else None, ylabel * (axes is row[0]), ticks=(4, 5))
            axes.tick_params(labelleft=axes is row[0])
        if mapped:
            axes = figure.add_subplot(cells[j, -1])
            _draw_map(figure, axes, network, arguments, j)
            tidy(axes, xlabels[0] if last else None, xlabels[1], ticks=(4, 5))
    return figure


def _draw_effect(axes: Axes, effect: Effect, column: Array, rest: Array, output: int) -> None:
    """`rest` is what the effects of all arguments together leave of the net's value. Its spread is the band."""
    curve = effect.curve[:, output]
    near = [np.argsort(np.abs(column - edge))[: max(len(column) // _BINS, 5)] for edge in effect.edges]
    low, high = np.quantile(rest[np.array(near)], [0.05, 0.95], axis=1)
    axes.fill_between(effect.edges, curve + low, curve + high, color=MEASURED, alpha=0.3, linewidth=0)
    axes.plot(effect.edges, curve + rest.mean(), color=MODEL, linewidth=1.8)


def _draw_map(figure: Figure, axes: Axes, network: Network, arguments: Array, output: int) -> None:
    from scipy.spatial import KDTree

    low, high = arguments.min(axis=0), arguments.max(axis=0)
    places = np.stack(np.meshgrid(*[(np.arange(_PIXELS) + 0.5) / _PIXELS] * 2), axis=-1)
    distance, _ = KDTree((arguments - low) / (high - low)).query(places, distance_upper_bound=0.06)
    values = network(low + places.reshape(-1, 2) * (high - low))[:, output].reshape(_PIXELS, _PIXELS)
    image = axes.imshow(
        np.ma.masked_where(np.isinf(distance), values),
        colormaps["viridis"],
        aspect="auto",
        origin="lower",
        extent=(low[0], high[0], low[1], high[1]),
        interpolation="none",
    )
    bar = figure.colorbar(image, cax=axes.inset_axes((1.03, 0, 0.04, 1)))
    bar.ax.tick_params(labelsize=8)
    drawing.number_ticks(bar.ax.yaxis, 4)
