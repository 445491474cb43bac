"""One call of a net, forwards and backwards, vectorised along its hidden units."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

from physid.engines.compiled.code import Code, Value

_LANES = 32

# Writes or adds a vector: (value, pointer, index).
Sink = Callable[[Value, Value, int], None]


class NetShape(NamedTuple):
    """All that the machine code knows of a net. The numbers are read at run time."""

    sizes: tuple[int, ...]
    activation: str
    positive: bool
    weights: int  # where they start among the numbers, laid out as in `Network`
    scaling: int  # where center, 1 / spread, offset and scale follow each other


class NetCall:
    """Prints the forward pass on construction, and keeps each layer's signal and slope for `backward`."""

    def __init__(self, code: Code, shape: NetShape, numbers: Value, arguments: Sequence[Value]) -> None:
        self._code, self._shape, self._numbers = code, shape, numbers
        self._layer_starts = list(accumulate(((a + 1) * b for a, b in pairwise(shape.sizes)), initial=shape.weights))
        self._signals = [code.array(size) for size in shape.sizes[:-1]]
        self._gains = [code.array(size) for size in shape.sizes[1:-1]]
        inputs, outputs = shape.sizes[0], shape.sizes[-1]
        scaling = [code.load(numbers, shape.scaling + i) for i in range(2 * (inputs + outputs))]
        self._inverse_spread = scaling[inputs : 2 * inputs]
        for i, argument in enumerate(arguments):
            # A NaN goes round the layers and not through them: in an unused branch it must not spoil the gradient.
            signal = code.mul(code.sub(argument, scaling[i]), self._inverse_spread[i])
            code.store(code.finite_or_zero(signal), self._signals[0], i)
        zero_or_nan = code.sum([code.mul(argument, 0) for argument in arguments])
        for depth in range(len(self._gains)):
            self._hidden_layer(depth)
        self.outputs, self._output_gains = [], []
        for j, (offset, scale) in enumerate(zip(scaling[-2 * outputs : -outputs], scaling[-outputs:], strict=True)):
            raw = self._last_layer(j)
            gain = code.mul(scale, code.call("exp", raw)) if shape.positive else scale
            base = zero_or_nan if shape.positive else code.add(offset, zero_or_nan)
            self.outputs.append(code.add(base, gain if shape.positive else code.mul(scale, raw)))
            self._output_gains.append(gain)

    def _hidden_layer(self, depth: int) -> None:
        code, (fan_in, fan_out) = self._code, self._shape.sizes[depth : depth + 2]
        matrix = code.at(self._numbers, self._layer_starts[depth])
        for start, lanes in _blocks(fan_out):
            total = code.array(lanes)
            code.store(code.load(matrix, fan_in * fan_out + start, lanes), total)
            for i in code.range(0, fan_in):
                weights = code.load(code.at(matrix, i, fan_out), start, lanes)
                code.accumulate(code.mul(weights, code.load(self._signals[depth], i)), total)
            signal, gain = _activate(code, self._shape.activation, code.load(total, 0, lanes))
            code.store(signal, self._signals[depth + 1], start)
            code.store(gain, self._gains[depth], start)

    def _last_layer(self, j: int) -> Value:
        code, fan_in = self._code, self._shape.sizes[-2]
        row = self._layer_starts[-2] + j * (fan_in + 1)
        signal = [code.load(self._signals[-1], start, lanes) for start, lanes in _blocks(fan_in)]
        return code.add(self._dot(code.at(self._numbers, row), signal), code.load(self._numbers, row + fan_in))

    def _dot(self, pointer: Value, blocks: Sequence[Value]) -> Value:
        code = self._code
        products = [code.mul(code.load(pointer, n * _LANES, block.type.count), block) for n, block in enumerate(blocks)]
        kinds = dict.fromkeys(product.type for product in products)
        return code.sum([code.sum_lanes(code.sum([p for p in products if p.type == kind])) for kind in kinds])

    def backward(self, cotangents: Mapping[int, Value], sink: Sink | None, gradient: Value) -> list[Value]:
        """The gradient of Σ_j cotangents[j] · output j with respect to the arguments.

        That with respect to the weights goes through `sink` to `gradient`, which is laid out like θ.
        """
        code, sizes = self._code, self._shape.sizes
        fan_in = sizes[-2]
        raw = {j: code.mul(value, self._output_gains[j]) for j, value in cotangents.items()}
        rows = {j: self._layer_starts[-2] + j * (fan_in + 1) for j in raw}
        incoming = code.array(fan_in)
        for start, lanes in _blocks(fan_in):
            parts = [code.mul(code.load(self._numbers, rows[j] + start, lanes), raw[j]) for j in raw]
            code.store(code.sum(parts), incoming, start)
        if sink:
            for j, row in rows.items():
                for start, lanes in _blocks(fan_in):
                    sink(code.mul(code.load(self._signals[-1], start, lanes), raw[j]), gradient, row + start)
                sink(raw[j], gradient, row + fan_in)
        for depth in reversed(range(len(self._gains))):
            incoming = self._hidden_layer_backward(depth, incoming, sink, gradient)
        return [code.mul(code.load(incoming, i), factor) for i, factor in enumerate(self._inverse_spread)]

    def _hidden_layer_backward(self, depth: int, incoming: Value, sink: Sink | None, gradient: Value) -> Value:
        code, (fan_in, fan_out) = self._code, self._shape.sizes[depth : depth + 2]
        matrix, target = (code.at(base, self._layer_starts[depth]) for base in (self._numbers, gradient))
        deltas = {
            start: code.mul(code.load(incoming, start, lanes), code.load(self._gains[depth], start, lanes))
            for start, lanes in _blocks(fan_out)
        }
        outgoing = code.array(fan_in)
        for i in code.range(0, fan_in):
            code.store(self._dot(code.at(matrix, i, fan_out), list(deltas.values())), outgoing, i)
            if sink:
                for start, delta in deltas.items():
                    sink(code.mul(delta, code.load(self._signals[depth], i)), code.at(target, i, fan_out), start)
        if sink:
            for start, delta in deltas.items():
                sink(delta, target, fan_in * fan_out + start)
        return outgoing


def _blocks(size: int) -> list[tuple[int, int]]:
    return [(start, min(_LANES, size - start)) for start in range(0, size, _LANES)]


def _activate(code: Code, name: str, x: Value) -> tuple[Value, Value]:
    """An activation and its slope."""
    if name == "tanh":
        value = code.tanh(x)
        return value, code.sub(1, code.mul(value, value))
    rectified = code.where(code.compare("<", x, 0), 0, x)
    if name == "relu":
        return rectified, code.where(code.compare(">", x, 0), 1, 0)
    sigmoid = code.add(code.mul(code.tanh(code.mul(x, 0.5)), 0.5), 0.5)
    if name == "sigmoid":
        return sigmoid, code.mul(sigmoid, code.sub(1, sigmoid))
    if name == "softplus":
        tail = code.call("log", code.add(code.call("exp", code.mul(code.call("abs", x), -1)), 1))
        return code.add(rectified, tail), sigmoid
    return code.mul(x, sigmoid), code.mul(sigmoid, code.add(code.mul(x, code.sub(1, sigmoid)), 1))
