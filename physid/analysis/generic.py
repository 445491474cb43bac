"""A stand-in for a system that has the same structure, but is smooth and of order one whatever the user's units.

Wild constants become random ones, a net becomes a random polynomial, and a switch a smooth function of what it
tests. This can break a symmetry of the system but not make one, so a symmetry of the stand-in is one of the system.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from physid.arrays import Array
from physid.engines.dynamics import Dynamics
from physid.engines.network import Network
from physid.engines.pointwise import Jacobians, Points, jacobians
from physid.symbolic.graph import BINARY, UNARY, Graph, Program


class Call(NamedTuple):
    net: str
    arguments: list[int]  # nodes
    shifts: list[int]  # the parameters, all zero, that are added to its outputs


def is_affine(network: Network) -> bool:
    """Whether the net has too few weights to bend."""
    return network.weights.size <= (len(network.center) + 1) * len(network.scale)


class StandIn:
    """Its parameters are the system's, and then the nets' `shifts` and the switches' `sharpnesses`. Its inputs are the
    system's, and then two for each delayed signal.
    """

    def __init__(self, dynamics: Dynamics, rng: np.random.Generator) -> None:
        self._dynamics, self._rng, self._graph = dynamics, rng, Graph()
        self._values = list(rng.uniform(0.5, 1.5, len(dynamics.params)))
        self._drawn: dict[object, int] = {}
        self._switches: dict[int, int] = {}
        self._delayed: dict[object, int] = {}
        self._inputs = len(dynamics.system.inputs)
        self._outputs: dict[tuple[str, tuple[int, ...]], list[int]] = {}
        self.calls: list[Call] = []
        self.sharpnesses: list[int] = []

    def include(self, program: Program) -> list[int]:
        """The nodes that stand in for the program's results."""
        add, one = self._graph.add, self._graph.one
        table: dict[str, Callable[..., Any]] = {op: partial(add, op) for op in (*UNARY, *BINARY, "time")}
        table |= {op: partial(self._unknown, op) for op in ("floor", "ceil", "asin", "acos", "acosh", "atanh")}
        table |= {
            "const": self._constant,
            "delayed": self._delay,
            # A table is some function of its arguments.
            "cell": self._unknown,
            "entry": self._unknown,
            "param_at": self._unknown,
            "mod": lambda a, b: add("mul", b, self._unknown("mod", add("div", a, b))),
            "log10": lambda a: add("mul", self._graph.const(1 / math.log(10)), table["log"](a)),
            "log2": lambda a: add("mul", self._graph.const(1 / math.log(2)), table["log"](a)),
            "erf": lambda a: self._unknown("erf", a),
            "erfc": lambda a: add("sub", one, self._unknown("erf", a)),
            "state": lambda i: add("state", value=i),
            "input": lambda i: add("input", value=i),
            "param": self._param,
            "net": self._net,
            "result": lambda j, outputs: outputs[j],
            "sqrt": lambda a: add("sqrt", add("abs", a)),
            "log": lambda a: add("log", add("abs", a)),
            "pow": self._power,
            "sign": self._switch,
            "abs": lambda a: add("mul", a, self._switch(a)),
            "min": lambda a, b: self._blend(self._switch(add("sub", b, a)), a, b),
            "max": lambda a, b: self._blend(self._switch(add("sub", a, b)), a, b),
            "and": partial(add, "mul"),
            "or": lambda a, b: self._blend(a, one, b),
            "not": partial(add, "sub", one),
            "where": self._blend,
        }
        table |= dict.fromkeys(("lt", "le", "eq"), lambda a, b: self._switch(add("sub", b, a)))
        return program.run(table)

    def differentiator(self, nodes: list[int]) -> Callable[[Points], Jacobians]:
        names = tuple(map(str, range(len(self._values))))
        inputs = tuple(map(str, range(self._inputs)))
        dynamics = replace(self._dynamics, system=replace(self._dynamics.system, inputs=inputs, params=names, nets={}))
        return partial(jacobians, dynamics, self._graph.program(nodes), params=np.array(self._values))

    def points(self, count: int) -> Array:
        """(count, nx + nu + 1): states, inputs and time."""
        shape = count, len(self._dynamics.system.states) + self._inputs + 1
        return self._rng.uniform(0.3, 1.7, shape) * self._rng.choice([-1, 1], shape)

    def _random(self, *key: object) -> int:
        if key not in self._drawn:
            self._drawn[key] = self._graph.const(self._rng.uniform(0.5, 1.5))
        return self._drawn[key]

    def _constant(self, value: float) -> int:
        if value == 0 or 0.1 <= abs(value) <= 10:
            return self._graph.const(value)
        return self._graph.add("mul", self._graph.const(np.sign(value)), self._random(abs(value)))

    def _param(self, index: int) -> int:
        param = list(self._dynamics.params.values())[index]
        return self._constant(param.value) if param.fixed else self._graph.add("param", value=index)

    def _new_param(self, value: float, among: list[int]) -> int:
        among.append(len(self._values))
        self._values.append(value)
        return self._graph.add("param", value=among[-1])

    def _delay(self, signal: tuple[int, int], lag: int) -> int:
        """What an input was some time ago, and how fast it then changed, have nothing to do with what it is now."""
        if (signal, lag) not in self._delayed:
            value, slope = (self._graph.add("input", value=self._inputs + i) for i in range(2))
            self._inputs += 2
            self._delayed[signal, lag] = self._graph.add("add", value, self._graph.add("mul", slope, lag))
        return self._delayed[signal, lag]

    def _power(self, base: int, exponent: int) -> int:
        op, _, value = self._graph.nodes[exponent]
        whole = op == "const" and value.is_integer()
        return self._graph.add("pow", base if whole else self._graph.add("abs", base), exponent)

    def _unknown(self, key: object, argument: int) -> int:
        """A function between 0.1 and 0.9 that has nothing in common with any other."""
        add, const = self._graph.add, self._graph.const
        angle = add("add", add("mul", self._random(key, "pace"), argument), self._random(key, "phase"))
        wave = add("sin", add("mul", const(2), add("sin", angle)))
        return add("add", const(0.5), add("mul", const(0.4), wave))

    def _switch(self, tested: int) -> int:
        """Only the sign of `tested` matters to a real switch, so its scale here is one more unknown."""
        if tested not in self._switches:
            scaled = self._graph.add("mul", self._new_param(1, self.sharpnesses), tested)
            self._switches[tested] = self._unknown(("switch", tested), scaled)
        return self._switches[tested]

    def _blend(self, share: int, a: int, b: int) -> int:
        add = self._graph.add
        return add("add", b, add("mul", share, add("sub", a, b)))

    def _net(self, name: str, *arguments: int) -> list[int]:
        if (name, arguments) in self._outputs:
            return self._outputs[name, arguments]
        add, network = self._graph.add, self._dynamics.networks[name]
        call, outputs = Call(name, list(arguments), []), []

        def mean(terms: list[int], *key: object) -> int:
            weighted = [add("mul", self._random(name, *key, i), term) for i, term in enumerate(terms)]
            total = reduce(partial(add, "add"), weighted, self._graph.zero)
            return add("mul", total, self._graph.const(1 / max(len(terms), 1)))

        for j in range(len(network.scale)):
            terms = list(arguments)
            if not network.weights.size:
                terms = [self._unknown((name, j, k), mean(terms, j, k)) for k in range(len(terms) + 1)]
            elif not is_affine(network):
                terms += [add("mul", a, mean(terms, j, i)) for i, a in enumerate(arguments)]
            value = add("add", self._random(name, j), mean(terms, j, "last"))
            if network.weights.size:
                value = add("add", value, self._new_param(0, call.shifts))
            outputs.append(add("exp", value) if network.net.positive and is_affine(network) else value)
        if call.shifts:
            self.calls.append(call)
        self._outputs[name, arguments] = outputs
        return outputs
