"""A parameter's declaration: its value and bounds, a prior, entries of an array, or one value for each record."""

from __future__ import annotations

import math
import statistics
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from physid.errors import ModelError, check_choice
from physid.symbolic import limits
from physid.symbolic.checks import (
    Shape,
    as_flag,
    as_number,
    check_keys,
    described,
    entry_names,
    flattened,
    several_of,
    store,
)

# How a record that was not fitted gets its value from those that were.
NEW_RECORD: dict[str, Callable[[Sequence[float]], float]] = {
    "mean": statistics.fmean,
    "median": statistics.median,
    "first": lambda values: values[0],
    "last": lambda values: values[-1],
}
_BY_ENTRY = ("value", "min", "max", "fixed", "unit")


@dataclass(frozen=True)
class Param:
    """A physical parameter: its start or fitted value, and its bounds. A `fixed` one keeps its value in a fit.

    `prior` is the mean and standard deviation of what was known before the data.

    A `value` that is a list, or a list of rows, declares a vector or a matrix. `min`, `max`, `unit`, `fixed` and
    `prior` are then one for all entries, or one each.

    With `per_record`, a fit finds a value for each record, and lists give each record its own guess and bounds.
    `records` holds these. `value` is then what any other record gets: `new_record` if that is a number, or else the
    "mean", "median", "first" or "last" of them.
    """

    value: float
    min: float = -math.inf
    max: float = math.inf
    unit: str = ""
    fixed: bool = False
    prior: tuple[float, float] | None = None
    per_record: bool = False
    new_record: str | float = "mean"
    records: tuple[Param, ...] = ()

    def __post_init__(self) -> None:
        store(self, {"per_record": as_flag("per_record", self.per_record)})
        if isinstance(self.new_record, str):
            check_choice("new_record", self.new_record, NEW_RECORD, ModelError)
        else:
            store(self, {"new_record": as_number("new_record", self.new_record)})
        records = several_of(self.records)
        if records is None or (not self.per_record and (records or self.new_record != "mean")):
            raise ModelError("records and new_record go with per_record. Set that to true, or remove them.")
        store(self, {"records": tuple(map(_as_record, records))})
        if not self._shape():
            self._check_scalar()
        elif not self.per_record:
            scalar_params(self)
        elif len(self._shape()) > 1:
            raise ModelError("With per_record, a list has one number for each record, so it cannot hold rows.")
        else:
            store(self, vars(self.with_records(scalar_params(self)[1])))

    def with_records(self, records: Sequence[Param]) -> Param:
        """The per-record parameter that has these values and bounds in its records."""
        rule, values = self.new_record, [record.value for record in records]
        value = NEW_RECORD[rule](values) if isinstance(rule, str) else rule
        low, high = min(record.min for record in records), max(record.max for record in records)
        return Param(
            # A mean may round to just outside the bounds.
            min(max(value, low), high) if isinstance(rule, str) else value,
            low,
            high,
            records[0].unit,
            fixed=all(record.fixed for record in records),
            prior=records[0].prior if len({record.prior for record in records}) == 1 else None,
            per_record=True,
            new_record=rule,
            records=tuple(records),
        )

    @property
    def single(self) -> Param:
        """The ordinary parameter of one record."""
        return replace(self, per_record=False, new_record="mean", records=())

    def _shape(self) -> Shape:
        shapes = [flattened(key, getattr(self, key))[0] for key in (_BY_ENTRY if self.per_record else _BY_ENTRY[:1])]
        return max([*shapes, _priors(self.prior)[0] if self.per_record else ()], key=len)

    def _check_scalar(self) -> None:
        value = as_number("value", self.value)
        low = -math.inf if self.min is None else as_number("min", self.min, finite=False)
        high = math.inf if self.max is None else as_number("max", self.max, finite=False)
        if not isinstance(self.unit, str):
            raise ModelError(f'unit must be text, such as "kg", not {self.unit!r}.')
        fixed = as_flag("fixed", self.fixed)
        if low > high or (low == high and not fixed):
            raise ModelError(f"min ({low:g}) must be below max ({high:g}). To hold a value, set fixed to true.")
        given = {"start value": value} | ({} if isinstance(self.new_record, str) else {"new_record": self.new_record})
        for what, number in given.items():
            if not low <= number <= high:
                raise ModelError(
                    f"The {what} {number!r} is outside its bounds [{low!r}, {high!r}]. Move it, or widen the bounds."
                )
        store(self, {"value": value, "min": low, "max": high, "fixed": fixed, "prior": _as_prior(self.prior)})


def as_param(item: Any) -> Param:
    """From a start value, a mapping of `Param`'s fields, or a `Param`."""
    if isinstance(item, Param):
        return item
    if not isinstance(item, Mapping):
        return Param(item)
    check_keys(item, Param)
    if "value" not in item:
        raise ModelError("It has no start value. Add value = ..., of the right order of magnitude.")
    return Param(**item)


def scalar_params(param: Param) -> tuple[Shape, list[Param]]:
    """The shape of a declaration, and a parameter for each entry."""
    shape = param._shape()
    if not shape:
        return (), [param]
    limits.check_limit("parameters", math.prod(shape), limits.PARAMETERS)
    given = {key: flattened(key, getattr(param, key)) for key in _BY_ENTRY} | {"prior": _priors(param.prior)}
    for key, (own, _) in given.items():
        if own not in ((), shape):
            raise ModelError(f"{key} is {described(own)}. Give one for all entries, or {described(shape)}.")
    entries = []
    for position, index in enumerate(entry_names("", shape)):
        keys = {key: items[position if own else 0] for key, (own, items) in given.items()}
        # A mask is as often written in 0 and 1.
        if given["fixed"][0] and not isinstance(keys["fixed"], str) and keys["fixed"] in (0, 1):
            keys["fixed"] = bool(keys["fixed"])
        try:
            entries.append(Param(**keys))
        except ModelError as error:
            raise ModelError(f"In entry {index}: {error}") from None
    return shape, entries


def _as_record(item: Any) -> Param:
    if isinstance(item, Mapping) and item.get("records"):
        raise ModelError("The value of one record cannot have records of its own.")
    param = as_param(item)
    if param.per_record or param._shape():
        raise ModelError("Each of records must be an ordinary parameter with one value.")
    return param


def _priors(item: Any, depth: int = 2) -> tuple[Shape, list[Any]]:
    """As `flattened`, for entries that are pairs. An entry without a prior is None or an empty list."""
    members = several_of(item)
    if not members or not depth or any(member is not None and several_of(member) is None for member in members):
        return (), [None if members == [] else item]
    rows = [_priors(member, depth - 1) for member in members]
    if any(shape != rows[0][0] for shape, _ in rows):
        raise ModelError("prior has rows of different lengths. Give each entry a pair [mean, standard deviation].")
    return (len(rows), *rows[0][0]), [entry for _, entries in rows for entry in entries]


def _as_prior(item: Any) -> tuple[float, float] | None:
    if item is None:
        return None
    pair = several_of(item)
    if pair is None or len(pair) != 2:
        raise ModelError(f"prior must be a mean and a standard deviation, as in [2, 0.1], not {item!r}.")
    mean, deviation = as_number("The mean of prior", pair[0]), as_number("The standard deviation of prior", pair[1])
    if deviation <= 0:
        raise ModelError("The standard deviation of prior must be positive. To hold a value, set fixed to true.")
    return mean, deviation
