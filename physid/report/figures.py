"""The plots of `physid.plots`, for whatever a user holds: a model, a result, or an entry of a comparison."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure

from physid.comparison.entries import Entry
from physid.comparison.plot import plot_errors
from physid.comparison.splits import Split
from physid.comparison.table import Comparison
from physid.data.read import to_records
from physid.display.drawing import MODEL, MOST_SIGNALS
from physid.display.signals import plot_stack
from physid.errors import FitError, OptionError, SimulationError, check_choice
from physid.model import Model
from physid.plots import disturbances, fit, residuals
from physid.result import Result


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
    source: Result | Entry | Model,
    data: Any = "train",
    *,
    x0: Any = None,
    records: Sequence[int] | None = None,
    figure: Figure | None = None,
) -> Figure:
    """Measured and simulated outputs, each above its residuals, and the inputs below them.

    `data` is "train", an entry's "validation" or "test", or other records, whose initial states `x0` may give.
    `records` picks some by index; of many, the default is a choice from the best fitted to the worst.
    """
    model = source if isinstance(source, Model) else fitted(source).model
    runs: Sequence[fit.Run | None]
    if not (isinstance(data, str) and data in ("train", "validation", "test")):
        split = Split.of("test", to_records(data), x0, [model])
        starts = [split.start_of(model, index) for index in range(len(split.records))]
        runs = [fit.simulated_runs(model.dynamics, [one], x)[0] for one, x in zip(split.records, starts, strict=True)]
    elif isinstance(source, Model):
        raise OptionError("A model does not hold its records. Give the data to plot it against.")
    elif x0 is not None:
        raise OptionError(f"x0 is for other records. The {data} records have been simulated already.")
    elif isinstance(source, Result):
        check_choice("data", data, ["train"])
        runs = fit.fitted_runs(model.dynamics, source.records, source.simulations)
    else:
        check_choice("data", data, source.records)
        runs = runs_of(source, data)
        if not any(runs) or (records is not None and not all(runs[n] for n in fit.record_indices(records, len(runs)))):
            raise SimulationError(source.error)
    return fit.plot_runs(model.dynamics.system, runs, records, figure)


def runs_of(entry: Entry, split: str) -> list[fit.Run | None]:
    system = fitted(entry).model.dynamics.system
    each = zip(entry.records[split], entry.simulations[split], entry.record_scores[split], strict=True)
    return [
        fit.Run.of(system, record, run, next((score.horizon for score in scores.values()), None)) if run else None
        for record, run, scores in each
    ]


def plot_residuals(source: Result | Entry, *, figure: Figure | None = None) -> Figure:
    """The correlation of each output's training residuals with their own past, and with that of each input."""
    return residuals.plot_residuals(fitted(source).residuals, figure)


def plot_shocks(source: Result | Entry, *, record: int | None = None, figure: Figure | None = None) -> Figure:
    """Where the model fails: `result.shocks` along one training record, by default that of the worst failure."""
    result = fitted(source)
    worst = result.failures[0].record if result.failures else 0
    (index,) = fit.record_indices([worst if record is None else record], len(result.records))
    if (shocks := result.shocks) is None:
        raise FitError("This fit has no shocks to plot. plot_fit shows its residuals.")
    failures = [failure for failure in result.failures if failure.record == index]
    return disturbances.plot_shocks(shocks[index], result.records[index], failures, figure)


def plot_step(source: Result | Entry | Model, **keywords: Any) -> Figure:
    """`source.plot_step(**keywords)`, also for an entry."""
    return (source if isinstance(source, Model) else fitted(source)).plot_step(**keywords)


def plot_bode(source: Result | Entry | Model, **keywords: Any) -> Figure:
    """`source.plot_bode(**keywords)`, also for an entry."""
    return (source if isinstance(source, Model) else fitted(source)).plot_bode(**keywords)


def hidden_states(model: Model) -> list[str]:
    """The states that are neither measured nor past samples of a signal."""
    return [name for name in model.states if name not in model.outputs and name not in model.dynamics.system.lags]


def plot_states(
    source: Result | Entry, names: Sequence[str] | None = None, *, record: int = 0, figure: Figure | None = None
) -> Figure:
    """States or named quantities along one training record. The default is the hidden states, or else all."""
    result = fitted(source)
    (index,) = fit.record_indices([record], len(result.records))
    run = result.trajectories[index]
    if names is None:
        names = (hidden_states(result.model) or result.model.states)[:MOST_SIGNALS]
    names = [names] if isinstance(names, str) else list(names)
    for name in names or [""]:
        check_choice("state or quantity", name, run.names)
    return plot_stack({name: run[name] for name in names}, result.records[index], MODEL, figure)


def plot_ranking(comparison: Comparison, *, figure: Figure | None = None) -> Figure:
    """Each model's error in training, on the data that ranked it, and on the test data, with the best at the top."""
    if not isinstance(comparison, Comparison):
        raise OptionError(f"plot_ranking takes what physid.compare returns, not a {type(comparison).__name__}.")
    return plot_errors(list(comparison.entries.values()), comparison.ranked_on, figure)
