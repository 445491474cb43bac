"""The .fmu file: the description, the sources, and their binary for this machine."""

from __future__ import annotations

import io
import os
import uuid
import warnings
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from physid.engines.dynamics import Dynamics
from physid.engines.simulation import given_state, with_solver
from physid.errors import ModelError, OptionError, PhysidWarning
from physid.export.c import to_c
from physid.export.c_text import braced, file_stem, literal
from physid.export.fmu.binary import compiled
from physid.export.fmu.description import Variables, model_description
from physid.export.fmu.units import base_unit
from physid.files import write_atomically
from physid.symbolic.system import refuse

# The changes of an input that a dead time can hold back: a minute of steps of 1 ms, in 3 MB.
_HISTORY = 65_536


def to_fmu(
    dynamics: Dynamics,
    path: str | os.PathLike[str],
    name: str | None = None,
    x0: Any = None,
    units: Mapping[str, str] | None = None,
    solver: str | None = None,
    substeps: int | None = None,
) -> Path:
    """Write the FMU to `path`. See `Model.to_fmu`."""
    if not isinstance(path, str | os.PathLike) or not isinstance(name, str | None):
        raise OptionError(f"to_fmu takes the path of the file to write, and text as `name`, not {path!r} and {name!r}.")
    # Most tools set no derivative of an input, so it would be 0 without a word.
    refuse(dynamics.system, "an FMU", ["input derivatives"])
    path, dynamics = Path(path).expanduser(), with_solver(dynamics, solver, substeps)
    path = path if path.suffix.lower() == ".fmu" else path / f"{file_stem(name or 'model')}.fmu"
    stem = file_stem(name or path.stem)
    try:
        sources = to_c(dynamics, stem, tunable=True)
    except ModelError as error:
        raise ModelError(f"An FMU is built from the exported C. {error}") from None
    variables = Variables.of(dynamics, given_state(dynamics, x0), units)
    if (time_unit := variables.time.unit) and base_unit(time_unit) != base_unit("s"):
        message = f"This model's time is in {time_unit}, and so is the FMU's, though most tools will call it seconds."
        warnings.warn(message, PhysidWarning, stacklevel=3)

    # It ties the description to the binary, so it is the same whenever the model is.
    guid = f"{{{uuid.uuid5(uuid.NAMESPACE_OID, repr((sources, variables)))}}}"
    main = f"{stem}_fmu.c"
    context = {"name": stem, "NAME": stem.upper(), "guid": guid, "dynamics": dynamics, "variables": variables}
    sources[main] = _render("fmu.c", **context, delayed="dead times" in dynamics.system.features, history=_HISTORY)
    files = {"modelDescription.xml": model_description(dynamics, variables, stem, guid, main)}
    files |= {f"sources/{file}": text.encode() for file, text in sources.items()}
    files |= compiled(sources | {"fmi2Functions.h": _render("fmi2_types.h")}, main, stem)
    write_atomically(path, _zipped(files))
    return path


def _render(template: str, **context: Any) -> str:
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("physid.export.fmu"),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters |= {"literal": literal, "braced": braced}
    return environment.get_template(f"{template}.jinja").render(context)


def _zipped(files: Mapping[str, bytes]) -> bytes:
    with zipfile.ZipFile(raw := io.BytesIO(), "w") as archive:
        for name, content in files.items():
            entry = zipfile.ZipInfo(name)  # without today's date
            entry.external_attr = 0o100644 << 16
            archive.writestr(entry, content, zipfile.ZIP_DEFLATED)
    return raw.getvalue()
