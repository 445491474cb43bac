"""Turning a column of cells, which may hold anything, into numbers."""

import math
from typing import Any

import numpy as np

from physid.errors import DataError

MISSING = frozenset({"", "nan", "-nan", "+nan", "na", "n/a", "#n/a", "<na>", "nat", "null", "none", "-", "--", "---"})
"""How people write a missing sample, in lower case."""


class BadCell(DataError):
    """The cell at `index` cannot be used. Whoever knows the file and the column adds them to the message."""

    def __init__(self, index: int, problem: str) -> None:
        super().__init__(problem)
        self.index = index


def shown(cell: object) -> str:
    return repr(str(cell).strip()[:60])


def as_array(values: Any) -> np.ndarray:
    """A list, an array, a tensor or a pandas column as an array, with masked samples missing."""
    if hasattr(values, "detach"):
        values = values.detach().cpu()
        values = values.numpy() if values.is_complex() else values.double().numpy()
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.array(None), values.data)
    if getattr(getattr(values, "dtype", None), "tz", None) is not None:
        return np.asarray(values, dtype=f"datetime64[{values.dtype.unit}]")  # in UTC
    return np.asarray(values)


def is_missing(cell: object) -> bool:
    return str(cell).strip().lower() in MISSING


def parse_number(text: str) -> float | None:
    """The number that `text` spells, NaN for a missing sample, or None for anything else."""
    try:
        return float(text) if "_" not in text else None
    except ValueError:
        text = text.strip().lower()
    if text in MISSING:
        return math.nan
    if text in ("true", "false"):
        return float(text == "true")
    try:  # a typeset minus, a full-width point and Fortran's exponent
        return float(text.replace("−", "-").replace("．", ".").replace("d", "e"))
    except ValueError:
        return None


def to_numbers(cells: np.ndarray) -> np.ndarray:
    """A new float64 array (N,) with NaN for missing samples."""
    if cells.dtype.kind in "biuf":
        values = cells.astype(np.float64)
    else:
        values = np.empty(len(cells))
        for index, cell in enumerate(cells.astype(str) if cells.dtype.kind in "mMS" else cells.tolist()):
            value = cell if type(cell) is float else parse_number(str(cell))
            if value is None:
                raise BadCell(index, f"expected a number, found {shown(cell)}. Correct the cell, or leave it empty")
            values[index] = value
    if (infinite := np.isinf(values)).any():
        index = int(infinite.argmax())
        raise BadCell(index, f"found {shown(cells[index])}, which is infinite. Write a missing sample as NaN")
    return values
