"""The parameters and buffers of a user's torch module, to JSON and back, bit for bit."""

from __future__ import annotations

import base64
import copy
from typing import Any

import torch
from torch import Tensor, nn

from physid.engines.network import Network
from physid.errors import FormatError, OptionError

_FLOATS = (torch.float64, torch.float32, torch.float16, torch.bfloat16, torch.complex128, torch.complex64)
_WHOLE = (torch.int64, torch.int32, torch.int16, torch.int8, torch.uint8, torch.bool)
_TYPES = {str(dtype).removeprefix("torch."): dtype for dtype in (*_FLOATS, *_WHOLE)}


def describe(module: nn.Module) -> dict[str, Any]:
    """Each tensor by name. Raw bytes, because a buffer may hold infinities."""
    return {
        name: {
            "type": str(tensor.dtype).removeprefix("torch."),
            "shape": list(tensor.shape),
            "trainable": isinstance(tensor, nn.Parameter) and tensor.requires_grad,
            "bytes": base64.b64encode(_bytes_of(tensor)).decode(),
        }
        for name, tensor in _tensors(module).items()
    }


def restore(network: Network, blank: object, saved: dict[str, Any], what: str) -> Network:
    """`network` with a copy of `blank` that holds the saved tensors. `what` names the net in messages."""
    if not isinstance(blank, nn.Module):
        raise OptionError(f"The module for {what} must be a torch.nn.Module, not {blank!r}.")
    module = copy.deepcopy(blank).cpu()
    tensors = _tensors(module)
    try:
        shapes = {name: list(entry["shape"]) for name, entry in saved.items()}
        if list(shapes.items()) != [(name, list(tensor.shape)) for name, tensor in tensors.items()]:
            found = {name: list(tensor.shape) for name, tensor in tensors.items()}
            raise OptionError(f"The module for {what} must have the tensors {shapes}, but it has {found}.")
        for name, tensor in tensors.items():
            raw = torch.tensor(bytearray(base64.b64decode(saved[name]["bytes"], validate=True)), dtype=torch.uint8)
            dtype = _TYPES[saved[name]["type"]]
            tensor.requires_grad_(False)
            tensor.data = (raw.view(dtype) if len(raw) else raw.to(dtype)).reshape(tensor.shape)
            tensor.requires_grad_(saved[name]["trainable"])
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise FormatError(f"The saved tensors of {what} are not valid: {error}") from None
    if sum(weight.numel() for weight in module.parameters() if weight.requires_grad) != network.weights.size:
        raise FormatError(f"The saved weights of {what} do not match its tensors.")
    return network.with_module(module)


def _tensors(module: nn.Module) -> dict[str, Tensor]:
    return {**dict(module.named_parameters()), **dict(module.named_buffers())}


def _bytes_of(tensor: Tensor) -> bytes:
    return tensor.detach().cpu().reshape(-1).contiguous().view(torch.uint8).numpy().tobytes()
