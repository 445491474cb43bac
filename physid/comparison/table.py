"""The outcome of a comparison, as an object, as text and as a DataFrame."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from physid.analysis.scores import Score
from physid.comparison.entries import Entry
from physid.data.record import Data
from physid.display.numbers import r2_figure
from physid.display.tables import Table, as_html
from physid.errors import FitError, check_choice, import_extra

_BASES = {
    "validation": "the validation data",
    "held back": "the held-back last quarter of the training data",
    "train": "the training data",
}


@dataclass(frozen=True, eq=False)
class Comparison:
    """Entries in rank order, which is by `ranking_error`: the root mean square over the outputs of
    rmse / (standard deviation in training). Those that could not be ranked follow, and failed fits come last."""

    entries: dict[str, Entry]
    ranked_on: str | None  # "validation", "held back" or "train"; None if there was nothing to choose between
    notes: list[str]  # in plain words, what to know when reading the ranking
    interrupted: bool = False

    def __getitem__(self, name: str) -> Entry:
        check_choice("model", name, self.entries)
        return self.entries[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.entries)

    def __len__(self) -> int:
        return len(self.entries)

    @property
    def records(self) -> dict[str, list[Data]]:
        """Those of "train", and of "validation" and "test" if they were given."""
        return next(iter(self.entries.values())).records

    @property
    def best(self) -> Entry:
        first = next(iter(self.entries.values()))
        if first.result is None:
            raise FitError(f"No model was fitted. {first.name}: {first.error}")
        return first

    @property
    def basis(self) -> str:
        """A sentence on what decided the order, or nothing if nothing did."""
        if self.ranked_on is None:
            return ""
        return f"Ranked by the error on {_BASES[self.ranked_on]}, in % of each output's standard deviation."

    @property
    def score_columns(self) -> list[tuple[str, str]]:
        """Each split and output."""
        outputs = dict.fromkeys(name for entry in self.entries.values() for name in entry.model.outputs)
        return [(split, name) for split in self.records for name in outputs]

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row for each model, and columns such as `test_v_r2`."""
        pandas = import_extra("pandas", "pandas")
        rows = []
        for place, entry in enumerate(self.entries.values(), start=1):
            result, ranked = entry.result, entry.ranking_error is not None
            row: dict[str, Any] = {"rank": place if ranked else math.nan, "status": entry.status}
            row |= {"ranking_error": entry.ranking_error if ranked else math.nan, "unknowns": entry.unknowns}
            for split, name in self.score_columns:
                score = entry.scores.get(split, {}).get(name)
                row |= {f"{split}_{name}_{key}": getattr(score, key, math.nan) for key in ("r2", "rmse", "fit")}
            row |= {key: getattr(result, key, None) for key in ("aic", "bic", "seconds")}
            rows.append(row | {"horizon": result and result.model.dynamics.horizon, "error": entry.error})
        return pandas.DataFrame(rows, index=pandas.Index(list(self.entries), name="model"))

    def plot(self, data: str | None = None, *, record: int = 0, figure: Any = None) -> Any:
        """A matplotlib figure of each model's error, and of the best four against one record.

        `data` is "train", "validation" or "test"; by default the last of these that there is.
        """
        from physid.comparison.plot import plot_overlay
        from physid.plots.fit import record_indices

        split = list(self.records)[-1] if data is None else data
        check_choice("data", split, self.records)
        (index,) = record_indices([record], len(self.records[split]))
        return plot_overlay(list(self.entries.values()), self.ranked_on, split, index, figure)

    def _columns(self) -> list[tuple[str, ...]]:
        """Each starts with two headings: its split, and its own."""
        columns = self.score_columns
        rows = [
            ["", "", "", *(split for split, _ in columns), "", "", ""],
            ["#", "model", "error", *(f"R² {name}" for _, name in columns), "unknowns", "seconds", "status"],
        ]
        for place, entry in enumerate(self.entries.values(), start=1):
            scores = [r2_text(entry.scores.get(split, {}).get(name)) for split, name in columns]
            seconds = f"{entry.result.seconds:.1f}" if entry.result else "-"
            number = "" if entry.ranking_error is None else str(place)
            error = error_text(entry.ranking_error)
            rows.append([number, entry.name, error, *scores, str(entry.unknowns), seconds, entry.status])
        return [cells for n, cells in enumerate(zip(*rows, strict=True)) if self.ranked_on or n not in (0, 2)]

    def _remarks(self) -> list[str]:
        entries, remarks = list(self.entries.values()), [self.basis, *self.notes]
        for failure in dict.fromkeys(entry.error for entry in entries if entry.error):
            remarks.append(f"{'; '.join(entry.name for entry in entries if entry.error == failure)}: {failure}")
        if any(score.horizon for entry in entries for split in entry.scores.values() for score in split.values()):
            remarks.insert(1, "@n marks a score of predictions over n samples, not of a free run.")
        if guessing := [entry.name for entry in entries if entry.extrapolations]:
            remarks.append(f"A record takes a net outside its training range in: {'; '.join(guessing)}.")
        return [text for text in remarks if text]

    def __str__(self) -> str:
        aligned, before = [], ""
        for split, *below in self._columns():
            cells, before = [split * (split != before), *below], split
            align = str.ljust if below[0] in ("model", "status") else str.rjust
            aligned.append([align(cell, max(map(len, cells))) for cell in cells])
        lines = ["  ".join(cells).rstrip() for cells in zip(*aligned, strict=True)]
        return "\n".join(lines + [textwrap.fill(text, 120, subsequent_indent="  ") for text in self._remarks()])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        columns = [(f"{split} {heading}".strip(), *cells) for split, heading, *cells in self._columns()]
        return as_html([Table(list(zip(*columns, strict=True))), *self._remarks()])


def r2_text(score: Score | None, with_horizon: bool = True) -> str:
    return "-" if score is None else r2_figure(score.r2, score.horizon if with_horizon else None)


def error_text(error: float | None) -> str:
    if error is None:
        return "-"
    if error >= 100:
        return "diverged" if math.isinf(error) else ">9999 %"
    return f"{100 * error:{'.0f' if error > 0.999 else '#.3g'}} %"
