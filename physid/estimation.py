"""`physid.fit`."""

from __future__ import annotations

import time
from typing import Any

from physid.data.record import Data, as_records
from physid.errors import OptionError
from physid.fitting.fit import run_fit
from physid.fitting.options import Options
from physid.model import Model
from physid.result import Result, result_of


def fit(
    model: Model,
    data: Data | list[Data],
    *,
    validation: Data | list[Data] | None = None,
    progress: bool | None = None,
    **settings: Any,
) -> Result:
    """Fit the parameters, nets and initial states of `model` to one record or several.

    validation: records whose error stops the fit early, and chooses between `starts`.
    progress: whether to show a bar; by default only on a terminal.
    settings: criterion, optimizer, horizon, batch, alpha, sampling, windows_from, iterations, lr, solver, substeps,
        engine, weights, loss, weight_decay, patience, starts and seed. docs/fitting.md describes each.
    """
    if not isinstance(model, Model):
        raise OptionError(
            f"fit takes a physid.Model and then the data, but its first argument is {type(model).__name__}."
        )
    options, records = Options.of(settings), as_records(data)
    began = time.perf_counter()
    found = run_fit(model.dynamics, records, options, [] if validation is None else as_records(validation), progress)
    return result_of(found, records, time.perf_counter() - began - found.compile_seconds)
