"""The explicit system that a declaration comes down to."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

from physid.errors import ModelError
from physid.symbolic.graph import Graph, Node, Program

if TYPE_CHECKING:
    from physid.symbolic.tables import Table


FEATURES = ("tables", "dead times", "input derivatives", "events", "steady starts")


class Signature(NamedTuple):
    """How the equations call a net."""

    arguments: tuple[str, ...]  # as written in its first call
    outputs: int


class Event(NamedTuple):
    """As the condition goes from false to true, some states take new values, all computed from the state before."""

    condition: Program  # one result: 1 or 0
    states: tuple[int, ...]
    values: Program  # one result per state
    origin: str


@dataclass(frozen=True)
class System:
    """x' = rates(x, u, t, p), or x[k+1] = rates(x, u, t, p), with y = observations(x, u, t, p).

    The "state", "input" and "param" leaves of the programs index the tuples of names below. Constants are numbers in
    the programs.
    """

    states: tuple[str, ...]  # such as "p", "p'" or "y[k-1]"
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    params: tuple[str, ...]
    nets: Mapping[str, Signature]
    discrete: bool
    rates: Program  # one result per state
    observations: Program  # one result per output
    quantities: Mapping[str, Program]  # every named quantity, with one result
    initial: Mapping[str, Program]  # declared initial states, in an order of evaluation. See `engines.starts`
    chains: tuple[tuple[str, ...], ...]  # in each, a state's rate is the next state; two members or more
    lags: Mapping[str, tuple[str, int]]  # state -> (signal, n) where the state holds signal[k-n], n >= 1
    origins: Mapping[str, str]  # state or named quantity -> "line 2: ...", the equation that defines it
    text: str  # equation text that parses to this system again
    constants: Mapping[str, float] = field(default_factory=dict)
    initial_text: Mapping[str, float | str] = field(default_factory=dict)  # `initial` as declared, fit for JSON
    disturbances: Mapping[str, str] = field(default_factory=dict)  # name -> "white" or "drift"; zero in the programs
    # The same states, outputs and parameters, with the disturbances as further inputs. None if there are none.
    disturbed: System | None = None
    events: tuple[Event, ...] = ()
    tables: Mapping[str, Table] = field(default_factory=dict)
    table_arguments: Mapping[str, Program] = field(default_factory=dict)  # of each table's first call
    vectors: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    # Where `engines.records` has given each record its own parameters, the system as it was declared.
    declared: System | None = None
    new_record: Mapping[str, str | float] = field(default_factory=dict)  # and `Param.new_record` of each

    @property
    def programs(self) -> list[Program]:
        """All that a simulation evaluates."""
        of_events = [program for event in self.events for program in (event.condition, event.values)]
        return [self.rates, self.observations, *self.quantities.values(), *of_events]

    def members(self, name: Any) -> list[str]:
        """The scalars that a vector such as `x` or `x'` stands for. Any other name stands for itself."""
        vector = str(name).rstrip("'")
        return [member + name[len(vector) :] for member in self.vectors[vector]] if vector in self.vectors else [name]

    def with_programs(self, change: Callable[[Program], Program]) -> System:
        """The system with `change` applied to each of its programs. The `disturbed` system is left as it is."""
        return replace(
            self,
            rates=change(self.rates),
            observations=change(self.observations),
            quantities={name: change(program) for name, program in self.quantities.items()},
            events=tuple(e._replace(condition=change(e.condition), values=change(e.values)) for e in self.events),
            initial={name: change(program) for name, program in self.initial.items()},
            table_arguments={name: change(program) for name, program in self.table_arguments.items()},
        )

    @cached_property
    def steady(self) -> tuple[str, ...]:
        """The states that start where their rate is zero."""
        return tuple(name for name, program in self.initial.items() if program.uses("steady"))

    @cached_property
    def starts(self) -> Program:
        """Each start in `initial`, from the parameters, the inputs and the states that are left free."""
        graph = Graph()
        found: dict[str, int] = {}

        def declared(_: Graph, node: Node) -> int | None:
            return found.get(self.states[node.value]) if node.op == "state" else None

        for name, program in self.initial_in_order:
            (found[name],) = graph.include(program, declared)
        return graph.program([found[name] for name in self.initial])

    @property
    def initial_in_order(self) -> list[tuple[str, Program]]:
        """Those that read no state go first, so that a caller may add a given start at the end of `initial`."""
        return sorted(self.initial.items(), key=lambda item: bool(item[1].uses("state")))

    @cached_property
    def input_derivatives(self) -> list[tuple[int, int]]:
        """The (input, order) of each derivative of an input that is used."""
        found = {value for program in (*self.programs, *self.initial.values()) for value in program.uses("delayed")}
        return sorted((index, order) for index, order in found if order)

    @property
    def features(self) -> tuple[str, ...]:
        """What it uses of those parts of the language that a back end may lack."""
        delays = [p.nodes[node.args[0]] for p in self.programs for node in p.nodes if node.op == "delayed"]
        delayed = any(delay != Node("const", (), 0.0) for delay in delays)
        used = self.tables, delayed, self.input_derivatives, self.events, self.steady
        return tuple(name for name, found in zip(FEATURES, used, strict=True) if found)

    @property
    def declaration(self) -> dict[str, Any]:
        """The keywords, fit for JSON, that build this system again from its text, parameters and nets."""
        return {
            "inputs": list(self.inputs),
            "outputs": list(self.outputs),
            "constants": dict(self.constants),
            "initial": dict(self.initial_text),
            "disturbances": {name: {"kind": kind} for name, kind in self.disturbances.items()},
            "tables": {name: table.declaration for name, table in self.tables.items()},
            "vectors": {name: list(members) for name, members in self.vectors.items()},
        }


def refuse(system: System, back_end: str, among: Collection[str]) -> None:
    """Raise an error that names those of the features `among` that the system uses."""
    if used := [feature for feature in system.features if feature in among]:
        raise ModelError(
            f"This model has {' and '.join(used)}, which {back_end} cannot carry. Use `model.simulate`, or write the "
            "model without them."
        )
