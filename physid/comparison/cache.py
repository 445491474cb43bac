"""Finished fits on disk, as JSON and arrays, under a hash of all that decided them."""

from __future__ import annotations

import dataclasses
import hashlib
import io
import json
import os
import sys
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from physid import __version__
from physid.comparison.jobs import Job
from physid.data.record import Data
from physid.engines.records import for_records
from physid.errors import OptionError, PhysidWarning
from physid.files import write_atomically
from physid.fitting.options import Options
from physid.fitting.sigma import sigma_by_output
from physid.model import Model
from physid.result import Result
from physid.symbolic.system import System


class Cache:
    """Fits with the user's own module or loss are never kept, because a change to that code would go unnoticed."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        if not isinstance(folder, str | os.PathLike):
            raise OptionError(f"resume must be the path of a folder to keep finished fits in, not {folder!r}.")
        self._folder = Path(folder).expanduser()
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
        except (OSError, ValueError) as error:
            raise OptionError(f"Cannot keep finished fits in {folder}: {error}. Choose another folder.") from error

    def load(self, job: Job) -> Result | None:
        """None if the fit is missing or its file is damaged. It is then simply done again."""
        if not (path := self._path(job)):
            return None
        dynamics = job.model.dynamics
        try:
            systems = {"system": dynamics.system, "system of records": for_records(dynamics, job.train)[0].system}
            with path.open("rb") as stream, np.load(stream, allow_pickle=False) as arrays:
                result = _decode(json.loads(arrays["tree"].tobytes()), arrays, systems)
            return dataclasses.replace(result, records=job.train) if isinstance(result, Result) else None
        except Exception:
            return None

    def store(self, job: Job, result: Result) -> None:
        if not (path := self._path(job)):
            return
        arrays: dict[str, Any] = {}
        content = io.BytesIO()
        try:
            tree = json.dumps(_encode(dataclasses.replace(result, records=[]), arrays))
            np.savez(content, tree=np.frombuffer(tree.encode(), np.uint8), **arrays)
            write_atomically(path, content.getvalue())
        except (OptionError, TypeError) as error:
            warnings.warn(f"A finished fit cannot be resumed from. {error}", PhysidWarning, stacklevel=1)

    def _path(self, job: Job) -> Path | None:
        options, model = Options.of(job.settings), job.model
        if model.dynamics.needs_torch or callable(options.loss):
            return None
        columns = [each for each in sigma_by_output(options.sigma, model.outputs).values() if isinstance(each, str)]
        records = [
            [
                (
                    *(record.time, record.dt, record.t0, record.hold, record.warmup),
                    [record[column] for column in columns if column in record],
                    record.input_matrix(model.inputs, beside=model.outputs),
                    record.output_matrix(model.outputs, beside=model.inputs),
                )
                for record in split
            ]
            for split in (job.train, job.validation)
        ]
        settings = vars(options) | {"weights": options.output_weights(model.outputs)}
        arrays: dict[str, Any] = {}
        digest = hashlib.sha256(json.dumps(_encode([__version__, model, records, settings], arrays)).encode())
        for array in arrays.values():
            digest.update(str(array.shape).encode() + array.tobytes())
        return self._folder / f"{digest.hexdigest()}.npz"


def _is_plain(kind: type) -> bool:
    """Whether this is one of our own classes that hold only data."""
    ours = kind.__module__.startswith("physid.")
    return ours and (kind in (Model, Data) or dataclasses.is_dataclass(kind) or issubclass(kind, tuple))


def _encode(value: Any, arrays: dict[str, Any]) -> Any:
    """A tree of [tag, content] for JSON. Arrays are set aside in `arrays`."""
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray):
        arrays[key := f"array{len(arrays)}"] = value
        return ["array", key]
    if isinstance(value, System):
        declared = (value.text, value.declaration)
        return ["system" if value.declared is None else "system of records", _encode(declared, arrays)]
    if isinstance(value, range):
        return ["range", [value.start, value.stop, value.step]]
    if _is_plain(kind := type(value)):
        if isinstance(value, Model | Data):
            names = list(vars(value))
        else:
            names = value._fields if hasattr(value, "_fields") else [field.name for field in dataclasses.fields(value)]
        content = {name: _encode(getattr(value, name), arrays) for name in names}
        return [f"{kind.__module__}:{kind.__name__}", content]
    if isinstance(value, Mapping):
        return ["dict", [_encode(pair, arrays) for pair in value.items()]]
    if isinstance(value, list | tuple):
        return [kind.__name__, [_encode(item, arrays) for item in value]]
    raise TypeError(f"{kind.__name__} cannot be kept on disk.")


def _decode(tree: Any, arrays: Mapping[str, Any], systems: Mapping[str, System]) -> Any:
    """The equations are the job's own, so that nothing read from disk reaches the compiler."""
    if not isinstance(tree, list):
        return tree
    tag, content = tree
    if tag == "array":
        return arrays[content]
    if tag in systems:
        return systems[tag]
    if tag == "range":
        return range(*content)
    if container := {"list": list, "tuple": tuple, "dict": dict}.get(tag):
        return container(_decode(item, arrays, systems) for item in content)
    module, name = tag.split(":")
    kind = vars(sys.modules[module])[name]
    if not _is_plain(kind):
        raise TypeError(f"{tag} is no part of a result.")
    values = {key: _decode(item, arrays, systems) for key, item in content.items()}
    if kind is Data:
        record = Data.__new__(Data)
        record.__setstate__(values)
        return record
    return Model.of(**values) if kind is Model else kind(**values)
