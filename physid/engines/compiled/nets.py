"""One call of a net, forwards and backwards, vectorised along its hidden units."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numpy.polynomial import chebyshev

from physid.arrays import Array
from physid.engines.compiled.code import Code, Value
from physid.engines.dynamics import Dynamics
from physid.engines.layers import Activation, Layer

_LANES = 32
# Where erf reaches 1 in double precision, and the degree at which the error of its polynomial reaches rounding.
_ERF_IS_ONE, _ERFCX_DEGREE = 6.0, 17

# Writes or adds a vector: (value, pointer, index).
Sink = Callable[[Value, Value, int], None]


class NetShape(NamedTuple):
    """All that the machine code knows of a net. The numbers are read at run time."""

    stack: tuple[Layer, ...]  # placed among the numbers of the whole model
    positive: bool
    scaling: int  # where center, 1 / spread, offset and scale follow each other. What lies beyond is not trained

    @property
    def sizes(self) -> tuple[int, ...]:
        return (self.stack[0].fan_in, *(layer.fan_out for layer in self.stack))


def net_shapes(dynamics: Dynamics) -> tuple[tuple[tuple[str, NetShape], ...], Array]:
    """Each net's shape by name, and the numbers that follow θ: each net's scaling and its frozen weights."""
    shapes, constants, theta = [], np.empty(0), len(dynamics.theta)
    for name, at in dynamics.weight_slices.items():
        network, scaling = dynamics.networks[name], theta + len(constants)
        constants = np.concatenate([constants, network.center, 1 / network.spread, network.offset, network.scale])
        trained, stack = len(network.weights), []
        for layer in network.stack:
            matrix, bias = (
                at.start + place if place < trained else theta + len(constants) + place - trained
                for place in (layer.matrix, layer.bias)
            )
            stack.append(layer._replace(matrix=matrix, bias=bias))
        shapes.append((name, NetShape(tuple(stack), network.net.positive, scaling)))
        constants = np.concatenate([constants, network.frozen])
    return tuple(shapes), constants


class NetCall:
    """Prints the forward pass on construction, and keeps each layer's signal and slope for `backward`.

    A layer is vectorised along whichever axis of its matrix is contiguous.
    """

    def __init__(self, code: Code, shape: NetShape, numbers: Value, arguments: Sequence[Value]) -> None:
        self._code, self._shape, self._numbers = code, shape, numbers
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
        self.outputs, self._output_gains, last = [], [], shape.stack[-1]
        for j, (offset, scale) in enumerate(zip(scaling[-2 * outputs : -outputs], scaling[-outputs:], strict=True)):
            raw, slope = _activate(code, last.activation, self._unit(last, j, self._signals[-1]))
            gain = code.mul(scale, code.call("exp", raw)) if shape.positive else scale
            base = zero_or_nan if shape.positive else code.add(offset, zero_or_nan)
            self.outputs.append(code.add(base, gain if shape.positive else code.mul(scale, raw)))
            self._output_gains.append(code.mul(gain, slope))

    def _hidden_layer(self, depth: int) -> None:
        code, layer, incoming = self._code, self._shape.stack[depth], self._signals[depth]
        totals, matrix = code.array(layer.fan_out), code.at(self._numbers, layer.matrix)
        if not _by_columns(layer):
            for j in code.range(0, layer.fan_out):
                code.store(self._unit(layer, j, incoming), totals, j)
        for start, lanes in _blocks(layer.fan_out):
            if _by_columns(layer):
                total = code.array(lanes)
                code.store(code.load(self._numbers, layer.bias + start, lanes), total)
                for i in code.range(0, layer.fan_in):
                    weights = code.load(code.at(matrix, i, layer.strides[1]), start, lanes)
                    code.accumulate(code.mul(weights, code.load(incoming, i)), total)
            else:
                total = code.at(totals, start)
            signal, gain = _activate(code, layer.activation, code.load(total, 0, lanes))
            code.store(signal, self._signals[depth + 1], start)
            code.store(gain, self._gains[depth], start)

    def _unit(self, layer: Layer, j: Value, incoming: Value) -> Value:
        """Σ_i W[j, i] in_i + b[j], where the rows of W are contiguous."""
        code = self._code
        row, bias = _row(code, layer, self._numbers, j)
        signal = [code.load(incoming, start, lanes) for start, lanes in _blocks(layer.fan_in)]
        return code.add(self._dot(row, signal), code.load(bias))

    def _dot(self, pointer: Value, blocks: Sequence[Value]) -> Value:
        code = self._code
        products = [code.mul(code.load(pointer, n * _LANES, block.type.count), block) for n, block in enumerate(blocks)]
        kinds = dict.fromkeys(product.type for product in products)
        return code.sum([code.sum_lanes(code.sum([p for p in products if p.type == kind])) for kind in kinds])

    def backward(self, cotangents: Mapping[int, Value], sink: Sink | None, gradient: Value) -> list[Value]:
        """The gradient of Σ_j cotangents[j] · output j with respect to the arguments.

        That with respect to the weights goes through `sink` to `gradient`, which is laid out like θ.
        """
        code, last = self._code, self._shape.stack[-1]
        incoming = self._zeros(last.fan_in)
        for j, value in cotangents.items():
            delta = code.mul(value, self._output_gains[j])
            self._unit_backward(len(self._gains), j, delta, incoming, sink, gradient)
        for depth in reversed(range(len(self._gains))):
            layer, outgoing = self._shape.stack[depth], self._zeros(self._shape.sizes[depth])
            if _by_columns(layer):
                self._columns_backward(depth, incoming, outgoing, sink, gradient)
            else:
                for j in code.range(0, layer.fan_out):
                    delta = code.mul(code.load(incoming, j), code.load(self._gains[depth], j))
                    self._unit_backward(depth, j, delta, outgoing, sink, gradient)
            incoming = outgoing
        return [code.mul(code.load(incoming, i), factor) for i, factor in enumerate(self._inverse_spread)]

    def _zeros(self, size: int) -> Value:
        code, array = self._code, self._code.array(size)
        for start, lanes in _blocks(size):
            # The compiler may drop an addition of −0, but not one of 0.
            code.store(code.broadcast(-0.0, ir.VectorType(ir.DoubleType(), lanes)), array, start)
        return array

    def _unit_backward(
        self, depth: int, j: Value, delta: Value, outgoing: Value, sink: Sink | None, gradient: Value
    ) -> None:
        code, layer = self._code, self._shape.stack[depth]
        row, (row_target, bias_target) = _row(code, layer, self._numbers, j)[0], _row(code, layer, gradient, j)
        for start, lanes in _blocks(layer.fan_in):
            code.accumulate(code.mul(code.load(row, start, lanes), delta), outgoing, start)
            if sink and layer.matrix < self._shape.scaling:
                sink(code.mul(code.load(self._signals[depth], start, lanes), delta), row_target, start)
        if sink and layer.bias < self._shape.scaling:
            sink(delta, bias_target, 0)

    def _columns_backward(
        self, depth: int, incoming: Value, outgoing: Value, sink: Sink | None, gradient: Value
    ) -> None:
        code, layer = self._code, self._shape.stack[depth]
        matrix, target = (code.at(base, layer.matrix) for base in (self._numbers, gradient))
        deltas = {
            start: code.mul(code.load(incoming, start, lanes), code.load(self._gains[depth], start, lanes))
            for start, lanes in _blocks(layer.fan_out)
        }
        for i in code.range(0, layer.fan_in):
            code.store(self._dot(code.at(matrix, i, layer.strides[1]), list(deltas.values())), outgoing, i)
            if sink and layer.matrix < self._shape.scaling:
                column = code.at(target, i, layer.strides[1])
                for start, delta in deltas.items():
                    sink(code.mul(delta, code.load(self._signals[depth], i)), column, start)
        if sink and layer.bias < self._shape.scaling:
            for start, delta in deltas.items():
                sink(delta, gradient, layer.bias + start)


def _by_columns(layer: Layer) -> bool:
    return layer.strides[0] == 1


def _row(code: Code, layer: Layer, base: Value, j: Value) -> tuple[Value, Value]:
    """Pointers to W[j, 0] and b[j]."""
    matrix, bias = code.at(base, layer.matrix), code.at(base, layer.bias)
    return code.at(matrix, j, layer.strides[0]), code.at(bias, j, layer.bias_stride)


def _blocks(size: int) -> list[tuple[int, int]]:
    return [(start, min(_LANES, size - start)) for start in range(0, size, _LANES)]


def _activate(code: Code, activation: Activation | None, z: Value) -> list[Value]:
    """An activation and its slope."""
    if activation is None:
        return [z, code.broadcast(1, z.type)]
    functions = {"expm1": _expm1, "exp": _exp, "log1p": _log1p, "erf": _erf}
    leaves = {"state": lambda _: z, "const": lambda number: code.broadcast(number, z.type)}
    return activation.program().run(code.operations() | {op: partial(f, code) for op, f in functions.items()} | leaves)


# The C library has no forms for vectors, so these stay in registers. They have an absolute error of about 1e-16, and
# the activations give the exponentials no positive argument.


def _expm1(code: Code, z: Value) -> Value:
    half = code.tanh(code.mul(z, 0.5))
    return code.div(code.add(half, half), code.sub(1, half))


def _exp(code: Code, z: Value) -> Value:
    return code.add(_expm1(code, z), 1)


def _log1p(code: Code, z: Value) -> Value:
    return code.call("log", code.add(z, 1))


def _erf(code: Code, z: Value) -> Value:
    """±(1 − exp(−z²) · erfcx |z|)."""
    size = code.call("abs", z)
    size = code.where(code.compare(">", size, _ERF_IS_ONE), _ERF_IS_ONE, size)
    t, total = code.div(code.sub(code.mul(size, 2), _ERF_IS_ONE / 2), code.add(size, _ERF_IS_ONE / 2)), 0.0
    for coefficient in reversed(_erfcx_polynomial()):
        total = code.add(code.mul(total, t), coefficient)
    value = code.sub(1, code.mul(_exp(code, code.mul(code.mul(size, size), -1)), total))
    return code.where(code.compare("<", z, 0), code.mul(value, -1), value)


@cache
def _erfcx_polynomial() -> list[float]:
    """exp(x²) erfc(x) from 0 to X = `_ERF_IS_ONE`, in powers of t = (2x − X/2) / (x + X/2), which spans −1 to 1."""

    def erfcx(t: Any) -> Any:
        return np.array([math.exp(x * x) * math.erfc(x) for x in _ERF_IS_ONE / 2 * (1 + t) / (2 - t)])

    return chebyshev.cheb2poly(chebyshev.chebinterpolate(erfcx, _ERFCX_DEGREE)).tolist()
