"""Layers and activations, described once for every engine and back end."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from types import SimpleNamespace
from typing import Any, NamedTuple

from physid.symbolic.graph import Graph, Program

# Beside arithmetic, `<=` and "where", the activations use only these. They are named as in libm.
FUNCTIONS = ("tanh", "exp", "expm1", "log1p", "erf")


class Activation(NamedTuple):
    """A name in `FORMULAS`, and the coefficients that its formula takes."""

    name: str
    coefficients: tuple[float, ...] = ()

    def apply(self, library: Any, z: Any) -> tuple[Any, Any]:
        """The value and the slope at z. `library` has `FUNCTIONS` and `where` for z's type."""
        return FORMULAS[self.name](library, z, *self.coefficients)

    def program(self) -> Program:
        """The value and the slope at state 0."""
        graph = Graph()
        library = SimpleNamespace(**{op: partial(_Term.of, graph, op) for op in (*FUNCTIONS, "where")})
        return graph.program([term.node for term in self.apply(library, _Term(graph, graph.add("state", value=0)))])


class Layer(NamedTuple):
    """out_j = activation(Σ_i W[j, i] in_i + b[j]), and where W and b lie among a net's numbers.

    W[j, i] is number `matrix + j · strides[0] + i · strides[1]`, and b[j] is number `bias + j · bias_stride`.
    """

    fan_in: int
    fan_out: int
    matrix: int
    strides: tuple[int, int]
    bias: int
    bias_stride: int
    activation: Activation | None


def built_in_stack(sizes: Sequence[int], activation: str) -> tuple[Layer, ...]:
    """Each hidden layer is a row-major (fan_in + 1, fan_out) block and the last a (fan_out, fan_in + 1) block.

    The biases come last in each, and the compiled engine always vectorises along hidden units.
    """
    *hidden, (last_in, last_out) = pairwise(sizes)
    stack, start = [], 0
    for fan_in, fan_out in hidden:
        stack.append(Layer(fan_in, fan_out, start, (1, fan_out), start + fan_in * fan_out, 1, Activation(activation)))
        start += (fan_in + 1) * fan_out
    return (*stack, Layer(last_in, last_out, start, (last_in + 1, 1), start + last_in, last_in + 1, None))


# Each formula gives a value and a slope. Differentiating the value gives that slope too, even at z = 0, and no
# branch overflows, because CasADi and torch find their own derivatives.


def _tanh(m: Any, z: Any) -> tuple[Any, Any]:
    value = m.tanh(z)
    return value, 1.0 - value * value


def _relu(m: Any, z: Any) -> tuple[Any, Any]:
    return m.where(z <= 0.0, 0.0, z), m.where(z <= 0.0, 0.0, 1.0)


def _leaky_relu(m: Any, z: Any, leak: float) -> tuple[Any, Any]:
    return m.where(z <= 0.0, leak * z, z), m.where(z <= 0.0, leak, 1.0)


def _sigmoid(m: Any, z: Any) -> tuple[Any, Any]:
    value = 0.5 + 0.5 * m.tanh(0.5 * z)
    return value, value * (1.0 - value)


def _softplus(m: Any, z: Any, sharpness: float = 1.0) -> tuple[Any, Any]:
    tail = m.log1p(m.exp(sharpness * m.where(z <= 0.0, z, -1.0 * z)))
    return _relu(m, z)[0] + (1 / sharpness) * tail, _sigmoid(m, sharpness * z)[0]


def _gated(z: Any, gate: Any, gate_slope: Any) -> tuple[Any, Any]:
    return z * gate, gate + z * gate_slope


def _silu(m: Any, z: Any) -> tuple[Any, Any]:
    return _gated(z, *_sigmoid(m, z))


def _mish(m: Any, z: Any) -> tuple[Any, Any]:
    inner, inner_slope = _softplus(m, z)
    gate, gate_slope = _tanh(m, inner)
    return _gated(z, gate, gate_slope * inner_slope)


def _gelu(m: Any, z: Any) -> tuple[Any, Any]:
    return _gated(z, 0.5 + 0.5 * m.erf(math.sqrt(0.5) * z), (1 / math.sqrt(2 * math.pi)) * m.exp(-0.5 * z * z))


def _gelu_tanh(m: Any, z: Any) -> tuple[Any, Any]:
    """Hendrycks and Gimpel's approximation, as in torch."""
    gain, cubic = math.sqrt(2 / math.pi), 0.044715
    inner, inner_slope = _tanh(m, gain * z * (1.0 + cubic * (z * z)))
    return _gated(z, 0.5 + 0.5 * inner, 0.5 * gain * inner_slope * (1.0 + 3 * cubic * (z * z)))


def _elu(m: Any, z: Any, depth: float = 1.0, gain: float = 1.0, rate: float = 1.0) -> tuple[Any, Any]:
    """gain · z above zero, and depth · (exp(rate · z) − 1) below. SELU and CELU have this form too."""
    below = depth * m.expm1(rate * m.where(z <= 0.0, z, 0.0))
    return m.where(z <= 0.0, below, gain * z), m.where(z <= 0.0, rate * (below + depth), gain)


FORMULAS: Mapping[str, Callable[..., tuple[Any, Any]]] = {
    "tanh": _tanh,
    "relu": _relu,
    "leaky_relu": _leaky_relu,
    "sigmoid": _sigmoid,
    "softplus": _softplus,
    "silu": _silu,
    "mish": _mish,
    "gelu": _gelu,
    "gelu_tanh": _gelu_tanh,
    "elu": _elu,
}


@dataclass(frozen=True)
class _Term:
    """A node with the operators that the formulas use."""

    graph: Graph
    node: int

    @staticmethod
    def of(graph: Graph, op: str, *parts: _Term | float) -> _Term:
        return _Term(graph, graph.add(op, *(p.node if isinstance(p, _Term) else graph.const(p) for p in parts)))

    def __add__(self, other: _Term | float) -> _Term:
        return self.of(self.graph, "add", self, other)

    def __radd__(self, other: float) -> _Term:
        return self.of(self.graph, "add", other, self)

    def __rsub__(self, other: float) -> _Term:
        return self.of(self.graph, "sub", other, self)

    def __mul__(self, other: _Term | float) -> _Term:
        return self.of(self.graph, "mul", self, other)

    def __rmul__(self, other: float) -> _Term:
        return self.of(self.graph, "neg", self) if other == -1 else self.of(self.graph, "mul", other, self)

    def __le__(self, other: float) -> _Term:
        return self.of(self.graph, "le", self, other)
