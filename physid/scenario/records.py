"""The [data] table: records read from files, or simulated from a model."""

import difflib
import inspect
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from physid.data import options
from physid.data.read import read
from physid.data.record import Data, as_records
from physid.data.signals import excitation
from physid.engines.simulation import given_state
from physid.errors import DataError, OptionError, check_choice
from physid.model import Model
from physid.scenario.roles import ROLES, listed_files, listed_records
from physid.scenario.tables import Table, as_path, as_table, check_keys, within

_READ_KEYS = tuple(inspect.signature(read).parameters)
_COMMON_KEYS = ("noise", "seed", "x0")
_FILE_KEYS = (*_READ_KEYS, *_COMMON_KEYS)
_SIMULATED_KEYS = ("simulate", "params", "samples", "dt", "input", "hold", "warmup", "units", *_COMMON_KEYS)
# In a record's table, each of a pair displaces the other from [data].
_RIVALS = (("time", "dt"), ("file", "simulate"))
_MERGED = ("columns", "gain", "units")
# Of a record made of several files, these apply to the joined record. The other keys are defaults for each file.
_JOINED_KEYS = ("columns", "gain", "units", "unwrap", "fill", "delay", "resample", "t0", "warmup", "hold")
_MOST_SAMPLES = 10_000_000
_X0_IN_TRAINING = "A fit takes known initial states from the model's `initial`. Move x0 there."


class Record(NamedTuple):
    data: Data
    x0: Any  # what the scenario says of its initial state, or None
    columns: Table  # signal name -> header or index, as the scenario maps them
    simulated: bool


@dataclass(frozen=True)
class Sources:
    """Where records come from."""

    folder: Path  # of data files
    model: Callable[[Any], Model]  # the model that `simulate` names


def read_records(table: Table, sources: Sources, to_fit: bool) -> dict[str, list[Record]]:
    """The records of each role that the table has. Unless there are models `to_fit`, any one role will do."""
    with within("[data]"):
        check_keys(table, [*ROLES, *_FILE_KEYS, *_SIMULATED_KEYS])
        if "train" not in table and (to_fit or table.keys().isdisjoint(ROLES)):
            raise OptionError('There is no training record. Add one, such as train = "bench.csv".')
        if empty := [role for role in ROLES if table.get(role) == []]:
            raise OptionError(f"{empty[0]} is an empty list. Give it a record, or leave it out.")
    shared = {key: value for key, value in table.items() if key not in ROLES}
    records: dict[str, list[Record]] = {}
    for role, items in listed_records(table):
        for index, own in enumerate(items):
            label = role if len(items) == 1 else f"{role} {index + 1}"
            with within(f"[data] {label}"):
                if not isinstance(own, dict):
                    raise OptionError(f"A record is a path or a table, not {own!r}.")
                if role == "train" and "x0" in own and "simulate" not in _merged(shared, own):
                    raise OptionError(_X0_IN_TRAINING)
                records.setdefault(role, []).extend(_records(shared, own, (ROLES.index(role), index), label, sources))
    with within("[data]"):
        _check_used(shared, records)
    return records


def _check_used(shared: Table, records: dict[str, list[Record]]) -> None:
    are_simulated = {record.simulated for each in records.values() for record in each}
    used = {key for simulated in are_simulated for key in (_SIMULATED_KEYS if simulated else _FILE_KEYS)}
    if idle := [key for key in shared if key not in used]:
        wanted = "records from files" if idle[0] in _FILE_KEYS else "simulated records"
        raise OptionError(f"`{idle[0]}` is for {wanted}, and there are none. Leave it out.")
    if "x0" in shared and list(records) == ["train"] and not any(are_simulated):
        raise OptionError(_X0_IN_TRAINING)


def _merged(shared: Table, own: Table) -> Table:
    displaced = [rival for pair in _RIVALS for key, rival in (pair, pair[::-1]) if key in own]
    keys = {key: value for key, value in shared.items() if key not in displaced} | own
    for key in _MERGED:
        if key in shared and key in own:
            keys[key] = as_table(key, shared[key]) | as_table(key, own[key])
    if isinstance(shared.get("hold"), dict) and isinstance(own.get("hold"), dict):
        keys["hold"] = shared["hold"] | own["hold"]
    return keys


def _records(shared: Table, own: Table, position: tuple[int, int], label: str, sources: Sources) -> list[Record]:
    keys = _merged(shared, own)
    if ("file" in keys) == ("simulate" in keys):
        for key in own.keys() - {*_FILE_KEYS, *_SIMULATED_KEYS}:
            # The missing key is the likeliest to be misspelt.
            missing = difflib.get_close_matches(key, {"file", "simulate"} - keys.keys())
            check_choice("key", key, missing or [*_FILE_KEYS, *_SIMULATED_KEYS])
        raise OptionError("A record needs either `file`, or `simulate` with the model that makes it.")
    check_keys(own, _FILE_KEYS if "file" in keys else _SIMULATED_KEYS)
    seed = options.whole("seed", keys.get("seed", 0))
    # Records that share a seed from [data] must not share their input or their noise.
    rng = np.random.default_rng(seed if "seed" in own else np.random.SeedSequence(seed, spawn_key=position))
    noise = as_table("noise", keys.get("noise", {}))
    if "file" in keys:
        found = [_joined(keys, sources.folder)] if isinstance(keys["file"], list) else _read(keys, sources.folder)
        columns = keys.get("columns", {})
        return [Record(_noisy(data, noise, rng), keys.get("x0"), columns, simulated=False) for data in found]
    model = sources.model(keys["simulate"]).with_params(as_table("params", keys.get("params", {})))
    x0 = given_state(model.dynamics, keys.get("x0"))
    data = _simulated(model, x0, keys, rng, f"simulated {label}")
    return [Record(_noisy(data, noise, rng), x0 or None, {}, simulated=True)]


def _read(keys: Table, folder: Path) -> list[Data]:
    path = as_path("file", keys["file"], folder)
    try:
        return as_records(read(path, **{key: keys[key] for key in _READ_KEYS if key in keys and key != "file"}))
    except DataError as error:
        if os.path.exists(path) or os.path.isabs(os.path.expanduser(keys["file"])):
            raise
        raise DataError(f"{error} If {keys['file']} is in another folder, name that folder with --data-dir.") from None


def _joined(keys: Table, folder: Path) -> Data:
    """One record from a list of files, each on its own clock."""
    if not keys["file"]:
        raise OptionError("`file` is an empty list. Give it a path.")
    defaults = {key: value for key, value in keys.items() if key not in _JOINED_KEYS}
    afterwards = {key: keys[key] for key in _JOINED_KEYS if key in keys}
    if not all(isinstance(header, str) for header in as_table("columns", keys.get("columns", {})).values()):
        raise OptionError("An index in `columns` counts the columns of one file. Move it to that file's table.")
    for key in ("gain", "units"):
        if "time" in as_table(key, keys.get(key, {})):
            defaults[key] = {"time": keys[key]["time"]}
            afterwards[key] = {name: value for name, value in keys[key].items() if name != "time"}
    if isinstance(keys.get("hold"), str):
        defaults["hold"] = afterwards.pop("hold")
    joined = None
    for number, own in enumerate(listed_files(keys["file"]), 1):
        with within(f"file {number}"):
            check_keys(own, (*_READ_KEYS, "offset"))
            if "file" not in own:
                raise OptionError("Each table in the list needs its `file`.")
            if joined is None and "offset" in own:
                raise OptionError("The first file sets the clock, so it takes no `offset`. Give that to the others.")
            data, *others = _read(_merged(defaults, own), folder)
            if others:
                raise OptionError(f"It holds {len(others) + 1} records. Choose the one to join with `groups`.")
            joined = data if joined is None else joined.join(data, own.get("offset"))
    return as_records(read(joined, **afterwards))[0]


def _simulated(model: Model, x0: dict[str, float], keys: Table, rng: np.random.Generator, name: str) -> Data:
    """The inputs and outputs of a run from x0, or else from the declared state, or else from zero."""
    if missing := [key for key in ("samples", "dt") if key not in keys]:
        raise OptionError(f"A simulated record needs `{missing[0]}`.")
    dt = options.positive("dt", keys["dt"])
    time = dt * np.arange(options.whole("samples", keys["samples"], 2, _MOST_SAMPLES))
    declared = as_table("input", keys.get("input", {}))
    for signal in declared:
        check_choice("input", signal, model.inputs)
    inputs = {}
    for signal in model.inputs:
        if signal not in declared:
            raise OptionError(f'{signal!r} needs a signal, such as input = {{ {signal} = {{ kind = "noise" }} }}.')
        with within(f"input {signal}"):
            settings = dict(as_table("A signal", declared[signal]))
            if reserved := settings.keys() & {"time", "rng"}:
                raise OptionError(f"{reserved.pop()!r} is no setting of a signal.")
            inputs[signal] = excitation(settings.pop("kind", "noise"), time, rng, **settings)
    start = {state: 0.0 for state in model.states if state not in model.dynamics.system.initial}
    run = model.simulate(Data(inputs, time=time, hold=keys.get("hold", "zero")), start | x0)
    measured = {signal: run[signal] for signal in (*model.outputs, *keys.get("noise", {})) if signal not in inputs}
    units = dict(as_table("units", keys.get("units", {})))
    time_unit, hold, warmup = units.pop("time", ""), keys.get("hold", "zero"), keys.get("warmup")
    return Data(inputs | measured, dt, hold=hold, warmup=warmup, units=units, time_unit=time_unit, name=name)


def _noisy(record: Data, noise: Table, rng: np.random.Generator) -> Data:
    """With white Gaussian noise of these standard deviations."""
    for name, deviation in noise.items():
        if options.number(f"The noise of {name!r}", deviation) < 0:
            raise OptionError(f"The noise of {name!r} is a standard deviation, so it cannot be {deviation}.")
        noisy = record[name] + deviation * rng.standard_normal(len(record))
        record = record.with_signals({record.header_of(name): noisy})
    return record
