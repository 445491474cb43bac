"""Where automatic differentiation needs help to keep the conventions of `symbolic.derivatives`.

A reverse sweep multiplies the zero gradient of an unused branch by that branch's slopes, and 0 · NaN is NaN.
"""

from collections.abc import Callable, Mapping
from typing import Any

from physid.symbolic.graph import Node, Program

# Where the slope is infinite, and counts as zero. These take tensors and CasADi's expressions alike.
SINGULAR: Mapping[str, Callable[..., Any]] = {
    "sqrt": lambda a: a == 0,
    "pow": lambda a, b: (a == 0) * (b < 1),
    "atan2": lambda a, b: (a == 0) * (b == 0),
    "asin": lambda a: a * a == 1,
    "acos": lambda a: a * a == 1,
    "acosh": lambda a: a == 1,
}
_CAN_FAIL = {
    "div",
    "mod",
    "log",
    "log10",
    "log2",
    "exp",
    "sinh",
    "cosh",
    "atanh",
    "sqrt",
    "pow",
    "asin",
    "acos",
    "acosh",
}
# These pass a gradient on, or not, whatever their values.
_HARMLESS = {"add", "sub", "neg", "where", "min", "max", "result", "lt", "le", "eq", "and", "or", "not"}


def regular_point(op: str) -> float:
    """An argument at which the operation and its slopes are finite."""
    return 2.0 if op == "acosh" else 0.5


def with_guards(program: Program) -> Program:
    """The program in which each node that could spoil a gradient is a "guarded" one, of the value (op, value)."""
    nodes = program.nodes
    optional: set[int] = set()  # in a branch that may go unused
    for index in reversed(range(len(nodes))):
        if index in optional or nodes[index].op in ("where", "min", "max"):
            optional.update(nodes[index].args)
    fallible: set[int] = set()
    marked = []
    for index, (op, args, value) in enumerate(nodes):
        if op in _CAN_FAIL or fallible.intersection(args):
            fallible.add(index)
        guard = op in SINGULAR or (index in optional and index in fallible and op not in _HARMLESS)
        marked.append(Node("guarded", args, (op, value)) if guard else nodes[index])
    return Program(tuple(marked), program.results)
