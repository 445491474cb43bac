"""A declaration to its explicit system."""

from __future__ import annotations

import textwrap
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from physid.errors import ModelError, suggest
from physid.symbolic import limits
from physid.symbolic.arrays import Arrays
from physid.symbolic.checks import entry_names, is_sympy, split_entry
from physid.symbolic.declarations import (
    as_constants,
    as_disturbances,
    as_names,
    as_nets,
    as_params,
    as_vectors,
)
from physid.symbolic.events import held_states, lower_events
from physid.symbolic.functions import FUNCTIONS
from physid.symbolic.graph import Graph, Program
from physid.symbolic.initial import initial_programs, parse_starts, scalar_starts
from physid.symbolic.lowering import Callables, Lowering
from physid.symbolic.names import (
    CONSTANT,
    DISTURBANCE,
    INPUT,
    NET,
    PARAMETER,
    TABLE,
    TIME,
    VECTOR,
    Names,
    classify,
    declared_roles,
    net_signatures,
    undeclared_names,
    without_long_leads,
)
from physid.symbolic.ordering import Plan, find_chains, keep_together, plan
from physid.symbolic.parser import parse_equations
from physid.symbolic.signals import HIGHEST_ORDER, delayed_input
from physid.symbolic.solving import solve_block
from physid.symbolic.syntax import Equation, Expr, Reference, references, walk
from physid.symbolic.system import System
from physid.symbolic.tables import Table, as_tables, table_function, with_entries

Values = dict[Reference, int]


class _Declared(NamedTuple):
    """The names whose values come from outside the equations."""

    inputs: Sequence[str]
    params: Sequence[str]
    constants: Mapping[str, float]
    nets: Collection[str]
    tables: Mapping[str, Table]

    def leaves(self, graph: Graph) -> Values:
        return {
            **{Reference(name): graph.add("input", value=index) for index, name in enumerate(self.inputs)},
            **{
                Reference(name, order): graph.add("delayed", graph.zero, value=(index, order))
                for index, name in enumerate(self.inputs)
                for order in range(1, HIGHEST_ORDER + 1)
            },
            **{Reference(name): graph.add("param", value=index) for index, name in enumerate(self.params)},
            **{Reference(name): graph.const(number) for name, number in self.constants.items()},
        }

    def callables(self) -> Callables:
        signals = {
            name + "'" * order: delayed_input(index, order)
            for index, name in enumerate(self.inputs)
            for order in range(HIGHEST_ORDER + 1)
        }
        tables = {name: table_function(name, table, self.params) for name, table in self.tables.items()}
        return Callables(self.nets, signals | FUNCTIONS | tables)


def build_system(
    equations: Any,
    *,
    inputs: Any = (),
    outputs: Any,
    params: Mapping[Any, Any] | None = None,
    nets: Mapping[Any, Any] | None = None,
    constants: Mapping[Any, Any] | None = None,
    initial: Mapping[Any, Any] | str | None = None,
    disturbances: Any = (),
    tables: Mapping[Any, Any] | None = None,
    vectors: Mapping[Any, Any] | None = None,
) -> System:
    """The explicit form of `equations`: text, a list of lines, or sympy equations. Raises ModelError."""
    # Declare.
    nets, constants, tables, vectors = as_nets(nets), as_constants(constants), as_tables(tables), as_vectors(vectors)
    params = with_entries(as_params(params), tables)
    entries = {entry for name, table in tables.items() if table.entries for entry in entry_names(name, table.shape)}
    own_params = [name for name in params if name not in entries]
    inputs = as_names([m for name in as_names(inputs, "inputs") for m in vectors.get(name, [name])], "inputs")
    disturbances = {m: kind for name, kind in as_disturbances(disturbances).items() for m in vectors.get(name, [name])}
    groups = {INPUT: inputs, PARAMETER: own_params, CONSTANT: constants, NET: nets}
    roles = declared_roles(groups | {DISTURBANCE: disturbances, TABLE: tables, VECTOR: vectors})
    declared = _Declared(inputs, list(params), constants | dict.fromkeys(disturbances, 0.0), nets, tables)

    # Parse, and write vectors out.
    text = _as_text(equations, [*nets, *tables], inputs)
    written = parse_equations(text)
    arrays = Arrays(written, vectors, [*own_params, *constants], {name: net.outputs for name, net in nets.items()})
    outputs = as_names([member for name in as_names(outputs, "outputs") for member in arrays.members(name)], "outputs")
    statements = arrays.equations(written)
    events = [statement for statement in statements if statement.is_event]
    parsed = [without_long_leads(statement, roles) for statement in statements if not statement.is_event]
    parsed += held_states(events, parsed, roles, outputs)

    # Resolve names, and order the equations.
    names = classify(parsed, roles)
    signatures = net_signatures([*parsed, *events], nets, names)
    if undeclared := undeclared_names([*parsed, *events], names):
        raise names.undeclared(undeclared)
    solution = plan(parsed, names)
    states = _states(solution, names, (*inputs, *disturbances))

    # Solve. Chains show only in the solution, and they decide the order of the states, so that may take two passes.
    graph, values = _solve(solution, names, states, declared)
    chains = _chains(names, states, values)
    if (ordered := keep_together(states, chains)) != states:
        states = ordered
        graph, values = _solve(solution, names, states, declared)

    # Collect the programs.
    rates = [values[names.successor(state)] for state in states]
    initial = scalar_starts(initial, arrays, graph.program(rates), states, names)
    starts = parse_starts(initial, arrays, names)
    sides = [side for statement in (*parsed, *events) for side in (statement.left, statement.right)]
    _check_all_used("params", own_params, [*sides, *filter(None, starts.values())])
    _check_all_used("disturbances", disturbances, sides)
    starts |= {str(state): Expr("number", 0.0) for state in states if state.name in disturbances}
    quantities = [name for name in solution.sources if names.unknowns[name].order == 0]
    origins = {str(state): _origin(state.name, solution, parsed) for state in states}

    def programs(graph: Graph, values: Values, declared: _Declared) -> dict[str, Any]:
        return {
            "rates": graph.program([values[names.successor(state)] for state in states]),
            "observations": graph.program(_observed(outputs, names, values)),
            "quantities": {name: graph.program([values[Reference(name)]]) for name in quantities},
            "events": lower_events(events, Lowering(graph, values, declared.callables(), ""), states, names),
        }

    lowering = Lowering(graph, values, declared.callables(), "")
    system = System(
        states=tuple(map(str, states)),
        inputs=inputs,
        outputs=outputs,
        params=tuple(params),
        nets=signatures,
        discrete=names.discrete,
        **programs(graph, values, declared),
        initial=initial_programs(starts, lowering, states),
        chains=tuple(tuple(map(str, chain)) for chain in sorted(chains, key=lambda chain: states.index(chain[0]))),
        lags={str(state): (state.name, -state.order) for state in states if state.order < 0},
        origins=origins | {name: solution.sources[name].origin for name in quantities},
        text=text,
        constants=constants,
        initial_text=initial,
        tables=tables,
        table_arguments=_table_arguments(tables, [*sides, *filter(None, starts.values())], lowering),
        vectors=vectors,
    )
    if not disturbances:
        return system
    pushed = declared._replace(inputs=(*inputs, *disturbances), constants=constants)
    graph, values = _solve(solution, names, states, pushed)
    intact = tuple(tuple(map(str, chain)) for chain in _chains(names, states, values))
    disturbed = replace(system, inputs=tuple(pushed.inputs), chains=intact, **programs(graph, values, pushed))
    return replace(system, disturbances=disturbances, disturbed=disturbed)


def _as_text(equations: Any, functions: Collection[str], inputs: Collection[str]) -> str:
    if isinstance(equations, list | tuple) and all(isinstance(line, str) for line in equations):
        equations = "\n".join(equations)
    if isinstance(equations, str):
        limits.check_limit("characters of equations", len(equations), limits.CHARACTERS)
        return textwrap.dedent(equations.replace("\r\n", "\n")).strip("\n").rstrip()
    if is_sympy(equations) or (isinstance(equations, list | tuple) and any(map(is_sympy, equations))):
        from physid.symbolic.from_sympy import equations_text

        return equations_text(equations, functions, inputs)
    raise ModelError(f"equations must be text, a list of lines or a list of sympy equations, not {equations!r}.")


def _states(solution: Plan, names: Names, inputs: Sequence[str]) -> list[Reference]:
    states = [state for name in (*solution.sources, *inputs) for state in names.states_of(name)]
    if not states:
        raise ModelError(
            "The model has no state: its equations are a static map. "
            "Add a derivative such as x' = ..., a next sample x[k+1] = ..., or a past sample such as u[k-1]."
        )
    return states


def _solve(solution: Plan, names: Names, states: Sequence[Reference], declared: _Declared) -> tuple[Graph, Values]:
    """A graph, and in it the node of every value that the equations name."""
    graph = Graph()
    values = {TIME: graph.add("time")}
    values |= {state: graph.add("state", value=index) for index, state in enumerate(states)}
    values |= declared.leaves(graph)
    callables = declared.callables()
    for block in solution.blocks:
        solve_block(graph, block, values, callables)
        limits.check_limit("operations or more", len(graph.nodes), limits.OPERATIONS)
    return graph, values


def _chains(names: Names, states: Sequence[Reference], values: Values) -> list[list[Reference]]:
    if names.discrete:
        return []
    state_at = {values[state]: state for state in states}
    rates = {state: values[names.successor(state)] for state in states}
    return find_chains({state: state_at[rate] for state, rate in rates.items() if rate in state_at})


def _check_all_used(key: str, declared: Collection[str], expressions: Sequence[Expr]) -> None:
    """Of an array, one entry will do."""
    used = {split_entry(reference.name)[0] for reference in references(*expressions)}
    if unused := [name for name in dict.fromkeys(split_entry(name)[0] for name in declared) if name not in used]:
        raise ModelError(
            f"No equation uses {', '.join(map(repr, unused))} of {key}, so no fit can find a value. Use or remove it."
        )


def _origin(name: str, solution: Plan, equations: Sequence[Equation]) -> str:
    """A variable's equation, or the first to use an input."""
    if name in solution.sources:
        return solution.sources[name].origin
    return next(eq.origin for eq in equations if any(ref.name == name for ref in references(eq.left, eq.right)))


def _observed(outputs: Sequence[str], names: Names, values: Values) -> list[int]:
    available = {str(reference): node for reference, node in values.items() if reference.name in names.unknowns}
    if not outputs:
        raise ModelError(f"The model has no outputs. List what is measured. {suggest('', available)}")
    for name in outputs:
        if name in names.roles:
            raise ModelError(
                f"{name!r} is declared twice, as {names.roles[name]} and as an output. "
                "An output is a state or a named quantity."
            )
        if name not in available:
            raise ModelError(f"The output {name!r} is not a state or a named quantity. {suggest(name, available)}")
    return [available[name] for name in outputs]


def _table_arguments(tables: Collection[str], expressions: Sequence[Expr], lowering: Lowering) -> dict[str, Program]:
    calls = {expr.value[0]: expr for expr in reversed(list(walk(*expressions))) if expr.kind == "call"}
    for name in tables:
        if name not in calls:
            raise ModelError(f"The table {name!r} is declared but never called. Use it in an equation, or remove it.")
    return {name: lowering.graph.program([lowering.number(arg) for arg in calls[name].args]) for name in tables}
