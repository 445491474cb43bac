"""Recognising a user's module as a plain stack of linear layers and activations, which can then be compiled.

The module is run once while every torch function that it calls is noted, so its class and its style do not matter.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from itertools import accumulate
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from physid.arrays import Array
from physid.engines.layers import Activation, Layer
from physid.engines.torch.own import run_module, working_copy
from physid.engines.torch.tensors import to_numpy
from physid.errors import ModelError

_SELU_GAIN, _SELU_ALPHA = 1.0507009873554805, 1.6732632423543772  # Klambauer and others, 2017
# Above its threshold torch's softplus is z itself. At the default, that is within 2e-9 of the formula.
_SOFTPLUS_THRESHOLD, _AGREEMENT = 20, 1e-7

# By the name of torch's function, with its arguments after the first. None declines.
_ACTIVATIONS: Mapping[str, Callable[..., Activation | None]] = {
    "tanh": lambda: Activation("tanh"),
    "sigmoid": lambda: Activation("sigmoid"),
    "relu": lambda inplace=False: Activation("relu"),
    "silu": lambda inplace=False: Activation("silu"),
    "mish": lambda inplace=False: Activation("mish"),
    "leaky_relu": lambda negative_slope=0.01, inplace=False: Activation("leaky_relu", (float(negative_slope),)),
    "gelu": lambda approximate="none": Activation("gelu" if approximate == "none" else "gelu_tanh"),
    "elu": lambda alpha=1.0, inplace=False: Activation("elu", (float(alpha),)),
    "celu": lambda alpha=1.0, inplace=False: Activation("elu", (float(alpha), 1.0, 1 / alpha)),
    "selu": lambda inplace=False: Activation("elu", (_SELU_GAIN * _SELU_ALPHA, _SELU_GAIN)),
    "softplus": lambda beta=1.0, threshold=_SOFTPLUS_THRESHOLD: (
        Activation("softplus", (float(beta),)) if beta > 0 and threshold >= _SOFTPLUS_THRESHOLD else None
    ),
}
_RESHAPES = ("flatten", "squeeze", "unsqueeze", "reshape", "view", "contiguous", "clone")
_ROWS = 3


class _NotAStack(Exception):
    pass


class _Reader(TorchFunctionMode):
    """Follows one signal through a module. The net's numbers are its trainable parameters, the others, and zeros."""

    def __init__(self, module: nn.Module, signal: Tensor) -> None:
        super().__init__()
        self.signal, self.stack = signal, list[Layer]()
        ordered = sorted(module.parameters(), key=lambda weight: not weight.requires_grad)
        *starts, self._zeros = accumulate((weight.numel() for weight in ordered), initial=0)
        self._unused = dict(zip(map(id, ordered), starts, strict=True))
        self.frozen = np.concatenate([np.empty(0), *(to_numpy(p).ravel() for p in ordered if not p.requires_grad)])

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = func.__name__.removesuffix("_"), kwargs or {}
        result = func(*args, **kwargs)
        if name in ("dim", "size") or func in (Tensor.shape.__get__, Tensor.ndim.__get__):  # type: ignore[attr-defined]
            return result
        if not args or args[0] is not self.signal:
            raise _NotAStack
        if name == "linear":
            self._add_layer(*args[1:], **kwargs)
        elif name in _ACTIVATIONS:
            self._activate(_ACTIVATIONS[name](*args[1:], **kwargs))
        elif name == "dropout":
            if kwargs.get("training", True) and kwargs.get("p", True):
                raise _NotAStack
        elif name not in _RESHAPES:
            raise _NotAStack
        self.signal = result
        return result

    def _add_layer(self, weight: Tensor, bias: Tensor | None = None) -> None:
        fan_out, fan_in = weight.shape
        if self.signal.shape[-1] != fan_in or self.signal.numel() != _ROWS * fan_in:
            raise _NotAStack
        matrix, start = self._place(weight), self._zeros if bias is None else self._place(bias)
        if bias is None:
            self.frozen = np.append(self.frozen, np.zeros(fan_out))
        self.stack.append(Layer(fan_in, fan_out, matrix, (fan_in, 1), start, 1, None))

    def _activate(self, activation: Activation | None) -> None:
        if activation is None or not self.stack or self.stack[-1].activation:
            raise _NotAStack
        self.stack[-1] = self.stack[-1]._replace(activation=activation)

    def _place(self, tensor: Tensor) -> int:
        if id(tensor) not in self._unused:  # shared between layers, or not a parameter of the module
            raise _NotAStack
        return self._unused.pop(id(tensor))


def has_hooks(modules: Iterable[nn.Module]) -> bool:
    """Compiled code would not call them."""
    return any(
        part._forward_hooks or part._forward_pre_hooks or part._backward_hooks or part._backward_pre_hooks
        for part in modules
    )


def read_stack(
    module: nn.Module, weights: Array, arguments: int, outputs: int, training: bool = False
) -> tuple[tuple[Layer, ...], Array]:
    """The module's layers and its frozen numbers. There are no layers if it is not a plain stack of this shape."""
    if has_hooks(module.modules()):
        return (), np.empty(0)
    try:
        # Forking leaves the user's random generator alone, whatever the module draws.
        with torch.inference_mode(False), torch.enable_grad(), torch.random.fork_rng(devices=[]):
            module = working_copy(module, weights).train(training)
            signal = torch.zeros(_ROWS, arguments, dtype=torch.float64)
            with _Reader(module, signal) as reader:
                result = module(signal)
    except Exception:  # whatever the user's code raises, it raises again when it runs as a net
        return (), np.empty(0)
    whole = result is reader.signal and reader.stack and reader.stack[-1].fan_out == outputs
    return (tuple(reader.stack), reader.frozen) if whole else ((), np.empty(0))


def agrees(module: nn.Module, weights: Array, signal: Array, values: Array, slopes: Array) -> bool:
    """Whether the module has these raw outputs (rows, outputs) and derivatives (rows, outputs, arguments)."""
    try:
        own = run_module(module, weights, signal, values.shape[1], slopes=True)
    except ModelError:
        return False
    return all(
        np.allclose(theirs, ours, rtol=_AGREEMENT, atol=_AGREEMENT * np.median(np.abs(ours)))
        for theirs, ours in zip(own, (values, slopes), strict=True)
    )
