"""A net with numbers in it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from physid.arrays import Array, Mask
from physid.symbolic.declarations import Net
from physid.symbolic.system import Signature

# Bounds the memory that the hidden layers take on a long record.
_MOST_ROWS = 20_000


@dataclass(frozen=True, eq=False)
class Network:
    """raw = layers((arguments − center) / spread); the value is offset + scale · raw, or scale · exp(raw) if positive.

    `weights` is flat. Each hidden layer is a row-major (fan_in + 1, fan_out) block and the last layer a
    (fan_out, fan_in + 1) block, biases last, so that the compiled engine always vectorises along hidden units. For a
    user's module it holds the trainable parameters, in the order of `module.parameters()`.
    """

    net: Net
    weights: Array
    center: Array  # (arguments,)
    spread: Array
    offset: Array  # (outputs,)
    scale: Array
    # (2, arguments): the lowest and highest arguments in training. None until the net has been scaled to data.
    trained_range: Array | None = None

    @classmethod
    def start(cls, net: Net, signature: Signature, rng: np.random.Generator) -> Network:
        """An unscaled net whose raw output is zero, so that the first model is the declared physics."""
        inputs, outputs = len(signature.arguments), signature.outputs
        scale = np.ones(outputs) * (1.0 if net.scale is None else np.asarray(net.scale))
        blank = cls(net, np.empty(0), np.zeros(inputs), np.ones(inputs), np.zeros(outputs), scale)
        if net.module is not None:
            trainable = [p.detach().cpu().double().numpy().ravel() for p in net.module.parameters() if p.requires_grad]
            return replace(blank, weights=np.concatenate([np.empty(0), *trainable]))
        *hidden, last = pairwise(blank.sizes)
        blocks = [_random_layer(fan_in, fan_out, rng).ravel() for fan_in, fan_out in hidden]
        return replace(blank, weights=np.concatenate([*blocks, np.zeros((last[0] + 1) * last[1])]))

    @property
    def sizes(self) -> tuple[int, ...]:
        """The widths from arguments to outputs."""
        return (len(self.center), *self.net.hidden, len(self.scale))

    @property
    def layers(self) -> list[tuple[Array, Array]]:
        """Views of the matrix (fan_out, fan_in) and bias (fan_out,) of each layer of a built-in net."""
        layers, start = [], 0
        for depth, (fan_in, fan_out) in enumerate(pairwise(self.sizes)):
            flat = self.weights[start : start + (fan_in + 1) * fan_out]
            block = flat.reshape(fan_out, -1) if depth == len(self.net.hidden) else flat.reshape(-1, fan_out).T
            layers.append((block[:, :-1], block[:, -1]))
            start += flat.size
        return layers

    @property
    def affine_weights(self) -> Mask:
        """The weights that alone cannot bend the net: the output biases, or all of a net without hidden layers."""
        marked = replace(self, weights=np.zeros_like(self.weights))
        if self.net.module is None:
            matrix, bias = marked.layers[-1]
            matrix[:], bias[:] = not self.net.hidden, 1
        return marked.weights > 0

    def __call__(self, arguments: Array) -> Array:
        """(..., arguments) -> (..., outputs), in the user's units."""
        arguments = np.asarray(arguments, dtype=float)
        if arguments.ndim == 2 and len(arguments) > _MOST_ROWS:
            return np.concatenate([self(part) for part in np.array_split(arguments, len(arguments) // _MOST_ROWS + 1)])
        return self.with_slopes(arguments, slopes=False)[0]

    def with_slopes(self, arguments: Array, slopes: bool = True) -> tuple[Array, Array]:
        """The outputs, and their derivatives (..., outputs, arguments), which are empty unless `slopes`."""
        signal = (np.asarray(arguments, dtype=float) - self.center) / self.spread
        slope = np.diag(1 / self.spread)[:, : None if slopes else 0]
        if self.net.module is not None:
            from physid.engines.torch.nets import run_module

            signal, through_module = run_module(self, signal, slopes)
            slope = through_module @ slope if slopes else np.empty((*signal.shape, 0))
        else:
            for depth, (matrix, bias) in enumerate(self.layers):
                signal, slope = signal @ matrix.T + bias, matrix @ slope
                if depth < len(self.net.hidden):
                    signal, gain = _activate(self.net.activation, signal)
                    slope = gain[..., None] * slope
        if self.net.positive:
            value = self.scale * np.exp(signal)
            return value, value[..., None] * slope
        return self.offset + self.scale * signal, np.ones_like(signal)[..., None] * self.scale[:, None] * slope


def _random_layer(fan_in: int, fan_out: int, rng: np.random.Generator) -> Array:
    """Units that face every way, with their bends spread evenly over inputs of unit variance."""
    directions = rng.normal(size=(fan_in, fan_out))
    directions /= np.maximum(np.linalg.norm(directions, axis=0), 1e-12)
    bends = rng.permutation((np.arange(fan_out) + rng.uniform(size=fan_out)) / fan_out * 3 - 1.5)
    return np.vstack([directions, bends])


def _activate(name: str, x: Array) -> tuple[Array, Array]:
    """An activation and its slope."""
    if name == "tanh":
        value = np.tanh(x)
        return value, 1 - value**2
    if name == "relu":
        return np.maximum(x, 0), (x > 0).astype(float)
    sigmoid = 0.5 + 0.5 * np.tanh(x / 2)
    if name == "sigmoid":
        return sigmoid, sigmoid * (1 - sigmoid)
    if name == "softplus":
        return np.logaddexp(x, 0), sigmoid
    return x * sigmoid, sigmoid * (1 + x * (1 - sigmoid))
