"""`physid.fit`."""

from __future__ import annotations

import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from physid.data.read import to_records
from physid.data.record import Data
from physid.engines.threads import one_blas_thread
from physid.errors import OptionError
from physid.fitting.fit import prepare, run_fit
from physid.fitting.options import Options
from physid.model import Model
from physid.result import Result, result_of
from physid.solvers.measurements import with_every_output
from physid.structures.self_starting import SelfStarting, Start


def fit(
    model: Model,
    data: Any,
    *,
    validation: Any = None,
    progress: bool | None = None,
    **settings: Any,
) -> Result:
    """Fit the parameters, nets and initial states of `model` to one record or several.

    data: a `Data`, a DataFrame or a file's path, or a list of them.
    validation: records on which every iterate is scored. They choose the nets' decay and between `starts`, and stop
        the fit early.
    progress: whether to show a bar; by default only on a terminal.
    settings: criterion, optimizer, horizon, batch, alpha, sampling, windows_from, iterations, lr, solver, substeps,
        engine, weights, sigma, loss, weight_decay, patience, starts and seed. docs/fitting.md describes each.
    """
    if not isinstance(model, Model):
        raise OptionError(
            f"fit takes a physid.Model and then the data, but its first argument is {type(model).__name__}."
        )
    options, records = Options.of(settings), with_every_output(model.outputs, to_records(data))
    checks = [] if validation is None else with_every_output(model.outputs, [*to_records(validation), *records])
    began = time.perf_counter()
    model, chosen = started(model, records, settings)
    found = run_fit(model.dynamics, records, options, checks[: -len(records)], progress)
    result = result_of(found, records, time.perf_counter() - began - found.compile_seconds)
    return replace(result, reason=f"{result.reason}. {chosen.removesuffix('.')}") if chosen else result


def started(model: Model, records: list[Data], settings: Mapping[str, Any]) -> Start:
    """The model itself, unless it takes its start values or its order from the records."""

    def trial(start: Model, some: list[Data]) -> Result:
        result = fit(start, some, progress=False, **{**settings, "starts": 1, "patience": None})
        if result.status == "interrupted":
            raise KeyboardInterrupt
        return result

    if not isinstance(model, SelfStarting):
        return Start(model)
    prepare(model.dynamics, records, Options.of(settings))  # refuses unfit records in the fit's own words
    with one_blas_thread():
        return model.started(records, trial)
