"""A model as C99 that needs nothing but libm."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from physid.data.hold import IMPULSE
from physid.engines import starts
from physid.engines.dynamics import Dynamics
from physid.engines.holds import named_holds
from physid.engines.schemes import NEWTON_ITERATIONS, NEWTON_TOLERANCE, SCHEMES
from physid.engines.simulation import simulation_accuracy, with_solver
from physid.errors import OptionError
from physid.export.c_printer import Printer
from physid.export.c_switching import switching_context
from physid.export.c_text import Identifiers, braced, comment, file_stem, literal
from physid.export.portable import require_plain_nets
from physid.symbolic.graph import Program

_PUBLIC = ("rates", "output", "observe", "initial", "step", "step_fixed", "step_linear", "advance")
_PUBLIC_CAPITALS = ("NX", "NU", "NY", "NSTATES", "HISTORY", "DT", "STEP_OK", "STEP_INACCURATE", "STEP_FAILED")


def to_c(
    dynamics: Dynamics,
    name: str = "model",
    solver: str | None = None,
    substeps: int | None = None,
    tunable: bool = False,
    hold: Any = "zero",
) -> dict[str, str]:
    """The text of a header and a source file, by file name. `solver` and `substeps` are those of a simulation.

    A `tunable` source reads the parameters from an array `parameters`, which the file that includes it declares.
    `hold` says which inputs are impulses. The other holds are chosen by the function that takes the step.
    """
    if not isinstance(name, str):
        raise OptionError(f"The name of the C files must be text, not {name!r}.")
    require_plain_nets(dynamics, "C")
    stem, impulses = (
        file_stem(name),
        [i for i, kind in enumerate(named_holds(hold, dynamics.system)) if kind == IMPULSE],
    )
    context = _context(with_solver(dynamics, solver, substeps), stem, impulses, tunable)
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


def _context(dynamics: Dynamics, stem: str, impulses: list[int], tunable: bool) -> dict[str, Any]:
    """What the templates fill in."""
    system, prefix = dynamics.system, stem.upper()
    scheme = SCHEMES["euler" if system.discrete else dynamics.scheme_name]
    names = Identifiers([*(f"{stem}_{end}" for end in _PUBLIC), *(f"{prefix}_{end}" for end in _PUBLIC_CAPITALS)])
    printer = Printer(system, names, prefix, net_slopes=scheme.implicit or bool(system.steady))
    vectors = {"x": system.states, "u": system.inputs, "y": system.outputs}
    enumerators = {v: [(printer.index(v, signal), signal) for signal in signals] for v, signals in vectors.items()}

    def function(program: Program, arguments: str, target: str, vector: str, signals: Sequence[str]) -> str:
        targets = [f"{target}[{printer.index(vector, signal)}]" for signal in signals]
        return printer.body(program, printer.assignments(program, targets), arguments)

    switching = switching_context(dynamics, impulses, printer)
    bodies, as_written = switching["bodies"], switching["unlocated"] >= 0
    declared, imbalance = starts.balance(system)
    initial = declared.select(map(system.states.index, system.initial))
    bodies["initial"] = function(_at_time_zero(initial), "u", "x", "x", list(system.initial))
    if system.steady:
        bodies["imbalance"] = printer.body(imbalance, printer.jacobian(imbalance, "STATES"), "xut")
    if not system.rates.uses("delayed"):
        bodies["rates"] = function(system.rates, "xut", "rates", "x", system.states)
    if not bodies.get("seen"):
        bodies["output"] = function(system.observations, "xut", "y", "y", system.outputs)
    if scheme.staggered and as_written:
        bodies["staggered"] = function(scheme.rates(system), "xuth", "rates", "x", system.states)
    if scheme.implicit and as_written:
        bodies["jacobian"] = printer.body(system.rates, printer.jacobian(system.rates, "STATES"), "xut")
    steady = sorted(map(system.states.index, system.steady))
    guesses = [dynamics.state_center[steady], *(np.full(len(steady), guess) for guess in starts.GUESSES)]
    return {
        **switching,
        **_numbers(dynamics, printer),
        "name": stem,
        "NAME": prefix,
        "tunable": tunable,
        "dynamics": dynamics,
        "system": system,
        "solver": dynamics.scheme_name,
        "scheme": scheme,
        "accuracy": simulation_accuracy(dynamics),
        "newton": {"iterations": NEWTON_ITERATIONS, "tolerance": NEWTON_TOLERANCE},
        "steady": [enumerators["x"][i][0] for i in steady],
        "search": {
            "iterations": starts.ITERATIONS,
            "halvings": starts.HALVINGS,
            "tolerance": starts.TOLERANCE,
            "guesses": guesses,
        },
        # The lowest degree of the inputs that has the derivatives which are used, and whether the outputs use any.
        "least_degree": max((order for _, order in system.input_derivatives), default=0),
        "observes": any(order for _, order in system.observations.uses("delayed")),
        "enumerators": enumerators,
        "calls": lambda helper: any(re.search(rf"\b{helper}\(", text) for text in bodies.values()),
    }


def _numbers(dynamics: Dynamics, printer: Printer) -> dict[str, Any]:
    """The parameters, tables and nets that the printer has met."""
    names, theta = printer.names, dynamics.theta
    networks = {name: network for name, network in dynamics.networks.items() if name in printer.used["net"]}
    return {
        "params": [
            (names.of("p", name), name, param, i)
            for i, (name, param) in enumerate(dynamics.params.items())
            if i in printer.used["param"]
        ],
        "arrays": printer.arrays,
        "fitted": [
            (printer.entries(first), first, theta[first : first + count])
            for first, count in sorted(printer.used["param_at"])
        ],
        "net_slopes": printer.net_slopes,
        "nets": [
            (names.of("net", name), name, network, [np.column_stack(layer) for layer in network.layers])
            for name, network in networks.items()
        ],
        "activations": {
            layer.activation: printer.activation(layer.activation)
            for network in networks.values()
            for layer in network.stack
            if layer.activation
        },
    }


def _at_time_zero(program: Program) -> Program:
    return program.rewritten(lambda graph, node: graph.zero if node.op == "time" else None)
