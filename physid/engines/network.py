"""A net with numbers in it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from itertools import pairwise
from types import SimpleNamespace

import numpy as np
from numpy.lib.stride_tricks import as_strided

from physid.arrays import Array, Mask
from physid.engines.layers import Layer, built_in_stack
from physid.errors import ModelError
from physid.symbolic.declarations import Net
from physid.symbolic.system import Signature

# Bounds the memory that the hidden layers take on a long record.
_MOST_ROWS = 20_000


@dataclass(frozen=True, eq=False)
class Network:
    """raw = layers((arguments − center) / spread); the value is offset + scale · raw, or scale · exp(raw) if positive.

    `weights` is flat, and `stack` says which layer each belongs to. For a user's module it holds the trainable
    parameters, in the order of `module.parameters()`.
    """

    net: Net
    weights: Array
    center: Array  # (arguments,)
    spread: Array
    offset: Array  # (outputs,)
    scale: Array
    # (2, arguments): the lowest and highest arguments in training. None until the net has been scaled to data.
    trained_range: Array | None = None
    # The layers of a user's module that is a plain stack, and those of their numbers that are not trained.
    recognised: tuple[Layer, ...] = field(default_factory=tuple)
    frozen: Array = field(default_factory=lambda: np.empty(0))

    @classmethod
    def start(cls, net: Net, signature: Signature, rng: np.random.Generator) -> Network:
        """An unscaled net whose raw output is zero, so that the first model is the declared physics."""
        inputs, outputs = len(signature.arguments), signature.outputs
        scale = np.ones(outputs) * (1.0 if net.scale is None else np.asarray(net.scale))
        blank = cls(net, np.empty(0), np.zeros(inputs), np.ones(inputs), np.zeros(outputs), scale)
        if net.module is not None:
            from physid.engines.torch.own import trainable_weights

            return replace(blank, weights=trainable_weights(net.module)).with_module(net.module)
        *hidden, last = pairwise(blank.sizes)
        blocks = [_random_layer(fan_in, fan_out, rng).ravel() for fan_in, fan_out in hidden]
        return replace(blank, weights=np.concatenate([*blocks, np.zeros((last[0] + 1) * last[1])]))

    def with_module(self, module: object) -> Network:
        """This net with a user's module as its layers. They are recognised if they prove to be a plain stack."""
        from physid.engines.torch.recognition import agrees, read_stack

        opaque = replace(self, net=replace(self.net, module=module), recognised=(), frozen=np.empty(0))
        stack, frozen = read_stack(opaque.net.module, self.weights, len(self.center), len(self.scale))
        if not stack:
            return opaque
        # At random weights, since a layer of zeros would hide the others, and from small arguments to large.
        rng, plain = np.random.default_rng(0), replace(opaque, recognised=stack, frozen=frozen)
        trial = replace(plain, weights=rng.normal(size=self.weights.size))
        signal = rng.normal(size=(32, len(self.center))) * np.geomspace(0.01, 100, 32)[:, None]
        found = trial._through_layers(signal, np.tile(np.eye(len(self.center)), (len(signal), 1, 1)))
        return plain if agrees(opaque.net.module, trial.weights, signal, *found) else opaque

    @property
    def stack(self) -> tuple[Layer, ...]:
        """The layers, whose numbers are `weights` and then `frozen`. There are none for an `opaque` net."""
        if self.net.module is not None:
            return self.recognised
        return built_in_stack((len(self.center), *self.net.hidden, len(self.scale)), self.net.activation)

    @property
    def opaque(self) -> bool:
        """Whether this is a user's module that only torch can run."""
        return self.net.module is not None and not self.recognised

    @property
    def sizes(self) -> tuple[int, ...]:
        """The widths from arguments to outputs."""
        return (len(self.center), *(layer.fan_out for layer in self.stack[:-1]), len(self.scale))

    @property
    def layers(self) -> list[tuple[Array, Array]]:
        """Views of the matrix (fan_out, fan_in) and bias (fan_out,) of each layer of the `stack`."""

        def view(start: int, shape: tuple[int, ...], strides: tuple[int, ...]) -> Array:
            numbers = self.weights[start:] if start < len(self.weights) else self.frozen[start - len(self.weights) :]
            if sum((size - 1) * stride for size, stride in zip(shape, strides, strict=True)) >= len(numbers):
                raise ModelError(f"{len(self.weights)} weights are too few for layers of the widths {self.sizes}.")
            return as_strided(numbers, shape, [stride * numbers.strides[0] for stride in strides])

        return [
            (view(matrix, (fan_out, fan_in), strides), view(bias, (fan_out,), (bias_stride,)))
            for fan_in, fan_out, matrix, strides, bias, bias_stride, _ in self.stack
        ]

    @property
    def is_idle(self) -> bool:
        """Whether it has hidden layers and yet is a constant, as it is at first and after it has earned nothing."""
        return len(self.stack) > 1 and self.net.module is None and not self.layers[-1][0].any()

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
        if self.opaque:
            from physid.engines.torch.own import run_module

            signal, through_module = run_module(self.net.module, self.weights, signal, len(self.scale), slopes)
            slope = through_module @ slope if slopes else np.empty((*signal.shape, 0))
        else:
            signal, slope = self._through_layers(signal, slope)
        if self.net.positive:
            value = self.scale * np.exp(signal)
            return value, value[..., None] * slope
        return self.offset + self.scale * signal, np.ones_like(signal)[..., None] * self.scale[:, None] * slope

    def _through_layers(self, signal: Array, slope: Array) -> tuple[Array, Array]:
        for layer, (matrix, bias) in zip(self.stack, self.layers, strict=True):
            signal, slope = signal @ matrix.T + bias, matrix @ slope
            if layer.activation:
                signal, gain = layer.activation.apply(_NUMPY, signal)
                slope = gain[..., None] * slope
        return signal, slope


def _random_layer(fan_in: int, fan_out: int, rng: np.random.Generator) -> Array:
    """Units that face every way, with their bends spread evenly over inputs of unit variance."""
    directions = rng.normal(size=(fan_in, fan_out))
    directions /= np.maximum(np.linalg.norm(directions, axis=0), 1e-12)
    bends = rng.permutation((np.arange(fan_out) + rng.uniform(size=fan_out)) / fan_out * 3 - 1.5)
    return np.vstack([directions, bends])


def _erf(x: Array) -> Array:
    from scipy.special import erf

    return erf(x)


_NUMPY = SimpleNamespace(tanh=np.tanh, exp=np.exp, expm1=np.expm1, log1p=np.log1p, erf=_erf, where=np.where)
