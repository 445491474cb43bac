"""Blocks of equations to explicit nodes for their unknowns."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Mapping

from physid.symbolic.graph import LEAVES, Graph
from physid.symbolic.linear import NonlinearError, Splitter, is_singular, solve
from physid.symbolic.lowering import Callables, Lowering
from physid.symbolic.names import list_origins
from physid.symbolic.ordering import Block
from physid.symbolic.syntax import Equation, Expr, Reference, error_at

_CAUSES = {"mul": "a product or a power", "div": "a denominator", "pow": "a power", "net": "the argument of a net"}
_CAUSES |= dict.fromkeys(("lt", "le", "eq"), "a condition")
_CAUSES |= {"cell": "the argument of a table"}


def solve_block(graph: Graph, block: Block, values: dict[Reference, int], callables: Callables) -> None:
    """Add the nodes of a block's unknowns and definitions to `values`, which holds everything else that it uses."""
    if block.unknowns:
        rows = _linear_rows(graph, block, values, callables)
        if is_singular(graph, rows):
            raise error_at(
                list_origins(block.equations),
                f"{', '.join(map(str, block.unknowns))} cannot be solved for: the coefficients vanish, or one equation "
                "follows from the others. Check for a repeated equation, and for a constant that is zero.",
            )
        values.update(zip(block.unknowns, solve(graph, rows), strict=True))
    for name, equation in block.definitions.items():
        values[name] = Lowering(graph, values, callables, equation.origin).number(equation.right)
    for name in (*block.unknowns, *block.definitions):
        if name.order == 0 and graph.nodes[values[name]].op not in LEAVES:
            graph.labels.setdefault(values[name], name.name)


def _linear_rows(graph: Graph, block: Block, known: dict[Reference, int], callables: Callables) -> list[list[int]]:
    """[A | b] such that the block's equations say A · unknowns = b."""
    # No result depends on these stand-ins, so they never reach a program.
    stand_ins = {unknown: graph.add("unknown", value=unknown) for unknown in block.unknowns}
    splitter = Splitter(graph, list(stand_ins.values()))
    values: Mapping[Reference, int] = ChainMap(stand_ins, known)

    def lowered(equation: Equation, *sides: Expr) -> list[int]:
        lowering = Lowering(graph, values, callables, equation.origin)
        nodes = [lowering.number(side) for side in sides]
        try:
            splitter.advance()
        except NonlinearError as error:
            culprits = " and ".join(str(block.unknowns[position]) for position in error.positions)
            raise error_at(
                list_origins([equation, *block.equations]),
                f"The equation is nonlinear in {culprits}, which it must be solved for: found in "
                f"{_CAUSES.get(error.op, f'{error.op}()')}. Rearrange it so that each highest derivative, next sample "
                "or defined name is only multiplied by known terms.",
            ) from None
        return nodes

    for name, equation in block.definitions.items():
        (stand_ins[name],) = lowered(equation, equation.right)
    return [splitter.row(*lowered(equation, equation.left, equation.right)) for equation in block.equations]
