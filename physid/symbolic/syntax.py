"""The syntax tree of equations, and its way back to text."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from physid.errors import ModelError

# How tightly each kind of expression binds. All other kinds are atoms.
PRECEDENCE = {"or": 1, "and": 2, "not": 3, "compare": 4, "sum": 5, "product": 6, "neg": 7, "power": 8}
ATOM = 9


class Reference(NamedTuple):
    """A name, with its primes or its time index: `p''` has 2 primes, and `y[k-1]` a shift of -1."""

    name: str
    primes: int = 0
    shift: int | None = None

    def __str__(self) -> str:
        index = "" if self.shift is None else f"[k{self.shift:+}]" if self.shift else "[k]"
        return self.name + "'" * self.primes + index

    @property
    def order(self) -> int:
        """How many derivatives, or samples ahead."""
        return self.primes + (self.shift or 0)

    def plain(self) -> Reference:
        """The one spelling of this value: `x[k]` is `x`."""
        return self._replace(shift=self.shift or None)


class Expr(NamedTuple):
    """An expression.

    | kind | value | args |
    |---|---|---|
    | number | a float, not negative | |
    | name | a `Reference` | |
    | call | (function or net, output index or None) | the arguments |
    | or, and, compare, sum, product | the operators between the operands | two or more, so long sums stay flat |
    | not, neg, power, transpose | | the operands |
    | list | | the entries of a vector, or the rows of a matrix |
    | entry | the indices | a name |
    | when | | the condition of an event |
    | resets | | each state that the event sets, followed by its new value |
    """

    kind: str
    value: Any = None
    args: tuple[Expr, ...] = ()


class Equation(NamedTuple):
    """One equation, and where it stands in the text. An event has a "when" on the left and "resets" on the right."""

    left: Expr
    right: Expr
    origin: str  # "line 2: x' = -a * x"
    span: tuple[int, int]

    def __str__(self) -> str:
        return f"{unparse(self.left)}{':' if self.is_event else ' ='} {unparse(self.right)}"

    @property
    def is_event(self) -> bool:
        return self.left.kind == "when"

    @property
    def subject(self) -> Reference | None:
        """What stands alone on the left, if anything does."""
        return self.left.value.plain() if self.left.kind == "name" else None


def error_at(origin: str, message: str) -> ModelError:
    """An error that quotes the places where it arose, which are the lines of `origin`."""
    return ModelError("\n  ".join([message, *map(shorten, origin.split("\n")[:10])]))


def shorten(text: str, length: int = 200) -> str:
    """`text`, cut to fit in a message."""
    return text if len(text) <= length else text[:length] + " ..."


def walk(*roots: Expr) -> Iterator[Expr]:
    """Every part of the expressions, in reading order."""
    stack = list(reversed(roots))
    while stack:
        expr = stack.pop()
        yield expr
        stack.extend(reversed(expr.args))


def references(*roots: Expr) -> list[Reference]:
    """The distinct values that the expressions name, in reading order."""
    return list(dict.fromkeys(expr.value.plain() for expr in walk(*roots) if expr.kind == "name"))


def rewrite(expr: Expr, change: Callable[[Expr], Expr]) -> Expr:
    """Apply `change` to every part of an expression, innermost first."""
    return change(expr._replace(args=tuple([rewrite(arg, change) for arg in expr.args])))


def needs_brackets(parent: Expr, position: int) -> bool:
    """Whether an operand must be bracketed to be read back as that operand."""
    if parent.kind == "transpose":
        return parent.args[0].kind in PRECEDENCE or parent.args[0].kind == "number"
    if parent.kind not in PRECEDENCE:
        return False
    return PRECEDENCE.get(parent.args[position].kind, ATOM) <= PRECEDENCE[parent.kind]


def unparse(expr: Expr) -> str:
    """Text that parses to this very tree."""
    if expr.kind == "number":
        return repr(expr.value).removesuffix(".0")
    if expr.kind == "name":
        return str(expr.value)
    parts = [f"({unparse(arg)})" if needs_brackets(expr, n) else unparse(arg) for n, arg in enumerate(expr.args)]
    if expr.kind == "call":
        name, index = expr.value
        return f"{name}({', '.join(parts)})" + ("" if index is None else f"[{index}]")
    if expr.kind == "list":
        return f"[{', '.join(parts)}]"
    if expr.kind == "entry":
        return f"{parts[0]}[{','.join(map(str, expr.value))}]"
    if expr.kind == "transpose":
        return f"{parts[0]}.T"
    if expr.kind == "when":
        return f"when {parts[0]}"
    if expr.kind == "resets":
        return ", ".join(f"{state} := {value}" for state, value in zip(parts[::2], parts[1::2], strict=True))
    if expr.kind == "power":
        return "^".join(parts)
    if expr.kind in ("neg", "not"):
        return ("-" if expr.kind == "neg" else "not ") + parts[0]
    return parts[0] + "".join(f" {operator} {part}" for operator, part in zip(expr.value, parts[1:], strict=True))
