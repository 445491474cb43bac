"""Nets as torch modules."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn

from physid.arrays import Array
from physid.engines.network import Network
from physid.errors import ModelError

_ACTIVATIONS: dict[str, Callable[[], nn.Module]] = {
    "tanh": nn.Tanh,
    "relu": nn.ReLU,
    "sigmoid": nn.Sigmoid,
    # The default threshold of 20 leaves a step of 2e-9.
    "softplus": lambda: nn.Softplus(threshold=40),
    "silu": nn.SiLU,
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
        self.layers = _built_in_layers(network) if self.built_in else _copy_of_module(network)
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
        if self.built_in:
            return self.layers(signal)
        rows, outputs = signal.reshape(signal.shape[:-1].numel(), signal.shape[-1]), len(self.scale)
        wanted = (
            f"The module of a net must map (batch, {rows.shape[1]}) to (batch, {outputs}), as the equations call it"
        )
        try:
            raw = self.layers(rows)
        except (RuntimeError, IndexError, TypeError) as error:
            raise ModelError(f"{wanted}, but {type(self.layers).__name__} failed: {error}") from error
        if not isinstance(raw, Tensor) or raw.shape not in ((len(rows), outputs), (len(rows) * outputs,)):
            found = f"the shape {tuple(raw.shape)}" if isinstance(raw, Tensor) else f"a {type(raw).__name__}"
            raise ModelError(f"{wanted}, but for a batch of {len(rows)} {type(self.layers).__name__} returned {found}.")
        return raw.reshape(*signal.shape[:-1], outputs)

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
        net = original.net
        if not self.built_in:  # its buffers may have been trained too
            module = copy.deepcopy(self.layers).cpu()
            for name, weight in module.named_parameters():
                weight.requires_grad_(name in self._weight_names)
            net = replace(net, module=module)
        weights = np.concatenate([np.empty(0), *map(to_numpy, self.flatten(self.weights))])
        center, spread, offset, scale = (to_numpy(getattr(self, name)) for name in _SCALING)
        return Network(net, weights, center, spread, offset, scale, original.trained_range)


def to_numpy(tensor: Tensor) -> Array:
    return tensor.detach().cpu().double().numpy().copy()


def run_module(network: Network, signal: Array, slopes: bool) -> tuple[Array, Array]:
    """The raw outputs (..., outputs) of a user's module, and, if `slopes`, their derivatives (..., outputs, inputs)."""
    module = NetModule(network)
    with torch.set_grad_enabled(slopes):
        rows = torch.tensor(signal, dtype=torch.float64, requires_grad=slopes)
        raw = module.raw(rows)
        return to_numpy(raw), to_numpy(row_jacobians(raw, [rows])[0]) if slopes else np.empty(0)


def row_jacobians(results: Tensor, leaves: Sequence[Tensor]) -> list[Tensor]:
    """∂results (rows..., n) / ∂leaf (rows..., shape) as (rows..., n, shape), where rows do not affect each other."""
    axis, count = results.ndim - 1, results.shape[-1]
    jacobians = [leaf.new_zeros((*leaf.shape[:axis], count, *leaf.shape[axis:])) for leaf in leaves]
    for j, unit in enumerate(torch.eye(count if results.requires_grad else 0).to(results)):
        gradients = torch.autograd.grad(results, leaves, unit.expand_as(results), retain_graph=True, allow_unused=True)
        for jacobian, gradient in zip(jacobians, gradients, strict=True):
            if gradient is not None:
                jacobian.select(axis, j).copy_(gradient)
    return jacobians


def _built_in_layers(network: Network) -> nn.Module:
    layers: list[nn.Module] = []
    for (fan_in, fan_out), numbers in zip(pairwise(network.sizes), network.layers, strict=True):
        linear = nn.Linear(1, 1, device="meta")  # leaves the user's random generator alone
        linear.in_features, linear.out_features = fan_in, fan_out
        linear.weight, linear.bias = (nn.Parameter(torch.from_numpy(array.copy())) for array in numbers)
        layers += [linear, _ACTIVATIONS[network.net.activation]()]
    return nn.Sequential(*layers[:-1])


def _copy_of_module(network: Network) -> nn.Module:
    module = copy.deepcopy(network.net.module).to("cpu", torch.float64)
    trainable = [weight for weight in module.parameters() if weight.requires_grad]
    pieces = torch.tensor(network.weights).split([weight.numel() for weight in trainable]) if trainable else ()
    for weight, piece in zip(trainable, pieces, strict=True):
        weight.data, weight.grad = piece.reshape(weight.shape).clone(), None
    return module
