"""How well simulated signals match measured ones."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import norm

from physid.analysis.extrapolation import outside_training
from physid.arrays import Array
from physid.data.record import Data
from physid.engines.dynamics import Dynamics
from physid.engines.simulation import simulate
from physid.errors import DataError, PhysidWarning, SimulationError
from physid.observers.forecast import over_windows, scored_run
from physid.solvers.measurements import with_every_output


@dataclass(frozen=True)
class Score:
    """With e the error and ȳ the mean of the measured y: r2 = 1 − Σe² / Σ(y − ȳ)², and fit = 100 (1 − √(1 − r2))."""

    r2: float
    rmse: float
    fit: float
    samples: int
    horizon: int | None = None  # the samples simulated from each estimated state; None for one free run


def scores_of(names: Sequence[str], measured: Array, simulated: Array, horizon: int | None = None) -> dict[str, Score]:
    """The score of each column, over the rows where neither is NaN. A column without such rows is left out."""
    scores = {}
    for name, y, model in zip(names, measured.T, simulated.T, strict=True):
        both = ~np.isnan(y) & ~np.isnan(model)
        if not both.any():
            continue
        rmse, spread = float(norm(model[both] - y[both])) / math.sqrt(both.sum()), float(y[both].std())
        if np.ptp(y[both]) == 0:
            warnings.warn(
                f"{name!r} is constant where it is scored, so its r2 and fit are NaN.", PhysidWarning, stacklevel=2
            )
            spread = math.nan
        ratio = rmse / spread
        scores[name] = Score(1 - ratio * ratio, rmse, 100 * (1 - ratio), int(both.sum()), horizon)
    if not scores:
        raise DataError("No measured sample is left to score after the warm-up. Shorten `warmup`, or give x0.")
    return scores


def scored_outputs(
    dynamics: Dynamics,
    record: Data,
    x0: Any,
    warmup: int | None,
    horizon: int | None,
    extrapolations: list[str] | None = None,
) -> Array:
    """(N, ny): the outputs that `score` compares with the record, and NaN in the rows that it does not.

    A free run adds to `extrapolations` a sentence for each net that it takes outside its training range.
    """
    outputs, run = scored_run(dynamics, record, x0, warmup, horizon)
    if run and extrapolations is not None:
        extrapolations.extend(outside_training(dynamics, record, run))
    return outputs


def score(
    dynamics: Dynamics, records: list[Data], x0: Any, warmup: int | None, horizon: int | None
) -> dict[str, Score]:
    """Scores pooled over the records. Without `x0`, the horizon is by default the one at which the model holds."""
    system = dynamics.system
    records = with_every_output(system.outputs, records)
    horizon = dynamics.horizon if horizon is None and x0 is None else horizon
    measured = np.concatenate([record.output_matrix(system.outputs, beside=system.inputs) for record in records])
    extrapolations: list[str] = []
    simulated = [scored_outputs(dynamics, record, x0, warmup, horizon, extrapolations) for record in records]
    for sentence in extrapolations:
        warnings.warn(sentence, PhysidWarning, stacklevel=3)
    return scores_of(system.outputs, measured, np.concatenate(simulated), horizon)


def fitted_scores(dynamics: Dynamics, records: list[Data], starts: Sequence[Array]) -> dict[str, Score]:
    """What `score` gives on the training records, each from its fitted start (nx,). A model that has a horizon
    estimates its starts from past samples instead. The error is infinite if a simulation diverges."""
    system, horizon = dynamics.system, dynamics.horizon
    measured = np.concatenate([record.output_matrix(system.outputs, beside=system.inputs) for record in records])
    try:
        simulated = [
            over_windows(dynamics, record, horizon)
            if horizon
            else simulate(dynamics, record, x0).output_matrix(system.outputs)
            for record, x0 in zip(records, starts, strict=True)
        ]
        return scores_of(system.outputs, measured, np.concatenate(simulated), horizon)
    except (SimulationError, DataError):
        counts = np.count_nonzero(~np.isnan(measured), axis=0).tolist()
        return {
            y: Score(-math.inf, math.inf, -math.inf, n, horizon) for y, n in zip(system.outputs, counts, strict=True)
        }
