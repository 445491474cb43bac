"""A model as a python-control system."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from physid.arrays import Array
from physid.data import options
from physid.engines.dynamics import Dynamics
from physid.engines.pointwise import Points, as_columns, run_program
from physid.errors import ModelError, import_extra
from physid.export.portable import delayed_signals
from physid.symbolic.graph import Graph, Node, Program, Term
from physid.symbolic.signals import as_inputs
from physid.symbolic.system import System, refuse

_HIGHEST_PADE = 10  # beyond this the companion form is ill-conditioned


def to_control(dynamics: Dynamics, pade: int | None = None) -> Any:
    """A `NonlinearIOSystem` with the model's signal names. Its `params` are the physical parameters.

    An input's derivative becomes a further input, and a dead time a Padé approximation of the order `pade`.
    """
    control, system = import_extra("control", "control"), dynamics.system
    refuse(system, "python-control", ["events"])
    if pade is not None:
        pade = options.whole("pade", pade, 1, _HIGHEST_PADE)
    if system.input_derivatives or "dead times" in system.features:
        system = _without_delays(dynamics, pade)

    def function(program: Program) -> Callable[[float, Array, Array, Mapping[str, float]], Array]:
        def evaluate(t: float, x: Array, u: Array, params: Mapping[str, float]) -> Array:
            point = Points(np.array(x, float).reshape(1, -1), np.array(u, float).reshape(1, -1), np.array([t], float))
            values = np.array([params[name] for name in system.params], dtype=float)
            results = run_program(program, point, values, lambda name, arguments: (dynamics.networks[name](arguments),))
            return as_columns(results, 1)[0]

        return evaluate

    exported = control.NonlinearIOSystem(
        function(system.rates),
        function(system.observations),
        states=list(system.states),
        inputs=list(system.inputs),
        outputs=list(system.outputs),
        dt=(dynamics.dt or True) if system.discrete else 0,
    )
    exported.params = _Params({name: param.value for name, param in dynamics.params.items()})
    exported._update_params(None)
    return exported


def _without_delays(dynamics: Dynamics, order: int | None) -> System:
    """With the inputs' derivatives after the inputs, and the states of each Padé filter after the states."""
    system, graph = dynamics.system, Graph()
    inputs, states = list(system.inputs), list(system.states)
    inputs += [system.inputs[index] + "'" * primes for index, primes in system.input_derivatives]
    signals, filters = list[int](), list[Term]()
    for signal, length in delayed_signals(dynamics):
        name = system.inputs[signal.input] + "'" * signal.order
        source = Term(graph, graph.add("input", value=inputs.index(name)))
        if length and order is None:
            raise ModelError(
                f"This model has dead times, such as {signal.name}, which python-control cannot carry. "
                "to_control(pade=5) puts a Padé approximation of that order in the place of each."
            )
        if length and order:
            own = [Term(graph, graph.add("state", value=len(states) + i)) for i in range(order)]
            states += [f"pade{len(filters) // order}[{i}]" for i in range(order)]
            source, rates = _pade(source, own, Term(graph, graph.include(signal.delay)[0]))
            filters += rates
        signals.append(source.node)

    def filtered(_: Graph, node: Node) -> int | None:
        further = node.op == "input" and node.value >= len(system.inputs)
        return signals[node.value - len(system.inputs)] if further else None

    lowered = as_inputs(system)[0]
    return replace(
        system,
        states=tuple(states),
        inputs=tuple(inputs),
        rates=graph.program([*graph.include(lowered.rates, filtered), *(rate.node for rate in filters)]),
        observations=graph.program(graph.include(lowered.observations, filtered)),
    )


def _pade(u: Term, z: list[Term], delay: Term) -> tuple[Term, list[Term]]:
    """The output and the rates of q(−Ls) / q(Ls), where q(p) = Σ c_k p^k. At rest the states are (u, 0, 0, ...).

    State k is the k-th term of q(Ls) applied to u / q(Ls), so all are of the input's size.
    """
    n = len(z)
    c = [math.comb(n, k) / math.perm(2 * n, k) for k in range(n + 1)]
    terms = [*z, u - sum(z[1:], z[0])]
    output = sum((term * (-1) ** k for k, term in enumerate(terms) if k), terms[0])
    return output, [terms[k + 1] * (c[k] / c[k + 1]) / delay for k in range(n)]


class _Params(dict[str, Any]):
    """Parameters that stay a system's own when it is joined to others.

    python-control pools those of joined systems as `{} | first | second`, and hands the pool to each. A name with two
    values is kept out of the pool, so each system falls back on its own.
    """

    disputed: frozenset[str] = frozenset()

    def __ror__(self, pooled: Any) -> Any:
        return _Pool(pooled) | self


class _Pool(dict[str, Any]):
    disputed: frozenset[str] = frozenset()

    def __or__(self, other: Any) -> Any:
        differing = {name for name in self.keys() & other.keys() if not np.array_equal(self[name], other[name])}
        disputed = self.disputed | getattr(other, "disputed", set()) | differing
        pool = _Pool({name: value for name, value in {**self, **other}.items() if name not in disputed})
        pool.disputed = disputed
        return pool

    def copy(self) -> _Params:
        """What the joined system keeps, and brings when it is joined in turn."""
        params = _Params(self)
        params.disputed = self.disputed
        return params
