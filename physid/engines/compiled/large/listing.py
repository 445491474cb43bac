"""A program as tables: instructions on numbered slots, and sparse rows that carry directions through its derivative.

The slots are the function's `numbers`, whose first are θ and the nets' scaling. The rows are its `work`, whose first
are θ's: the directions in a tangent, and the sums of the gradient in a pullback.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from physid.arrays import Array, Indices
from physid.engines.compiled.large.elimination import applied, inverse, pivot_order
from physid.engines.compiled.large.linear import LinearMap, Terms, differentiate, in_states, slopes_of_output
from physid.engines.compiled.printer import Layout
from physid.symbolic.derivatives import Variable
from physid.symbolic.graph import Graph, Program


class Operation(NamedTuple):
    op: str
    value: Any
    arity: int


class Rows(NamedTuple):
    """Row i of `targets` becomes the sum over `terms[edges[i] : edges[i + 1]]` of a slot times a row."""

    given: range  # the rows that the function's argument is copied to
    targets: Indices
    edges: Indices
    terms: Indices  # (terms, 2): the slot and the row
    results: Indices  # the rows that are copied out
    size: int


class Listing(NamedTuple):
    memory: Array  # its own slots at first, which begin with `point`
    point: int  # the slot of the point's first number
    state: int
    # In an implicit stage z = base + shift · f(z), where the base is; `state` is then z. Otherwise None.
    base: int | None
    operations: tuple[Operation, ...]
    instructions: Indices  # each has its place in `operations`, the slot of its result, and those of its arguments
    results: Indices  # their slots; in an implicit stage, those of Newton's change of z
    rows: Rows | None


def as_listing(program: Program, layout: Layout, kind: str, first_slot: int, diagonal: float = 0) -> Listing:
    """With the `diagonal` of an implicit scheme, the function is the slope k = f(state + h · diagonal · k)."""
    graph, rows = Graph(), None
    if kind == "value" and not diagonal:
        results = graph.include(program)
    else:
        leaves = {"value": ("state",), "input_pullback": ("state", "param", "input")}.get(kind, ("state", "param"))
        results, derivative = differentiate(graph, program, dict(layout.nets), leaves)
        if diagonal:
            results, derivative = _implicit(graph, program, results, derivative, diagonal)
        if kind == "tangent":
            rows = _tangent_rows(derivative, layout, graph.one)
        elif kind != "value":
            rows = _pullback_rows(derivative, layout, kind, graph.one)
    return _Slots(graph, layout, first_slot, slopes=kind != "value" or bool(diagonal)).listing(results, rows)


def _implicit(
    graph: Graph, program: Program, rates: list[int], derivative: LinearMap, diagonal: float
) -> tuple[list[int], LinearMap]:
    """Newton's change of z, and the slope's derivative, which is (I − shift · J)⁻¹ times that of the rates."""
    add, order = graph.add, pivot_order(program)
    assert order is not None
    shift = add("mul", add("step"), graph.const(diagonal))
    solver = inverse(graph, in_states(graph, derivative), shift, order)
    residuals = [
        add("sub", add("add", add("base", value=i), add("mul", shift, rate)), add("state", value=i))
        for i, rate in enumerate(rates)
    ]
    right: dict[Variable, Terms] = {("right", i): terms for i, terms in enumerate(derivative.results)}
    return applied(graph, solver, residuals), LinearMap(derivative.rows | right | solver.rows, solver.results)


def _tangent_rows(derivative: LinearMap, layout: Layout, one: int) -> Rows:
    rows = _RowWriter(layout.theta, [("state", i) for i in range(layout.states)], one)
    rows.places |= {("param", i): i for i in range(layout.theta)}
    rows.write(derivative.rows)
    return rows.finished(derivative.results)


def _pullback_rows(derivative: LinearMap, layout: Layout, kind: str, one: int) -> Rows:
    counts = {"state": layout.states, "input": layout.inputs * (kind == "input_pullback"), "param": layout.theta}
    reverse = derivative.transposed([(leaf, i) for leaf, count in counts.items() for i in range(count)], one)
    rows = _RowWriter(layout.theta, [("given", i) for i in range(len(derivative.results))], one)
    rows.write(reverse.rows)
    for i in range(layout.theta):
        rows.add_to(i, ("param", i))
    return rows.finished(reverse.results[: counts["state"] + counts["input"]])


class _RowWriter:
    """Numbers the rows. One that is zero, or only another's copy, takes no work. Its factors are still nodes."""

    def __init__(self, theta: int, given: list[Variable], one: int) -> None:
        self._zero, self._given, self._one = theta, range(theta + 1, theta + 1 + len(given)), one
        self.places: dict[Variable, int] = dict(zip(given, self._given, strict=True))
        self._size = self._given.stop
        self._rows: list[tuple[int, list[tuple[int, int]]]] = []

    def write(self, rows: dict[Variable, Terms]) -> None:
        for variable, terms in rows.items():
            self.places[variable] = self._place(terms)

    def _place(self, terms: Terms) -> int:
        pairs = [(factor, self.places[source]) for source, factor in terms.items() if self.places[source] != self._zero]
        if not pairs or (len(pairs) == 1 and pairs[0][0] == self._one):
            return pairs[0][1] if pairs else self._zero
        self._rows.append((self._size, pairs))
        self._size += 1
        return self._size - 1

    def add_to(self, row: int, variable: Variable) -> None:
        if self.places[variable] != self._zero:
            self._rows.append((row, [(self._one, row), (self._one, self.places[variable])]))

    def finished(self, results: list[Terms]) -> Rows:
        places = np.array([self._place(terms) for terms in results], np.int64)
        targets = np.array([target for target, _ in self._rows], np.int64)
        edges = np.cumsum([0, *(len(pairs) for _, pairs in self._rows)])
        terms = np.array([pair for _, pairs in self._rows for pair in pairs], np.int64).reshape(-1, 2)
        return Rows(self._given, targets, edges, terms, places, self._size)


class _Slots:
    """Gives each node a slot. A call of a net has a run of them: its outputs, and with `slopes` those as well."""

    def __init__(self, graph: Graph, layout: Layout, first: int, slopes: bool) -> None:
        self._graph, self._nets, self._first, self._slopes = graph, dict(layout.nets), first, slopes
        state = first + layout.inputs + 2
        self._leaves = {"param": 0, "input": first, "time": state - 2, "step": state - 1, "state": state}
        self._leaves["base"] = state + layout.states
        self._free = state + 2 * layout.states

    def listing(self, results: list[int], rows: Rows | None) -> Listing:
        nodes, slots = self._graph.nodes, np.zeros(len(self._graph.nodes), np.int64)
        levels, constants, implicit = [0] * len(nodes), {}, False
        operations: dict[Operation, int] = {}
        waiting = []
        for index in self._graph.needed([*results, *(rows.terms[:, 0].tolist() if rows else ())]):
            op, args, value = nodes[index]
            levels[index], implicit = 1 + max((levels[arg] for arg in args), default=0), implicit or op == "base"
            if op in self._leaves:
                slots[index] = self._leaves[op] + (value or 0)
            elif op == "result":
                slots[index] = slots[args[0]] + value
            elif op == "const":
                slots[index] = self._take(1)
                constants[slots[index] - self._first] = value
            else:
                slots[index] = self._take(self._size_of_call(value) if op == "net" else 1)
                operation = operations.setdefault(Operation(op, value, len(args)), len(operations))
                waiting.append((levels[index], operation, index))
        # Runs of one operation, whose members do not wait for each other, are what a processor does fastest.
        instructions = np.zeros((len(waiting), 2 + max((each.arity for each in operations), default=0)), np.int64)
        for instruction, (_, operation, index) in zip(instructions, sorted(waiting), strict=True):
            instruction[: 2 + len(nodes[index].args)] = operation, slots[index], *(slots[a] for a in nodes[index].args)
        memory = np.zeros(self._free - self._first)
        memory[list(constants)] = list(constants.values())
        if rows:
            rows = rows._replace(terms=np.column_stack([slots[rows.terms[:, 0]], rows.terms[:, 1]]))
        state, base = self._leaves["state"], self._leaves["base"] if implicit else None
        return Listing(memory, self._first, state, base, tuple(operations), instructions, slots[results], rows)

    def _take(self, count: int) -> int:
        self._free += count
        return self._free - count

    def _size_of_call(self, name: str) -> int:
        shape = self._nets[name]
        return slopes_of_output(shape, shape.sizes[-1]) if self._slopes else shape.sizes[-1]
