"""Lookup tables that a scenario takes from the columns of a file."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from physid.data.read import read
from physid.data.record import Data
from physid.errors import DataError, OptionError
from physid.scenario.tables import Table, as_path, as_table, check_keys, within
from physid.symbolic.tables import KEYS

_READ_KEYS = ("rows", "sheet", "encoding", "delimiter", "decimal", "skip", "bad_lines")


def with_columns(tables: Any, folders: Sequence[Path]) -> Table:
    """The tables, with numbers in place of files and headers. A file is looked for in each of `folders` in turn."""
    found = dict(as_table("tables", tables))
    for name, table in found.items():
        if isinstance(table, dict) and "file" in table:
            with within(f"the table {name}"):
                found[name] = _read_table(table, folders)
    return found


def _read_table(table: Table, folders: Sequence[Path]) -> Table:
    check_keys(table, ("file", *KEYS, *_READ_KEYS))
    x = table.get("x")
    headers = [*(x if isinstance(x, list) else [x]), table.get("y"), *([table["z"]] if "z" in table else [])]
    if len(headers) not in (2, 3) or not all(type(header) in (str, int) for header in headers):
        raise OptionError(
            'With a file, x and y name its columns: x = "soc", or x = ["speed", "load"] for two arguments.'
        )
    paths = [as_path("file", table["file"], folder) for folder in folders]
    path = next((path for path in paths if path.exists()), paths[0])
    columns = {f"column {n + 1} of the table": header for n, header in enumerate(headers)}
    record = read(path, dt=1, columns=columns, **{key: table[key] for key in _READ_KEYS if key in table})
    if not isinstance(record, Data):
        raise DataError(f"{path} holds {len(record)} records, and a table needs one.")
    *arguments, values = [record[name] for name in columns]
    if not (whole := np.isfinite([*arguments, values]).all(axis=0)).all():
        raise DataError(
            f"{path} lacks a number in row {whole.argmin()}, counting from 0. Fill it in, or choose `rows`."
        )
    knots, places = zip(*(np.unique(argument, return_inverse=True) for argument in arguments), strict=True)
    if len(values) != np.prod(list(map(len, knots))) or len(set(zip(*places, strict=True))) != len(values):
        raise DataError(
            f"{path} must have exactly one row for each {'pair of values' if knots[1:] else 'value'} of "
            f"{' and '.join(map(repr, headers[:-1]))}. Remove those that repeat, add any that lack, or choose `rows`."
        )
    grid = np.empty(list(map(len, knots)))
    grid[places] = values
    own = {key: value for key, value in table.items() if key in KEYS and key != "z"}
    return own | {"x": list(knots), "y": grid}
