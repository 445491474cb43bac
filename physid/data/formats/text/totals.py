"""The rows of totals that close a table in a spreadsheet."""

import re
import warnings
from collections.abc import Collection, Sequence

import numpy as np

from physid.data.reading.table import Table
from physid.errors import PhysidWarning

_TOTAL = re.compile(
    r"(?:grand |sub)?(?:totals?|totale|sums?|summe|somme|suma|gesamt\w*|ergebnis|合计|合計|Σ)\b.{0,20}", re.I
)
_STATISTIC = re.compile(
    r"(?:mean|average|avg|median|min(?:imum)?|max(?:imum)?|st\.?d\.? ?(?:dev|ev)?|standard deviation|sd|rms|count"
    r"|mittelwert|moyenne|media|promedio|平均)[.:]?",
    re.IGNORECASE,
)
_FEWEST_ROWS = 4


def is_labelled_total(cells: Sequence[str], numeric: Collection[int]) -> bool:
    """A statistic's name may also be a note, such as 'max'. So it counts only where a number should be."""
    index, label = next(((index, cell) for index, cell in enumerate(cells) if cell), (0, ""))
    has_gap = index in numeric or any(column >= len(cells) or not cells[column] for column in numeric)
    return bool(_TOTAL.fullmatch(label) or (has_gap and _STATISTIC.fullmatch(label)))


def without_bare_total(table: Table) -> Table:
    """Without a last row that has no label, but holds nothing other than the sums or means of the rows above."""
    if len(table) <= _FEWEST_ROWS or table.origin.lines is None:
        return table
    matches, gaps = 0, 0
    for column in table.columns:
        above, last = column.cells[:-1], column.cells[-1]
        if last != last:
            gaps += above[-1] == above[-1]
        elif column.cells.dtype.kind != "f" or not _is_total(last, above[np.isfinite(above)]):
            return table
        else:
            matches += bool(np.count_nonzero(above) > 1)
    if not matches or matches + gaps < 2:
        return table
    warnings.warn(
        f"{table.source}: line {table.origin.lines[-1]} holds the totals of the rows above, and was left out.",
        PhysidWarning,
        stacklevel=2,
    )
    return table.take(slice(len(table) - 1))


def _is_total(value: float, values: np.ndarray) -> bool:
    with np.errstate(over="ignore", invalid="ignore"):
        total = values.sum()
        is_mean = (
            len(values) > 1
            and np.ptp(values) > 0
            and value not in values
            and np.isclose(value * len(values), total, 1e-7, 0)
        )
        return bool(is_mean or np.isclose(value, total, 1e-5, 0))
