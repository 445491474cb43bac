"""Straight-line scalar programs: the one form of the dynamics that every back end prints.

A back end is a table from operation name to implementation, handed to `Program.run`.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

# Leaves. "state", "input" and "param" carry an index; "const" a number; "step" is the length of the current substep.
LEAVES = ("const", "state", "input", "param", "time", "step")
UNARY = (
    *("neg", "abs", "sign", "floor", "ceil", "sqrt", "exp", "log", "log10", "log2", "erf", "erfc"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
)
# min and max return NaN if either side is NaN. At a tie, the derivative is the first argument's.
BINARY = ("add", "sub", "mul", "div", "pow", "atan2", "min", "max", "mod")
# "lt", "le", "eq", "and", "or" and "not" give truth values, which only feed each other and the first argument of
# "where"(condition, then, otherwise). "mod" has the sign of its period, as Python's % has.
# Tables need three more, which `tables` describes, and `signals` describes "delayed".
LOOKUPS = ("cell", "entry", "param_at")

_FOLDED = {"add": operator.add, "sub": operator.sub, "mul": operator.mul, "neg": operator.neg}


class Node(NamedTuple):
    """One operation on earlier nodes.

    Beside the operations above there are two for nets: "net" (`value` is its name) is a call, and "result" (`value`
    is j) is output j of the call `args[0]`.
    """

    op: str
    args: tuple[int, ...] = ()
    value: Any = None


@dataclass(frozen=True)
class Program:
    """Nodes in an order of evaluation, and those of them that are the results."""

    nodes: tuple[Node, ...]
    results: tuple[int, ...]
    # The user's names for some nodes. They are text for people, and take no part in equality or in caching.
    labels: Mapping[int, str] = field(default_factory=dict, compare=False)

    def trace(self, table: Mapping[str, Callable[..., Any]]) -> list[Any]:
        """The value of every node. Each is `table[op](*args)`, with the node's `value` first if it has one."""
        values: list[Any] = []
        for op, args, value in self.nodes:
            operands = [values[arg] for arg in args]
            values.append(table[op](*operands) if value is None else table[op](value, *operands))
        return values

    def run(self, table: Mapping[str, Callable[..., Any]]) -> list[Any]:
        """The values of the results."""
        values = self.trace(table)
        return [values[result] for result in self.results]

    def uses(self, op: str) -> set[Any]:
        """The `value`s of all nodes of one operation, such as the indices of the states that are read."""
        return {node.value for node in self.nodes if node.op == op}

    def with_leaves(self, replacements: Mapping[Node, Node]) -> Program:
        """The same program, reading other leaves."""
        return Program(tuple(replacements.get(node, node) for node in self.nodes), self.results, self.labels)

    def rewritten(self, change: Change) -> Program:
        """The program with other nodes in place of some. See `Graph.include`."""
        graph = Graph()
        return graph.program(graph.include(self, change))

    def select(self, positions: Iterable[int]) -> Program:
        """The program that computes only some of the results. Its cost does not grow with the others."""
        part = _extract(self.nodes, self.labels, [self.results[position] for position in positions])
        graph = Graph()
        return graph.program(graph.include(part))


# From a graph and a node that is about to be added to it, the node to use instead, or None.
Change = Callable[["Graph", Node], int | None]


class Graph:
    """Builds programs. Equal nodes are shared, and arithmetic with 0 and 1 is dropped."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.labels: dict[int, str] = {}
        self._known: dict[Node, int] = {}
        self.zero, self.one = self.const(0), self.const(1)

    def const(self, number: float) -> int:
        return self.add("const", value=float(number))

    def add(self, op: str, *args: int, value: Any = None) -> int:
        """The index of the node `op(*args)`."""
        simpler = self._simplify(op, args) if args else None
        if simpler is not None:
            return simpler
        node = Node(op, args, value)
        if node not in self._known:
            self._known[node] = len(self.nodes)
            self.nodes.append(node)
        return self._known[node]

    def _simplify(self, op: str, args: tuple[int, ...]) -> int | None:
        if op in _FOLDED and all(self.nodes[arg].op == "const" for arg in args):
            return self.const(_FOLDED[op](*(self.nodes[arg].value for arg in args)))  # type: ignore[operator]
        neutral = {"add": self.zero, "sub": self.zero, "mul": self.one, "div": self.one, "pow": self.one}
        if op in neutral and args[1] == neutral[op]:
            return args[0]
        if op in ("add", "mul") and args[0] == neutral[op]:
            return args[1]
        if op == "sub" and args[0] == self.zero:
            return self.add("neg", args[1])
        if op == "mul" and self.zero in args:
            return self.zero
        if op == "where" and args[1] == args[2]:
            return args[1]
        return None

    def where(self, condition: int, then: int, otherwise: int) -> int:
        return self.add("where", condition, then, otherwise)

    def include(self, program: Program, change: Change | None = None) -> list[int]:
        """Copy a program in, through `change` if there is one, and return the indices of its results."""
        moved: list[int] = []
        for op, args, value in program.nodes:
            node = Node(op, tuple(moved[arg] for arg in args), value)
            other = change(self, node) if change else None
            moved.append(self.add(op, *node.args, value=value) if other is None else other)
        self.labels.update({moved[index]: label for index, label in program.labels.items()})
        return [moved[result] for result in program.results]

    def substitute(self, nodes: Sequence[int], replacements: Mapping[int, int]) -> list[int]:
        """The same expressions with other nodes in place of some."""
        moved = dict(replacements)
        for index in self.needed(nodes):
            op, args, value = self.nodes[index]
            if index not in moved and any(arg in moved for arg in args):
                moved[index] = self.add(op, *(moved.get(arg, arg) for arg in args), value=value)
        return [moved.get(node, node) for node in nodes]

    def needed(self, results: Iterable[int]) -> list[int]:
        """The results and all nodes that they are computed from, in order."""
        return _needed(self.nodes, results)

    def program(self, results: Sequence[int]) -> Program:
        """The program of `results`, without the nodes that they do not need."""
        return _extract(self.nodes, self.labels, results)


def _needed(nodes: Sequence[Node], results: Iterable[int]) -> list[int]:
    needed, waiting = set(), list(results)
    while waiting:
        if (index := waiting.pop()) not in needed:
            needed.add(index)
            waiting.extend(nodes[index].args)
    return sorted(needed)


def _extract(nodes: Sequence[Node], labels: Mapping[int, str], results: Sequence[int]) -> Program:
    moved = {old: new for new, old in enumerate(_needed(nodes, results))}
    kept = tuple(
        Node(op, tuple([moved[arg] for arg in args]), value) for op, args, value in map(nodes.__getitem__, moved)
    )
    return Program(
        kept,
        tuple(moved[result] for result in results),
        {moved[old]: text for old, text in labels.items() if old in moved},
    )


@dataclass(frozen=True)
class Term:
    """A node with operators, so that formulas read as mathematics. `a("sin")` is sin(a)."""

    graph: Graph
    node: int

    def lift(self, other: Term | float) -> int:
        return other.node if isinstance(other, Term) else self.graph.const(other)

    def __call__(self, op: str, *others: Term | float, value: Any = None) -> Term:
        return Term(self.graph, self.graph.add(op, self.node, *map(self.lift, others), value=value))

    def __add__(self, other: Term | float) -> Term:
        return self("add", other)

    def __sub__(self, other: Term | float) -> Term:
        return self("sub", other)

    def __mul__(self, other: Term | float) -> Term:
        return self("mul", other)

    def __truediv__(self, other: Term | float) -> Term:
        return self("div", other)

    def __rtruediv__(self, other: float) -> Term:
        return Term(self.graph, self.lift(other)) / self

    def __neg__(self) -> Term:
        return self("neg")
