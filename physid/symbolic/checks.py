"""Numbers, flags and nested lists, from the forms in which users give them."""

from __future__ import annotations

import math
import numbers
import re
import sys
from collections.abc import Iterable, Mapping
from dataclasses import fields
from itertools import product
from typing import Any

from physid.errors import ModelError, check_choice
from physid.symbolic import limits

Shape = tuple[int, ...]
_ENTRY = re.compile(r"(.+)\[([0-9]{1,9}(?:,[0-9]{1,9})?)\]")


def is_sympy(item: object) -> bool:
    """Whether `item` is a sympy expression, function or matrix. None can exist before sympy is imported."""
    sympy = sys.modules.get("sympy")
    return sympy is not None and isinstance(item, sympy.Basic | sympy.FunctionClass | sympy.MatrixBase)


def check_keys(item: Mapping[Any, Any], kind: Any) -> None:
    for key in item:
        check_choice("key", key, [field.name for field in fields(kind)], ModelError)


def store(frozen: object, values: Mapping[str, object]) -> None:
    for name, value in values.items():
        object.__setattr__(frozen, name, value)


def _scalar(item: Any) -> Any:
    """A numpy or torch scalar as the Python value that it holds."""
    return item.item() if getattr(item, "ndim", None) == 0 else item


def several_of(item: Any) -> list[Any] | None:
    """The members of a list or an array, or None for anything else."""
    if is_sympy(item) and hasattr(item, "flat"):
        return list(item.flat()) if min(item.shape) == 1 else item.tolist()
    if hasattr(item, "getA"):  # the rows of a numpy.matrix are matrices again
        return item.tolist()
    return list(item) if isinstance(_scalar(item), Iterable) and not isinstance(item, str | bytes | Mapping) else None


def as_number(what: str, item: Any, *, finite: bool = True) -> float:
    item = _scalar(item)
    try:
        number = math.nan if isinstance(item, bool | str | bytes | complex) else float(item)
    except (TypeError, ValueError, OverflowError, RuntimeError):
        number = math.nan
    if math.isnan(number) or (finite and math.isinf(number)):
        raise ModelError(f"{what} must be a {'finite ' * finite}number, not {item!r}.")
    return number


def as_count(what: str, item: Any) -> int:
    item = _scalar(item)
    if isinstance(item, bool) or not isinstance(item, numbers.Integral) or int(item) < 1:
        raise ModelError(f"{what} must be a whole number of at least 1, not {item!r}.")
    return int(item)


def as_flag(what: str, item: Any) -> bool:
    if not isinstance(_scalar(item), bool):
        raise ModelError(f"{what} must be true or false, not {item!r}.")
    return bool(item)


def flattened(what: str, item: Any, depth: int = 2) -> tuple[Shape, list[Any]]:
    """The shape of a single item, a list or a list of rows, and its entries row by row."""
    members = several_of(item)
    if members is None:
        return (), [item]
    if not members or not depth:
        raise ModelError(f"{what} must be a number, a list of numbers or a list of rows of numbers.")
    limits.check_limit(f"entries in {what}", len(members), limits.ENTRIES)
    rows = [flattened(what, member, depth - 1) for member in members]
    if any(shape != rows[0][0] for shape, _ in rows):
        raise ModelError(f"{what} has rows of different lengths. Give each row the same number of entries.")
    limits.check_limit(f"entries in {what}", len(rows) * len(rows[0][1]), limits.ENTRIES)
    return (len(rows), *rows[0][0]), [entry for _, entries in rows for entry in entries]


def described(shape: Shape) -> str:
    """A shape in words."""
    if len(shape) == 2:
        return f"a {shape[0]}×{shape[1]} matrix"
    return f"a vector of {shape[0]}" if shape else "a scalar"


def entry_names(name: str, shape: Shape) -> list[str]:
    """`A[0,0]`, `A[0,1]`, ... row by row. A scalar keeps its name."""
    return [f"{name}[{','.join(map(str, index))}]" for index in product(*map(range, shape))] if shape else [name]


def split_entry(name: str) -> tuple[str, Shape]:
    """("A", (0, 1)) for `A[0,1]`, and no indices for any other name."""
    match = _ENTRY.fullmatch(name)
    return (match[1], tuple(map(int, match[2].split(",")))) if match else (name, ())


def shapes_of(names: Iterable[str]) -> dict[str, Shape]:
    """The arrays whose entries are among `names`."""
    indices: dict[str, list[Shape]] = {}
    for name, index in map(split_entry, names):
        indices.setdefault(name, []).append(index)
    shapes = {}
    for name, found in indices.items():
        shape = tuple(max(column) + 1 for column in zip(*found, strict=False))
        if len({len(index) for index in found}) > 1 or len(set(found)) != math.prod(shape):
            raise ModelError(f"{name!r} is declared only in part, or in two shapes. Declare it once, as a list.")
        if shape:
            shapes[name] = shape
    return shapes
