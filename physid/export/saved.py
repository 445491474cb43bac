"""The saved-model format: JSON with a version and a checksum, as docs/saved-format.md describes it."""

from __future__ import annotations

import hashlib
import json
import math
import os
from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from physid import __version__
from physid.arrays import Array
from physid.data import options
from physid.engines.dynamics import Dynamics
from physid.engines.network import Network
from physid.engines.noise_model import NoiseModel, Source
from physid.engines.simulation import SOLVERS, with_solver
from physid.errors import FormatError, ModelError, OptionError, PhysidError, check_choice
from physid.files import write_atomically
from physid.symbolic.build import build_system
from physid.symbolic.declarations import Net, Param, as_nets, as_params
from physid.symbolic.system import Signature, System

FORMAT = 2
# The keys that format 1 lacks, with the values that it implies.
_SINCE_FORMAT_2: dict[str, Any] = {
    "disturbances": {},
    "tables": {},
    "vectors": {},
    "weight_decay": None,
    "units": {},
    "noise_model": None,
}
_KIND = "physid model"
_MOST_BYTES = 2**29
_NET_KEYS = ("outputs", "hidden", "activation", "positive", "scale", "normalise")


def save(dynamics: Dynamics, path: str | os.PathLike[str]) -> None:
    """Write the model, or leave the file as it was."""
    model = _describe(dynamics)
    try:
        header = {"kind": _KIND, "format": FORMAT, "written_by": __version__, "sha256": checksum(model)}
    except ValueError:
        raise ModelError("This model holds a number that is not finite, so it cannot be saved. Fit it again.") from None
    write_atomically(path, json.dumps({**header, "model": model}, indent=1) + "\n")


def load(path: str | os.PathLike[str], modules: Mapping[str, Any] | None = None) -> Dynamics:
    """The model in a file. Each net that was a torch module is loaded into a copy of `modules[name]`."""
    given = {} if modules is None else options.name_table("modules", modules, "{'L': MyModule()}")
    model = _verified(path)
    try:
        dynamics = _rebuild(model)
        tensors = {name: _get(model["nets"][name], "module", dict | None) for name in dynamics.networks}
    except PhysidError as error:
        raise FormatError(f"{path} is not a valid saved model: {str(error)[:500]}") from None
    wanted = {name: saved for name, saved in tensors.items() if saved is not None}
    for name in given:
        check_choice(f"torch net of {path} in modules:", name, wanted)
    networks = dict(dynamics.networks)
    for name, saved in wanted.items():
        if name not in given:
            raise OptionError(
                f"The net {name!r} in {path} is a torch module, whose code is not saved. Give one of the same shape "
                f"to take the weights, in Python: physid.load(path, modules={{{name!r}: module}})."
            )
        from physid.export.saved_modules import restore

        networks[name] = restore(networks[name], given[name], saved, f"the net {name!r} in {path}")
    return replace(dynamics, networks=networks)


def checksum(model: object) -> str:
    """SHA-256 of the compact JSON, so that a change of layout or line ends does no harm."""
    return hashlib.sha256(json.dumps(model, separators=(",", ":"), allow_nan=False).encode()).hexdigest()


def _describe(dynamics: Dynamics) -> dict[str, Any]:
    system = dynamics.system
    return {
        "equations": system.text.split("\n"),
        **system.declaration,
        "states": system.states,
        "params": {name: _describe_param(param) for name, param in dynamics.params.items()},
        "dt": dynamics.dt and float(dynamics.dt),
        "solver": dynamics.solver,
        "substeps": dynamics.substeps and int(dynamics.substeps),
        "horizon": dynamics.horizon and int(dynamics.horizon),
        "weight_decay": dynamics.weight_decay and float(dynamics.weight_decay),
        "units": dict(dynamics.units),
        "state_center": _listed(dynamics.state_center),
        "state_spread": _listed(dynamics.state_spread),
        "noise": _listed(dynamics.noise),
        "noise_model": dynamics.noise_model and _describe_noise_model(dynamics.noise_model),
        "nets": {name: _describe_network(network) for name, network in dynamics.networks.items()},
    }


def _describe_noise_model(noise: NoiseModel) -> dict[str, Any]:
    return {
        "sources": [source._asdict() for source in noise.sources],
        "covariance": _listed(noise.covariance),
        "sensors": _listed(noise.sensors),
        "drift_age": float(noise.drift_age),
    }


def _describe_param(param: Param) -> dict[str, Any]:
    unbounded = {bound: None for bound in ("min", "max") if math.isinf(getattr(param, bound))}
    return vars(param) | unbounded | {"records": list(map(_describe_param, param.records))}


def _describe_network(network: Network) -> dict[str, Any]:
    module = network.net.module
    if module is not None:
        from physid.export.saved_modules import describe

        module = describe(module)
    arrays = {key: _listed(getattr(network, key)) for key in ("center", "spread", "offset", "scale", "weights")}
    return {
        "declared": {key: getattr(network.net, key) for key in _NET_KEYS},
        "trained_range": _listed(network.trained_range),
        **arrays,
        "module": module,
    }


def _listed(array: Array | None) -> list[float] | None:
    return None if array is None else array.ravel().tolist()


def _verified(path: str | os.PathLike[str]) -> Any:
    """The file's model, if the file is whole and of a format that this version reads."""
    if not isinstance(path, str | os.PathLike):
        raise OptionError(f"Expected the path of a saved model, not {path!r}.")
    try:
        with Path(path).expanduser().open("rb") as stream:
            raw = stream.read(_MOST_BYTES + 1)
    except (OSError, ValueError, RuntimeError) as error:
        raise FormatError(f"Cannot read {path}: {getattr(error, 'strerror', None) or error}.") from None
    if len(raw) > _MOST_BYTES:
        raise FormatError(f"{path} is larger than a saved model may be, which is {_MOST_BYTES >> 20} MiB.")
    foreign = FormatError(f"{path} is not a saved physid model. `physid fit` and `model.save` write such files.")
    damaged = FormatError(f"{path} is damaged, cut short or edited. Copy it again, or save the model again.")
    try:
        document = json.loads(raw)
    except (ValueError, RecursionError):
        raise (damaged if _KIND.encode() in raw[:200] or not raw else foreign) from None
    if not isinstance(document, dict) or document.get("kind") != _KIND:
        raise foreign
    version = document.get("format")
    if not options.is_whole(version) or version < 1:
        raise damaged
    if version > FORMAT:
        raise FormatError(
            f"{path} has format {version}, which is newer than the format {FORMAT} of physid {__version__}. "
            "Upgrade physid."
        )
    try:
        if checksum(document["model"]) == document["sha256"]:
            return _SINCE_FORMAT_2 | document["model"] if version == 1 else document["model"]
    except (KeyError, TypeError, ValueError, RecursionError):
        pass
    raise damaged


def _rebuild(model: Any) -> Dynamics:
    """Through the checks of a user's declaration, since anybody can compute a checksum."""
    params, saved_nets = as_params(_get(model, "params", dict)), _get(model, "nets", dict)
    nets = as_nets({name: _get(saved, "declared", dict) for name, saved in saved_nets.items()})
    if list(nets) != list(saved_nets):
        raise FormatError("The name of a net is not in its plain form.")
    system = build_system(
        _get(model, "equations", list),
        inputs=_get(model, "inputs", list),
        outputs=_get(model, "outputs", list),
        params=params,
        nets=nets,
        constants=_get(model, "constants", dict),
        initial=_get(model, "initial", dict),
        disturbances=_get(model, "disturbances", dict),
        tables=_get(model, "tables", dict),
        vectors=_get(model, "vectors", dict),
    )
    if list(system.params) != list(params):
        raise FormatError("Its parameters are not those of its equations and tables.")
    if list(system.states) != _get(model, "states", list):
        raise FormatError(f"Its states are not those of its equations, which are {', '.join(system.states)}.")
    dt, horizon, solver = (_get(model, key, object) for key in ("dt", "horizon", "solver"))
    check_choice("solver", solver, SOLVERS)
    decay, units = _get(model, "weight_decay", object), _get(model, "units", dict)
    if decay is not None and options.number("weight_decay", decay) < 0:
        raise FormatError("'weight_decay' must not be negative.")
    dynamics = Dynamics(
        system,
        params,
        {name: _network(nets[name], signature, saved_nets[name]) for name, signature in system.nets.items()},
        state_center=_array(model, "state_center", len(system.states)),
        state_spread=_array(model, "state_spread", len(system.states), least=0),
        noise=None if _get(model, "noise", object) is None else _array(model, "noise", len(system.outputs), least=0),
        dt=None if dt is None else options.positive("dt", dt),
        solver=solver,
        weight_decay=None if decay is None else float(decay),
        units={name: _get(units, name, str) for name in units},
        noise_model=_noise_model(system, _get(model, "noise_model", dict | None)),
        horizon=None if horizon is None else options.whole("horizon", horizon, 1, 2**40),
    )
    return with_solver(dynamics, None, _get(model, "substeps", object))


def _noise_model(system: System, saved: dict[str, Any] | None) -> NoiseModel | None:
    if saved is None:
        return None
    sources = tuple(Source(*(_get(one, key, str) for key in Source._fields)) for one in _get(saved, "sources", list))
    covariance = _array(saved, "covariance", len(sources) ** 2).reshape(len(sources), len(sources))
    sensors = _array(saved, "sensors", len(system.outputs), least=0)
    noise = NoiseModel(sources, covariance, sensors, options.positive("drift_age", _get(saved, "drift_age", object)))
    noise.check(system)
    return noise


def _network(net: Net, signature: Signature, saved: dict[str, Any]) -> Network:
    arguments, outputs = len(signature.arguments), signature.outputs
    count = sum((fan_in + 1) * fan_out for fan_in, fan_out in pairwise((arguments, *net.hidden, outputs)))
    if _get(saved, "module", object) is not None:
        count = len(_get(saved, "weights", list))
    trained = _get(saved, "trained_range", object) is not None
    return Network(
        net,
        weights=_array(saved, "weights", count),
        center=_array(saved, "center", arguments),
        spread=_array(saved, "spread", arguments, least=math.ulp(0)),
        offset=_array(saved, "offset", outputs),
        scale=_array(saved, "scale", outputs),
        trained_range=_array(saved, "trained_range", 2 * arguments).reshape(2, -1) if trained else None,
    )


def _get(table: Any, key: str, kind: Any) -> Any:
    if not isinstance(table, dict) or key not in table or not isinstance(table[key], kind):
        raise FormatError(f"{key!r} is missing, or of the wrong type.")
    return table[key]


def _array(table: Any, key: str, size: int, least: float = -math.inf) -> Array:
    values = _get(table, key, list)
    if len(values) != size:
        raise FormatError(f"{key!r} must hold {size} numbers, not {len(values)}.")
    array = np.array([v if type(v) is float else options.number(f"Each of {key!r}", v) for v in values], dtype=float)
    if (array < least).any():
        raise FormatError(f"{key!r} must be positive.")
    return array
