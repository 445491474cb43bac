"""A user's own torch module as the layers of a net."""

from __future__ import annotations

import copy
import math

import numpy as np
import torch
from torch import Tensor, nn

from physid.arrays import Array
from physid.engines.torch.tensors import row_jacobians, to_numpy
from physid.errors import ModelError


def trainable_weights(module: nn.Module) -> Array:
    """The trainable parameters end to end, in the order of `module.parameters()`."""
    return np.concatenate([np.empty(0), *(to_numpy(p).ravel() for p in module.parameters() if p.requires_grad)])


def working_copy(module: nn.Module, weights: Array) -> nn.Module:
    """A copy on the CPU, in float64 and eval mode, that has these trainable weights."""
    module = copy.deepcopy(module).to("cpu", torch.float64).eval()
    trainable = [weight for weight in module.parameters() if weight.requires_grad]
    pieces = torch.tensor(weights).split([weight.numel() for weight in trainable]) if trainable else ()
    for weight, piece in zip(trainable, pieces, strict=True):
        weight.data, weight.grad = piece.reshape(weight.shape).clone(), None
    return module


def call_module(module: nn.Module, signal: Tensor, outputs: int) -> Tensor:
    """(..., arguments) -> (..., outputs), by a module that knows only one batch axis."""
    # Not `numel`, which would fix the batch's size in torch.export.
    rows = signal.reshape(math.prod(signal.shape[:-1]), signal.shape[-1])
    wanted = f"The module of a net must map (batch, {rows.shape[1]}) to (batch, {outputs}), as the equations call it"
    try:
        raw = module(rows)
    except (RuntimeError, IndexError, TypeError) as error:
        raise ModelError(f"{wanted}, but {type(module).__name__} failed: {error}") from error
    if not isinstance(raw, Tensor) or raw.shape not in ((rows.shape[0], outputs), (rows.shape[0] * outputs,)):
        found = f"the shape {tuple(raw.shape)}" if isinstance(raw, Tensor) else f"a {type(raw).__name__}"
        raise ModelError(f"{wanted}, but for a batch of {len(rows)} {type(module).__name__} returned {found}.")
    return raw.reshape(*signal.shape[:-1], outputs)


def run_module(module: nn.Module, weights: Array, signal: Array, outputs: int, slopes: bool) -> tuple[Array, Array]:
    """The raw outputs (..., outputs), and, if `slopes`, their derivatives (..., outputs, arguments)."""
    with torch.inference_mode(False), torch.set_grad_enabled(slopes):
        rows = torch.tensor(signal, dtype=torch.float64, requires_grad=slopes)
        raw = call_module(working_copy(module, weights), rows, outputs)
        return to_numpy(raw), to_numpy(row_jacobians(raw, [rows])[0]) if slopes else np.empty(0)
