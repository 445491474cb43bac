"""The holds of a model's inputs, where there is no record to give them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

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


def require_derivatives(system: System, holds: Sequence[str]) -> None:
    """Refuse holds under which an input lacks a derivative that the equations use."""
    for index, order in system.input_derivatives:
        if order > HOLDS.get(holds[index], 0):
            name, wanted = system.inputs[index], "linear" if order == 1 else "cubic"
            raise OptionError(
                f"The model uses the input derivative {name + chr(39) * order}, which the {holds[index]} hold lacks. "
                f'Give hold="{wanted}", or {{"{name}": "{wanted}"}} for that input alone.'
            )
