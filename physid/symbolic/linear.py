"""Linear equations whose coefficients are nodes of a graph: finding the coefficients, and solving."""

from __future__ import annotations

import random
from collections.abc import Sequence

from physid.symbolic import limits
from physid.symbolic.graph import Graph

# Position of an unknown -> its coefficient. The remainder, which holds no unknown, has the key REMAINDER.
Terms = dict[int, int]
REMAINDER = -1
_PRIME = 2**89 - 1


class NonlinearError(Exception):
    """The unknowns at `positions` pass through `op`, which is not linear in them."""

    def __init__(self, positions: list[int], op: str) -> None:
        self.positions, self.op = positions, op


class Splitter:
    """Writes nodes as c0 * unknown0 + c1 * unknown1 + ... + remainder. The unknowns are the graph's newest nodes."""

    def __init__(self, graph: Graph, unknowns: Sequence[int]) -> None:
        self.graph, self.count = graph, len(unknowns)
        self._terms: dict[int, Terms] = {node: {position: graph.one} for position, node in enumerate(unknowns)}
        self._seen = len(graph.nodes)

    def advance(self) -> None:
        """Split the nodes made since the last call. Raises NonlinearError at the first that cannot be."""
        for node in range(self._seen, len(self.graph.nodes)):
            op, args, _ = self.graph.nodes[node]
            if any(arg in self._terms for arg in args):
                self._terms[node] = self._split(op, args)
                limits.check_limit("operations or more", len(self.graph.nodes), limits.OPERATIONS)
        self._seen = len(self.graph.nodes)

    def row(self, left: int, right: int) -> list[int]:
        """[a0, a1, ..., b] such that left = right means a0 * unknown0 + a1 * unknown1 + ... = b."""
        pairs = [(self._term(left, n), self._term(right, n)) for n in range(self.count)]
        pairs.append((self._term(right, REMAINDER), self._term(left, REMAINDER)))
        # With plain signs, `v = p'` and `p' - v = 0` both give the very node of v, which shows the chain.
        if _difference(self.graph, *pairs[0]) == self.graph.const(-1):
            pairs = [(b, a) for a, b in pairs]
        return [_difference(self.graph, *pair) for pair in pairs]

    def _of(self, node: int) -> Terms:
        return self._terms.get(node, {REMAINDER: node})

    def _term(self, node: int, key: int) -> int:
        return self._of(node).get(key, self.graph.zero)

    def _split(self, op: str, args: tuple[int, ...]) -> Terms:
        varying = [n for n, arg in enumerate(args) if arg in self._terms]
        if op in ("add", "sub", "neg"):
            linear = list(range(len(args)))
        elif op == "where":
            linear = [1, 2]
        elif (op == "mul" and len(varying) == 1) or (op == "div" and varying == [0]):
            linear = varying
        else:
            raise NonlinearError(sorted({key for arg in args for key in self._of(arg)} - {REMAINDER}), op)
        keys = dict.fromkeys(key for n in linear for key in self._of(args[n]))
        return {
            key: self.graph.add(op, *(self._term(arg, key) if n in linear else arg for n, arg in enumerate(args)))
            for key in keys
        }


def _difference(graph: Graph, a: int, b: int) -> int:
    op, args, _ = graph.nodes[b]
    return graph.add("add", a, args[0]) if op == "neg" else graph.add("sub", a, b)


def is_singular(graph: Graph, rows: Sequence[Sequence[int]]) -> bool:
    """Whether the determinant is zero whatever the states and parameters are.

    It is worked out exactly, modulo a large prime, with a random value for each node that is not plain arithmetic.
    """
    values = _random_values(graph, [node for row in rows for node in row[:-1]])
    matrix = [[values[node] for node in row[:-1]] for row in rows]
    while matrix:
        pivot = next((row for row in matrix if row[0]), None)
        if pivot is None:
            return True
        matrix = [
            [(a * pivot[0] - b * row[0]) % _PRIME for a, b in zip(row[1:], pivot[1:], strict=True)]
            if row[0]
            else row[1:]
            for row in matrix
            if row is not pivot
        ]
    return False


def _random_values(graph: Graph, nodes: list[int]) -> dict[int, int]:
    program, draw = graph.program(nodes), random.Random(0)
    values: list[int] = []
    for op, args, number in program.nodes:
        match op, *(values[arg] for arg in args):
            case ("const",) if abs(number) < float("inf"):
                numerator, denominator = number.as_integer_ratio()
                value = numerator * pow(denominator, -1, _PRIME)
            case "neg", int(a):
                value = -a
            case "add", int(a), int(b):
                value = a + b
            case "sub", int(a), int(b):
                value = a - b
            case "mul", int(a), int(b):
                value = a * b
            case "div", int(a), int(b) if b:
                value = a * pow(b, -1, _PRIME)
            case _:
                value = draw.randrange(1, _PRIME)
        values.append(value % _PRIME)
    return {node: values[result] for node, result in zip(nodes, program.results, strict=True)}


def solve(graph: Graph, rows: Sequence[Sequence[int]]) -> list[int]:
    """The nodes of x in A x = b, where `rows` is [A | b]."""
    if len(rows) > 3:
        return _eliminate(graph, [list(row) for row in rows])
    matrix = [list(row[:-1]) for row in rows]
    determinant = _determinant(graph, matrix)
    replaced = [[[*row[:n], row[-1], *row[n + 1 : -1]] for row in rows] for n in range(len(rows))]
    return [graph.add("div", _determinant(graph, numerator), determinant) for numerator in replaced]


def _determinant(graph: Graph, matrix: list[list[int]]) -> int:
    total = graph.zero if matrix else graph.one
    for n, row in enumerate(matrix):
        minor = _determinant(graph, [other[1:] for other in matrix if other is not row])
        total = graph.add("sub" if n % 2 else "add", total, graph.add("mul", row[0], minor))
    return total


def _eliminate(graph: Graph, rows: list[list[int]]) -> list[int]:
    """Gaussian elimination. The rows are swapped as the program runs, since any pivot may pass through zero."""
    size = len(rows)
    triangle = []
    for column in range(size):
        pivot, *others = [row for row in rows if row[column] != graph.zero]
        rows = [row for row in rows if row is not pivot]
        for row in others:
            # Written without `<`, which would be located in time as a switch.
            largest = graph.add("abs", pivot[column])
            swap = graph.add("not", graph.add("eq", largest, graph.add("max", largest, graph.add("abs", row[column]))))
            for n in range(column, size + 1):
                pivot[n], row[n] = (
                    graph.add("where", swap, row[n], pivot[n]),
                    graph.add("where", swap, pivot[n], row[n]),
                )
        for row in others:
            factor = graph.add("div", row[column], pivot[column])
            for n in range(column + 1, size + 1):
                row[n] = graph.add("sub", row[n], graph.add("mul", factor, pivot[n]))
        triangle.append(pivot)
        limits.check_limit("operations or more", len(graph.nodes), limits.OPERATIONS)
    solution = [graph.zero] * size
    for column, row in reversed(list(enumerate(triangle))):
        rest = row[size]
        for n in range(column + 1, size):
            rest = graph.add("sub", rest, graph.add("mul", row[n], solution[n]))
        solution[column] = graph.add("div", rest, row[column])
    return solution
