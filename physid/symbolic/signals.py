"""Inputs at an earlier time, and their derivatives.

Both are the operation "delayed", whose value is (input, order) and whose argument is the dead time L: the derivative of
that order of the input's hold, at t − L. At a sample it has the value that follows. Before the record the input stays
at its first value, and after it at its last.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from physid.errors import ModelError
from physid.symbolic.derivatives import along
from physid.symbolic.functions import Function
from physid.symbolic.graph import Graph, Node, Program
from physid.symbolic.system import System

HIGHEST_ORDER = 3  # of a derivative that some hold has


class Signal(NamedTuple):
    """A delayed or differentiated input."""

    name: str  # such as "u(t - L)" or "r'"
    input: int
    order: int
    delay: Program  # one result, of the parameters


def delayed_input(index: int, order: int) -> Function:
    """What u(t - L) builds."""

    def build(graph: Graph, when: int) -> int:
        time, used = graph.add("time"), {graph.nodes[node].op for node in graph.needed([when])}
        if used & {"state", "input", "delayed", "net", "unknown"}:
            raise ModelError("A dead time may use parameters and constants, but no state, input or net.")
        (start,) = graph.substitute([when], {time: graph.zero})
        delay = graph.nodes[start].args[0] if graph.nodes[start].op == "neg" else graph.add("neg", start)
        if along(graph, [when], {time: graph.one}) != [graph.one] or not _is_plain_sum(graph, when, time):
            raise ModelError("Write a dead time as u(t - L), where L does not depend on t.")
        if graph.nodes[delay].op == "const" and graph.nodes[delay].value < 0:
            raise ModelError("The dead time is negative, so the input is used before it is known. Write u(t - L).")
        if delay == graph.zero and not order:
            return graph.add("input", value=index)
        return graph.add("delayed", delay, value=(index, order))

    return Function(build)


def _is_plain_sum(graph: Graph, node: int, time: int) -> bool:
    """Whether the time reaches the node through arithmetic alone: t - floor(t) has the slope 1 too."""
    timed = {time}
    for index in graph.needed([node]):
        if timed.intersection(graph.nodes[index].args):
            timed.add(index)
    return all(graph.nodes[index].op in ("time", "add", "sub", "neg", "mul") for index in timed)


def steady_inputs(program: Program) -> Program:
    """The program for inputs that have never changed."""

    def change(graph: Graph, node: Node) -> int | None:
        if node.op != "delayed":
            return None
        return graph.zero if node.value[1] else graph.add("input", value=node.value[0])

    return program.rewritten(change)


def as_inputs(system: System) -> tuple[System, list[Signal]]:
    """The system in which each delayed or differentiated input is a further input, and what those are."""
    found: dict[tuple[int, int, Program], int] = {}

    def change(graph: Graph, node: Node) -> int | None:
        if node.op != "delayed":
            return None
        key = (*node.value, _canonical(graph, node.args[0]))
        return graph.add("input", value=len(system.inputs) + found.setdefault(key, len(found)))

    changed = system.with_programs(lambda program: program.rewritten(change))
    signals: list[Signal] = []
    for index, order, delay in found:
        name = system.inputs[index] + "'" * order + _argument(delay, system)
        while name in [signal.name for signal in signals]:
            name += "_"
        signals.append(Signal(name, index, order, delay))
    return replace(changed, inputs=(*system.inputs, *(signal.name for signal in signals))), signals


def _canonical(graph: Graph, root: int) -> Program:
    """The program of a node, in an order that does not depend on what else the graph holds."""
    fresh, moved, waiting = Graph(), dict[int, int](), [root]
    while waiting:
        op, args, value = graph.nodes[waiting[-1]]
        if missing := [arg for arg in args if arg not in moved]:
            waiting.append(missing[0])
        else:
            moved[waiting.pop()] = fresh.add(op, *(moved[arg] for arg in args), value=value)
    return fresh.program([moved[root]])


def _argument(delay: Program, system: System) -> str:
    op, _, value = delay.nodes[delay.results[0]]
    if op == "const":
        return f"(t - {value:g})" if value else ""
    return f"(t - {system.params[value] if op == 'param' else 'delay'})"
