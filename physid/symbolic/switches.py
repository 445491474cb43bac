"""The places where a system's equations jump, and the same equations with those jumps held still.

A switch has a guard z and a mode, which says in which cell of z it is. While the mode is frozen the equations are
smooth, even a little beyond the cell, so a step can be taken up to the cell's edge and no further.

| kind | written | guard | mode | cell |
|---|---|---|---|---|
| SIGN | a < b, sign(a) | a − b, a | −1, 0, 1 | z < 0, z = 0, z > 0 |
| FLOOR | floor(a), ceil(a), mod(a, b) | a, −a, a / b | n | n <= z < n + 1 |
| DELAY | u(t − L) | t − L, less the time of the row | a row | until the input next changes |
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

from physid.symbolic import limits
from physid.symbolic.graph import Graph, Term

SIGN, FLOOR, DELAY = range(3)
# The point of a hybrid program begins with a slot that the loops scribble on, and the time of the row. Then come these
# fields of each switch. Programs read the first two; the rest are the driver's.
ROW_TIME, FIRST_SWITCH = 1, 2
MODE, STUCK, LOW, HIGH, LAST, LAST_RATE = range(FIELDS := 6)

_RELATIONS = ("lt", "le", "eq")
_TRUTHS = (*_RELATIONS, "and", "or", "not")
_CAN_BE_NAN = ("sqrt", "log", "log10", "log2", "pow", "asin", "acos", "acosh", "atanh", "div")

# A switch, in nodes of the source graph: (SIGN, a, b), (FLOOR, op, *arguments) or (DELAY, input, L).
Key = tuple


class Frame(NamedTuple):
    """Where things lie in the point of a hybrid program.

    After the switches come the row's inputs as polynomials in the time s since the row, then for each delay the time
    of its row less that of this one and that row's polynomial, and last the area of each impulse.
    """

    switches: int
    inputs: int
    degree: int
    delays: int

    def field(self, switch: int, field: int) -> int:
        return FIRST_SWITCH + switch * FIELDS + field

    def coefficient(self, signal: int, power: int) -> int:
        return self.field(self.switches, 0) + power * self.inputs + signal

    def offset(self, delay: int) -> int:
        return self.coefficient(0, self.degree + 1) + delay * (self.degree + 2)

    def area(self, channel: int) -> int:
        """The channels are the inputs, and then the delays."""
        return self.offset(self.delays) + channel

    @property
    def size(self) -> int:
        return self.area(self.inputs + self.delays)


def find_switches(
    source: Graph, located: Sequence[int], seen: Sequence[int], moving: set[int], degree: int
) -> list[Key]:
    """The delays first, and then the jumps on which the nodes `located` depend. Of `seen`, only the delays count.

    `moving` holds the states that change between events. A jump whose arguments stand still until some other switch
    changes is not a switch itself. Neither is a bare `==`, which holds for no length of time unless they do.
    """
    moving, needed = set(moving), set(source.needed(located))
    delays: dict[Key, None] = {}
    jumps: dict[Key, None] = {}
    for index in source.needed([*located, *seen]):
        op, args, value = source.nodes[index]
        if op == "delayed" and args[0] != source.zero:
            delays[DELAY, value[0], args[0]] = None
        if index in needed and moving.intersection(args) and op != "eq" and (key := key_of(source, index)):
            jumps[key] = None
        if (
            op == "time"
            or (op == "input" and degree)
            or (op == "delayed" and degree > value[1])
            or (op not in (*_TRUTHS, "sign", "floor", "ceil", "cell", "delayed") and moving.intersection(args))
        ):
            moving.add(index)
    limits.check_limit("switches and dead times", len(delays) + len(jumps), limits.SWITCHES)
    return [*delays, *jumps]


def key_of(source: Graph, index: int) -> Key | None:
    """Comparisons of the same two things share a switch, whichever way round they are."""
    op, args, _ = source.nodes[index]
    if op in (*_RELATIONS, "sign"):
        return SIGN, *sorted((*args, source.zero)[:2], reverse=True)
    return (FLOOR, op, *args) if op in ("floor", "ceil", "mod") else None


def firing_sides(source: Graph, truth: int, sense: int = 1) -> dict[Key, int]:
    """For each comparison in a condition, the sign of its guard on which the condition tends to hold."""
    op, args, _ = source.nodes[truth]
    if op in ("and", "or", "not"):
        inner = -sense if op == "not" else sense
        return {key: side for arg in args for key, side in firing_sides(source, arg, inner).items()}
    key = key_of(source, truth)
    return {} if op == "eq" or key is None else {key: -sense if args[0] == key[1] else sense}


class Freezer:
    """Copies nodes of `source` into `graph`, as functions of the states, the time s since the row, and the point."""

    def __init__(self, source: Graph, graph: Graph, keys: Sequence[Key], frame: Frame, clock: int) -> None:
        self.source, self.graph, self.frame, self.clock = source, graph, frame, Term(graph, clock)
        self.numbers = {key: number for number, key in enumerate(keys)}

    def slot(self, index: int) -> Term:
        return Term(self.graph, self.graph.add("input", value=index))

    def mode(self, switch: int) -> Term:
        return self.slot(self.frame.field(switch, MODE))

    def stuck(self, switch: int) -> Term:
        """A truth value."""
        return self.slot(self.frame.field(switch, STUCK))("eq", 1)

    def copy(
        self, nodes: Sequence[int], frozen: Collection[int], push: Callable[[int], Term | None] = lambda _: None
    ) -> dict[int, int]:
        """Source node -> node. Switches other than the `frozen` jump as written. `push` may replace an input."""
        graph, source = self.graph, self.source
        moved: dict[int, int] = {}
        literal: dict[int, int] = {}  # of truth values: as written, whatever the modes
        fallible: set[int] = set()
        for index in source.needed(nodes):
            op, args, value = source.nodes[index]
            operands = [Term(graph, moved[arg]) for arg in args]
            key = key_of(source, index)
            if op in _CAN_BE_NAN or (op not in _TRUTHS and fallible.intersection(args)):
                fallible.add(index)
            if op in _TRUTHS:
                literal[index] = graph.add(op, *(literal.get(arg, moved[arg]) for arg in args))
            if op == "time":
                term = self.slot(ROW_TIME) + self.clock
            elif op == "input" or (op == "delayed" and args[0] == source.zero):
                signal, order = (value, 0) if op == "input" else value
                slots = [self.frame.coefficient(signal, power) for power in range(self.frame.degree + 1)]
                term = push(signal) or self._polynomial(slots, order, self.clock)
            elif op == "delayed":
                delay = self.numbers[DELAY, value[0], args[0]]
                slots = [self.frame.offset(delay) + 1 + power for power in range(self.frame.degree + 1)]
                term = push(self.frame.inputs + delay) or self._polynomial(
                    slots, value[1], self._since(delay, operands[0])
                )
            elif key in self.numbers and self.numbers[key] in frozen:
                term = self._frozen(op, operands, self.mode(self.numbers[key]), forwards=args[0] == key[1])
            else:
                term = Term(graph, graph.add(op, *(operand.node for operand in operands), value=value))
            if op == "where" and index in fallible and literal[args[0]] != moved[args[0]]:
                # A branch may be undefined just beyond its cell, as in where(h > 0, sqrt(h), 0).
                term = term("eq", term)("where", term, Term(graph, literal[args[0]])("where", *operands[1:]))
            moved[index] = term.node
        return moved

    def guard(self, key: Key, moved: dict[int, int]) -> int:
        first, *others = [
            Term(self.graph, moved.get(node, self.graph.zero)) for node in key[1 if key[0] == SIGN else 2 :]
        ]
        if key[0] == DELAY:
            return self._since(self.numbers[key], first).node
        if key[0] == SIGN:
            return (first - others[0]).node
        return (first / others[0] if key[1] == "mod" else -first if key[1] == "ceil" else first).node

    def _since(self, delay: int, length: Term) -> Term:
        return self.clock - (length + self.slot(self.frame.offset(delay)))

    def _polynomial(self, slots: Sequence[int], order: int, at: Term) -> Term:
        total = Term(self.graph, self.graph.zero)
        for power in range(len(slots) - 1, order - 1, -1):
            total = total * at + self.slot(slots[power]) * math.perm(power, order)
        return total

    def _frozen(self, op: str, operands: Sequence[Term], mode: Term, forwards: bool) -> Term:
        if op == "mod":
            return operands[0] - mode * operands[1]
        if op in _RELATIONS:
            return (mode if forwards else -mode)(op, 0)
        return -mode if op == "ceil" or (op == "sign" and not forwards) else mode
