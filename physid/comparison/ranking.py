"""One figure for each fit, from the same samples, outputs and horizon for all."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from physid.analysis.scores import Score
from physid.arrays import Array, Mask
from physid.comparison.splits import HeldBack, Split, measured
from physid.data.record import Data
from physid.model import Model
from physid.result import Result
from physid.solvers.measurements import spread_of

Key = TypeVar("Key")
ByOutput = dict[str, Array]

_FEW_SAMPLES = 20


@dataclass(frozen=True)
class Ranking(Generic[Key]):
    """`errors` are sqrt(mean over outputs of (rmse / standard deviation in training)²); infinite for a divergence."""

    errors: dict[Key, float]
    notes: list[str]


def rank(results: Mapping[Key, Result], judge: Split | HeldBack, train: list[Data]) -> Ranking[Key]:
    shared, notes = _shared_outputs([result.model for result in results.values()])

    def residuals_at(horizon: int | None) -> dict[Key, ByOutput | None]:
        return {key: _residuals(result, judge, train, horizon, shared) for key, result in results.items()}

    # Models that were all judged by their predictions as they were fitted are ranked by those too.
    judged = [result.by_horizon[result.horizon].judged_at or 0 for result in results.values()]
    horizon = max(judged) if judged and all(judged) else None
    errors, samples = _errors(residuals_at(horizon))
    horizons = {key: steps for key, result in results.items() if (steps := result.model.dynamics.horizon)}
    if horizon:
        notes.append(
            f"All models were fitted to predict, so they are ranked on predictions of up to {horizon} samples."
        )
    # A model that was fitted on windows may run free all the same. If not, nobody is asked to.
    elif any(errors[key] > 1 for key in horizons):
        errors, samples = _errors(residuals_at(horizon := max(horizons.values())))
        notes.append(
            f"Not every model holds over a free run, so all are ranked on predictions of up to {horizon} samples."
        )
    if 0 < samples < _FEW_SAMPLES:
        notes.append(f"The ranking rests on only {samples} samples, so chance may have decided it.")
    return Ranking(errors, notes)


def rank_on_training(results: Mapping[Key, Result]) -> Ranking[Key]:
    errors = {key: relative_error(result.scores) for key, result in results.items()}
    return Ranking(errors, ["The records are too short to hold any back, so the ranking favours flexible models."])


def relative_error(scores: Mapping[str, Score]) -> float:
    """sqrt(mean over outputs of (rmse / standard deviation)²), without constant outputs; infinite if none is left."""
    unexplained = [1 - score.r2 for score in scores.values() if not math.isnan(score.r2)]
    return math.sqrt(np.mean(unexplained)) if unexplained else math.inf


def _shared_outputs(models: Sequence[Model]) -> tuple[list[str], list[str]]:
    """The outputs that all models have, and a note if some have others."""
    outputs = dict.fromkeys(name for model in models for name in model.outputs)
    shared = [name for name in outputs if all(name in model.outputs for model in models)]
    if len(shared) == len(outputs):
        return shared, []
    if shared:
        return shared, [f"The models have different outputs. They are ranked on what all have: {', '.join(shared)}."]
    return [], ["No output is common to all models. Each is ranked on its own, so the order says little."]


def _residuals(
    result: Result, judge: Split | HeldBack, train: list[Data], horizon: int | None, shared: list[str]
) -> ByOutput | None:
    """By output, over all records, in standard deviations of the training data. None if it cannot be simulated."""
    model = result.model
    try:
        parts = [judge.outputs(result, n, horizon) - measured(model, record) for n, record in enumerate(judge.records)]
    except Exception:
        return None
    scaled = np.concatenate(parts) / spread_of(np.concatenate([measured(model, record) for record in train]))
    return {name: scaled[:, model.outputs.index(name)] for name in shared or model.outputs}


def _errors(residuals: Mapping[Key, ByOutput | None]) -> tuple[dict[Key, float], int]:
    """The errors over the samples that no model spent on its warm-up, and how many those are."""
    common: dict[str, Mask] = {}
    for columns in filter(None, residuals.values()):
        for name, column in columns.items():
            common[name] = common.get(name, True) & ~np.isnan(column)
    errors = {}
    for key, by_name in residuals.items():
        with np.errstate(over="ignore"):
            squares = [np.mean(e[common[name]] ** 2) for name, e in (by_name or {}).items() if common[name].any()]
        errors[key] = math.sqrt(np.mean(squares)) if squares else math.inf
    return errors, sum(int(rows.sum()) for rows in common.values())
