"""A declaration to its explicit system."""

from __future__ import annotations

import textwrap
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from physid.errors import ModelError, suggest
from physid.symbolic import limits
from physid.symbolic.declarations import (
    as_constants,
    as_disturbances,
    as_initial,
    as_names,
    as_nets,
    as_params,
    is_sympy,
)
from physid.symbolic.graph import Graph, Program
from physid.symbolic.lowering import Lowering
from physid.symbolic.names import (
    CONSTANT,
    DISTURBANCE,
    INPUT,
    NET,
    PARAMETER,
    TIME,
    Names,
    classify,
    declared_roles,
    net_signatures,
    without_long_leads,
)
from physid.symbolic.ordering import Plan, find_chains, keep_together, plan
from physid.symbolic.parser import parse_equations, parse_expression
from physid.symbolic.solving import solve_block
from physid.symbolic.syntax import Equation, Expr, Reference, references
from physid.symbolic.system import System

Values = dict[Reference, int]


class _Declared(NamedTuple):
    """The names whose values come from outside the equations."""

    inputs: Sequence[str]
    params: Collection[str]
    constants: Mapping[str, float]

    def leaves(self, graph: Graph) -> Values:
        return {
            **{Reference(name): graph.add("input", value=index) for index, name in enumerate(self.inputs)},
            **{Reference(name): graph.add("param", value=index) for index, name in enumerate(self.params)},
            **{Reference(name): graph.const(number) for name, number in self.constants.items()},
        }


def build_system(
    equations: Any,
    *,
    inputs: Any = (),
    outputs: Any,
    params: Mapping[Any, Any] | None = None,
    nets: Mapping[Any, Any] | None = None,
    constants: Mapping[Any, Any] | None = None,
    initial: Mapping[Any, Any] | None = None,
    disturbances: Any = (),
) -> System:
    """The explicit form of `equations`: text, a list of lines, or sympy equations. Raises ModelError."""
    inputs, outputs = as_names(inputs, "inputs"), as_names(outputs, "outputs")
    params, nets, constants, initial = as_params(params), as_nets(nets), as_constants(constants), as_initial(initial)
    disturbances = as_disturbances(disturbances)
    roles = declared_roles(
        {INPUT: inputs, PARAMETER: params, CONSTANT: constants, NET: nets, DISTURBANCE: disturbances}
    )
    declared = _Declared(inputs, params, constants | dict.fromkeys(disturbances, 0.0))

    # Parse.
    text = _as_text(equations, nets)
    parsed = [without_long_leads(equation, roles) for equation in parse_equations(text)]
    starts = {state: _parse_start(state, start) for state, start in initial.items()}

    # Resolve names, and order the equations.
    names = classify(parsed, roles)
    signatures = net_signatures(parsed, nets, names)
    solution = plan(parsed, names)
    states = _states(solution, names, (*inputs, *disturbances))

    # Solve. Chains show only in the solution, and they decide the order of the states, so that may take two passes.
    graph, values = _solve(solution, names, states, declared)
    chains = _chains(names, states, values)
    if (ordered := keep_together(states, chains)) != states:
        states = ordered
        graph, values = _solve(solution, names, states, declared)

    # Collect the programs.
    _check_all_used("params", params, parsed, starts.values())
    _check_all_used("disturbances", disturbances, parsed, ())
    starts |= {str(state): Expr("number", 0.0) for state in states if state.name in disturbances}
    quantities = [name for name in solution.sources if names.unknowns[name].order == 0]
    origins = {str(state): _origin(state.name, solution, parsed) for state in states}

    def programs(graph: Graph, values: Values) -> dict[str, Any]:
        return {
            "rates": graph.program([values[names.successor(state)] for state in states]),
            "observations": graph.program(_observed(outputs, names, values)),
            "quantities": {name: graph.program([values[Reference(name)]]) for name in quantities},
        }

    system = System(
        states=tuple(map(str, states)),
        inputs=inputs,
        outputs=outputs,
        params=tuple(params),
        nets=signatures,
        discrete=names.discrete,
        **programs(graph, values),
        initial=_initial_programs(starts, states, declared),
        chains=tuple(tuple(map(str, chain)) for chain in sorted(chains, key=lambda chain: states.index(chain[0]))),
        lags={str(state): (state.name, -state.order) for state in states if state.order < 0},
        origins=origins | {name: solution.sources[name].origin for name in quantities},
        text=text,
        constants=constants,
        initial_text=initial,
    )
    if not disturbances:
        return system
    pushed = _Declared((*inputs, *disturbances), params, constants)
    graph, values = _solve(solution, names, states, pushed)
    intact = tuple(tuple(map(str, chain)) for chain in _chains(names, states, values))
    disturbed = replace(system, inputs=tuple(pushed.inputs), chains=intact, **programs(graph, values))
    return replace(system, disturbances=disturbances, disturbed=disturbed)


def _as_text(equations: Any, nets: Collection[str]) -> str:
    if isinstance(equations, list | tuple) and all(isinstance(line, str) for line in equations):
        equations = "\n".join(equations)
    if isinstance(equations, str):
        limits.check_limit("characters of equations", len(equations), limits.CHARACTERS)
        return textwrap.dedent(equations.replace("\r\n", "\n")).strip("\n").rstrip()
    if is_sympy(equations) or (isinstance(equations, list | tuple) and any(map(is_sympy, equations))):
        from physid.symbolic.from_sympy import equations_text

        return equations_text(equations, nets)
    raise ModelError(f"equations must be text, a list of lines or a list of sympy equations, not {equations!r}.")


def _parse_start(state: str, start: float | str) -> Expr:
    return parse_expression(str(start), f"the initial value of {state}")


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
    nets = {name for name, role in names.roles.items() if role == NET}
    for block in solution.blocks:
        solve_block(graph, block, values, nets)
        limits.check_limit("operations or more", len(graph.nodes), limits.OPERATIONS)
    return graph, values


def _chains(names: Names, states: Sequence[Reference], values: Values) -> list[list[Reference]]:
    if names.discrete:
        return []
    state_at = {values[state]: state for state in states}
    rates = {state: values[names.successor(state)] for state in states}
    return find_chains({state: state_at[rate] for state, rate in rates.items() if rate in state_at})


def _check_all_used(
    key: str, declared: Collection[str], equations: Sequence[Equation], starts: Collection[Expr]
) -> None:
    sides = [side for equation in equations for side in (equation.left, equation.right)]
    used = {reference.name for reference in references(*sides, *starts)}
    if unused := [name for name in declared if name not in used]:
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


def _initial_programs(
    starts: Mapping[str, Expr], states: Sequence[Reference], declared: _Declared
) -> dict[str, Program]:
    graph = Graph()
    values = declared.leaves(graph)
    known = list(map(str, states))
    programs = {}
    for state, start in starts.items():
        if state not in known:
            raise ModelError(f"{state!r} in initial is not a state. {suggest(state, known)}")
        origin = f"the initial value of {state}, which may use parameters, constants and inputs"
        programs[state] = graph.program([Lowering(graph, values, (), origin).number(start)])
    return programs
