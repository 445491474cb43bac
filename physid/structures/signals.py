"""The names and orders that all structures are given."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

from physid.errors import ModelError
from physid.model import Model
from physid.symbolic import limits
from physid.symbolic.declarations import Net, Param, as_names

Names = Sequence[str]
Hidden = Sequence[int] | int


class Signals:
    """The names u, y and x of a structure. Its own names keep clear of the user's."""

    def __init__(self, inputs: Names, outputs: Names, states: int | str | None, per_output: int | None = None) -> None:
        self.u, self.y = list(as_names(inputs, "inputs")), list(as_names(outputs, "outputs"))
        if not self.y:
            raise ModelError('A structure needs outputs, such as outputs = ["y"].')
        if odd := [name for name in self.u + self.y if not name.isidentifier()]:
            raise ModelError(
                f"{odd[0]!r} cannot name a signal. Use a plain name, and map it to the header in `columns`."
            )
        if per_output and states not in (None, per_output * len(self.y)):
            raise ModelError(
                f"This structure has {per_output * len(self.y)} states for these outputs, not {states!r}. "
                "Leave `states` out, or choose `integral`, which takes any number."
            )
        (count,) = orders_of("states", max(2, len(self.y)) if states is None else states, ["x"], least=1)
        self.x = [self.fresh(f"x{i + 1}") for i in range(count)]

    def fresh(self, name: str) -> str:
        return self.fresh(name + "_") if name in self.u + self.y else name

    def each(self, template: str, names: list[str], net: str, arguments: list[str]) -> list[str]:
        """The template for each name, with its output of the net as `call`."""
        call = f"{net}({', '.join(arguments)})"
        return [template.format(name=name, call=call + f"[{j}]" * (len(names) > 1)) for j, name in enumerate(names)]

    def model(self, lines: list[str], nets: Mapping[str, Net], params: Mapping[str, Param] | None = None) -> Model:
        return Model(lines, inputs=self.u, outputs=self.y, nets=nets, params=params)


def orders_of(key: str, value: Any, names: list[str], least: int = 0) -> list[int]:
    orders = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value] * len(names)
    if len(orders) != len(names) or any(
        isinstance(n, bool) or not isinstance(n, Integral) or n < least for n in orders
    ):
        each = f", or one for each of {', '.join(names)}" * (len(names) > 1)
        raise ModelError(f"{key} must be a whole number of {least} or more{each}, not {value!r}.")
    limits.check_limit("states", sum(orders), limits.STATES)
    return [int(n) for n in orders]
