"""Syntax trees to nodes of a graph."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from functools import reduce
from types import MappingProxyType
from typing import NamedTuple

from physid.errors import ModelError, suggest
from physid.symbolic.functions import FUNCTIONS, NUMBERS, Function, apply, power
from physid.symbolic.graph import Graph
from physid.symbolic.syntax import Expr, Reference, error_at, shorten, unparse

_ARITHMETIC = {"+": "add", "-": "sub", "*": "mul", "/": "div"}
_CONDITIONS = ("compare", "and", "or", "not")


class Callables(NamedTuple):
    """What an expression may call."""

    nets: Collection[str] = ()
    functions: Mapping[str, Function] = MappingProxyType(FUNCTIONS)  # with a model's tables and delayed inputs


class Lowering:
    """Adds expressions to a graph. `values` holds the node of each name; `origin` is quoted in errors."""

    def __init__(self, graph: Graph, values: Mapping[Reference, int], callables: Callables, origin: str) -> None:
        self.graph, self.values, self.origin = graph, values, origin
        self.nets, self.functions = callables

    def at(self, origin: str) -> Lowering:
        """The same, for expressions from another place."""
        return Lowering(self.graph, self.values, Callables(self.nets, self.functions), origin)

    def number(self, expr: Expr) -> int:
        """The node of an expression. A condition counts as 1 where it holds, and 0 elsewhere."""
        try:
            return self._number(expr)
        except ArithmeticError:
            message = f"{shorten(unparse(expr), 60)} has no finite real value. Check its numbers and constants."
            raise error_at(self.origin, message) from None

    def _number(self, expr: Expr) -> int:
        graph = self.graph
        if expr.kind == "number":
            return graph.const(expr.value)
        if expr.kind == "name":
            return self._name(expr.value.plain())
        if expr.kind == "call":
            return self._call(expr)
        if expr.kind in _CONDITIONS:
            return graph.add("where", self._condition(expr), graph.one, graph.zero)
        if expr.kind in ("list", "entry", "transpose") or (expr.kind == "product" and "@" in expr.value):
            raise error_at(self.origin, f"{shorten(unparse(expr), 60)} needs vectors, which cannot be used here.")
        node, *others = [self.number(arg) for arg in expr.args]
        if expr.kind == "neg":
            return graph.add("neg", node)
        if expr.kind == "power":
            return power(graph, node, others[0])
        for operator, other in zip(expr.value, others, strict=True):
            node = apply(graph, _ARITHMETIC[operator], node, other)
        return node

    def _name(self, reference: Reference) -> int:
        if reference in self.values:
            return self.values[reference]
        if str(reference) in NUMBERS:
            return self.graph.const(NUMBERS[reference.name])
        raise error_at(self.origin, f'"{reference}" cannot be used here. {suggest(reference, map(str, self.values))}')

    def _call(self, expr: Expr) -> int:
        name, index = expr.value
        if name in self.nets:
            call = self.graph.add("net", *[self.number(arg) for arg in expr.args], value=name)
            return self.graph.add("result", call, value=index or 0)
        if name not in self.functions:
            raise error_at(self.origin, f"Unknown function {name!r}. {suggest(name, self.functions)}")
        build, fewest, most = self.functions[name]
        if not fewest <= len(expr.args) <= most:
            wanted = f"{fewest}" if most == fewest else f"{fewest} or {most if most == fewest + 1 else 'more'}"
            raise error_at(self.origin, f"{name}() takes {wanted} argument{'s' * (most > 1)}, not {len(expr.args)}.")
        if index is not None:
            raise error_at(self.origin, f"{name}() has a single value. Remove the [{index}].")
        first = self._condition(expr.args[0]) if build is FUNCTIONS["where"].build else self.number(expr.args[0])
        others = [self.number(arg) for arg in expr.args[1:]]
        try:
            return build(self.graph, first, *others)
        except ModelError as error:
            raise error_at(self.origin, f"{shorten(unparse(expr), 60)}: {error}") from None

    def truth(self, expr: Expr) -> int:
        """The node of a condition, as 1 or 0."""
        return self.number(expr) if expr.kind in _CONDITIONS else self._condition(expr)

    def _condition(self, expr: Expr) -> int:
        if expr.kind not in _CONDITIONS:
            written = shorten(unparse(expr), 60)
            raise error_at(self.origin, f"{written} is not a condition. Compare it with something: {written} > 0.")
        if expr.kind == "not":
            return self.graph.add("not", self._condition(expr.args[0]))
        if expr.kind == "compare":
            sides = [self.number(arg) for arg in expr.args]
            parts = [self._compare(operator, *sides[n : n + 2]) for n, operator in enumerate(expr.value)]
        else:
            parts = [self._condition(arg) for arg in expr.args]
        return reduce(lambda a, b: self.graph.add("or" if expr.kind == "or" else "and", a, b), parts)

    def _compare(self, operator: str, left: int, right: int) -> int:
        if operator in ("==", "!="):
            equal = self.graph.add("eq", left, right)
            return equal if operator == "==" else self.graph.add("not", equal)
        smaller, larger = (left, right) if "<" in operator else (right, left)
        return self.graph.add("le" if "=" in operator else "lt", smaller, larger)
