"""Nets as torch modules."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from physid.arrays import Array
from physid.engines.dynamics import Dynamics
from physid.engines.network import Network
from physid.engines.torch.own import call_module, working_copy
from physid.engines.torch.recognition import has_hooks, read_stack
from physid.engines.torch.tensors import to_numpy

_ACTIVATIONS: dict[str, Callable[[], nn.Module]] = {
    "tanh": nn.Tanh,
    "relu": nn.ReLU,
    "sigmoid": nn.Sigmoid,
    # The default threshold of 20 leaves a step of 2e-9.
    "softplus": lambda: nn.Softplus(threshold=40),
    "silu": nn.SiLU,
    "gelu": nn.GELU,
    "elu": nn.ELU,
}
_SCALING = ("center", "spread", "offset", "scale")
_CONSTANTS = (*_SCALING, "frozen")


class NetModule(nn.Module):
    """A `Network` in float64 and eval mode: (..., arguments) -> (..., outputs), in the user's units.

    `layers` is an `nn.Sequential`, or a copy of the user's module.
    """

    center: Tensor
    spread: Tensor
    offset: Tensor
    scale: Tensor

    def __init__(self, network: Network) -> None:
        super().__init__()
        self.positive, self.built_in = network.net.positive, network.net.module is None
        self.layers = _built_in_layers(network) if self.built_in else working_copy(network.net.module, network.weights)
        # By name, so that the layout of the weights survives freezing some of them later.
        self._weight_names = [name for name, weight in self.layers.named_parameters() if weight.requires_grad]
        for name in _SCALING:
            self.register_buffer(name, torch.tensor(getattr(network, name), dtype=torch.float64))
        self._first_ndim = next((weight.ndim for weight in self.weights), 0)
        untrained = sum(weight.numel() for weight in self.layers.parameters() if not weight.requires_grad)
        self._padding = max(len(network.frozen) - untrained, 0)  # the zeros that stand for missing biases
        self._as_built = [type(part) for part in self.layers.modules()]
        self._plain, self._plain_in_training = not network.opaque, self.built_in
        if network.recognised:
            sizes = len(network.center), len(network.scale)
            in_training, _ = read_stack(network.net.module, network.weights, *sizes, training=True)
            self._plain_in_training = in_training == network.recognised
        self.eval()

    @property
    def weights(self) -> list[Tensor]:
        """The tensors that make up `Network.weights`."""
        named = dict(self.layers.named_parameters())
        return [named[name] for name in self._weight_names]

    def numbers(self) -> tuple[list[Tensor], list[Tensor]] | None:
        """The flat pieces of `Network.weights`, and those of the constants: the scaling, and then `Network.frozen`.

        None unless this is still the `Network.stack` that it was built as, with no gradient wanted to a constant.
        """
        parts = list(self.layers.modules())
        plain = self._plain_in_training if any(part.training for part in parts) else self._plain
        if not plain or [type(part) for part in parts] != self._as_built or has_hooks([self, *parts]):
            return None
        named = dict(self.layers.named_parameters())
        weights = [named.pop(name) for name in self._weight_names]
        constants = [*(getattr(self, name) for name in _SCALING), *(weight.flatten() for weight in named.values())]
        constants += [self.scale.new_zeros(self._padding)] if self._padding else []
        return None if any(part.requires_grad for part in constants) else (self.flatten(weights), constants)

    def forward(self, arguments: Tensor) -> Tensor:
        return self._scaled(self.raw((arguments - self.center) / self.spread))

    def raw(self, signal: Tensor) -> Tensor:
        return self.layers(signal) if self.built_in else call_module(self.layers, signal, len(self.scale))

    def row_by_row(self, weights: Sequence[Tensor], arguments: Tensor) -> Tensor:
        """`forward`, with its own `weights` (rows, ...) for each row, so that gradients are not summed over rows."""

        def one(own: Sequence[Tensor], signal: Tensor) -> Tensor:
            named = dict(zip(self._weight_names, own, strict=True))
            return torch.func.functional_call(self.layers, named, (signal[None],)).reshape(-1)

        signals = (arguments - self.center) / self.spread
        try:
            raw = torch.vmap(one)(weights, signals)
        except RuntimeError:  # the module branches on its data, or has an operation that vmap lacks
            raw = torch.stack([one(own, signal) for signal, *own in zip(signals, *weights, strict=True)])
        return self._scaled(raw)

    def _scaled(self, raw: Tensor) -> Tensor:
        return self.scale * raw.exp() if self.positive else torch.addcmul(self.offset, self.scale, raw)

    def flatten(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """Tensors shaped like `weights`, after any leading axes, as pieces (..., n) of `Network.weights`."""
        leading = tensors[0].ndim - self._first_ndim if tensors else 0
        if not self.built_in:
            return [tensor.reshape(*tensor.shape[:leading], tensor.shape[leading:].numel()) for tensor in tensors]
        *hidden, last = (torch.cat([tensors[i], tensors[i + 1][..., None]], -1) for i in range(0, len(tensors), 2))
        return [block.flatten(-2) for block in (*(block.mT for block in hidden), last)]

    def to_network(self, original: Network) -> Network:
        """`original`, with this module's present numbers."""
        weights = np.concatenate([np.empty(0), *map(to_numpy, self.flatten(self.weights))])
        center, spread, offset, scale = (to_numpy(getattr(self, name)) for name in _SCALING)
        network = replace(original, weights=weights, center=center, spread=spread, offset=offset, scale=scale)
        if self.built_in:
            return network
        module = copy.deepcopy(self.layers).cpu()  # its buffers may have been trained too
        for name, weight in module.named_parameters():
            weight.requires_grad_(name in self._weight_names)
        return network.with_module(module)


def flat_theta(nets: Mapping[str, NetModule], tensors: list[Tensor]) -> Array:
    """Tensors like the parameters and then like each net's weights, in the layout of θ."""
    pieces, start = [tensors[0]], 1
    for net in nets.values():
        pieces += net.flatten(tensors[start : (start := start + len(net.weights))])
    return torch.cat(pieces, -1).numpy()


def with_constants(dynamics: Dynamics, constants: Array) -> Dynamics:
    """The dynamics with the constants of each of its nets, as in `NetModule.numbers`."""
    networks = {
        name: replace(dynamics.networks[name], **dict(zip(_CONSTANTS, parts, strict=True)))
        for name, parts in _split(dynamics, constants)
    }
    return replace(dynamics, networks=networks)


def stack_functions(dynamics: Dynamics, theta: Tensor, constants: Tensor) -> dict[str, Callable[[Tensor], Tensor]]:
    """Each net's `Network.stack` as a function of its arguments, made of θ and the constants."""

    def net(network: Network, layers: list[list[Tensor]], scaling: list[Tensor], arguments: Tensor) -> Tensor:
        center, spread, offset, scale = scaling
        signal = (arguments - center) / spread
        for layer, (matrix, bias) in zip(network.stack, layers, strict=True):
            signal = nn.functional.linear(signal, matrix, bias)
            signal = layer.activation.apply(torch, signal)[0] if layer.activation else signal
        return scale * signal.exp() if network.net.positive else offset + scale * signal

    functions: dict[str, Callable[[Tensor], Tensor]] = {}
    for name, (*scaling, frozen) in _split(dynamics, constants):
        network = dynamics.networks[name]
        numbers = torch.cat([theta[dynamics.weight_slices[name]], frozen])
        weights, others = np.split(np.arange(len(numbers), dtype=float), [len(network.weights)])
        places = replace(network, weights=weights, frozen=others).layers
        functions[name] = partial(
            net, network, [[numbers[at.astype(int)] for at in layer] for layer in places], scaling
        )
    return functions


def _split(dynamics: Dynamics, constants: Any) -> Iterator[tuple[str, list[Any]]]:
    start = 0
    for name, network in dynamics.networks.items():
        yield name, [constants[start : (start := start + len(getattr(network, part)))] for part in _CONSTANTS]


def _built_in_layers(network: Network) -> nn.Module:
    layers: list[nn.Module] = []
    for (fan_in, fan_out), numbers in zip(pairwise(network.sizes), network.layers, strict=True):
        linear = nn.Linear(1, 1, device="meta")  # leaves the user's random generator alone
        linear.in_features, linear.out_features = fan_in, fan_out
        linear.weight, linear.bias = (nn.Parameter(torch.from_numpy(array.copy())) for array in numbers)
        layers += [linear, _ACTIVATIONS[network.net.activation]()]
    return nn.Sequential(*layers[:-1])
