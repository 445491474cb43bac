"""Parameters, nets and the other declarations, from the forms in which users give them."""

from __future__ import annotations

import math
import numbers
import sys
from collections.abc import Callable, Iterable, Mapping, Set
from dataclasses import dataclass, fields
from typing import Any, TypeVar

from physid.errors import ModelError, check_choice
from physid.symbolic import limits
from physid.symbolic.tokens import plain_characters

T = TypeVar("T")

DISTURBANCE_KINDS = ("white", "drift")
ACTIVATIONS = ("tanh", "relu", "sigmoid", "softplus", "silu", "gelu", "elu")


@dataclass(frozen=True)
class Param:
    """A physical parameter: its start or fitted value, and its bounds. A `fixed` one keeps its value in a fit."""

    value: float
    min: float = -math.inf
    max: float = math.inf
    unit: str = ""
    fixed: bool = False

    def __post_init__(self) -> None:
        value = _number("value", self.value)
        low = -math.inf if self.min is None else _number("min", self.min, finite=False)
        high = math.inf if self.max is None else _number("max", self.max, finite=False)
        if not isinstance(self.unit, str):
            raise ModelError(f'unit must be text, such as "kg", not {self.unit!r}.')
        fixed = _flag("fixed", self.fixed)
        if low > high or (low == high and not fixed):
            raise ModelError(f"min ({low:g}) must be below max ({high:g}). To hold a value, set fixed to true.")
        if not low <= value <= high:
            raise ModelError(
                f"The start value {value!r} is outside its bounds [{low!r}, {high!r}]. Move it, or widen the bounds."
            )
        _store(self, {"value": value, "min": low, "max": high, "fixed": fixed})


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
        outputs = None if self.outputs is None else _count("outputs", self.outputs)
        limits.check_limit("outputs of a net", outputs or 0, limits.NET_OUTPUTS)
        widths = _several(self.hidden)
        hidden = tuple(_count("A width in hidden", width) for width in ([self.hidden] if widths is None else widths))
        limits.check_limit("hidden layers in a net", len(hidden), limits.NET_LAYERS)
        limits.check_limit("units in a layer of a net", max(hidden, default=0), limits.NET_WEIGHTS)
        check_choice("activation", self.activation, ACTIVATIONS, ModelError)
        if self.module is not None and not _is_module(self.module):
            raise ModelError(f"module must be a torch.nn.Module, not {self.module!r}.")
        flags = {"positive": _flag("positive", self.positive), "normalise": _flag("normalise", self.normalise)}
        _store(self, {"outputs": outputs, "hidden": hidden, "scale": _scale(self.scale), **flags})


def as_params(declared: Mapping[Any, Any] | None) -> dict[str, Param]:
    """Parameters from start values, mappings of `Param`'s fields, or `Param`s."""
    params = _each("params", "Parameter", declared, _as_param)
    limits.check_limit("parameters", len(params), limits.PARAMETERS)
    return params


def as_nets(declared: Mapping[Any, Any] | None) -> dict[str, Net]:
    """Nets from mappings of `Net`'s fields, `Net`s, or torch modules."""
    return _each("nets", "Net", declared, _as_net)


def as_constants(declared: Mapping[Any, Any] | None) -> dict[str, float]:
    """Constants as plain floats."""
    return _each("constants", "Constant", declared, lambda value: _number("Its value", value))


def as_initial(declared: Mapping[Any, Any] | None) -> dict[str, float | str]:
    """Known initial states, each a float or the text of an expression."""
    return _each("initial", "Initial state", declared, _as_start)


def as_disturbances(declared: Any) -> dict[str, str]:
    """Name -> kind, from a list of names or from a mapping such as {"d": {"kind": "drift"}}."""
    if not isinstance(declared, Mapping):
        return dict.fromkeys(as_names(declared, "disturbances"), "white")
    return _each("disturbances", "Disturbance", declared, _as_kind)


def as_names(declared: Any, what: str = "names") -> tuple[str, ...]:
    """Signal names from a list of them, or a single one. `what` is the list's name in messages."""
    if isinstance(declared, Set):
        raise ModelError(f"{what} must be a list, since their order matters and a set has none.")
    several = () if declared is None else _several(declared)
    names: dict[str, None] = {}
    for item in [declared] if several is None else several:
        name = _name(item, what)
        if name in names:
            raise ModelError(f"{name!r} is in {what} twice. Remove one.")
        names[name] = None
    return tuple(names)


def is_sympy(item: object) -> bool:
    """Whether `item` is a sympy expression, function or matrix. None can exist before sympy is imported."""
    sympy = sys.modules.get("sympy")
    return sympy is not None and isinstance(item, sympy.Basic | sympy.FunctionClass | sympy.MatrixBase)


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


def _each(what: str, kind: str, declared: Mapping[Any, Any] | None, convert: Callable[[Any], T]) -> dict[str, T]:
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


def _as_param(item: Any) -> Param:
    if isinstance(item, Param):
        return item
    if not isinstance(item, Mapping):
        return Param(item)
    _check_keys(item, Param)
    if "value" not in item:
        raise ModelError("It has no start value. Add value = ..., of the right order of magnitude.")
    return Param(**item)


def _as_net(item: Any) -> Net:
    if isinstance(item, Net):
        return item
    if _is_module(item):
        return Net(module=item)
    if not isinstance(item, Mapping):
        raise ModelError(
            f"Expected a Net, a mapping of its keys ({{}} for the defaults) or a torch module, not {item!r}."
        )
    _check_keys(item, Net)
    return Net(**item)


def _as_kind(item: Any) -> str:
    if isinstance(item, Mapping):
        for key in item:
            check_choice("key", key, ["kind"], ModelError)
        item = item.get("kind", "white")
    check_choice("kind", item, DISTURBANCE_KINDS, ModelError)
    return str(item)


def _as_start(item: Any) -> float | str:
    if isinstance(item, str):
        return str(item)
    if is_sympy(item) and getattr(item, "is_number", None) is not True:
        from physid.symbolic.from_sympy import expression_text

        return expression_text(item)
    return _number("Its value", item)


def _check_keys(item: Mapping[Any, Any], kind: type[Param | Net]) -> None:
    for key in item:
        check_choice("key", key, [field.name for field in fields(kind)], ModelError)


def _store(frozen: object, values: Mapping[str, object]) -> None:
    for name, value in values.items():
        object.__setattr__(frozen, name, value)


def _scalar(item: Any) -> Any:
    """A numpy or torch scalar as the Python value that it holds."""
    return item.item() if getattr(item, "ndim", None) == 0 else item


def _several(item: Any) -> list[Any] | None:
    """The members of a list or an array, or None for anything else."""
    if is_sympy(item) and hasattr(item, "flat"):
        return list(item.flat())
    return list(item) if isinstance(_scalar(item), Iterable) and not isinstance(item, str | bytes) else None


def _number(what: str, item: Any, *, finite: bool = True) -> float:
    item = _scalar(item)
    try:
        number = math.nan if isinstance(item, bool | str | bytes | complex) else float(item)
    except (TypeError, ValueError, OverflowError, RuntimeError):
        number = math.nan
    if math.isnan(number) or (finite and math.isinf(number)):
        raise ModelError(f"{what} must be a {'finite ' * finite}number, not {item!r}.")
    return number


def _count(what: str, item: Any) -> int:
    item = _scalar(item)
    if isinstance(item, bool) or not isinstance(item, numbers.Integral) or int(item) < 1:
        raise ModelError(f"{what} must be a whole number of at least 1, not {item!r}.")
    return int(item)


def _flag(what: str, item: Any) -> bool:
    if not isinstance(_scalar(item), bool):
        raise ModelError(f"{what} must be true or false, not {item!r}.")
    return bool(item)


def _scale(item: Any) -> float | tuple[float, ...] | None:
    if item is None:
        return None
    several = _several(item)
    sizes = tuple(_number("scale", size) for size in ([item] if several is None else several))
    if not sizes or min(sizes) <= 0:
        raise ModelError(f"scale is the typical size of the outputs, so it must be positive, not {item!r}.")
    return sizes[0] if several is None else sizes
