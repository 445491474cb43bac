"""A model's parameters with some of them changed: one by one, as arrays, or record by record."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from physid.errors import ModelError, check_choice
from physid.symbolic.checks import Shape, described, entry_names, flattened, shapes_of
from physid.symbolic.declarations import as_names, as_params
from physid.symbolic.parameters import Param

_OF_ENTRIES = ("value", "min", "max", "unit", "fixed", "prior")


def arrays_of(params: Mapping[str, Param]) -> dict[str, tuple[Shape, list[Param]]]:
    """The shape and entries of each array of parameters, and of each parameter that has values for records."""
    arrays = {name: (shape, [params[e] for e in entry_names(name, shape)]) for name, shape in shapes_of(params).items()}
    return arrays | {name: ((len(p.records),), list(p.records)) for name, p in params.items() if p.records}


def changed_params(params: Mapping[str, Param], values: Mapping[Any, Any]) -> dict[str, Param]:
    """See `Model.with_params`."""
    params, shapes = dict(params), shapes_of(params)
    of_records = {f"{name}[{i}]": (name, i) for name, param in params.items() for i in range(len(param.records))}
    for name, value in zip(as_names(list(values), "with_params"), values.values(), strict=True):
        check_choice("parameter", name, [*params, *shapes, *of_records], ModelError)
        changes = dict(
            vars(value) if isinstance(value, Param) else value if isinstance(value, Mapping) else {"value": value}
        )
        if name in shapes:
            params |= _changed_array(name, shapes[name], params, changes)
        elif name in of_records:
            owner, index = of_records[name]
            records = list(params[owner].records)
            records[index] = _changed(name, records[index], changes)
            params[owner] = params[owner].with_records(records)
        else:
            params[name] = _changed(name, params[name], changes)
    return params


def params_of_record(params: Mapping[str, Param], index: int) -> dict[str, Param]:
    """Each per-record parameter with the value of one record as its own."""
    counts = [len(param.records) for param in params.values() if param.records]
    if not counts:
        raise ModelError("No parameter of this model has values for records. Declare one as per_record, and fit.")
    if isinstance(index, bool) or not isinstance(index, numbers.Integral) or not -min(counts) <= index < min(counts):
        raise ModelError(f"The records of this model count from 0 to {min(counts) - 1}, so there is no {index!r}.")
    return {name: replace(p, value=p.records[index].value) if p.records else p for name, p in params.items()}


def _changed(name: str, param: Param, changes: dict[str, Any]) -> Param:
    if not changes.get("per_record", True):
        param = param.single
    shared = {key: item for key, item in changes.items() if key in _OF_ENTRIES}
    if param.records and "records" not in changes and not flattened("value", changes.get("value", 0))[0]:
        # Each record keeps what is its own and is not changed.
        entries = dict(zip(entry_names(name, (len(param.records),)), param.records, strict=True))
        records = list(_changed_array(name, (len(entries),), entries, shared).values())
        rule = changes.get("new_record", "mean" if "value" in changes else param.new_record)
        param = Param(0, per_record=True, new_record=rule).with_records(records)
        changes = {key: item for key, item in changes.items() if key not in shared}
    elif "value" in changes and not isinstance(param.new_record, str):
        param = replace(param, new_record="mean")
    changed, *others = as_params({name: vars(param) | changes}).values()
    if others:
        raise ModelError(f"The parameter {name!r} is a scalar, so its value cannot be a list.")
    return changed


def _changed_array(name: str, shape: Shape, params: Mapping[str, Param], changes: dict[str, Any]) -> dict[str, Param]:
    names = entry_names(name, shape)

    def nested(items: list[Any]) -> list[Any]:
        return items if len(shape) == 1 else [items[i : i + shape[1]] for i in range(0, len(items), shape[1])]

    keys = {key: nested([getattr(params[entry], key) for entry in names]) for key in _OF_ENTRIES} | changes
    given, values = flattened("value", keys["value"])
    if given not in ((), shape):
        raise ModelError(f"{name!r} is {described(shape)}, but its new value is {described(given)}.")
    changed = as_params({name: keys | {"value": nested(values * (len(names) // len(values)))}})
    if list(changed) != names:
        raise ModelError(f"{name!r} is {described(shape)}. Make its entries per_record one by one, as {names[0]!r}.")
    return changed
