"""Turning a file's named arrays into tables.

A struct's field is `log.speed`, or `speed` where that is unique. Signal k of a matrix is `Y[k]`, whichever way the
matrix lies. A cell array or a struct array holds one record in each cell, and `Y{k}` is cell k alone.
"""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from physid.data import headers
from physid.data.containers import Tree
from physid.data.origin import Origin
from physid.data.table import MAX_COLUMNS, Column, Table, check_size
from physid.errors import DataError, suggest

Entry = np.ndarray | str
"""A vector, or what the entry is instead."""
_CELL = re.compile(r"\{(\d{1,9})\}")


def variable_tables(variables: dict[str, Tree], source: str, sheet: object, wanted: Sequence[str]) -> list[Table]:
    """One table for each record. The headers `wanted` decide which cell arrays and which length of vector count."""
    signals = {name: entries for key, tree in variables.items() for name, entries in _flat(key, tree, source).items()}
    check_size(source, len(signals), MAX_COLUMNS, "columns")
    if sheet is not None:
        signals = _within(signals, str(sheet), source)
        source = f"{source}, variable {sheet!r}"
    for name in wanted:
        cell, entries = _CELL.search(name), signals.get(_CELL.sub("", name), [])
        if cell and int(cell[1]) < len(entries):
            signals[name] = [entries[int(cell[1])]]
    fields = Counter(name.rpartition(".")[2] for name in signals)
    renamed = {name: field for name in signals if "." in name and fields[field := name.rpartition(".")[2]] == 1}
    signals = {renamed.get(name, name): entries for name, entries in signals.items()}
    asked = [found for name in wanted for found in headers.matches(renamed.get(name, name), signals)]
    count = _record_count(signals, asked)
    tables = []
    for index in range(count):
        entries_here = {
            name: entries[index % len(entries)]
            if len(entries) in (1, count)
            else f"a set of {len(entries)} records, not {count}. Name it in `columns`, with others of its size only"
            for name, entries in signals.items()
        }
        tables.append(_table(entries_here, f"{source}, cell {index}" if count > 1 else source, asked, renamed))
    return tables


def _flat(name: str, tree: Tree, source: str) -> dict[str, list[Entry]]:
    """For each signal in the tree, its entry in each record."""
    if isinstance(tree, dict):
        return {key: value for field in tree for key, value in _flat(f"{name}.{field}", tree[field], source).items()}
    if isinstance(tree, list):
        cells = [_flat(name, item, source) for item in tree]
        names = dict.fromkeys(key for cell in cells for key in cell)
        check_size(source, len(names), MAX_COLUMNS, "columns")
        return {key: [entry for cell in cells for entry in cell.get(key, ["absent here"])] for key in names}
    if isinstance(tree, str):
        return {name: [tree]}
    array = np.squeeze(tree)
    if array.size == 0 or array.ndim > 2 or (array.ndim == 2 and min(array.shape) > MAX_COLUMNS // 10):
        return {name: [f"an array of shape {tree.shape}. Save each signal as a vector"]}
    if array.ndim < 2:
        return {name: [array.reshape(-1)]}
    rows = array if array.shape[0] < array.shape[1] else array.T
    return {f"{name}[{index}]": [row] for index, row in enumerate(rows)}


def _within(signals: dict[str, list[Entry]], variable: str, source: str) -> dict[str, list[Entry]]:
    inside = {name: entries for name, entries in signals.items() if re.match(re.escape(variable) + r"($|[.\[])", name)}
    if not inside:
        known = dict.fromkeys(re.split(r"[.\[]", name)[0] for name in signals)
        raise DataError(f"{source} has no variable {variable!r}. {suggest(variable, known)}")
    return inside


def _is_vector(entry: Entry) -> bool:
    return not isinstance(entry, str) and len(entry) > 1


def _record_count(signals: dict[str, list[Entry]], asked: Sequence[str]) -> int:
    if counts := [len(signals[name]) for name in asked if _is_vector(signals[name][0])]:
        return next((count for count in counts if count > 1), 1)
    counts = [len(entries) for entries in signals.values() if _is_vector(entries[0])]
    return max(sorted(set(counts)), key=counts.count, default=1)


def _table(entries: dict[str, Entry], source: str, asked: Sequence[str], renamed: dict[str, str]) -> Table:
    lengths = {name: len(entry) for name, entry in entries.items() if _is_vector(entry)}
    if not lengths:
        found = [f"{name!r} is {entry}" for name, entry in entries.items() if isinstance(entry, str)]
        raise DataError(f"{source} holds no vector of samples: {found[0] if found else headers.listed(entries)}.")
    totals = Counter(lengths.values())
    deciding = [name for name in (*asked, *filter(headers.is_time_header, lengths)) if name in lengths]
    length = lengths[deciding[0]] if deciding else max(totals, key=lambda size: size * totals[size])
    columns, unreadable = [], {}
    for name, entry in entries.items():
        if isinstance(entry, str):
            unreadable[name] = f"{source}: {name!r} is {entry}."
        elif len(entry) in (1, length):
            columns.append(Column(name, np.broadcast_to(entry, length)))
        else:
            unreadable[name] = (
                f"{source}: {name!r} has {len(entry)} samples, but the record has {length}. "
                "In `time` and `columns`, name only variables of one length."
            )
    return Table(source, columns, Origin(unreadable=unreadable, renamed=renamed))
