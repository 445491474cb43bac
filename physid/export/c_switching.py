"""What the C templates need in order to locate switches, fire events, and delay inputs."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from physid.engines import points
from physid.engines.compiled.switching import constants
from physid.engines.dynamics import Dynamics
from physid.engines.schemes import SCHEMES
from physid.export.c_printer import Printer
from physid.export.portable import delayed_signals
from physid.symbolic.graph import Node, Program
from physid.symbolic.hybrid import Hybrid, hybrid
from physid.symbolic.switches import FIELDS, MODE, ROW_TIME, STUCK
from physid.symbolic.system import System

_DEGREE = 3  # of the cubic hold, which is the highest
# The changes of an input that a dead time can hold back: without a sample time, and as a multiple of those expected.
_HISTORY, _SPARE_HISTORY = 1024, 4


def switching_context(dynamics: Dynamics, impulses: Sequence[int], printer: Printer) -> dict[str, Any]:
    """With "hybrid" None if the model is smooth, or if its fixed steps take no notice of its switches.

    "unlocated" is the highest degree of the inputs at which fixed steps take no notice, as in `hybrid_for`, or −1.
    """
    system, scheme = dynamics.system, SCHEMES[dynamics.scheme_name]
    held, found = (hybrid(system, degree, impulses, scheme.staggered) for degree in (0, _DEGREE))
    if found is None or (found.plain and dynamics.substeps):
        return {"hybrid": None, "unlocated": _DEGREE, "memory": 0, "delays": 0, "impulses": [], "bodies": {}}
    signals, memory = delayed_signals(dynamics), _memory(found) if keeps_memory(system) else 0
    longest = max((delay for _, delay in signals), default=0)
    names = [event.origin for event in system.events] + ["a step through the impulses"]
    maps = {i: names[i] if i < len(names) else "coming to rest" for i in range(len(found.maps))}
    if not impulses:
        del maps[found.events]
    # Outputs that read a mode, a delayed input or an event's instant come from the frozen equations.
    of_switches = range(found.frame.field(0, 0), found.frame.coefficient(0, 0))
    reads_modes = found.observations.uses("input").intersection(of_switches)
    frozen_outputs = bool(memory or impulses or reads_modes or system.observations.uses("delayed"))
    return {
        "hybrid": found,
        "unlocated": _DEGREE if found.plain else 0 if held is None or held.plain else -1,
        "memory": memory,
        "delays": found.frame.delays,
        "history": _SPARE_HISTORY * (math.ceil(longest / dynamics.dt) + 2) if dynamics.dt else _HISTORY,
        "impulses": [printer.index("u", system.inputs[i]) for i in impulses],
        "maps": maps,
        "bodies": _bodies(found, list(maps), frozen_outputs, scheme.implicit, printer),
        "limits": constants,
        "instants": points,
    }


def keeps_memory(system: System) -> bool:
    """Whether x holds more than the states: with a dead time, or an event that time or an input can set off."""
    nodes = [node for event in system.events for node in event.condition.nodes]
    return "dead times" in system.features or any(node.op in ("time", "input", "delayed") for node in nodes)


def _memory(found: Hybrid) -> int:
    """The doubles of the struct Memory."""
    frame = found.frame
    switches = max(frame.switches, 1)
    point = 1 + FIELDS * switches + (_DEGREE + 2) * frame.inputs + (_DEGREE + 4) * frame.delays + found.events
    return point + 3 * switches + found.events + 1


def _bodies(found: Hybrid, maps: list[int], outputs: bool, implicit: bool, printer: Printer) -> dict[str, str]:
    system, frame = printer.system, found.frame
    slots = {ROW_TIME: "p->time"}
    for i in range(frame.switches):
        slots |= {frame.field(i, MODE): f"p->switches[{i}].mode", frame.field(i, STUCK): f"p->switches[{i}].stuck"}
    for i, name in enumerate(system.inputs):
        slots[frame.area(i)] = f"p->areas[{printer.index('u', name)}]"
        slots |= {frame.coefficient(i, d): f"p->inputs[{d}][{printer.index('u', name)}]" for d in range(_DEGREE + 1)}
    for i in range(frame.delays):
        slots[frame.area(frame.inputs + i)] = f"p->areas[{printer.prefix}_NU + {i}]"
        slots[frame.offset(i)] = f"p->delays[{i}].offset"
        slots |= {frame.offset(i) + 1 + d: f"p->delays[{i}].input[{d}]" for d in range(_DEGREE + 1)}
    frozen = printer.reading(extra_states=("SINCE", "LENGTH"), inputs=slots)
    places = [*(printer.index("x", name) for name in system.states), "SINCE", "LENGTH"]
    guards = [f"guards->{field}[{i}]" for field in ("value", "rate", "hold") for i in range(frame.switches)]
    guards += [f"guards->condition[{i}]" for i in range(found.events)]

    def body(program: Program, targets: Sequence[str]) -> str:
        return frozen.body(program, frozen.assignments(program, targets), "xp")

    bodies = {
        "frozen": "" if implicit else body(found.rates, [f"change[{place}]" for place in places]),
        "frozen_jacobian": frozen.body(found.rates, frozen.jacobian(found.rates, "SIZE"), "xp") if implicit else "",
        "guards": body(found.guards, guards) + "\n    (void)guards;" * (not guards),
        "seen": body(found.observations, [f"y[{printer.index('y', y)}]" for y in system.outputs]) if outputs else "",
    }
    for number in maps:
        program = found.maps[number]
        moved = [i for i, result in enumerate(program.results) if program.nodes[result] != Node("state", (), i)]
        lines = frozen.assignments(program.select(moved), [f"x[{places[i]}]" for i in moved])
        bodies[f"map{number}"] = frozen.body(program, lines, "")
    return bodies
