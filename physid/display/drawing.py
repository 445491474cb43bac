"""What all plots share: colours, axes, labels and thinning."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Collection
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, MaxNLocator

from physid.arrays import Array, Indices
from physid.display.records import Record
from physid.errors import OptionError

MEASURED, MODEL, RESIDUAL, SIGNAL, SHADE = "#9aa3ad", "#1763b8", "#c2562b", "#4b5563", "#e6e9ed"
BAND = "#cfdff1"
MOST_SIGNALS = 8
WIDTH = 10.0  # inches

_IN_CORNER: dict[str, Any] = {"loc": "upper right", "frameon": False, "fontsize": 8, "borderaxespad": 0.1}
ABOVE_AXES = _IN_CORNER | {"loc": "lower right", "bbox_to_anchor": (1, 1)}

_BUCKETS = 500
_MOST_DOTS, _MOST_MARKS = 200, 60


def canvas(figure: Figure | None, height: float, width: float = WIDTH) -> Figure:
    """The given figure at this size in inches, or a new one that pyplot shows."""
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure()
    if not isinstance(figure, Figure):
        raise OptionError(f"`figure` must be a matplotlib Figure, not {type(figure).__name__}. The plot adds its axes.")
    figure.set_size_inches(width, height)
    return figure


def margins(figure: Figure, top: float = 0.35, left: float = 0.85, right: float = 0.2) -> dict[str, Any]:
    """Margins in inches as a grid's keywords. A layout engine would double the time that a figure takes."""
    width, height = figure.get_size_inches()
    return {"left": left / width, "right": 1 - right / width, "top": 1 - top / height, "bottom": 0.5 / height}


def legend(owner: Figure | Axes, colours: dict[str, str], dotted: Collection[str] = ()) -> None:
    """One line of keys, in a figure's top right corner or above axes. The `dotted` colours are those of dots."""
    line: dict[str, Any] = {"linewidth": 2}
    dot: dict[str, Any] = {"linestyle": "", "marker": "o", "markersize": 3.5}
    lines = [Line2D([], [], color=colour, **(dot if colour in dotted else line)) for colour in colours.values()]
    owner.legend(lines, colours, ncols=len(colours), **(ABOVE_AXES if isinstance(owner, Axes) else _IN_CORNER))


def literal(text: str, most: int = 40) -> str:
    """The user's text on one line, cut to length, and safe from being read as mathematics."""
    text = "".join(character if character.isprintable() else " " for character in text)
    return (text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}").replace("$", r"\$")


def signal_label(name: str, record: Record, width: int = 20) -> str:
    return label(name, record.units.get(record.header_of(name)) if name in record else None, width)


def label(name: str, unit: str | None, width: int = 20) -> str:
    # A header such as "T (K)" has its unit already.
    text = f"{name} ({unit})" if unit and not name.endswith((f"({unit})", f"[{unit}]")) else name
    return "\n".join(map(literal, textwrap.wrap(text, width, break_long_words=len(text) > 2 * width)[:2]))


def time_label(record: Record) -> str:
    return literal(f"time ({record.time_unit})" if record.time_unit else "time")


def tidy(axes: Axes, xlabel: str | None, ylabel: str = "", title: str = "", ticks: tuple[int, int] = (8, 5)) -> None:
    """Finish axes that have been drawn on. Without `xlabel`, the numbers along x are left to the axes below."""
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(MEASURED)
    axes.tick_params(labelsize=8, color=MEASURED, length=3, labelbottom=xlabel is not None)
    axes.set_xlabel(xlabel or "", fontsize=9)
    axes.set_ylabel(ylabel, fontsize=9)
    # With `y` given, matplotlib does not measure the axes to place the title.
    axes.set_title(title, fontsize=9, loc="left", y=1, pad=4)
    for axis, most in zip((axes.xaxis, axes.yaxis), ticks, strict=True):
        number_ticks(axis, most)


def number_ticks(axis: Axis, most: int) -> None:
    """A few round numbers, with a power of ten where they would otherwise be long."""
    axis.set_major_locator(MaxNLocator(most, steps=[1, 2, 5, 10]))
    axis.get_offset_text().set_fontsize(8)
    low, high = axis.axes.get_xlim() if axis is axis.axes.xaxis else axis.axes.get_ylim()
    size = max(abs(low), abs(high))
    if not 0.005 <= size < 1e5 and high - low > 1e-3 * size:
        power = 3 * math.floor(math.log10(size) / 3)
        axis.set_major_formatter(
            FuncFormatter(lambda tick, _: f"{tick / 10.0**power:.6g}e{power}".replace("-", "−") if tick else "0")
        )


def draw_signal(
    axes: Axes, time: Array, values: Array, colour: str, width: float, dots: bool = False, marks: bool = False
) -> None:
    """A line with its gaps left open. With `dots`, few samples are drawn one by one; with `marks`, on the line."""
    seen = np.flatnonzero(~np.isnan(values))
    if marks and len(seen) <= _MOST_MARKS:
        axes.plot(time[seen], values[seen], "o-", color=colour, linewidth=width, markersize=3.5, markeredgewidth=0)
        return
    if dots and len(seen) <= _MOST_DOTS:
        axes.plot(time[seen], values[seen], "o", color=colour, markersize=3.5, markeredgewidth=0)
        return
    rows = seen[peak_rows(time[seen], values[seen])]
    shown_time, shown = time[rows], values[rows]
    if len(rows) > 1:
        step = np.diff(shown_time)
        lacking = np.diff(rows) > np.diff(np.searchsorted(seen, rows))
        wide = step > max(3 * (time[-1] - time[0]) / _BUCKETS, 5 * np.median(np.diff(time[seen])))
        gaps = np.flatnonzero(lacking & wide) + 1
        shown_time, shown = np.insert(shown_time, gaps, np.nan), np.insert(shown, gaps, np.nan)
    axes.plot(shown_time, shown, color=colour, linewidth=width, solid_joinstyle="round")
    # A line leaves out a sample with a gap on each side.
    absent = np.pad(np.isnan(shown), 1, constant_values=True)
    if (lone := absent[:-2] & absent[2:]).any():
        axes.plot(shown_time[lone], shown[lone], ".", color=colour, markersize=3)


def peak_rows(time: Array, values: Array) -> Indices:
    """The first and last row, and those of the lowest and highest value in each of 500 equal spans of time."""
    if len(time) <= 2 * _BUCKETS:
        return np.arange(len(time))
    edges = np.unique(np.searchsorted(time, np.linspace(time[0], time[-1], _BUCKETS, endpoint=False)))
    spans = zip(edges, np.split(values, edges[1:]), strict=True)
    return np.unique([0, len(time) - 1, *(at + row for at, span in spans for row in (span.argmin(), span.argmax()))])
