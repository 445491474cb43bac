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
    *("neg", "abs", "sign", "floor", "ceil", "sqrt", "exp", "log", "erf"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
)
# min and max return NaN if either side is NaN. At a tie, the derivative is the first argument's.
BINARY = ("add", "sub", "mul", "div", "pow", "atan2", "min", "max")
# "lt", "le", "eq", "and", "or" and "not" give truth values, which only feed each other and the first argument of
# "where"(condition, then, otherwise).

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

    def select(self, positions: Iterable[int]) -> Program:
        """The program that computes only some of the results."""
        graph = Graph()
        results = graph.include(self)
        return graph.program([results[position] for position in positions])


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

    def include(self, program: Program) -> list[int]:
        """Copy a program in, and return the indices of its results."""
        moved: list[int] = []
        for op, args, value in program.nodes:
            moved.append(self.add(op, *(moved[arg] for arg in args), value=value))
        self.labels.update({moved[index]: label for index, label in program.labels.items()})
        return [moved[result] for result in program.results]

    def program(self, results: Sequence[int]) -> Program:
        """The program of `results`, without the nodes that they do not need."""
        needed = set(results)
        for index in range(max(needed, default=-1), -1, -1):
            if index in needed:
                needed.update(self.nodes[index].args)
        moved = {old: new for new, old in enumerate(sorted(needed))}
        nodes = tuple(self.nodes[old]._replace(args=tuple(moved[a] for a in self.nodes[old].args)) for old in moved)
        labels = {moved[old]: label for old, label in self.labels.items() if old in moved}
        return Program(nodes, tuple(moved[result] for result in results), labels)
