"""What decides when something happens. A cost is flat or rugged in its parameters, so a fit searches for them."""

from __future__ import annotations

from typing import NamedTuple

from physid.symbolic.graph import Graph, Node, Program
from physid.symbolic.switches import SIGN, Key, firing_sides, key_of
from physid.symbolic.system import System

# The operations whose result jumps as their arguments pass some value.
JUMPS = ("lt", "le", "sign", "floor", "ceil", "mod")


class Timer(NamedTuple):
    """A dead time, or a guard: the difference of what a condition compares."""

    program: Program  # one result
    input: int | None = None  # that a dead time delays
    side: int = 0  # of an event's guard: the sign on which the event fires

    @property
    def is_threshold(self) -> bool:
        """Whether an event fires as the states reach it."""
        return bool(self.side and self.program.uses("state"))


def timers(system: System) -> list[Timer]:
    """Those that have a parameter in them."""
    graph = Graph()
    for program in (system.rates, system.observations):
        graph.include(program)
    sides: dict[Key, int] = {}
    for event in system.events:
        (condition,) = graph.include(event.condition)
        sides |= firing_sides(graph, graph.nodes[condition].args[0])
    delays = dict.fromkeys((node.args[0], node.value[0]) for node in graph.nodes if node.op == "delayed")
    keys = dict.fromkeys(key_of(graph, index) for index, node in enumerate(graph.nodes) if node.op in JUMPS)
    found = [Timer(graph.program([delay]), signal) for delay, signal in delays]
    found += [
        Timer(graph.program([graph.add("sub", *key[1:])]), side=sides.get(key, 0))
        for key in keys
        if key is not None and key[0] == SIGN
    ]
    return [timer for timer in found if timer.program.uses("param")]


def switches_on_states(system: System) -> bool:
    """Whether the states decide when a rate jumps or an event fires."""
    if system.discrete or not (system.events or any(node.op in JUMPS for node in system.rates.nodes)):
        return False
    graph = Graph()
    for program in (system.rates, *(event.condition for event in system.events)):
        graph.include(program)
    return bool(graph.program([arg for node in graph.nodes if node.op in JUMPS for arg in node.args]).uses("state"))


def set_by_events_alone(system: System) -> list[int]:
    """The states that stand still between events, such as a relay's position."""
    reset, rates = sorted({i for event in system.events for i in event.states}), system.rates
    return [i for i in reset if rates.nodes[rates.results[i]] == Node("const", (), 0.0)]


def resets_moving_states(system: System) -> bool:
    """Whether some state both moves and jumps, so that its slopes between samples are not its rates."""
    return bool({i for event in system.events for i in event.states} - set(set_by_events_alone(system)))


def plain_dead_times(system: System) -> set[str]:
    """The parameters that are a dead time by themselves, and so cannot be negative."""
    delays = [p.nodes[node.args[0]] for p in system.programs for node in p.nodes if node.op == "delayed"]
    return {system.params[delay.value] for delay in delays if delay.op == "param"}
