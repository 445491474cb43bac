"""Parameters, nets and the other declarations, from the forms in which users give them."""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping, Set
from dataclasses import dataclass
from typing import Any, TypeVar

from physid.errors import ModelError, check_choice
from physid.symbolic import limits
from physid.symbolic.checks import (
    Shape,
    as_count,
    as_flag,
    as_number,
    check_keys,
    entry_names,
    flattened,
    is_sympy,
    several_of,
    store,
)
from physid.symbolic.parameters import Param, as_param, scalar_params
from physid.symbolic.tokens import plain_characters

__all__ = [
    "ACTIVATIONS",
    "Net",
    "Param",
    "as_constants",
    "as_disturbances",
    "as_initial",
    "as_names",
    "as_nets",
    "as_params",
    "as_vectors",
    "each_declared",
]

T = TypeVar("T")

DISTURBANCE_KINDS = ("white", "drift")
ACTIVATIONS = ("tanh", "relu", "sigmoid", "softplus", "silu", "gelu", "elu")


@dataclass(frozen=True)
class Net:
    """An unknown function.

    `outputs` is by default one more than the largest index that the equations use. `hidden` lists the widths of the
    hidden layers; with none the net is affine. `scale` is the typical size of the outputs, one for all or one each,
    and is found from the data if left out. `module` is any `torch.nn.Module` from (batch, arguments) to
    (batch, outputs) that takes the place of the layers; unless `normalise` is false, a fit scales its arguments and
    outputs as it does those of a built-in net.
    """

    outputs: int | None = None
    hidden: tuple[int, ...] = (16,)
    activation: str = "tanh"
    positive: bool = False
    scale: float | tuple[float, ...] | None = None
    module: Any = None
    normalise: bool = True

    def __post_init__(self) -> None:
        outputs = None if self.outputs is None else as_count("outputs", self.outputs)
        limits.check_limit("outputs of a net", outputs or 0, limits.NET_OUTPUTS)
        widths = several_of(self.hidden)
        hidden = tuple(as_count("A width in hidden", width) for width in ([self.hidden] if widths is None else widths))
        limits.check_limit("hidden layers in a net", len(hidden), limits.NET_LAYERS)
        limits.check_limit("units in a layer of a net", max(hidden, default=0), limits.NET_WEIGHTS)
        check_choice("activation", self.activation, ACTIVATIONS, ModelError)
        if self.module is not None and not _is_module(self.module):
            raise ModelError(f"module must be a torch.nn.Module, not {self.module!r}.")
        flags = {"positive": as_flag("positive", self.positive), "normalise": as_flag("normalise", self.normalise)}
        store(self, {"outputs": outputs, "hidden": hidden, "scale": _scale(self.scale), **flags})


def as_params(declared: Mapping[Any, Any] | None) -> dict[str, Param]:
    """Parameters from start values, mappings of `Param`'s fields, or `Param`s. Arrays become their entries."""
    params = _by_entry(
        "params", each_declared("params", "Parameter", declared, lambda item: scalar_params(as_param(item)))
    )
    limits.check_limit("parameters", len(params), limits.PARAMETERS)
    return params


def as_nets(declared: Mapping[Any, Any] | None) -> dict[str, Net]:
    """Nets from mappings of `Net`'s fields, `Net`s, or torch modules."""
    return each_declared("nets", "Net", declared, _as_net)


def as_constants(declared: Mapping[Any, Any] | None) -> dict[str, float]:
    """Constants as plain floats. Arrays become their entries."""
    return _by_entry("constants", each_declared("constants", "Constant", declared, _as_constant))


def as_vectors(declared: Mapping[Any, Any] | None) -> dict[str, tuple[str, ...]]:
    """The names of each vector's members."""
    vectors = each_declared("vectors", "Vector", declared, lambda members: as_names(members, "a vector"))
    for name, members in vectors.items():
        if not members or set(members) & set(vectors):
            raise ModelError(f'The vector {name!r} must list the names of scalars, as in {{{name!r}: ["p", "q"]}}.')
    return vectors


def as_initial(declared: Mapping[Any, Any] | None) -> dict[str, Any]:
    """Known initial states, each a float or the text of an expression, or for a vector a list of these."""
    return each_declared("initial", "Initial state", declared, _as_start)


def as_disturbances(declared: Any) -> dict[str, str]:
    """Name -> kind, from a list of names or from a mapping such as {"d": {"kind": "drift"}}."""
    if not isinstance(declared, Mapping):
        return dict.fromkeys(as_names(declared, "disturbances"), "white")
    return each_declared("disturbances", "Disturbance", declared, _as_kind)


def as_names(declared: Any, what: str = "names") -> tuple[str, ...]:
    """Signal names from a list of them, or a single one. `what` is the list's name in messages."""
    if isinstance(declared, Set):
        raise ModelError(f"{what} must be a list, since their order matters and a set has none.")
    several = () if declared is None else several_of(declared)
    names: dict[str, None] = {}
    for item in [declared] if several is None else several:
        name = _name(item, what)
        if name in names:
            raise ModelError(f"{name!r} is in {what} twice. Remove one.")
        names[name] = None
    return tuple(names)


def _is_module(item: object) -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(item, torch.nn.Module)


def _name(item: object, what: str) -> str:
    if isinstance(item, str):
        return plain_characters(str(item)).strip()
    if is_sympy(item):
        from physid.symbolic.from_sympy import name_of

        return name_of(item)
    raise ModelError(f'The names in {what} must be text, such as "x", or sympy symbols, not {item!r}.')


def each_declared(
    what: str, kind: str, declared: Mapping[Any, Any] | None, convert: Callable[[Any], T]
) -> dict[str, T]:
    if declared is None:
        return {}
    if not isinstance(declared, Mapping):
        raise ModelError(f"{what} must map each name to its declaration, as in {{'a': ...}}, not {declared!r}.")
    converted = {}
    for name, item in zip(as_names(list(declared), what), declared.values(), strict=True):
        try:
            converted[name] = convert(item)
        except ModelError as error:
            raise ModelError(f"{kind} {name!r}: {error}") from None
    return converted


def _as_net(item: Any) -> Net:
    if isinstance(item, Net):
        return item
    if _is_module(item):
        return Net(module=item)
    if not isinstance(item, Mapping):
        raise ModelError(
            f"Expected a Net, a mapping of its keys ({{}} for the defaults) or a torch module, not {item!r}."
        )
    check_keys(item, Net)
    return Net(**item)


def _as_kind(item: Any) -> str:
    if isinstance(item, Mapping):
        for key in item:
            check_choice("key", key, ["kind"], ModelError)
        item = item.get("kind", "white")
    check_choice("kind", item, DISTURBANCE_KINDS, ModelError)
    return str(item)


def _as_constant(item: Any) -> tuple[Shape, list[float]]:
    shape, entries = flattened("its value", item)
    return shape, [as_number("Its value", entry) for entry in entries]


def _by_entry(what: str, arrays: Mapping[str, tuple[Shape, list[T]]]) -> dict[str, T]:
    found: dict[str, T] = {}
    for array, (shape, entries) in arrays.items():
        for name, entry in zip(entry_names(array, shape), entries, strict=True):
            if name in found:
                raise ModelError(f"{name!r} is in {what} twice. Remove one.")
            found[name] = entry
    return found


def _as_start(item: Any, inside: bool = False) -> Any:
    if not inside and (members := several_of(item)) is not None:
        return [_as_start(member, inside=True) for member in members]
    if isinstance(item, str):
        return str(item)
    if is_sympy(item) and getattr(item, "is_number", None) is not True:
        from physid.symbolic.from_sympy import expression_text

        return expression_text(item)
    return as_number("Its value", item)


def _scale(item: Any) -> float | tuple[float, ...] | None:
    if item is None:
        return None
    several = several_of(item)
    sizes = tuple(as_number("scale", size) for size in ([item] if several is None else several))
    if not sizes or min(sizes) <= 0:
        raise ModelError(f"scale is the typical size of the outputs, so it must be positive, not {item!r}.")
    return sizes[0] if several is None else sizes
