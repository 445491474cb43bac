"""Nets as torch modules."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn

from physid.engines.network import Network
from physid.engines.torch.own import call_module, working_copy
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
        self.eval()

    @property
    def weights(self) -> list[Tensor]:
        """The tensors that make up `Network.weights`."""
        return [self.layers.get_parameter(name) for name in self._weight_names]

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
        if not self.built_in:
            return [
                tensor.reshape(*tensor.shape[: tensor.ndim - weight.ndim], weight.numel())
                for tensor, weight in zip(tensors, self.weights, strict=True)
            ]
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


def _built_in_layers(network: Network) -> nn.Module:
    layers: list[nn.Module] = []
    for (fan_in, fan_out), numbers in zip(pairwise(network.sizes), network.layers, strict=True):
        linear = nn.Linear(1, 1, device="meta")  # leaves the user's random generator alone
        linear.in_features, linear.out_features = fan_in, fan_out
        linear.weight, linear.bias = (nn.Parameter(torch.from_numpy(array.copy())) for array in numbers)
        layers += [linear, _ACTIVATIONS[network.net.activation]()]
    return nn.Sequential(*layers[:-1])
