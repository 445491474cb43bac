"""Writing a record to a file."""

import csv
import io
import os

import numpy as np

from physid.data.hold import HOLDS_COMMENT, IMPULSE
from physid.data.record import Data
from physid.errors import DataError
from physid.files import write_atomically


def write_csv(data: Data, path: str | os.PathLike[str]) -> None:
    """Write `csv_text(data)` to a file."""
    write_atomically(path, csv_text(data))


def csv_text(data: Data) -> str:
    """The time and every signal at full precision, under one row of names. A missing sample is an empty cell.

    If the signals have holds of their own, or are impulses, a comment above the names lists them for `read`.
    """
    if not isinstance(data, Data):
        raise DataError(f"A CSV file holds one physid.Data, not {type(data).__name__}.")
    clock = "time"
    while clock in data.names:
        clock += "_"
    text = io.StringIO()
    if isinstance(data.hold, dict) or data.hold == IMPULSE:
        text.write(f"{HOLDS_COMMENT}{' '.join(data.holds(data.names))}\n")
    csv.writer(text, lineterminator="\n").writerow(map(_as_text, (clock, *data.names)))
    values = np.column_stack([data.time, *(data[name] for name in data.names)])
    rows = (",".join(map(repr, row.tolist())).replace("nan", "") + "\n" for row in values)
    return text.getvalue() + "".join(rows)


def _as_text(header: str) -> str:
    """Behind an apostrophe, a spreadsheet shows a formula and does not run it. The reader removes it again."""
    header = " ".join(header.split())
    return "'" + header if header.startswith(("=", "+", "-", "@", "'")) else header
