"""Lookup tables: their declaration, and their interpolation as arithmetic on three operations.

| operation | value | argument | result |
|---|---|---|---|
| cell | the knots | x | the i with knots[i] <= x < knots[i+1], or the nearest end's |
| entry | numbers | i | numbers[i] |
| param_at | (first, count) | i | the parameter first + i |

An index is a whole float that is always in range, even where x is NaN. Its derivative is zero.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

from physid.errors import ModelError, check_choice
from physid.symbolic import limits
from physid.symbolic.checks import Shape, as_flag, as_number, described, entry_names, flattened, several_of
from physid.symbolic.declarations import as_params, each_declared
from physid.symbolic.functions import Function
from physid.symbolic.graph import Graph, Node, Program, Term
from physid.symbolic.parameters import Param

INTERPOLATIONS, OUTSIDES = ("linear", "cubic"), ("extend", "hold")
KEYS = ("x", "y", "z", "interpolation", "outside", "fit", "min", "max", "unit", "fixed", "prior")
_OF_PARAMS = KEYS[-5:]


@dataclass(frozen=True)
class Table:
    """A function of one or two arguments that is known on a grid."""

    x: tuple[tuple[float, ...], ...]  # the knots of each argument, rising or falling
    y: tuple[float, ...]  # row by row: the last argument varies fastest
    interpolation: str = "linear"  # "cubic" is the shape-preserving one of Fritsch and Butland
    outside: str = "extend"  # along the end's slope, or "hold" the end's value
    entries: tuple[Param, ...] = ()  # of a fitted table, the parameters that take the place of y

    @property
    def shape(self) -> Shape:
        return tuple(map(len, self.x))

    @property
    def declaration(self) -> dict[str, Any]:
        """Fit for JSON. The bounds of fitted entries are left to the parameters."""
        columns = self.shape[-1]
        rows = [list(self.y[start : start + columns]) for start in range(0, len(self.y), columns)]
        x, y = (list(self.x[0]), rows[0]) if len(self.x) == 1 else (list(map(list, self.x)), rows)
        return {"x": x, "y": y, "interpolation": self.interpolation, "outside": self.outside, "fit": bool(self.entries)}


def as_tables(declared: Mapping[Any, Any] | None) -> dict[str, Table]:
    """Tables from mappings of their keys."""
    return each_declared("tables", "Table", declared, _as_table)


def with_entries(params: Mapping[str, Param], tables: Mapping[str, Table]) -> dict[str, Param]:
    """The parameters, with the entries of each fitted table side by side. One that is there already is kept."""
    found = dict(params)
    for name, table in tables.items():
        names = entry_names(name, table.shape) if table.entries else []
        if names and (set(names) - set(found) or list(found)[list(found).index(names[0]) :][: len(names)] != names):
            found |= {key: found.pop(key, entry) for key, entry in zip(names, table.entries, strict=True)}
        if any(found[key].per_record for key in names):
            raise ModelError(f"The entries of the table {name!r} cannot be per_record. Add a per-record offset to it.")
    limits.check_limit("parameters", len(found), limits.PARAMETERS)
    return found


def table_function(name: str, table: Table, params: Sequence[str]) -> Function:
    """What a call of the table builds."""
    place = (params.index(entry_names(name, table.shape)[0]), len(table.y)) if table.entries else None

    def build(graph: Graph, *arguments: int) -> int:
        def interpolated(axis: int, offset: Term) -> Term:
            if axis == len(table.x):
                return offset("param_at", value=place) if place else offset("entry", value=table.y)
            knots, x = table.x[axis], Term(graph, arguments[axis])
            if knots[0] > knots[1]:
                knots, x = tuple(-knot for knot in knots), -x
            return _interpolate(table, knots, x, lambda i: interpolated(axis + 1, offset * len(knots) + i))

        return interpolated(0, Term(graph, graph.zero)).node

    return Function(build, len(table.x), len(table.x))


def without_lookups(program: Program) -> Program:
    """The same program in comparisons alone, at a cost that grows with the length of its tables."""

    def change(graph: Graph, node: Node) -> int | None:
        def pick(bounds: Sequence[float], leaf: Callable[[int], int], first: int, stop: int) -> int:
            if stop - first == 1:
                return leaf(first)
            middle = (first + stop) // 2
            below = graph.add("lt", node.args[0], graph.const(bounds[middle]))
            return graph.where(below, pick(bounds, leaf, first, middle), pick(bounds, leaf, middle, stop))

        if node.op == "cell":
            return pick(node.value, graph.const, 0, len(node.value) - 1)
        if node.op == "entry":
            return pick(range(len(node.value)), lambda i: graph.const(node.value[i]), 0, len(node.value))
        if node.op == "param_at":
            first, count = node.value
            return pick(range(count), lambda i: graph.add("param", value=first + i), 0, count)
        return None

    return program.rewritten(change)


def _interpolate(table: Table, knots: tuple[float, ...], x: Term, value_at: Callable[[Term], Term]) -> Term:
    """Along one argument. `value_at` gives the value at the knot of an index."""
    inside = x("max", knots[0])("min", knots[-1])
    cell = x("cell", value=knots)
    widths = tuple(after - before for before, after in pairwise(knots))

    def chord(i: Term) -> tuple[Term, Term]:
        """A cell's width, and the slope across it."""
        return i("entry", value=widths), (value_at(i + 1) - value_at(i)) * i(
            "entry", value=tuple(1 / w for w in widths)
        )

    width, slope = here = chord(cell)
    if table.interpolation == "linear" or len(knots) == 2:
        return value_at(cell) + slope * ((inside if table.outside == "hold" else x) - cell("entry", value=knots))
    first, last = cell("eq", 0), cell("eq", len(widths) - 1)
    before, after = chord((cell - 1)("max", 0)), chord((cell + 1)("min", len(widths) - 1))
    left = first("where", _end_slope(*here, *after), _inner_slope(*before, *here))
    right = last("where", _end_slope(*here, *before), _inner_slope(*here, *after))
    along = inside - cell("entry", value=knots)
    share = along / width
    value = value_at(cell) + along * (
        left + share * (slope * 3 - left * 2 - right + share * (left + right - slope * 2))
    )
    return value if table.outside == "hold" else value + (x - inside) * first("where", left, right)


def _inner_slope(width: Term, slope: Term, next_width: Term, next_slope: Term) -> Term:
    """The weighted harmonic mean of two chords' slopes, or 0 at an extremum. No `<`, which would be a switch."""
    near, far = next_width * 2 + width, next_width + width * 2
    below = near * next_slope("abs") + far * slope("abs")
    above = (near + far) * (slope * next_slope("abs") + slope("abs") * next_slope) * 0.5
    return above / below("eq", 0)("where", 1, below)


def _end_slope(width: Term, slope: Term, inner_width: Term, inner_slope: Term) -> Term:
    """The parabola's slope through the three knots at an end, kept between 0 and 3 times the chord's."""
    parabola = ((width * 2 + inner_width) * slope - width * inner_slope) / (width + inner_width)
    return parabola("max", (slope * 3)("min", 0))("min", (slope * 3)("max", 0))


def _as_table(item: Any) -> Table:
    if isinstance(item, Table):
        return item
    if not isinstance(item, Mapping):
        raise ModelError('Expected a mapping such as {"x": [0, 0.5, 1], "y": [3.0, 3.3, 3.6]}.')
    if "file" in item:
        raise ModelError("Only a scenario reads a table from a file. In Python, give the columns as x and y.")
    for key in item:
        check_choice("key", key, KEYS, ModelError)
    if "x" not in item or "y" not in item:
        raise ModelError("It needs the knots x, and the values y at them.")
    axes, values = ([item["x"], item["y"]], "z") if "z" in item else (several_of(item["x"]) or [], "y")
    if not axes or several_of(axes[0]) is None:
        axes = [item["x"]]
    if len(axes) > 2:
        raise ModelError(f"x holds {len(axes)} lists of knots, but a table has one or two arguments.")
    x = tuple(map(_as_knots, axes))
    shape, y = flattened(values, item[values])
    if shape != tuple(map(len, x)):
        wanted = described(tuple(map(len, x))) + " with a row for each knot of the first argument" * (len(x) > 1)
        raise ModelError(f"{values} is {described(shape)}, but the knots call for {wanted}.")
    check_choice("interpolation", interpolation := item.get("interpolation", "linear"), INTERPOLATIONS, ModelError)
    check_choice("outside", outside := item.get("outside", "extend"), OUTSIDES, ModelError)
    y = list(map(partial(as_number, f"Each of {values}"), y))
    keys = {key: item[key] for key in _OF_PARAMS if key in item}
    if as_flag("fit", item.get("fit", False)):
        entries = as_params({values: {"value": item[values], **keys}})
        return Table(x, tuple(y), interpolation, outside, tuple(entries.values()))
    if unused := set(keys) - {"unit"}:
        raise ModelError(f"{min(unused)} applies to a fitted table. Set fit to true, or remove it.")
    return Table(x, tuple(y), interpolation, outside)


def _as_knots(item: Any) -> tuple[float, ...]:
    shape, entries = flattened("x", item)
    if len(shape) != 1 or shape[0] < 2:
        raise ModelError("x must list at least two knots. For two arguments, give two such lists.")
    knots = tuple(as_number("Each of x", entry) for entry in entries)
    direction = math.copysign(1, knots[-1] - knots[0])
    for position, (before, after) in enumerate(pairwise(knots), start=1):
        if not 1e-300 < direction * (after - before) < math.inf:
            raise ModelError(
                f"The knots must rise or fall throughout, but {after:g} follows {before:g} at position {position}. "
                "Sort them, and keep one value for each."
            )
    return knots
