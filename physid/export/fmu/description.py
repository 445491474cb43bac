"""An FMU's variables, and modelDescription.xml."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from physid import __version__
from physid.data.options import name_table
from physid.engines.dynamics import Dynamics
from physid.errors import OptionError, check_choice
from physid.export.c_text import comment, identifier
from physid.export.fmu.units import BASES, base_unit


class Variable(NamedTuple):
    name: str
    description: str
    unit: str
    start: float | None = None
    limits: tuple[float, float] = (-math.inf, math.inf)


class Variables(NamedTuple):
    """In the order of their value references."""

    inputs: list[Variable]
    params: list[Variable]
    starts: list[Variable]  # of the states in `started`
    outputs: list[Variable]
    states: list[Variable]
    time: Variable
    started: list[int]  # the states whose initial values the equations do not declare, or that `x0` gives

    @classmethod
    def of(cls, dynamics: Dynamics, x0: Mapping[str, float], units: Mapping[str, str] | None) -> Variables:
        """Names are plain ASCII and distinct, as every tool accepts them."""
        system, taken, known = dynamics.system, set[str](), _units(dynamics, units)

        def variable(wanted: str, description: str, unit: str, *rest: object) -> Variable:
            name = wanted if wanted.isascii() and wanted.isidentifier() else identifier(wanted).strip("_")
            while name in taken:
                name += "_"
            taken.add(name)
            return Variable(name, comment(description), comment(unit).strip(), *rest)  # type: ignore[arg-type]

        inputs = [variable(u, f"The input {u}", known.get(u, ""), 0.0) for u in system.inputs]
        outputs = [variable(y, f"The output {y}", known.get(y, "")) for y in system.outputs]
        params = [
            variable(name, f"The parameter {name}", known[name], param.value, (param.min, param.max))
            for name, param in dynamics.params.items()
        ]
        states = [
            variable(x + "_state" * (x in system.outputs), f"The state {x}", known.get(x, "")) for x in system.states
        ]
        started = [x for x in system.states if x in x0 or x not in system.initial]
        starts = [
            variable(f"{x}_start", f"The initial value of {x}", known.get(x, ""), x0.get(x, 0.0)) for x in started
        ]
        time = variable("time", "The time", known.get("t", ""))
        return cls(inputs, params, starts, outputs, states, time, [system.states.index(x) for x in started])


def _units(dynamics: Dynamics, given: Mapping[str, str] | None) -> dict[str, str]:
    system = dynamics.system
    given = name_table("units", given or {}, '{"v": "m/s"}')
    for name, unit in given.items():
        check_choice("name in units:", name, [*system.inputs, *system.outputs, *system.states, *system.params, "t"])
        if not isinstance(unit, str):
            raise OptionError(f"A unit must be text, such as 'm/s', but that of {name!r} is {unit!r}.")
    units = {**dynamics.units, **{name: param.unit for name, param in dynamics.params.items()}, **given}
    for chain in system.chains if "t" in units and not system.discrete else ():
        for order, state in enumerate(chain[1:] if chain[0] in units else (), start=1):
            units.setdefault(state, f"{units[chain[0]]}/{units['t']}" + str(order) * (order > 1))
    return units


def model_description(dynamics: Dynamics, variables: Variables, stem: str, guid: str, source: str) -> bytes:
    system = dynamics.system
    root = Element(
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName=stem,
        guid=guid,
        description="; ".join(map(comment, system.text.splitlines())),
        generationTool=f"physid {__version__}",
        variableNamingConvention="flat",
    )
    abilities = ["canHandleVariableCommunicationStepSize", "canGetAndSetFMUstate", "canSerializeFMUstate"]
    abilities += ["canNotUseMemoryManagementFunctions"] + ["canInterpolateInputs"] * (not system.discrete)
    simulation = SubElement(root, "CoSimulation", dict.fromkeys(abilities, "true"), modelIdentifier=stem)
    SubElement(SubElement(simulation, "SourceFiles"), "File", name=source)

    moving = "discrete" if system.discrete else "continuous"
    groups = [
        (variables.inputs, "input", "continuous"),
        (variables.params, "parameter", "tunable"),
        (variables.starts, "parameter", "fixed"),
        (variables.outputs, "output", moving),
        (variables.states, "local", moving),
        ([variables.time], "independent", "continuous"),
    ]
    listed = [(variable, causality, variability) for group, causality, variability in groups for variable in group]
    if units := dict.fromkeys(variable.unit for variable, *_ in listed if variable.unit):
        SubElement(root, "UnitDefinitions").extend(map(_unit, units))
    SubElement(SubElement(root, "LogCategories"), "Category", name="logStatusError")
    SubElement(root, "DefaultExperiment", {"stepSize": repr(dynamics.dt)} if dynamics.dt else {}, startTime="0")
    SubElement(root, "ModelVariables").extend(_scalar(reference, *row) for reference, row in enumerate(listed))

    structure = SubElement(root, "ModelStructure")
    outputs, initial = SubElement(structure, "Outputs"), SubElement(structure, "InitialUnknowns")
    first = len(variables.inputs) + len(variables.params) + len(variables.starts) + 1  # the lists count from 1
    for j in range(len(system.outputs)):
        # Tools find algebraic loops by the inputs that reach an output at once.
        direct = sorted(system.observations.select([j]).uses("input"))
        SubElement(outputs, "Unknown", index=str(first + j), dependencies=" ".join(str(i + 1) for i in direct))
        SubElement(initial, "Unknown", index=str(first + j))
    indent(root)
    return tostring(root, encoding="UTF-8", xml_declaration=True) + b"\n"


def _unit(name: str) -> Element:
    unit = Element("Unit", name=name)
    if base := base_unit(name):
        numbers = dict(zip(BASES, base.exponents, strict=True)) | {"offset": base.offset}
        attributes = {key: repr(value) for key, value in numbers.items() if value}
        SubElement(unit, "BaseUnit", attributes | ({} if base.factor == 1 else {"factor": repr(base.factor)}))
    return unit


def _scalar(reference: int, variable: Variable, causality: str, variability: str) -> Element:
    scalar = Element("ScalarVariable", name=variable.name, valueReference=str(reference))
    scalar.attrib |= {"description": variable.description, "causality": causality, "variability": variability}
    numbers = {"start": variable.start, "min": variable.limits[0], "max": variable.limits[1]}
    attributes = {
        key: repr(float(value)) for key, value in numbers.items() if value is not None and math.isfinite(value)
    }
    SubElement(scalar, "Real", attributes | ({"unit": variable.unit} if variable.unit else {}))
    return scalar
