"""Checks of option values, which come from Python calls and from scenario files alike."""

import math
import numbers
from collections.abc import Iterable, Mapping
from typing import Any, TypeGuard, cast

from physid.errors import OptionError


def is_whole(value: object) -> TypeGuard[int]:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def number(what: str, value: Any) -> float:
    """`value` as a finite float."""
    if getattr(value, "ndim", None) == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not -1e308 < cast(float, value) < 1e308:
        raise OptionError(f"{what} must be a finite number, not {value!r}.")
    return float(value)


def positive(what: str, value: object) -> float:
    result = number(what, value)
    if result <= 0:
        raise OptionError(f"{what} must be positive, not {value!r}.")
    return result


def whole(what: str, value: Any, least: int = 0, most: float = math.inf) -> int:
    if not is_whole(value) or not least <= value <= most:
        bounds = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise OptionError(f"{what} must be a whole number {bounds}, not {value!r}.")
    return int(value)


def name_list(what: str, value: object) -> list[str]:
    """One name or several, as a list."""
    names: list[Any] = list(value) if isinstance(value, Iterable) and not isinstance(value, str | Mapping) else [value]
    if not all(isinstance(name, str) for name in names):
        raise OptionError(f"{what} must be the name of a signal or a list of names, not {value!r}.")
    return names


def name_table(what: str, value: object, example: str) -> dict[str, Any]:
    """A mapping with names for keys."""
    if not isinstance(value, Mapping) or not all(isinstance(name, str) for name in value):
        raise OptionError(f"{what} must map names to values, such as {example}, not {value!r}.")
    return dict(value)
