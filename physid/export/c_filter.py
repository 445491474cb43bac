"""A fitted model's extended Kalman filter as C99, beside the model's own files."""

from __future__ import annotations

import numpy as np

from physid.engines.dynamics import Dynamics
from physid.engines.schemes import SCHEMES
from physid.engines.simulation import with_solver
from physid.errors import OptionError
from physid.export.c import render, to_c
from physid.export.c_text import file_stem
from physid.observers import recursion, step_noise
from physid.observers.filter_settings import Choices, Settings
from physid.symbolic.system import refuse

_NOT_CARRIED = ("dead times", "input derivatives", "events")


def with_filter(
    dynamics: Dynamics, name: str, solver: str | None, substeps: int | None, wanted: bool | None
) -> dict[str, str]:
    """The files of `to_c`, and the filter's if they are `wanted`: by default, if disturbances were fitted."""
    files = to_c(dynamics, name, solver, substeps)
    carried = not set(_NOT_CARRIED) & set(dynamics.system.features)
    if not (dynamics.noise_model is not None and carried if wanted is None else wanted):
        return files
    refuse(dynamics.system, "the filter in C", _NOT_CARRIED)
    if not (dynamics.fitted or dynamics.noise_model):
        raise OptionError("This model has not been fitted, so its filter has no noises. Fit it, or leave `filter` out.")
    dynamics, stem = with_solver(dynamics, solver, substeps), file_stem(name)
    system, dt = dynamics.system, dynamics.dt or 1.0
    settings = Settings.of(dynamics, Choices(x0=dynamics.state_center), dt, 0.0, np.ones(len(system.inputs)))
    model, noises, stepped = settings.model, settings.noises, stem
    if model.n > model.nx:
        # The stem is cut to the length that a C identifier may have, so the mark goes in front.
        stepped = file_stem(f"disturbed_{stem}")
        files |= to_c(model.dynamics, stepped)
    loading = noises.loading[:, :, 0] if model.sources else np.zeros((model.n, 1))
    context = {
        "name": stem,
        "NAME": stem.upper(),
        "stepped": stepped,
        "dynamics": dynamics,
        "system": system,
        "implicit": SCHEMES[dynamics.scheme_name].implicit,
        "further": [model.names[c] for c in model.stateful],
        "dt": dt,
        "mean": settings.mean,
        "variances": np.diag(settings.covariance),
        "measured_states": [
            system.states.index(y) if y in system.states and y not in system.initial else -1 for y in system.outputs
        ],
        "sensors": np.diag(noises.sensors[:, :, 0]),
        "loading": loading,
        "held": model.held.astype(int).tolist(),
        "added": np.diag(noises.added),
        "scale": noises.scale,
        "recursion": recursion,
        "step_noise": step_noise,
    }
    return files | {f"{stem}_filter.{end}": render(f"filter.{end}.jinja", context) for end in ("h", "c")}
