"""A comparison as results.json, which docs/saved-format.md describes."""

import json
import math
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from physid import __version__
from physid.analysis.estimate import Estimate
from physid.analysis.linear.characteristics import Characteristics
from physid.analysis.scores import Score
from physid.comparison.entries import Entry
from physid.comparison.table import Comparison

FORMAT = 1


def results_json(comparison: Comparison, files: Mapping[str, str]) -> str:
    """Strict JSON, with null for a number that is not finite. `files` names each model's saved file."""
    document = {
        "format": FORMAT,
        "written_by": __version__,
        "ranked_on": comparison.ranked_on,
        "interrupted": comparison.interrupted,
        "notes": comparison.notes,
        "models": {name: _model(entry, comparison, files.get(name)) for name, entry in comparison.entries.items()},
    }
    return json.dumps(_finite(document), indent=2, allow_nan=False) + "\n"


def _model(entry: Entry, comparison: Comparison, file: str | None) -> dict[str, Any]:
    result = entry.result
    return {
        "status": entry.status,
        "reason": result and result.reason,
        "criterion": result and result.criterion,
        "why": result and result.why,
        "horizon": result and result.horizon,
        "by_horizon": [{"horizon": k, **asdict(trial)} for k, trial in (result.by_horizon if result else {}).items()],
        "decay": asdict(result.decay) if result and result.decay else None,
        "error": entry.error,
        "file": file,
        "seconds": result and result.seconds,
        "compile_seconds": result and result.compile_seconds,
        "ranking_error": entry.ranking_error,
        "unknowns": entry.unknowns,
        "aic": result and result.aic,
        "bic": result and result.bic,
        "settings": dict(entry.settings),
        "warnings": entry.warnings,
        "notes": result.notes if result else [],
        "unidentifiable": result.unidentifiable if result else [],
        "params": {
            name: {**_estimate(estimate), "on_bound": estimate.on_bound, "fixed": estimate.fixed}
            for name, estimate in (result.params if result else {}).items()
        },
        "noise": {name: _estimate(size) for name, size in (result.noise if result else {}).items()},
        "failures": [asdict(failure) for failure in (result.failures if result else [])],
        "linear": _linear(result.linear) if result and result.linear else None,
        "scores": {role: _scores(scores) for role, scores in entry.scores.items()},
        "records": {
            role: [
                {"name": record.name, "scores": _scores(scores)}
                for record, scores in zip(comparison.records[role], each, strict=True)
            ]
            for role, each in entry.record_scores.items()
        },
    }


def _estimate(estimate: Estimate) -> dict[str, Any]:
    return {"value": estimate.value, "stderr": estimate.stderr, "unit": estimate.unit}


def _linear(linear: Characteristics) -> dict[str, Any]:
    return {
        "gains": [{"output": y, "input": u, **_estimate(gain)} for (y, u), gain in linear.gains.items()],
        "dead_times": {name: _estimate(delay) for name, delay in linear.dead_times.items()},
        "poles": [
            {key: None if figure is None else _estimate(figure) for key, figure in pole._asdict().items()}
            for pole in linear.poles
        ],
    }


def _scores(scores: Mapping[str, Score]) -> dict[str, Any]:
    return {name: asdict(score) for name, score in scores.items()}


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    value = value.item() if hasattr(value, "item") else value
    return None if isinstance(value, float) and not math.isfinite(value) else value
