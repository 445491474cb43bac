"""The parameters that decide when something happens. A cost is flat or rugged in them, so a fit searches for them."""

from __future__ import annotations

from collections.abc import Collection

from physid.symbolic.graph import Graph
from physid.symbolic.system import System

# The operations whose result jumps as their arguments pass some value.
JUMPS = ("lt", "le", "sign", "floor", "ceil", "mod")


def dead_times(system: System) -> tuple[str, ...]:
    """The parameters in the L of some u(t - L)."""
    return _params_inside(system, ("delayed",))


def switch_params(system: System) -> tuple[str, ...]:
    """The parameters in a condition of `where` or `when`, or in an argument of sign, floor, ceil or mod."""
    return _params_inside(system, JUMPS)


def plain_dead_times(system: System) -> set[str]:
    """The parameters that are a dead time by themselves, and so cannot be negative."""
    delays = [p.nodes[node.args[0]] for p in system.programs for node in p.nodes if node.op == "delayed"]
    return {system.params[delay.value] for delay in delays if delay.op == "param"}


def _params_inside(system: System, operations: Collection[str]) -> tuple[str, ...]:
    graph = Graph()
    for program in system.programs:
        if any(node.op in operations for node in program.nodes):
            graph.include(program)
    arguments = [arg for node in graph.nodes if node.op in operations for arg in node.args]
    return tuple(system.params[index] for index in sorted(graph.program(arguments).uses("param")))
