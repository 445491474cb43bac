"""`report.html`: one page with everything in it."""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import jinja2
import numpy as np
from matplotlib.figure import Figure

from physid import __version__
from physid.comparison.entries import Entry, scored_entry
from physid.comparison.table import Comparison, error_text, r2_text
from physid.data.record import Data
from physid.display.drawing import MOST_SIGNALS
from physid.display.numbers import number, with_error
from physid.errors import OptionError, PhysidWarning
from physid.files import write_atomically
from physid.plots.fit import MOST_INPUTS, shown_records
from physid.plots.responses import MOST_CHANNELS
from physid.report import figures, images, nets
from physid.result import Result
from physid.result.summary import horizon_table

# Beyond this many, a model gets its numbers and equations but no pictures, which keeps a sweep's page small.
_MOST_PICTURED = 8
_MOST_NETS = 8
_CODE = re.compile(r"`(\w+)`")
_SPLIT_TITLES = {"train": "Training data", "validation": "Validation data", "test": "Test data"}


class Picture(NamedTuple):
    title: str
    caption: str
    image: str
    net: str = ""  # its name, if the picture is of one


def write_report(source: Comparison | Result, path: str | os.PathLike[str], title: str | None = None) -> None:
    """Write the page for a comparison or for one fit. It needs no other file and no network."""
    if isinstance(source, Result):
        source = Comparison({"model": scored_entry("model", source.model, {}, source, None, {})}, None, [])
    if not isinstance(source, Comparison):
        raise OptionError(f"A report is of what physid.fit or physid.compare returns, not a {type(source).__name__}.")
    entries = list(source.entries.values())
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("physid.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"number": number, "r2": r2_text, "error": error_text, "setting": _setting}
    environment.filters["code_apart"] = _CODE.split
    environment.globals |= {"with_error": with_error, "describe_record": _describe_record, "zip": zip}
    environment.globals |= {"has_disturbances": _has_disturbances, "horizon_table": horizon_table}
    with images.page_style(), warnings.catch_warnings():
        # What cannot be worked out, such as a band, is left off the page.
        warnings.simplefilter("ignore", PhysidWarning)
        page = environment.get_template("page.html").render(
            title=title or "Identification report",
            version=__version__,
            comparison=source,
            entries=entries,
            split_titles=_SPLIT_TITLES,
            ranking=images.figure_image(figures.plot_ranking(source, figure=Figure()))
            if _has_rivals(entries)
            else None,
            equations=[images.typeset(entry.model) for entry in entries],
            pictures=[list(_pictures(entry)) if n < _MOST_PICTURED else [] for n, entry in enumerate(entries)],
        )
    write_atomically(path, page)


def _has_rivals(entries: list[Entry]) -> bool:
    return len(entries) > 1 and entries[0].result is not None


def _setting(value: Any) -> str:
    return getattr(value, "__name__", type(value).__name__) if callable(value) else str(value)


def _describe_record(record: Data, comparison: Comparison) -> dict[str, str]:
    unit, outputs = f" {record.time_unit}".rstrip(), dict.fromkeys(name for _, name in comparison.score_columns)
    missing = {name: int(np.isnan(record[name]).sum()) for name in outputs if name in record}
    return {
        "step": number(record.dt) + unit + ", uneven" * (record.jitter > 0.1),
        "span": number(float(np.ptp(record.time))) + unit,
        "missing": ", ".join(f"{count} of {name}" for name, count in missing.items() if count) or "none",
    }


def _pictures(entry: Entry) -> Iterator[Picture]:
    if (result := entry.result) is None:
        return
    model = result.model
    for name in nets.curved_nets(model)[:_MOST_NETS]:
        image = images.figure_image(nets.plot_net(result, name, figure=Figure()))
        yield Picture(f"What the net {name} learned", _net_caption(result, name), image, net=name)
    for split in entry.records:
        if shown := shown_records(figures.runs_of(entry, split)):
            figure = figures.plot_fit(entry, split, figure=Figure())
            yield Picture(_SPLIT_TITLES[split], _fit_caption(entry, split, shown), images.figure_image(figure))
    if result.linear and model.inputs:
        cut = _first(MOST_CHANNELS, len(model.inputs), "inputs") + _first(MOST_CHANNELS, len(model.outputs), "outputs")
        caption = "How far each output moves after an input has risen by 1, from a steady state."
        yield Picture("Step response", caption + cut, images.figure_image(result.plot_step(figure=Figure())))
        caption = (
            "The dots are what the training data show without any model. They are left out where the input was too "
            "weak, and are biased if it came from a controller."
        )
        yield Picture("Frequency response", caption + cut, images.figure_image(result.plot_bode(figure=Figure())))
    if hidden := figures.hidden_states(model):
        caption = "Not measured, but estimated along the " + "first " * (len(result.records) > 1) + "training record."
        caption += _first(MOST_SIGNALS, len(hidden), "states")
        yield Picture("Hidden states", caption, images.figure_image(figures.plot_states(result, figure=Figure())))
    if pushes := [name for name in model.dynamics.system.disturbances if name in result.trajectories[0].names]:
        caption = "Estimated along the " + "first " * (len(result.records) > 1) + "training record."
        figure = figures.plot_states(result, pushes[:MOST_SIGNALS], figure=Figure())
        yield Picture("Disturbances", caption, images.figure_image(figure))
    if (result.failures or _has_disturbances(result)) and result.shocks is not None:
        caption = "If the model is right, the corrections are of size 1 throughout. "
        caption += "They are far larger in the shaded stretches." if result.failures else "No stretch stands out."
        yield Picture(
            "Where the model fails", caption, images.figure_image(figures.plot_shocks(result, figure=Figure()))
        )
    if result.residuals:
        caption = (
            "Residuals that follow their own past are coloured noise or missing dynamics; residuals that follow an "
            "input are an effect that the model lacks. For a right model, a whole curve stays inside its grey band in "
            "99 % of fits."
        )
        yield Picture(
            "What is left over", caption, images.figure_image(figures.plot_residuals(result, figure=Figure()))
        )


def _has_disturbances(result: Result) -> bool:
    return bool(set(result.noise) - set(result.model.outputs))


def _first(most: int, count: int, what: str) -> str:
    return f" These are the first {most} of {count} {what}." if count > most else ""


def _net_caption(result: Result, name: str) -> str:
    arguments, outputs = result.model.dynamics.system.nets[name]
    if len(arguments) == 1:
        caption = "Over the range of the training data, whose samples the grey histogram counts."
        caption += " The band is the 95 % interval." * (result.net_band(name, np.zeros((1, 1))) is not None)
    else:
        caption = (
            "Each curve is the mean effect of one argument, where the training data went. The grey band is how much "
            "that depends on the other arguments."
        )
        caption += " The map is the net's value, left blank far from the data." * (len(arguments) == 2)
        if len(arguments) > nets.MOST_ARGUMENTS:
            caption += f" These are the {nets.MOST_ARGUMENTS} strongest of {len(arguments)} arguments."
    return caption + _first(nets.MOST_OUTPUTS, outputs, "outputs")


def _fit_caption(entry: Entry, split: str, shown: list[int]) -> str:
    horizons = [score.horizon for n in shown for score in entry.record_scores[split][n].values() if score.horizon]
    if horizons:
        caption = f"Simulated for up to {max(horizons)} samples at a time, each time from an estimated state."
    else:
        caption = "A free run: from its initial state on, the model sees no measured output."
    runs = [run for n in shown if (run := entry.simulations[split][n])]
    if any(np.isnan(run[entry.model.outputs[0]][0]) for run in runs):
        caption += " The first samples serve to estimate the state, and are not scored."
    if len(shown) < (count := len(entry.records[split])):
        caption += f" These are {len(shown)} of {count} records, among them the best and the worst fitted."
    if (inputs := len(entry.model.inputs)) > MOST_INPUTS:
        caption += f" These are {MOST_INPUTS} of {inputs} inputs."
    return caption + _first(MOST_SIGNALS, len(entry.model.outputs), "outputs")
