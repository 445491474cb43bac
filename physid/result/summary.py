"""The text of `print(result)`."""

from __future__ import annotations

import math
import textwrap
from itertools import combinations
from typing import TYPE_CHECKING

from physid.result.cautions import EXACT_R2

if TYPE_CHECKING:
    from physid.result.result import Result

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
        if estimate.stderr is None:
            reasons = {"fixed": estimate.fixed, "unidentifiable": name in unidentifiable, "on bound": estimate.on_bound}
            cells = [f"{estimate.value:.6g}", next((why for why, holds in reasons.items() if holds), "unknown"), ""]
        else:
            value, *ends = (_rounded(x, estimate.stderr) for x in (estimate.value, *(estimate.interval() or ())))
            cells = [value, _rounded(estimate.stderr, estimate.stderr), " to ".join(ends)]
        rows.append([name, *cells, estimate.unit])
    return _table(rows)


def _rounded(number: float, error: float) -> str:
    """To the second significant digit of the error, trailing zeros included."""
    if not error or not number:
        return f"{number:.6g}"
    decimals = 1 - math.floor(math.log10(error))
    # Rounding first lets a carry add a digit. A number far below its error keeps two digits all the same.
    number = round(number, max(decimals, 1 - math.floor(math.log10(abs(number)))))
    digits = math.floor(math.log10(abs(number))) + decimals + 1
    text = f"{number:#.{min(max(digits, 2), 12)}g}".rstrip(".")
    return f"{float(text):.0f}" if "e+" in text and abs(number) < 1e6 else text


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
        r2, fit = ("", "") if math.isnan(score.r2) else (f"{score.r2:.4f}", f"{score.fit:.1f} %")
        rows.append([name, r2, f"{score.rmse:.4g}", fit, "negligible" if score.r2 > EXACT_R2 else verdict])
    return _table(rows)


def _table(rows: list[list[str]]) -> list[str]:
    """Aligned lines under the headings of the first row, without the empty columns."""
    columns = [column for column in zip(*rows, strict=True) if any(column[1:])]
    padded = [[cell.ljust(max(map(len, column))) for cell in column] for column in columns]
    return ["   ".join(cells).rstrip() for cells in zip(*padded, strict=True)]
