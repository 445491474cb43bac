"""`when` statements to the programs of events."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from physid.errors import suggest
from physid.symbolic import limits
from physid.symbolic.lowering import Lowering
from physid.symbolic.names import Names
from physid.symbolic.syntax import Equation, Expr, Reference, error_at, references
from physid.symbolic.system import Event


def held_states(
    events: Sequence[Equation], equations: Sequence[Equation], roles: Mapping[str, str], outputs: Sequence[str]
) -> list[Equation]:
    """x' = 0 for each name that is read or measured, but that only events set: a relay's position, say."""
    if not events:
        return []
    limits.check_limit("events", len(events), limits.EVENTS)
    sides = [side for equation in equations for side in (equation.left, equation.right)]
    if any(ref.shift for ref in references(*sides)):
        raise error_at(
            events[0].origin,
            "A discrete-time model has no events. Write the reset into the next sample: x[k+1] = where(x > 1, 0, ...).",
        )
    determined = {ref.name for ref in references(*sides) if ref.primes} | {
        eq.subject.name for eq in equations if eq.subject
    }
    conditions = [part for event in events for part in (event.left, *event.right.args[1::2])]
    read = {*outputs, *(ref.name for ref in references(*sides, *conditions))} - determined - roles.keys()
    held = {ref.name: event for event in events for ref in references(*event.right.args[::2]) if ref.name in read}
    return [
        event._replace(left=Expr("name", Reference(name, 1)), right=Expr("number", 0.0)) for name, event in held.items()
    ]


def lower_events(
    events: Sequence[Equation], lowering: Lowering, states: Sequence[Reference], names: Names
) -> tuple[Event, ...]:
    return tuple(_lower(event, lowering.at(event.origin), states, names) for event in events)


def _lower(event: Equation, lowering: Lowering, states: Sequence[Reference], names: Names) -> Event:
    targets = [expr.value.plain() for expr in event.right.args[::2]]
    for target in targets:
        if target not in states:
            role = names.roles.get(target.name, "computed from the states")
            raise error_at(
                event.origin, f"An event sets states, and {target} is {role}. {suggest(target, map(str, states))}"
            )
        if targets.count(target) > 1:
            raise error_at(event.origin, f"The event sets {target} twice. Remove one.")
    graph = lowering.graph
    condition = graph.program([lowering.truth(event.left.args[0])])
    operations = {node.op for node in condition.nodes}
    if not operations & {"state", "input", "delayed", "time"}:
        raise error_at(
            event.origin, "This condition never changes, so the event never happens. Use a state, an input or t."
        )
    values = graph.program([lowering.number(expr) for expr in event.right.args[1::2]])
    return Event(condition, tuple(states.index(target) for target in targets), values, event.origin)
