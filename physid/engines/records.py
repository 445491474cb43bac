"""Parameters with one value for each record, as ordinary parameters and one more input that says which record it is."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from physid.data.record import Data
from physid.engines.dynamics import Dynamics
from physid.errors import ModelError
from physid.symbolic import limits
from physid.symbolic.graph import Graph, Node
from physid.symbolic.parameters import Param
from physid.symbolic.system import System

# No name in a model has a space, so this one is free.
RECORD = "record number"


def for_records(dynamics: Dynamics, records: Sequence[Data]) -> tuple[Dynamics, list[Data]]:
    """The dynamics in which a per-record `k` is k[0], k[1], ..., and the records with their numbers as an input.

    Any of those records can then be simulated, alone or together. `merged` goes back.
    """
    if not any(param.per_record for param in dynamics.params.values()):
        return dynamics, list(records)
    params: dict[str, Param] = {}
    places = []
    for name, param in dynamics.params.items():
        each = _each_record(name, param, len(records), dynamics.fitted) if param.per_record else {name: param}
        places.append(range(len(params), len(params) + len(each)))
        params |= each
    limits.check_limit("parameters, counting those of each record", len(params), limits.PARAMETERS)
    system, number = dynamics.system, len(dynamics.system.inputs)
    disturbed = system.disturbed and _numbered(system.disturbed, list(params), places, number)
    expanded = replace(_numbered(system, list(params), places, number), disturbed=disturbed)
    rules = {name: param.new_record for name, param in dynamics.params.items() if param.per_record}
    numbered = [record.with_signals({RECORD: float(index)}) for index, record in enumerate(records)]
    return replace(dynamics, system=replace(expanded, declared=system, new_record=rules), params=params), numbered


def merged(dynamics: Dynamics) -> Dynamics:
    """The model as it was declared, in which each per-record parameter holds the values of all records."""
    system, declared = dynamics.system, dynamics.system.declared
    if declared is None:
        return dynamics
    count = 1 + (len(system.params) - len(declared.params)) // len(system.new_record)
    params = {
        name: Param(0, per_record=True, new_record=system.new_record[name]).with_records(
            [dynamics.params[f"{name}[{index}]"] for index in range(count)]
        )
        if name in system.new_record
        else dynamics.params[name]
        for name in declared.params
    }
    return replace(dynamics, system=declared, params=params)


def _each_record(name: str, param: Param, count: int, fitted: bool) -> dict[str, Param]:
    if len(param.records) not in (0, count) and not fitted:
        raise ModelError(
            f"The parameter {name!r} has values for {len(param.records)} records, but there are {count}. "
            "Give one for each record, or one for all."
        )
    each = param.records if len(param.records) == count else [param.single] * count
    return {f"{name}[{index}]": entry for index, entry in enumerate(each)}


def _numbered(system: System, params: list[str], places: list[range], number: int) -> System:
    """With the record's number as the input `number`. `places` are where each parameter is among the new ones."""

    def pick(graph: Graph, place: range, first: int) -> int:
        if len(place) == 1:
            return graph.add("param", value=place[0])
        half = len(place) // 2
        record = graph.add("input", value=number)
        # Written without `<`, which would be located in time as a switch.
        is_late = graph.add("eq", record, graph.add("max", record, graph.const(first + half)))
        return graph.where(is_late, pick(graph, place[half:], first + half), pick(graph, place[:half], first))

    def change(graph: Graph, node: Node) -> int | None:
        if node.op == "param":
            return pick(graph, places[node.value], 0)
        if node.op == "param_at":
            return graph.add(node.op, *node.args, value=(places[node.value[0]][0], node.value[1]))
        if node.op == "input" and node.value >= number:
            return graph.add("input", value=node.value + 1)
        return None

    inputs = (*system.inputs[:number], RECORD, *system.inputs[number:])
    return replace(system.with_programs(lambda program: program.rewritten(change)), inputs=inputs, params=tuple(params))
