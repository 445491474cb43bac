"""Checks of what a `TorchModel` is called with. Tensors come out with the dtype and device of `like`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from physid.arrays import Array
from physid.data.record import MAX_JITTER
from physid.engines.dynamics import Dynamics
from physid.engines.simulation import SOLVERS
from physid.engines.torch.diffeq import ADAPTIVE, METHODS
from physid.engines.torch.tensors import inspect_values, is_symbolic, to_numpy
from physid.errors import DataError, OptionError, SimulationError, check_choice
from physid.symbolic.system import System


def _tensor(what: str, value: Any, like: Tensor) -> Tensor:
    try:
        return (value if isinstance(value, Tensor) else torch.from_numpy(np.array(value, dtype=float))).to(like)
    except (TypeError, ValueError, RuntimeError) as error:
        raise OptionError(f"{what} must be a tensor or an array of numbers, not {type(value).__name__}.") from error


def _signals(what: str, value: Any, names: Sequence[str], like: Tensor) -> Tensor:
    if value is None and names:
        raise OptionError(f"{what} is missing. Its last axis holds {list(names)}.")
    tensor = like.new_zeros(0) if value is None else _tensor(what, value, like)
    if tensor.shape[-1:] != (len(names),):
        raise OptionError(f"The last axis of {what} holds {list(names)}, but its shape is {tuple(tensor.shape)}.")
    return tensor


def points(x: Any, u: Any, t: Any, system: System, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """States, inputs and times with the same leading axes."""
    x, u, t = _signals("x", x, system.states, like), _signals("u", u, system.inputs, like), _tensor("t", t, like)
    try:
        shape = torch.broadcast_tensors(x[..., :0], u[..., :0], t[..., None])[0].shape[:-1]
    except RuntimeError as error:
        shapes = ", ".join(str(tuple(part.shape)) for part in (x, u, t))
        raise OptionError(f"The leading axes of x, u and t must agree, but their shapes are {shapes}.") from error
    return x.expand(*shape, -1), u.expand(*shape, -1), t.expand(shape)


def sample_times(t: Any, dynamics: Dynamics) -> tuple[Tensor, Array | None]:
    """The times, and their values unless `torch.export` hides them.

    They are in float64 whatever the module's dtype, so that steps stay exact far from t = 0.
    """
    if isinstance(t, Tensor) and t.requires_grad:
        raise OptionError("A simulation has no gradient with respect to its times. Pass t.detach().")
    times = _tensor("t", t, torch.empty(0, dtype=torch.float64))
    if times.ndim != 1 or not len(times):
        raise OptionError(f"t must have the shape (time,), shared by the whole batch, not {tuple(times.shape)}.")
    if not isinstance(t, Tensor):
        return times, _checked_times(np.array(t, dtype=float), dynamics)
    if is_symbolic():
        return times, None
    time, *others = inspect_values(to_numpy, times)
    if others:
        raise OptionError("The whole batch shares t, so vmap cannot map over it. Give it the axis None.")
    return times, _checked_times(time, dynamics)


def _checked_times(time: Array, dynamics: Dynamics) -> Array:
    steps = np.diff(time)
    if not (np.isfinite(time).all() and (steps > 0).all()):
        raise DataError("t must be finite and strictly increasing. Times far from 0 need float64 to stay apart.")
    if dynamics.system.discrete and len(steps):
        dt = dynamics.dt or float(np.median(steps))
        if abs(np.median(steps) / dt - 1) > 0.01 or np.abs(steps / dt - 1).max() > MAX_JITTER:
            raise DataError(
                f"This discrete-time model needs even steps of {dt:g}, but those of t are from {steps.min():g} to "
                f"{steps.max():g}. Resample the data."
            )
    return time


def simulation_batch(x0: Any, u: Any, samples: int, system: System, like: Tensor) -> tuple[Tensor, Tensor, bool]:
    """x0 (batch, nx) and u (batch, samples, nu), and whether either came with a batch axis."""
    x = _signals("x0", x0, system.states, like)
    inputs = _signals("u", u, system.inputs, like)
    if u is None:
        inputs = inputs.expand(samples, 0)
    first, second = (x.shape[0] if x.ndim == 2 else 1), (inputs.shape[0] if inputs.ndim == 3 else 1)
    batch = second if first == 1 else first
    if x.ndim > 2 or inputs.ndim > 3 or inputs.shape[-2:-1] != (samples,) or second not in (1, batch) or batch == 0:
        raise OptionError(
            f"For {samples} times, x0 must have the shape (batch, {x.shape[-1]}) and u the shape (batch, {samples}, "
            f"{inputs.shape[-1]}), but they have {tuple(x.shape)} and {tuple(inputs.shape)}."
        )
    return x.expand(batch, -1), inputs.expand(batch, -1, -1), x.ndim == 2 or inputs.ndim == 3


def check_solver(solver: Any, system: System, substeps: Any, adjoint: bool, with_tolerances: bool) -> None:
    if solver is not None:
        check_choice("solver", solver, (*SOLVERS, *METHODS))
    if adjoint and (system.discrete or solver not in METHODS):
        raise OptionError('adjoint=True needs continuous time and a solver of torchdiffeq, such as solver="dopri5".')
    if solver not in ADAPTIVE and with_tolerances:
        raise OptionError('rtol and atol need an adaptive solver, such as solver="dopri5". The others take substeps.')
    if solver in ADAPTIVE and substeps is not None:
        raise OptionError(f"The solver {solver!r} chooses its own steps. Give it rtol and atol in place of substeps.")


def check_arguments(x0: Tensor, inputs: Tensor, *parameters: Tensor) -> None:
    """Of plain tensors. `inputs` is (batch, time, degree + 1, nu)."""
    for what, tensor in (("x0", x0), ("u", inputs[:, :, 0])):
        if not _finite(tensor):
            index = (~tensor.isfinite()).nonzero()[0].tolist()
            raise DataError(f"{what} is not finite at index {index}. Fill the gap.")
    check_parameters(*parameters)


def check_parameters(*parameters: Tensor) -> None:
    if not all(map(_finite, parameters)):
        raise SimulationError("The module's parameters are not all finite. Train it with a lower learning rate.")


def check_results(system: System, time: Array, states: Tensor, outputs: Tensor) -> None:
    """Of plain tensors (batch, time, ...)."""
    if not (_finite(states) and _finite(outputs)):
        broken = ~torch.cat([states, outputs], -1).isfinite()
        row, member, column = broken.transpose(0, 1).nonzero()[0].tolist()
        raise SimulationError(
            f"The simulation of batch member {member} left the finite numbers at t = {time[row]:.6g}, in "
            f"{(*system.states, *system.outputs)[column]!r}. Check x0 and the parameters, simulate a shorter stretch, "
            'or step more finely: raise substeps, or try solver="implicit".'
        )


def _finite(tensor: Tensor) -> bool:
    """The sum is the quicker test, but may overflow."""
    return math.isfinite(tensor.detach().sum()) or bool(tensor.isfinite().all())


def tolerances(atol: Any, states: Sequence[str], like: Tensor) -> Tensor:
    tensor = _tensor("atol", atol, like).detach()
    if tensor.shape not in ((), (len(states),)) or not (tensor.isfinite() & (tensor > 0)).all():
        raise OptionError(f"atol must be a positive number, or one for each of {list(states)}, not {atol!r}.")
    return tensor
