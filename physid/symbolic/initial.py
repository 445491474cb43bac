"""Declared initial states to their programs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import Any

from physid.errors import ModelError, did_you_mean, suggest
from physid.symbolic.arrays import Arrays
from physid.symbolic.declarations import as_initial
from physid.symbolic.functions import NUMBERS
from physid.symbolic.graph import Node, Program
from physid.symbolic.hints import listed
from physid.symbolic.lowering import Lowering
from physid.symbolic.names import TIME, Names
from physid.symbolic.parser import parse_expression
from physid.symbolic.syntax import Expr, Reference, error_at, references, unparse

STEADY = "steady"


def scalar_starts(
    declared: Any, arrays: Arrays, rates: Program, states: Sequence[Reference], names: Names
) -> dict[str, float | str]:
    """State -> a number, the text of an expression, or "steady"."""
    if isinstance(declared, str):
        if declared != STEADY:
            raise ModelError(
                f'initial must be "steady", or map states to their values as in {{"x": 0}}, not {declared!r}.'
            )
        if _is_own_name(names):
            raise ModelError('initial="steady" cannot be told from the name steady in this model. Rename that.')
        declared = {str(states[i]): STEADY for i in _settling(rates, names.discrete)}
    starts: dict[str, float | str] = {}
    for name, start in as_initial(declared).items():
        members, values = arrays.members(name), start if isinstance(start, list) else [start]
        if isinstance(start, str) and len(members) > 1:
            place = f"the initial value of {name}"
            values = list(map(unparse, arrays.scalars([parse_expression(start, place)], place)))
        if len(values) not in (1, len(members)):
            raise ModelError(f"initial has {len(values)} values for {name!r}, which needs {len(members)}.")
        for member, value in zip(members, values * (len(members) // len(values)), strict=True):
            if member in starts:
                raise ModelError(f"{member!r} is in initial twice, once as a member of a vector. Remove one.")
            starts[member] = value
    return starts


def parse_starts(initial: Mapping[str, float | str], arrays: Arrays, names: Names) -> dict[str, Expr | None]:
    """None stands for a steady state."""
    starts: dict[str, Expr | None] = {}
    for state, start in initial.items():
        place = f"the initial value of {state}"
        expr, *others = arrays.scalars([parse_expression(str(start), place)], place)
        if others:
            raise error_at(f"{place}: {start}", f"{state!r} is a scalar, but its initial value is not. Pick an entry.")
        starts[state] = None if start == STEADY and not _is_own_name(names) else expr
    known = {*names.roles, *names.unknowns, TIME.name, *NUMBERS}
    foreign = {ref.name: state for state, expr in starts.items() if expr for ref in references(expr)}
    if foreign := {name: state for name, state in foreign.items() if name not in known}:
        hint = did_you_mean(next(iter(foreign)), [*known, STEADY])
        raise error_at(
            "\n".join(f"the initial value of {state}: {initial[state]}" for state in dict.fromkeys(foreign.values())),
            f"{listed(foreign)} {'are' if len(foreign) > 1 else 'is'} not declared. {hint}".rstrip()
            + " Declare an unknown start in params, or leave the state out of initial, and it is estimated.",
        )
    return starts


def initial_programs(
    starts: Mapping[str, Expr | None], lowering: Lowering, states: Sequence[Reference]
) -> dict[str, Program]:
    """Each after those whose states it reads."""
    known, programs = list(map(str, states)), {}
    for state, start in starts.items():
        if state not in known:
            raise ModelError(f"{state!r} in initial is not a state. {suggest(state, known)}")
        origin = f"the initial value of {state}, which may use parameters, constants, inputs and other states"
        if start is None:
            programs[state] = Program((Node(STEADY),), (0,))
            continue
        programs[state] = lowering.graph.program([lowering.at(origin).number(start)])
        for op, what in (("time", "the time"), ("net", "a net")):
            if programs[state].uses(op):
                raise error_at(origin, f"{unparse(start)} depends on {what}. Leave the state out, and it is estimated.")
    needs = {state: [known[i] for i in sorted(program.uses("state"))] for state, program in programs.items()}
    if not any(needs.values()):
        return programs
    try:
        return {state: programs[state] for state in TopologicalSorter(needs).static_order() if state in programs}
    except CycleError as error:
        raise ModelError(
            f"The initial values go in a circle: {' needs '.join(reversed(error.args[1]))}. Leave one of these "
            "states out of initial, and it is estimated."
        ) from None


def _settling(rates: Program, discrete: bool) -> list[int]:
    """The states that an equilibrium decides: not a relay's position, nor a distance on which nothing depends."""
    read = rates.uses("state")
    return [
        i
        for i, result in enumerate(rates.results)
        if (
            rates.nodes[result] != Node("state", (), i) if discrete else i in read and rates.nodes[result].op != "const"
        )
    ]


def _is_own_name(names: Names) -> bool:
    return STEADY in names.roles or STEADY in names.unknowns
