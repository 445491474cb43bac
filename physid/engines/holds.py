"""The holds of a model's inputs, and the derivatives that they offer."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from physid.data.hold import ALL_HOLDS, HOLDS
from physid.errors import OptionError, check_choice
from physid.symbolic.system import System


def named_holds(hold: Any, system: System) -> list[str]:
    """The hold of each input, from one for all or a mapping by name, in which "zero" may be left out."""
    named = hold if isinstance(hold, Mapping) else dict.fromkeys(system.inputs, hold)
    for kind in named.values() if isinstance(hold, Mapping) else [hold]:
        check_choice("hold", kind, ALL_HOLDS)
    for name in named:
        check_choice("input in hold:", name, system.inputs)
    return ["zero" if system.discrete else named.get(name, "zero") for name in system.inputs]


class Lack(NamedTuple):
    """A derivative of an input that the equations use, and that the input's hold does not have."""

    input: str
    derivative: str  # such as "u''"
    hold: str
    wanted: str  # the simplest hold that has it


def lacking_derivative(system: System, holds: Sequence[str]) -> Lack | None:
    for index, order in system.input_derivatives:
        if order > HOLDS.get(holds[index], 0):
            name = system.inputs[index]
            return Lack(name, name + "'" * order, holds[index], "linear" if order == 1 else "cubic")
    return None


def require_derivatives(system: System, holds: Sequence[str]) -> None:
    if lack := lacking_derivative(system, holds):
        raise OptionError(
            f"The model uses the input derivative {lack.derivative}, which the {lack.hold} hold lacks. "
            f'Give hold="{lack.wanted}", or {{"{lack.input}": "{lack.wanted}"}} for that input alone.'
        )
