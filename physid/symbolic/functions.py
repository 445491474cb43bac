"""The built-in functions, each in terms of the operations of a graph."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

from physid.symbolic.graph import UNARY, Graph

_LARGEST_PRODUCT = 16  # whole powers up to this become multiplications
_ON_NUMBERS: dict[str, Callable[..., float]] = {
    **{op: getattr(math, op) for op in (*UNARY, "pow", "atan2") if hasattr(math, op)},
    "div": operator.truediv,
    "mod": operator.mod,
    "abs": abs,
    "min": min,
    "max": max,
}


class Function(NamedTuple):
    """`build(graph, *arguments)` gives the node of the result."""

    build: Callable[..., int]
    fewest: int = 1
    most: float = 1


def apply(graph: Graph, op: str, *args: int) -> int:
    """The node `op(*args)`, worked out if they are numbers. Raises ArithmeticError if that has no finite value."""
    if op in _ON_NUMBERS and all(graph.nodes[arg].op == "const" for arg in args):
        try:
            node = graph.const(_ON_NUMBERS[op](*(graph.nodes[arg].value for arg in args)))
        except ValueError as error:
            raise ArithmeticError from error
    else:
        node = graph.add(op, *args)
    if graph.nodes[node].op == "const" and not math.isfinite(graph.nodes[node].value):
        raise OverflowError
    if op in ("div", "mod") and args[1] == graph.zero:
        raise ZeroDivisionError
    return node


def power(graph: Graph, base: int, exponent: int) -> int:
    """base^exponent. Products and square roots are faster than "pow", and products have a derivative everywhere."""
    number = graph.nodes[exponent].value
    if graph.nodes[exponent].op != "const" or graph.nodes[base].op == "const":
        return apply(graph, "pow", base, exponent)
    if abs(number) != 0.5 and not (number.is_integer() and abs(number) <= _LARGEST_PRODUCT):
        return graph.add("pow", base, exponent)
    if number < 0:
        return graph.add("div", graph.one, power(graph, base, graph.const(-number)))
    if number == 0.5:
        return graph.add("sqrt", base)
    if number == 0:
        return graph.one
    half = power(graph, base, graph.const(number // 2))
    square = graph.add("mul", half, half)
    return graph.add("mul", square, base) if number % 2 else square


def _operation(op: str) -> Callable[..., int]:
    return lambda graph, *args: apply(graph, op, *args)


def _over_all(op: str) -> Function:
    return Function(lambda graph, *args: reduce(lambda a, b: apply(graph, op, a, b), args), 2, math.inf)


def _reciprocal(op: str) -> Function:
    return Function(lambda graph, x: apply(graph, "div", graph.one, apply(graph, op, x)))


def _log(graph: Graph, x: int, base: int | None = None) -> int:
    for op, number in (("log10", 10), ("log2", 2)):
        if base == graph.const(number):
            return apply(graph, op, x)
    natural = apply(graph, "log", x)
    return natural if base is None else apply(graph, "div", natural, apply(graph, "log", base))


def _sigmoid(graph: Graph, x: int) -> int:
    # Unlike 1 / (1 + exp(-x)), this form and its derivative never overflow.
    half = graph.const(0.5)
    return graph.add("add", half, graph.add("mul", half, apply(graph, "tanh", graph.add("mul", half, x))))


def _softplus(graph: Graph, x: int) -> int:
    top = apply(graph, "max", x, graph.zero)
    terms = [apply(graph, "exp", graph.add("sub", term, top)) for term in (x, graph.zero)]
    return graph.add("add", top, apply(graph, "log", graph.add("add", *terms)))


def _heaviside(graph: Graph, x: int, at_zero: int | None = None) -> int:
    middle = graph.const(0.5) if at_zero is None else at_zero
    rest = graph.add("where", graph.add("lt", x, graph.zero), graph.zero, middle)
    return graph.add("where", graph.add("lt", graph.zero, x), graph.one, rest)


def _hypot(graph: Graph, x: int, y: int) -> int:
    return apply(graph, "sqrt", apply(graph, "add", apply(graph, "mul", x, x), apply(graph, "mul", y, y)))


FUNCTIONS: dict[str, Function] = {
    **{op: Function(_operation(op)) for op in UNARY if op != "neg"},
    "log": Function(_log, 1, 2),
    "pow": Function(power, 2, 2),
    "atan2": Function(_operation("atan2"), 2, 2),
    "hypot": Function(_hypot, 2, 2),
    "mod": Function(_operation("mod"), 2, 2),
    "cot": _reciprocal("tan"),
    "sec": _reciprocal("cos"),
    "csc": _reciprocal("sin"),
    "coth": _reciprocal("tanh"),
    "sech": _reciprocal("cosh"),
    "min": _over_all("min"),
    "max": _over_all("max"),
    "clip": Function(lambda graph, x, low, high: apply(graph, "min", apply(graph, "max", x, low), high), 3, 3),
    "relu": Function(lambda graph, x: apply(graph, "max", x, graph.zero)),
    "sigmoid": Function(_sigmoid),
    "softplus": Function(_softplus),
    "heaviside": Function(_heaviside, 1, 2),
    "where": Function(_operation("where"), 3, 3),
}
# The spellings of numpy and of textbooks.
FUNCTIONS |= {
    f"arc{name[1:]}": FUNCTIONS[name] for name in ("asin", "acos", "atan", "asinh", "acosh", "atanh", "atan2")
}
FUNCTIONS |= {
    "ln": FUNCTIONS["log"],
    "sgn": FUNCTIONS["sign"],
    "minimum": FUNCTIONS["min"],
    "maximum": FUNCTIONS["max"],
}

NUMBERS = {"pi": math.pi, "π": math.pi}
