"""Naming the signals in a tree of arrays.

A struct's field is `log.speed`, or `speed` where that is unique. Signal k of a matrix is `Y[k]`, whichever way the
matrix lies. A cell array or a struct array holds one record in each cell, and `Y{k}` is cell k alone.
"""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from physid.data.reading.table import MAX_COLUMNS, check_size
from physid.data.reading.variables import Tree, Variable
from physid.errors import DataError, suggest

Entry = Variable | str
"""A vector, or what the entry is instead."""
Path = tuple[str, ...]
MAX_MATRIX_SIGNALS = MAX_COLUMNS // 10
_CELL = re.compile(r"\{(\d{1,9})\}")


def named_signals(
    variables: dict[str, Tree], source: str, sheet: object, wanted: Sequence[str]
) -> tuple[dict[str, list[Entry]], dict[str, str]]:
    """Each signal's entry in each record, and for each other spelling of a signal its name."""
    tree = variables if sheet is None else _within(variables, str(sheet), source)
    found = _flat((), tree, source)
    signals = {".".join(path): entries for path, entries in found.items()}
    paths = list(found)
    for name in wanted:
        cell = _CELL.search(name)
        whole = [path for path in found if _CELL.sub("", name) in (".".join(path), path[-1])]
        if cell and len(whole) == 1 and int(cell[1]) < len(found[whole[0]]):
            signals[name] = [found[whole[0]][int(cell[1])]]
    fields = Counter(path[-1] for path in paths)
    renamed = {".".join(path): path[-1] for path in paths if len(path) > 1 and fields[path[-1]] == 1}
    aliases = [
        (path[:-1] + alias, renamed.get(name := ".".join(path), name))
        for path, (first, *_) in found.items()
        if isinstance(first, Variable)
        for alias in first.aliases
    ]
    fields.update(alias[-1] for alias, _ in aliases)
    signals = {renamed.get(name, name): entries for name, entries in signals.items()}
    renamed |= {".".join(alias): name for alias, name in aliases}
    renamed |= {alias[-1]: name for alias, name in aliases if fields[alias[-1]] == 1}
    return signals, renamed


def _within(variables: dict[str, Tree], name: str, source: str) -> dict[str, Tree]:
    """The tree with only the variable of this name, which may be a field, as `out.log`."""
    if name in variables:
        return {name: variables[name]}
    for key, tree in variables.items():
        if name.startswith(key + ".") and isinstance(tree, dict):
            return {key: _within(tree, name.removeprefix(key + "."), source)}
    raise DataError(f"{source} has no variable {name!r}. {suggest(name, variables)}")


def _flat(path: Path, tree: Tree, source: str) -> dict[Path, list[Entry]]:
    """For each signal in the tree, its entry in each record."""
    if isinstance(tree, str):
        return {path: [tree]}
    if isinstance(tree, Variable):
        return _vectors(path, tree)
    if isinstance(tree, dict):
        return {key: value for field in tree for key, value in _flat((*path, field), tree[field], source).items()}
    cells = [_flat(path, item, source) for item in tree]
    paths = dict.fromkeys(key for cell in cells for key in cell)
    check_size(source, len(paths), MAX_COLUMNS, "columns")
    return {key: [entry for cell in cells for entry in cell.get(key, ["absent here"])] for key in paths}


def _vectors(path: Path, variable: Variable) -> dict[Path, list[Entry]]:
    shape = [length for length in variable.shape if length != 1]
    if variable.size == 0 or len(shape) > 2 or (len(shape) == 2 and min(shape) > MAX_MATRIX_SIGNALS):
        return {path: [f"an array of shape {variable.shape}. Save each signal as a vector"]}
    if len(shape) < 2:
        return {path: [replace(variable, shape=(variable.size,), load=lambda: np.ravel(variable.load()))]}
    known = variable.clock is not None and variable.clock.length in shape
    length = variable.clock.length if variable.clock and known else max(shape)
    axis = shape.index(length)
    matrix = cache(lambda: np.moveaxis(variable.load().reshape(shape), axis, 1))
    return {
        _indexed(path, index): [
            replace(
                variable,
                shape=(length,),
                load=partial(_row, matrix, index),
                aliases=tuple(_indexed(alias, index) for alias in variable.aliases),
            )
        ]
        for index in range(min(shape[1 - axis], MAX_MATRIX_SIGNALS))
    }


def _indexed(path: Path, index: int) -> Path:
    return (*path[:-1], f"{path[-1]}[{index}]")


def _row(matrix: Callable[[], np.ndarray], index: int) -> np.ndarray:
    return matrix()[index]
