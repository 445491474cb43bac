"""The rows of totals that close a table in a spreadsheet."""

import re
import warnings
from collections.abc import Collection, Sequence

import numpy as np

from physid.data import headers
from physid.data.reading.table import Table
from physid.data.timestamps import is_timestamp
from physid.errors import PhysidWarning

_LABEL = re.compile(
    r"(?:grand |sub)?(?:totals?|totale|overall|sums?|summe|somme|suma|gesamt\w*|ergebnis|合计|合計|Σ|mean|average|avg"
    r"|median|min(?:imum)?|max(?:imum)?|st\.?d\.? ?(?:dev|ev)?|standard deviation|sd|rms|count|mittelwert|moyenne"
    r"|media|promedio|平均)\b.{0,20}",
    re.IGNORECASE,
)
_FEWEST_ROWS = 4
"""Above a row of sums that has a time. With fewer, counting on gives one: 0 + 1 + 2 = 3."""


def is_labelled_total(cells: Sequence[str], numeric: Collection[int]) -> bool:
    """Such a word may also be a note or a group's name. So it counts only where the row's first number is absent."""
    index, label = next(((index, cell) for index, cell in enumerate(cells) if cell), (0, ""))
    first = min(numeric)
    return bool(_LABEL.fullmatch(label)) and (index == first or first >= len(cells) or not cells[first])


def without_bare_total(table: Table) -> Table:
    """Without a last row whose numbers are all the sums or means of the rows above, whatever its label."""
    if len(table) < _FEWEST_ROWS or table.origin.lines is None:
        return table
    matches, lacks_time = 0, False
    for column in table.columns:
        above, last = column.cells[:-1], column.cells[-1]
        if _is_value(last):
            if column.cells.dtype.kind != "f" or not _is_total(last, above[np.isfinite(above)]):
                return table
            matches += bool(np.count_nonzero(above) > 1)
        elif column is table.columns[0] or headers.is_time_header(column.header):
            lacks_time |= all(map(_is_value, above[-_FEWEST_ROWS:]))
    if not (matches and lacks_time) and not (matches > 1 and len(table) > _FEWEST_ROWS):
        return table
    warnings.warn(
        f"{table.source}: line {table.origin.lines[-1]} holds the totals of the rows above, and was left out.",
        PhysidWarning,
        stacklevel=2,
    )
    return table.take(slice(len(table) - 1))


def _is_value(cell: str | float) -> bool:
    return is_timestamp(cell) if isinstance(cell, str) else not np.isnan(cell)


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
