"""How a format describes the named arrays in a file, before any is loaded."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from physid.data.origin import Start


@dataclass(frozen=True, eq=False)
class Clock:
    """The times that a file gives to some of its variables."""

    load: Callable[[], np.ndarray]
    """Numbers, timestamps or durations."""
    length: int
    unit: str = ""
    start: Start | None = None
    """When the numbers were zero."""


@dataclass(frozen=True, eq=False)
class Variable:
    shape: tuple[int, ...]
    load: Callable[[], np.ndarray]
    unit: str = ""
    clock: Clock | None = None
    is_time: bool = False
    """Whether it holds the times of its clock."""
    aliases: tuple[tuple[str, ...], ...] = ()
    """Other paths to it, from its struct."""
    itemsize: int = 8

    @property
    def size(self) -> int:
        return math.prod(self.shape)


Tree = dict[str, "Tree"] | list["Tree"] | Variable | str
"""A struct; the cells of a cell array or a struct array; an array; or words for what an unusable entry is."""


def in_memory(array: np.ndarray) -> Variable:
    return Variable(array.shape, lambda: array)


def stored_array(shape: tuple[int, ...], dtype: np.dtype, load: Callable[[], np.ndarray], unit: str = "") -> Tree:
    """An array that `load` reads. One with named fields is a struct."""
    if not dtype.names:
        return Variable(shape + dtype.shape, load, unit, itemsize=dtype.base.itemsize)
    whole = cache(load)
    return {name: stored_array(shape, dtype[name], partial(_field, whole, name)) for name in dtype.names}


def _field(whole: Callable[[], np.ndarray], name: str) -> np.ndarray:
    return whole()[name]


def sequence(items: list[Tree]) -> Tree:
    """One item stands for itself. Single numbers or words are a column, and so is each field of structs of them."""
    if len(items) == 1:
        return items[0]
    if singles := _singles(items):
        return Variable((len(items),), lambda: np.array([_item(single) for single in singles], dtype=object))
    structs = [item for item in items if isinstance(item, dict) and _singles(list(item.values()))]
    if items and len(structs) == len(items) and all(fields.keys() == structs[0].keys() for fields in structs):
        return {name: sequence([fields[name] for fields in structs]) for name in structs[0]}
    return items or in_memory(np.empty(0))


def _singles(items: list[Tree]) -> list[Variable]:
    """The items if none has several values, else nothing."""
    singles = [item for item in items if isinstance(item, Variable) and item.size <= 1]
    return singles if len(singles) == len(items) else []


def _item(single: Variable) -> object:
    return np.ravel(single.load())[0] if single.size else None


def failure(error: Exception) -> str:
    """Words for an entry that its library could not read."""
    return f"damaged, or of a kind that cannot be read ({type(error).__name__}: {error}). Save it again as numbers"
