"""A program's derivative as a sparse linear map, whose factors are nodes of a graph."""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

from physid.engines.compiled.nets import NetShape
from physid.symbolic.derivatives import Sum, Variable, linearise
from physid.symbolic.graph import Graph, Program

# Σ factor · variable, with a node for each factor.
Terms = dict[Variable, int]


class LinearMap(NamedTuple):
    """Each of the `rows` reads earlier ones and the leaves ("state", i), ("input", i) and ("param", entry of θ)."""

    rows: dict[Variable, Terms]
    results: list[Terms]

    def transposed(self, leaves: list[Variable], one: int) -> LinearMap:
        """From the results' cotangents, which it reads as ("given", i), to those of the `leaves`."""
        readers: dict[Variable, Terms] = defaultdict(dict)
        given = {("given", i): terms for i, terms in enumerate(self.results)}
        for reader, terms in (given | self.rows).items():
            for variable, factor in terms.items():
                readers[variable][reader] = factor
        rows = {variable: readers[variable] for variable in (*reversed(self.rows), *leaves)}
        return LinearMap(rows, [{leaf: one} for leaf in leaves])


def trained_weights(shape: NetShape) -> range:
    """The net's entries of θ."""
    spans = [
        (first, first + size)
        for layer in shape.stack
        for first, size in (
            (layer.matrix, 1 + (layer.fan_out - 1) * layer.strides[0] + (layer.fan_in - 1) * layer.strides[1]),
            (layer.bias, 1 + (layer.fan_out - 1) * layer.bias_stride),
        )
        if first < shape.scaling
    ]
    return range(min(start for start, _ in spans), max(stop for _, stop in spans)) if spans else range(0)


def slopes_of_output(shape: NetShape, j: int) -> int:
    """A call's results are its outputs, and then each one's slopes: in the arguments, and then in the weights."""
    return shape.sizes[-1] + j * (shape.sizes[0] + len(trained_weights(shape)))


def differentiate(
    graph: Graph, program: Program, nets: dict[str, NetShape], leaves: tuple[str, ...]
) -> tuple[list[int], LinearMap]:
    """Add the program to the graph. Returns its results, and their derivative in these kinds of leaf."""
    linear = linearise(program, leaves)
    nodes = graph.include(linear.program)
    entries = dict(program.uses("param_at"))
    rows: dict[Variable, Terms] = {}

    def read(variable: Variable | None) -> Variable | None:
        """An entry of a fitted table is a row that picks one of them all."""
        if variable is not None and variable[0] == "param_at" and variable not in rows:
            _, first, position = variable
            picks = (graph.add("eq", nodes[position], graph.const(i)) for i in range(entries[first]))
            rows[variable] = {
                ("param", first + i): graph.where(on, graph.one, graph.zero) for i, on in enumerate(picks)
            }
        return variable

    def combined(pairs: list[tuple[Variable | None, int]]) -> Terms:
        terms: Terms = {}
        for variable, factor in pairs:
            if (variable := read(variable)) is not None:
                terms[variable] = graph.add("add", terms.get(variable, graph.zero), factor)
        return terms

    def finite(node: int) -> int:
        return node if graph.nodes[node].op == "const" else graph.add("finite", node)

    for index, step in enumerate(linear.steps):
        if isinstance(step, Sum):
            rows["sum", index] = combined([(variable, finite(nodes[at])) for variable, at in step.terms])
            continue
        call = nodes[step.position]
        shape = nets[graph.nodes[call].value]
        variables = [*step.arguments, *(("param", i) for i in trained_weights(shape) if "param" in leaves)]
        for j in range(shape.sizes[-1]):
            slopes = enumerate(variables, slopes_of_output(shape, j))
            rows["call", index, j] = combined([(each, graph.add("result", call, value=at)) for at, each in slopes])
    results = [combined([(variable, graph.one)]) for variable in linear.results]
    return nodes[: len(results)], LinearMap(rows, results)


def in_states(graph: Graph, derivative: LinearMap) -> list[dict[int, int]]:
    """The Jacobian's entries that are not zero: for each result, a node by state."""
    known: dict[Variable, dict[int, int]] = {}

    def expanded(terms: Terms) -> dict[int, int]:
        total: dict[int, int] = {}
        for variable, factor in terms.items():
            for state, slope in (
                {variable[1]: graph.one} if variable[0] == "state" else known.get(variable, {})
            ).items():
                total[state] = graph.add("add", total.get(state, graph.zero), graph.add("mul", factor, slope))
        return total

    for variable, terms in derivative.rows.items():
        known[variable] = expanded(terms)
    return [expanded(terms) for terms in derivative.results]
