"""The tables of `print(result)`."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from itertools import combinations

from physid.analysis.estimate import Estimate
from physid.analysis.residuals import Residuals
from physid.analysis.scores import Score
from physid.display.numbers import rounded
from physid.display.tables import Table
from physid.engines.dynamics import Dynamics
from physid.fitting.outcome import HorizonTrial
from physid.symbolic.system import System

_STRONG_CORRELATION, _MOST_CORRELATIONS = 0.9, 5


def parameter_table(params: Mapping[str, Estimate], groups: list[list[str]]) -> Table:
    unidentifiable = {name for group in groups for name in group}
    rows = [["parameter", "value", "std. error", "95 % interval", "unit"]]
    for name, estimate in params.items():
        if estimate.stderr is None:
            reasons = {"fixed": estimate.fixed, "unidentifiable": name in unidentifiable, "on bound": estimate.on_bound}
            cells = [f"{estimate.value:.6g}", next((why for why, holds in reasons.items() if holds), "unknown"), ""]
        else:
            value, *ends = (rounded(x, estimate.stderr) for x in (estimate.value, *(estimate.interval() or ())))
            cells = [value, rounded(estimate.stderr, estimate.stderr), " to ".join(ends)]
        rows.append([name, *cells, estimate.unit])
    return Table(rows)


def horizon_table(trials: Mapping[int | None, HorizonTrial], chosen: int | None) -> Table:
    """A column for each horizon that was tried."""
    first = next(iter(trials.values()))
    rows = [["horizon", *(f"{horizon or 'free run'}{' (chosen)' * (horizon == chosen)}" for horizon in trials)]]
    rows += [
        [name, *(f"{trial.params[name]:.4g}" for trial in trials.values())]
        for name in first.params
        if len({trial.params[name] for trial in trials.values()}) > 1
    ]
    errors = (
        "diverges" if trial.error in (None, math.inf) else f"{100 * (trial.error or 0):.3g} %"
        for trial in trials.values()
    )
    return Table([*rows, [f"held-out error, {f'{first.judged_at} ahead' if first.judged_at else 'free run'}", *errors]])


def noise_table(noise: Mapping[str, Estimate], system: System) -> Table:
    rows = [["noise", "size", "std. error", "unit"]]
    for name, size in noise.items():
        error = size.stderr or 0
        meaning = size.unit if name in system.outputs else "per sample" if system.discrete else "per √time"
        rows.append([name, rounded(size.value, error), rounded(error, error) if error else "unknown", meaning])
    return Table(rows)


def strong_correlations(correlations: Mapping[str, Mapping[str, float]]) -> str:
    pairs = {pair: correlations[pair[0]][pair[1]] for pair in combinations(correlations, 2)}
    strong = sorted((pair for pair in pairs if abs(pairs[pair]) > _STRONG_CORRELATION), key=lambda p: -abs(pairs[p]))
    shown = [f"{a}, {b}: {pairs[a, b]:+.3f}" for a, b in strong[:_MOST_CORRELATIONS]]
    if len(strong) > len(shown):
        shown.append(f"and {len(strong) - len(shown)} more")
    return f"Strong correlations: {'; '.join(shown)}" if shown else ""


def net_lines(dynamics: Dynamics) -> list[str]:
    return [
        f"Net {name}({', '.join(dynamics.system.nets[name].arguments)}): {network.weights.size} weights"
        for name, network in dynamics.networks.items()
    ]


def output_table(
    scores: Mapping[str, Score], residuals: Mapping[str, Residuals], negligible: Collection[str], errors: str
) -> Table:
    """`errors` says what was tested."""
    rows = [["output", "R²", "RMSE", "fit", errors]]
    for name, score in scores.items():
        found = residuals.get(name)
        verdict = "" if found is None else "white" if found.white else "correlated"
        r2, fit = ("", "") if math.isnan(score.r2) else (f"{score.r2:.4f}", f"{score.fit:.1f} %")
        rows.append([name, r2, f"{score.rmse:.4g}", fit, "negligible" if name in negligible else verdict])
    return Table(rows)
