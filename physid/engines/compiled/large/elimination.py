"""Sparse Gaussian elimination of an implicit stage's matrix I − shift · J, written out as nodes of a graph.

The pivots are the diagonal, in an order that is fixed beforehand. Where one is too small Newton's method fails, and
step doubling then shortens the step, which brings the matrix nearer to the identity.
"""

from __future__ import annotations

from functools import lru_cache

from physid.engines.compiled.large.linear import LinearMap, Terms
from physid.symbolic.derivatives import Variable
from physid.symbolic.graph import Graph, Program

# Beyond this many products, writing them out takes longer than a dense solver loses.
_MOST_PRODUCTS = 250_000


@lru_cache(maxsize=16)
def pivot_order(rates: Program) -> tuple[int, ...] | None:
    """By Markowitz's rule: next comes the pivot that costs the fewest products. None if the matrix is too full."""
    reads: list[int] = []  # for each node, a bit for each state that it depends on
    for op, args, value in rates.nodes:
        reads.append(1 << value if op == "state" else 0)
        for arg in args:
            reads[-1] |= reads[arg]
    size = len(rates.results)
    rows = {i: {j for j in range(size) if reads[node] >> j & 1} - {i} for i, node in enumerate(rates.results)}
    columns: dict[int, set[int]] = {i: set() for i in rows}
    for i, row in rows.items():
        for j in row:
            columns[j].add(i)
    order, products, costs = [], 0, {i: len(rows[i]) * len(columns[i]) for i in rows}
    while costs:
        order.append(pivot := min(costs, key=costs.__getitem__))
        if (products := products + costs.pop(pivot)) > _MOST_PRODUCTS:
            return None
        right, below = rows.pop(pivot), columns.pop(pivot)
        for i in below:
            rows[i] = (rows[i] | right) - {pivot, i}
        for j in right:
            columns[j] = (columns[j] | below) - {pivot, j}
        costs |= {i: len(rows[i]) * len(columns[i]) for i in right | below}
    return tuple(order)


def inverse(graph: Graph, jacobian: list[dict[int, int]], shift: int, order: tuple[int, ...]) -> LinearMap:
    """The map from ("right", i) to (I − shift · J)⁻¹ times it: forward substitution, and then backward."""
    add, minus = graph.add, graph.add("neg", shift)
    matrix = [{j: add("mul", minus, slope) for j, slope in row.items()} for row in jacobian]
    below: list[set[int]] = [set() for _ in matrix]
    for i, row in enumerate(matrix):
        row[i] = add("add", graph.one, row.get(i, graph.zero))
        for j in row:
            below[j].add(i)
    forward: dict[Variable, Terms] = {("forward", i): {("right", i): graph.one} for i in order}
    backward: dict[Variable, Terms] = {}
    for pivot in order:
        scale = add("div", graph.one, matrix[pivot].pop(pivot))
        opposite, right = add("neg", scale), matrix[pivot]
        backward["solved", pivot] = {("forward", pivot): scale}
        backward["solved", pivot] |= {("solved", j): add("mul", opposite, entry) for j, entry in right.items()}
        for i in sorted(i for i in below[pivot] if ("solved", i) not in backward):
            forward["forward", i]["forward", pivot] = share = add("mul", matrix[i].pop(pivot), opposite)
            for j, entry in right.items():
                matrix[i][j] = add("add", matrix[i].get(j, graph.zero), add("mul", share, entry))
                below[j].add(i)
    return LinearMap(
        forward | dict(reversed(backward.items())), [{("solved", i): graph.one} for i in range(len(matrix))]
    )


def applied(graph: Graph, solver: LinearMap, right: list[int]) -> list[int]:
    """The nodes of the solution, for those of a right-hand side."""
    known: dict[Variable, int] = {("right", i): node for i, node in enumerate(right)}
    for variable, terms in solver.rows.items():
        total = graph.zero
        for source, factor in terms.items():
            total = graph.add("add", total, graph.add("mul", factor, known[source]))
        known[variable] = graph.add("flush", total)
    return [known["solved", i] for i in range(len(right))]
