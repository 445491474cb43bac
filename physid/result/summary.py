"""The text of `print(result)`."""

from __future__ import annotations

import math
import textwrap
from itertools import combinations
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from physid.result.result import Estimate, Result

_WIDTH = 100
_STRONG_CORRELATION, _MOST_CORRELATIONS = 0.9, 5


def summary(result: Result) -> str:
    samples, records = sum(map(len, result.records)), len(result.records)
    head = (
        f"Fit to {samples} samples{f' in {records} records' * (records > 1)}, in {result.seconds:.2g} s. "
        f"{result.status.replace('_', ' ').capitalize()}: {result.reason}."
    )
    warnings = [
        textwrap.fill(warning, _WIDTH, initial_indent="- ", subsequent_indent="  ") for warning in result.warnings
    ]
    parts = [
        textwrap.wrap(head, _WIDTH),
        [*_parameters(result), *_correlations(result), *_nets(result)],
        _outputs(result),
        ["Warnings", *warnings] if warnings else [],
    ]
    return "\n\n".join("\n".join(lines) for lines in parts if lines)


def _parameters(result: Result) -> list[str]:
    unidentifiable = {name for group in result.unidentifiable for name in group}
    rows = [["parameter", "value", "std. error", "95 % interval", "unit"]]
    for name, estimate in result.params.items():
        digits, interval = _digits(estimate), estimate.interval()
        if interval is None:
            reasons = {"fixed": estimate.fixed, "unidentifiable": name in unidentifiable, "on bound": estimate.on_bound}
            errors = [next((reason for reason, holds in reasons.items() if holds), "unknown"), ""]
        else:
            errors = [f"{estimate.stderr:.2g}", f"{interval[0]:.{digits}g} to {interval[1]:.{digits}g}"]
        rows.append([name, f"{estimate.value:.{digits}g}", *errors, estimate.unit])
    return _table(rows)


def _digits(estimate: Estimate) -> int:
    """Enough significant digits to reach the second one of the error."""
    if not estimate.stderr or not estimate.value:
        return 6
    places = math.floor(math.log10(abs(estimate.value))) - math.floor(math.log10(estimate.stderr))
    return min(max(places + 2, 3), 10)


def _correlations(result: Result) -> list[str]:
    pairs = {pair: result.correlations[pair[0]][pair[1]] for pair in combinations(result.correlations, 2)}
    strong = sorted((pair for pair in pairs if abs(pairs[pair]) > _STRONG_CORRELATION), key=lambda p: -abs(pairs[p]))
    shown = [f"{a}, {b}: {pairs[a, b]:+.3f}" for a, b in strong[:_MOST_CORRELATIONS]]
    if len(strong) > len(shown):
        shown.append(f"and {len(strong) - len(shown)} more")
    return textwrap.wrap(f"Strong correlations: {'; '.join(shown)}", _WIDTH, subsequent_indent="  ") if shown else []


def _nets(result: Result) -> list[str]:
    signatures = result.model.dynamics.system.nets
    return [
        f"Net {name}({', '.join(signatures[name].arguments)}): {network.weights.size} weights"
        for name, network in result.model.nets.items()
    ]


def _outputs(result: Result) -> list[str]:
    rows = [["output", "R²", "RMSE", "fit", "residuals"]]
    for name, score in result.scores.items():
        found = result.residuals.get(name)
        verdict = "" if found is None else "white" if found.white else "correlated"
        rows.append([name, f"{score.r2:.4f}", f"{score.rmse:.4g}", f"{score.fit:.1f} %", verdict])
    return _table(rows)


def _table(rows: list[list[str]]) -> list[str]:
    """Aligned lines under the headings of the first row, without the empty columns."""
    columns = [column for column in zip(*rows, strict=True) if any(column[1:])]
    padded = [[cell.ljust(max(map(len, column))) for cell in column] for column in columns]
    return ["   ".join(cells).rstrip() for cells in zip(*padded, strict=True)]
