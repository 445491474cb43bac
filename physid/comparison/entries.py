"""One model's line in a comparison: its fit, and its scores on every record."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from physid.analysis.scores import Score, scores_of
from physid.arrays import Array
from physid.comparison.jobs import describe
from physid.comparison.splits import Split, measured
from physid.data.record import Data
from physid.model import Model
from physid.result import Result

NOT_STARTED = "The run was interrupted before this fit finished."


@dataclass(frozen=True, eq=False)
class Entry:
    """`records`, `scores`, `record_scores` and `simulations` are keyed by "train", "validation" and "test"."""

    name: str
    model: Model  # as declared; the fitted one is `result.model`
    settings: Mapping[str, Any]  # with the seed of the start that was kept
    records: dict[str, list[Data]]
    result: Result | None = None
    error: str | None = None  # why there is no result, or why a record could not be simulated with it
    ranking_error: float | None = None  # see `Comparison`; None if the entry was not ranked
    scores: dict[str, dict[str, Score]] = field(default_factory=dict)  # pooled over the records
    record_scores: dict[str, list[dict[str, Score]]] = field(default_factory=dict)  # empty for a failed simulation
    simulations: dict[str, list[Data | None]] = field(default_factory=dict)  # the scored outputs; NaN in a warm-up
    extrapolations: list[str] = field(default_factory=list)  # where a record takes a net outside its training range

    @property
    def status(self) -> str:
        return self.result.status if self.result else "not_started" if self.error == NOT_STARTED else "failed"

    @property
    def warnings(self) -> list[str]:
        """Those of the fit, and those of simulating the other records."""
        return [*self.result.warnings, *self.extrapolations] if self.result else []

    @property
    def unknowns(self) -> int:
        """The parameters and net weights that are fitted."""
        return int((self.result.model if self.result else self.model).dynamics.trainable.sum())


def records_by_split(train: list[Data], splits: Mapping[str, Split]) -> dict[str, list[Data]]:
    return {"train": train} | {kind: split.records for kind, split in splits.items()}


def scored_entry(
    name: str,
    model: Model,
    settings: Mapping[str, Any],
    result: Result,
    ranking_error: float | None,
    splits: Mapping[str, Split],
) -> Entry:
    """The scores are those of `result.model.score`. A record that cannot be simulated costs only its own."""
    horizon, failures, extrapolations = result.model.dynamics.horizon, [], list[str]()
    scores, record_scores = {"train": result.scores}, {"train": _training_scores(result)}
    simulations: dict[str, list[Data | None]] = {"train": list(result.simulations)}
    for kind, split in splits.items():
        record_scores[kind], simulations[kind], pairs, horizons = [], [], [], set()
        for index, record in enumerate(split.records):
            label = f"{kind.capitalize()} " + (f"record {index + 1}" if len(split.records) > 1 else "data")
            steps = horizon if split.start_of(model, index) is None else None
            outside: list[str] = []
            try:
                outputs = split.outputs(result, index, steps, outside)
            except Exception as error:
                failures.append(f"{label} could not be simulated. {describe(error)}")
                record_scores[kind].append({})
                simulations[kind].append(None)
                continue
            extrapolations += (f"{label}: {sentence}" for sentence in outside)
            pairs.append((measured(model, record), outputs))
            horizons.add(steps)
            record_scores[kind].append(_scores(model, *pairs[-1], steps))
            simulations[kind].append(Data(dict(zip(model.outputs, outputs.T, strict=True)), time=record.time))
        if len(pairs) == len(split.records):
            all_measured, all_outputs = map(np.concatenate, zip(*pairs, strict=True))
            scores[kind] = _scores(model, all_measured, all_outputs, horizon if horizon in horizons else None)
    return Entry(
        name,
        model,
        settings,
        records_by_split(result.records, splits),
        result,
        error=" ".join(failures) or None,
        ranking_error=ranking_error,
        scores=scores,
        record_scores=record_scores,
        simulations=simulations,
        extrapolations=extrapolations,
    )


def _training_scores(result: Result) -> list[dict[str, Score]]:
    model = result.model
    if len(result.records) == 1:
        return [result.scores]
    outputs = [np.column_stack([run[name] for name in model.outputs]) for run in result.simulations]
    return [
        _scores(model, measured(model, record), fitted, model.dynamics.horizon)
        for record, fitted in zip(result.records, outputs, strict=True)
    ]


def _scores(model: Model, measurements: Array, outputs: Array, horizon: int | None) -> dict[str, Score]:
    return {} if np.isnan(measurements - outputs).all() else scores_of(model.outputs, measurements, outputs, horizon)
