"""A model as C99 that needs nothing but libm."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from physid.engines.dynamics import Dynamics
from physid.engines.schemes import NEWTON_ITERATIONS, NEWTON_TOLERANCE, SCHEMES
from physid.engines.simulation import simulation_accuracy, with_solver
from physid.errors import OptionError
from physid.export.c_printer import Printer
from physid.export.c_text import Identifiers, braced, comment, file_stem, literal
from physid.export.portable import require_plain_nets
from physid.symbolic.graph import Graph, Program

_PUBLIC = ("rates", "output", "initial", "step", "step_fixed", "step_linear", "advance")
_PUBLIC_CAPITALS = ("NX", "NU", "NY", "DT", "STEP_OK", "STEP_INACCURATE", "STEP_FAILED")
_LEAF_OF_ARGUMENT = {"x": "state", "u": "input", "t": "time", "h": "step"}


def to_c(
    dynamics: Dynamics,
    name: str = "model",
    solver: str | None = None,
    substeps: int | None = None,
    tunable: bool = False,
) -> dict[str, str]:
    """The text of a header and a source file, by file name. `solver` and `substeps` are those of a simulation.

    A `tunable` source reads the parameters from an array `parameters`, which the file that includes it declares.
    """
    if not isinstance(name, str):
        raise OptionError(f"The name of the C files must be text, not {name!r}.")
    require_plain_nets(dynamics, "C")
    stem = file_stem(name)
    context = _context(with_solver(dynamics, solver, substeps), stem) | {"tunable": tunable}
    return {f"{stem}.{end}": render(f"model.{end}.jinja", context) for end in ("h", "c")}


def render(template: str, context: dict[str, Any]) -> str:
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("physid.export"),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters |= {"comment": comment, "literal": literal, "braced": braced}
    return environment.get_template(template).render(context)


def _context(dynamics: Dynamics, stem: str) -> dict[str, Any]:
    """What the templates fill in."""
    system, prefix = dynamics.system, stem.upper()
    solver = dynamics.scheme_name
    scheme = SCHEMES["euler" if system.discrete else solver]
    names = Identifiers([*(f"{stem}_{end}" for end in _PUBLIC), *(f"{prefix}_{end}" for end in _PUBLIC_CAPITALS)])
    printer = Printer(system, names, prefix, net_slopes=scheme.implicit)
    vectors = {"x": system.states, "u": system.inputs, "y": system.outputs}
    enumerators = {v: [(printer.index(v, signal), signal) for signal in signals] for v, signals in vectors.items()}

    def body(program: Program, lines: list[str], arguments: str) -> str:
        unused = [f"(void){argument};" for argument in arguments if not program.uses(_LEAF_OF_ARGUMENT[argument])]
        return "\n".join(f"    {line}" for line in unused + lines)

    def function(program: Program, arguments: str, target: str, vector: str, signals: Sequence[str]) -> str:
        targets = [f"{target}[{printer.index(vector, signal)}]" for signal in signals]
        return body(program, printer.assignments(program, targets), arguments)

    graph = Graph()
    initial = graph.program([graph.include(program)[0] for program in system.initial.values()])
    programs = (system.rates, system.observations, initial)
    bodies = {
        "rates": function(system.rates, "xut", "rates", "x", system.states),
        "output": function(system.observations, "xut", "y", "y", system.outputs),
        "initial": function(initial, "u", "x", "x", list(system.initial)),
    }
    if scheme.staggered:
        bodies["staggered"] = function(scheme.rates(system), "xuth", "rates", "x", system.states)
    if scheme.implicit:
        bodies["jacobian"] = body(system.rates, printer.jacobian(system.rates), "xut")

    def used(op: str) -> set[Any]:
        return set().union(*(program.uses(op) for program in programs))

    networks = {name: network for name, network in dynamics.networks.items() if name in used("net")}
    return {
        "name": stem,
        "NAME": prefix,
        "dynamics": dynamics,
        "system": system,
        "solver": solver,
        "scheme": scheme,
        "accuracy": simulation_accuracy(dynamics),
        "newton": {"iterations": NEWTON_ITERATIONS, "tolerance": NEWTON_TOLERANCE},
        "enumerators": enumerators,
        "bodies": bodies,
        "calls": lambda helper: any(re.search(rf"\b{helper}\(", text) for text in bodies.values()),
        "activations": {
            layer.activation: printer.activation(layer.activation)
            for network in networks.values()
            for layer in network.stack
            if layer.activation
        },
        "params": [
            (names.of("p", name), name, param, i)
            for i, (name, param) in enumerate(dynamics.params.items())
            if i in used("param")
        ],
        "nets": [
            (names.of("net", name), name, network, [np.column_stack(layer) for layer in network.layers])
            for name, network in networks.items()
        ],
    }
