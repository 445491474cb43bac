"""The terms and forms that a user writes for a net, checked against the model."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from physid.distillation.forms import Form, Proposal, Term, substitute
from physid.distillation.library import unused
from physid.errors import OptionError, check_choice
from physid.symbolic.declarations import Param, as_names, as_params
from physid.symbolic.formulas import compile_expression, free_names
from physid.symbolic.parser import parse_equations, parse_expression
from physid.symbolic.syntax import references
from physid.symbolic.system import System


def names_in(system: System) -> set[str]:
    """Every name that means something in the model."""
    sides = [side for equation in parse_equations(system.text) for side in (equation.left, equation.right)]
    declared = (*system.inputs, *system.params, *system.constants, *system.nets)
    return {*declared, *(reference.name for reference in references(*sides))}


def argument_names(system: System, net: str, given: Any) -> tuple[str, ...]:
    """What formulas call the net's arguments: as `given`, or as in its first call, with argN for an expression."""
    written = system.nets[net].arguments
    if given is not None:
        names = [_plain_name(name) for name in as_names(given, "arguments")]
        if len(set(names)) != len(written) or len(names) != len(written) or "" in names:
            raise OptionError(f"arguments must give a name to each of {', '.join(written)}, not {given!r}.")
        return tuple(names)
    names, taken = [], names_in(system)
    for number, name in enumerate(map(_plain_name, written), start=1):
        names.append(name if name and name not in names else unused(f"arg{number}", taken))
    return tuple(names)


def read_terms(system: System, arguments: Sequence[str], texts: Any, what: str) -> list[Term]:
    terms = []
    for text in _texts(texts, what):
        text, inner = _read(system, arguments, text, ())
        if inner:
            _check_uses_arguments(text, arguments)
        _check_new(inner, names_in(system) - {*system.params, *system.nets} | {"t"}, text, arguments)
        terms.append(Term(text))
    return terms


def read_forms(system: System, net: str, arguments: Sequence[str], form: Any, params: Any) -> list[Proposal]:
    """Each rival form, and the start values of its coefficients, which are NaN where none was given."""
    texts, outputs = _texts(form, "form"), system.nets[net].outputs
    if not texts or (outputs > 1 and len(texts) != outputs):
        raise OptionError(f"form needs one expression for each output of {net!r}: {outputs}, not {len(texts)}.")
    declared, starts = _declared(params)
    forms, taken = [], names_in(system) - {net} | ({"t"} - set(declared))
    for rival in [texts] if outputs > 1 else [[text] for text in texts]:
        read = [_read(system, arguments, text, declared) for text in rival]
        names = list(dict.fromkeys(name for _, inner in read for name in inner))
        _check_new(names, taken, "; ".join(rival), arguments)
        for text, unknown in read:
            if len(unknown) > 1:  # One alone is a constant, which is a fair rival.
                _check_uses_arguments(text, arguments)
        coefficients = {name: declared.get(name, Param(1)) for name in names}
        given = np.array([starts.get(name, np.nan) for name in names])
        forms.append(Proposal(Form(tuple(text for text, _ in read), tuple(arguments), coefficients), given))
    for name in declared:
        check_choice("coefficient in params:", name, {name for one in forms for name in one.form.coefficients})
    return forms


def _declared(params: Any) -> tuple[dict[str, Param], dict[str, float]]:
    """The coefficients as parameters, which here need no start value, and the start values that they have."""
    if not isinstance(params, Mapping):
        return as_params(params), {}
    complete, unstarted = dict(params), set()
    for name, item in params.items():
        if isinstance(item, Mapping) and not {"value", "fixed"} & set(item):
            # A Param needs a value within its bounds. This one is never used.
            bounds = [item[end] for end in ("min", "max") if item.get(end) not in (None, -np.inf, np.inf)]
            complete[name] = {**item, "value": bounds[0] if bounds else 1}
            unstarted.add(name)
    declared = as_params(complete)
    return declared, {name: param.value for name, param in declared.items() if name not in unstarted}


def _texts(texts: Any, what: str) -> list[str]:
    listed = [texts] if isinstance(texts, str) else texts
    if not isinstance(listed, list | tuple) or not all(isinstance(text, str) for text in listed):
        raise OptionError(f'{what} must be text such as "a * x^3", or a list of such texts, not {texts!r}.')
    return list(listed)


def _read(system: System, arguments: Sequence[str], text: str, own: Collection[str]) -> tuple[str, list[str]]:
    """The expression with the model's constants as numbers, and its unknown names."""
    constants = {name: repr(value) for name, value in system.constants.items() if name not in (*arguments, *own)}
    text = substitute(text, constants)
    unknown = [name for name in free_names(text) if name not in arguments]
    compile_expression(text, arguments, unknown)
    return text, unknown


def _check_uses_arguments(text: str, arguments: Sequence[str]) -> None:
    if not set(free_names(text)) & set(arguments):
        raise OptionError(f"{text!r} uses no argument of the net. Write it in {', '.join(arguments)}.")


def _check_new(names: Sequence[str], taken: Collection[str], text: str, arguments: Sequence[str]) -> None:
    for name in names:
        if name in taken or not name.isidentifier():
            raise OptionError(
                f"In {text!r}, {name} is no argument of the net, and cannot be a new coefficient because that name "
                f"belongs to the model. Use the arguments ({', '.join(arguments)}), and other names for coefficients."
            )


def _plain_name(text: str) -> str:
    """The one spelling of a name, or "" for any other expression."""
    expr = parse_expression(text, "an argument of the net")
    return str(expr.value.plain()) if expr.kind == "name" else ""
