"""Checks of what a `TorchModel` is called with. Tensors come out with the dtype and device of `like`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from physid.arrays import Array
from physid.data.record import MAX_JITTER
from physid.engines.dynamics import Dynamics
from physid.errors import DataError, OptionError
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
        shape = np.broadcast_shapes(x.shape[:-1], u.shape[:-1], t.shape)
    except ValueError as error:
        shapes = ", ".join(str(tuple(part.shape)) for part in (x, u, t))
        raise OptionError(f"The leading axes of x, u and t must agree, but their shapes are {shapes}.") from error
    return x.expand(*shape, -1), u.expand(*shape, -1), t.expand(shape)


def sample_times(t: Any, dynamics: Dynamics) -> Array:
    """In float64 whatever the module's dtype, so that steps stay exact far from t = 0."""
    if isinstance(t, Tensor) and t.requires_grad:
        raise OptionError("A simulation has no gradient with respect to its times. Pass t.detach().")
    time = _tensor("t", t, torch.empty(0, dtype=torch.float64)).numpy()
    if time.ndim != 1 or not len(time):
        raise OptionError(f"t must have the shape (time,), shared by the whole batch, not {time.shape}.")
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
    sizes = {*x.shape[:-1], *inputs.shape[:-2]} - {1}
    if x.ndim > 2 or inputs.ndim > 3 or inputs.shape[-2:-1] != (samples,) or len(sizes) > 1 or 0 in sizes:
        raise OptionError(
            f"For {samples} times, x0 must have the shape (batch, {x.shape[-1]}) and u the shape (batch, {samples}, "
            f"{inputs.shape[-1]}), but they have {tuple(x.shape)} and {tuple(inputs.shape)}."
        )
    for what, tensor in (("x0", x), ("u", inputs)):
        if not tensor.isfinite().all():
            raise DataError(
                f"{what} is not finite at index {(~tensor.isfinite()).nonzero()[0].tolist()}. Fill the gap."
            )
    batch = max(sizes, default=1)
    return x.expand(batch, -1).clone(), inputs.expand(batch, -1, -1), x.ndim == 2 or inputs.ndim == 3


def tolerances(atol: Any, states: Sequence[str], like: Tensor) -> Tensor:
    tensor = _tensor("atol", atol, like).detach()
    if tensor.shape not in ((), (len(states),)) or not (tensor.isfinite() & (tensor > 0)).all():
        raise OptionError(f"atol must be a positive number, or one for each of {list(states)}, not {atol!r}.")
    return tensor
