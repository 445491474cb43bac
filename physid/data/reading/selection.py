"""Choosing rows and groups of a table."""

from typing import Any

import numpy as np

from physid.data import headers, options
from physid.data.cells import is_missing, parse_number
from physid.data.reading.table import Column, Table
from physid.errors import DataError, OptionError


def row_range(rows: Any) -> tuple[int, int | None]:
    """The start and the stop in the option `rows`."""
    if rows is None:
        return 0, None
    if not isinstance(rows, list | tuple) or len(rows) not in (1, 2):
        raise OptionError(f"rows must be [start, stop] or [start], such as [0, 4000], not {rows!r}.")
    start = options.whole("The start of `rows`", rows[0])
    return start, None if len(rows) == 1 or rows[1] is None else options.whole("The end of `rows`", rows[1], start + 1)


def select_rows(table: Table, start: int, stop: int | None) -> Table:
    """The data rows start:stop."""
    if not start and stop is None:
        return table
    end = len(table) if stop is None else stop
    if not start < end <= len(table):
        rows = [start] if stop is None else [start, stop]
        raise DataError(f"{table.source} has {len(table)} data rows, so rows = {rows} runs past its end.")
    return table.take(slice(start, end), f"{table.source}[{start}:{end}]")


def label(cell: object) -> str:
    """A group's name, the same for 1, 1.0 and '1'."""
    text = str(cell).strip()
    if options.is_whole(cell) or (value := parse_number(text)) is None:
        return text
    return repr(value).removesuffix(".0")


def split_groups(table: Table, column: Column, carry: bool) -> list[tuple[str, Table]]:
    """The rows of each label in `column`, in order of appearance. With `carry`, an empty cell repeats the last."""
    cells = column.cells.tolist() if column.cells.dtype.kind not in "mM" else column.cells
    labels = {text: None if is_missing(text) else label(cell) for text, cell in {str(c): c for c in cells}.items()}
    members: dict[str, list[int]] = {}
    current = None
    for index, cell in enumerate(cells):
        current = labels[str(cell)] or (current if carry else None)
        if current is None:
            raise DataError(
                f"{table.source}, {table.origin.place(index)}: the group column {column.header!r} is empty. If only "
                f'the first row of each group names it, give fill = ["{column.header}"].'
            )
        members.setdefault(current, []).append(index)
    return [
        (name, table.take(np.array(rows), f"{table.source}, {column.header} {name}")) for name, rows in members.items()
    ]


def pick_groups(parts: list[tuple[str, Table]], groups: Any, source: str) -> list[Table]:
    """The parts that `groups` names, in its order; all of them if it is None."""
    if groups is None:
        return [table for _, table in parts]
    chosen = list(groups) if isinstance(groups, list | tuple | range | np.ndarray) else [groups]
    if not chosen:
        raise OptionError("`groups` is empty. Name at least one group, or leave it out to get all.")
    known = [name for name, _ in parts]
    for name in chosen:
        if label(name) not in known:
            raise DataError(f"{source} has no group {name!r}. Its groups are: {headers.listed(known)}.")
    return [table for wanted in dict.fromkeys(map(label, chosen)) for name, table in parts if name == wanted]
