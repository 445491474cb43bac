"""The tables under [models], and the candidates that their lists expand to."""

import copy
import inspect
import itertools
import math
from collections.abc import Iterator
from dataclasses import fields
from pathlib import Path
from typing import Any

from physid.errors import OptionError, check_choice
from physid.fitting.options import Options
from physid.model import Model
from physid.scenario.model_files import model_from
from physid.scenario.table_files import with_columns
from physid.scenario.tables import Table, as_table, check_keys
from physid.structures import STRUCTURES
from physid.symbolic.declarations import as_names

MOST_CANDIDATES = 1000
_LISTABLE_SETTINGS = tuple(field.name for field in fields(Options) if field.name != "weights")
_KINDS = ("equations", "structure", "from")
_SIGNALS_OF_ORDER = {"na": "outputs", "nb": "inputs", "nk": "inputs"}
_SIZES = ("states", "hidden", "activation", "poles", "zeros", "before", "after", *_SIGNALS_OF_ORDER)

Place = tuple[str, ...]


def expand(name: str, table: Table) -> list[tuple[str, Table]]:
    """A name and a table for each combination of the table's lists of alternatives."""
    lists = dict(_alternatives(table))
    if (count := math.prod(map(len, lists.values()))) > MOST_CANDIDATES:
        raise OptionError(f"Its lists make {count:,} candidates, and the limit is {MOST_CANDIDATES:,}.")
    candidates = []
    for values in itertools.product(*lists.values()):
        chosen, labels = copy.deepcopy(table), [name]
        for place, value in zip(lists, values, strict=True):
            inner = chosen
            for key in place[:-1]:
                inner = inner[key]
            inner[place[-1]] = value
            if len(lists[place]) > 1:
                net = [place[1]] if place[0] == "nets" else []
                labels += [*net, value if isinstance(value, str) else place[-1] + _label(value)]
        candidates.append(("-".join(labels), chosen))
    return candidates


def _alternatives(table: Table) -> Iterator[tuple[Place, list[Any]]]:
    nets = as_table("nets", table.get("nets", {}))
    parts: list[tuple[Place, Any, tuple[str, ...]]] = [((), table, _SIZES)]
    parts += [(("nets", name), net, ("hidden", "activation")) for name, net in nets.items()]
    parts += [(("fit",), table.get("fit"), _LISTABLE_SETTINGS)]
    for above, part, keys in parts:
        for key, value in part.items() if isinstance(part, dict) else ():
            if key not in keys or not isinstance(value, list):
                continue
            # One value of `hidden` is already a list.
            if key != "hidden" or any(isinstance(item, list) for item in value):
                if not value:
                    raise OptionError(f"{key} is an empty list. Give one value or several.")
                yield (*above, key), value


def _label(value: object) -> str:
    if isinstance(value, dict | list):
        return "x".join(map(str, value.values() if isinstance(value, dict) else value)) or "0"
    return str(value)


def build_model(table: Table, base: Path, data_dir: Path | None = None) -> Model:
    """The model of a table without alternatives. `base` is the folder that `from` is relative to.

    The file of a lookup table is looked for in `data_dir`, and then there.
    """
    kinds = [kind for kind in _KINDS if kind in table]
    if not kinds:
        check_keys(table, [*_KINDS, "fit", *_keywords(Model), *(k for s in STRUCTURES.values() for k in _keywords(s))])
    if len(kinds) != 1:
        raise OptionError(f"A model needs exactly one of `equations`, `structure` and `from`, but it has {len(kinds)}.")
    keys = {key: value for key, value in table.items() if key not in ("fit", "structure", "from")}
    if "from" in table:
        check_keys(table, ("from", "params", "fit"))
        return model_from(table["from"], base).with_params(as_table("params", keys.get("params", {})))
    if "equations" in table:
        check_keys(table, [*_keywords(Model), "fit"])
        if "tables" in keys:
            keys["tables"] = with_columns(keys["tables"], [base] if data_dir is None else [data_dir, base])
        return Model(**{"outputs": (), **keys})
    check_choice("structure", table["structure"], STRUCTURES)
    structure = STRUCTURES[table["structure"]]
    check_keys(table, [*_keywords(structure), "structure", "fit"])
    for key, signals in _SIGNALS_OF_ORDER.items():
        if isinstance(keys.get(key), dict):
            keys[key] = _in_order(key, keys[key], as_names(keys.get(signals), signals))
    return structure(**keys)


def _keywords(function: Any) -> list[str]:
    """Those that TOML can give a value: `system` is a Python object."""
    return [name for name in inspect.signature(function).parameters if name != "system"]


def _in_order(key: str, orders: Table, signals: tuple[str, ...]) -> list[Any]:
    for name in orders:
        check_choice(f"signal in {key}:", name, signals)
    if missing := [name for name in signals if name not in orders]:
        raise OptionError(f"{key} has no order for {missing[0]!r}. Give one for each signal, or one number for all.")
    return [orders[name] for name in signals]
