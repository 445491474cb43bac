"""What a system does on a switch that it cannot leave: friction sticks, and a ball lies still.

Sliding. Where the rates on both sides of a guard point at it, the state moves along it at Filippov's mix of the two,
f = f⁻ + α (f⁺ − f⁻), with the α that keeps ż = 0. It leaves as α passes 0 or 1. Several such α are solved for together.

Resting. Where an event would fire again and again, ever sooner, its resets merge into a force in the direction in which
they act: f + λ Ḋ, where D is the jump that the event makes, and λ keeps ż = 0 for a clamp or z̈ = 0 for an impact. The
state leaves as the free ż or z̈ turns away.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from physid.symbolic.graph import Graph, Term
from physid.symbolic.linear import solve
from physid.symbolic.switches import Freezer

# From nodes, and the rate of each state and of the clock, the nodes' rates.
Along = Callable[[Sequence[int], Sequence[int]], list[int]]
_ROUNDING = 1e-9  # by which a plastic impact may seem not to stop the approach


class Sliding:
    """The mix of the modes on both sides of the switches that may slide, given the rate of each one's guard."""

    def __init__(self, freezer: Freezer, slopes: Mapping[int, int]) -> None:
        self._graph = graph = freezer.graph
        self._stuck = {switch: freezer.stuck(switch) for switch in slopes}
        self._below = {freezer.mode(i).node: self._stuck[i]("where", -1, freezer.mode(i)).node for i in slopes}
        self._above = {switch: self._below | {freezer.mode(switch).node: graph.one} for switch in slopes}
        below, gains = self._corners(list(slopes.values()))
        attracts = {i: gains[i][n]("lt", 0) for n, i in enumerate(slopes)}
        active = {i: self._stuck[i]("and", attracts[i]) for i in slopes}
        rows = [
            [
                active[i]("where", self._stuck[j]("where", gains[j][n], 0) if i != j else gains[j][n], i == j).node
                for j in slopes
            ]
            + [active[i]("where", -below[n], 0).node]
            for n, i in enumerate(slopes)
        ]
        self._shares = {i: Term(graph, node) for i, node in zip(slopes, solve(graph, rows), strict=True)}
        # α, or where nothing attracts, a value beyond the side to which the state goes.
        self.holds = {
            i: attracts[i]("where", self._shares[i], (below[n] * 2 + gains[i][n])("lt", 0)("where", -1, 2)).node
            for n, i in enumerate(slopes)
        }

    def _corners(self, nodes: Sequence[int]) -> tuple[list[Term], dict[int, list[Term]]]:
        """The nodes with every stuck switch below its guard, and what each switch adds by going above."""
        graph = self._graph
        below = [Term(graph, node) for node in graph.substitute(nodes, self._below)]
        gains = {}
        for switch, modes in self._above.items():
            above = [Term(graph, node) for node in graph.substitute(nodes, modes)]
            gains[switch] = [high * 0 if high == low else high - low for high, low in zip(above, below, strict=True)]
        return below, gains

    def mixed(self, nodes: Sequence[int]) -> list[int]:
        totals, gains = self._corners(nodes)
        for i, share in self._shares.items():
            totals = [
                total + self._stuck[i]("where", share * gain, 0) for total, gain in zip(totals, gains[i], strict=True)
            ]
        return [total.node for total in totals]


class Rest(NamedTuple):
    order: int  # 1 for a clamp, whose reset puts z at zero, and 2 for an impact, whose reset turns ż round
    hold: int  # the node that is positive while the state is pressed against the guard
    rates: list[int]
    landing: list[int]  # the states once what is left of ż is taken out


def resting(
    graph: Graph, along: Along, guard: int, side: int, resets: Mapping[int, int], rates: Sequence[int], stuck: Term
) -> Rest | None:
    """How the state rests on a guard of an event, which fires towards the sign `side`. None if it cannot."""
    states = [graph.add("state", value=i) for i in range(len(rates))]
    (slope,) = along([guard], rates)
    in_guard, in_slope = (graph.program([node]).uses("state") for node in (guard, slope))
    (after,) = graph.substitute([guard], {states[i]: value for i, value in resets.items()})
    reset = set(resets)
    if reset & (in_slope - in_guard):
        order, held = 2, slope
    elif reset & in_guard and not reset & graph.program([after]).uses("state"):
        order, held = 1, guard
    else:
        return None
    acting = sorted(reset & (in_guard | in_slope if order == 2 else in_guard))
    growth = dict(zip(acting, along([graph.add("sub", resets[i], states[i]) for i in acting], rates), strict=True))
    direction = [growth.get(i, graph.zero) for i in range(len(rates))]
    pressure, reaction = (Term(graph, along([held], change)[0]) for change in (rates, direction))

    def moved(nodes: Sequence[int], excess: Term, when: Term | None = None) -> list[int]:
        amount = reaction("eq", 0)("where", 0, -excess / reaction)
        changes = [amount * Term(graph, change) for change in direction]
        changes = [when("where", change, 0) if when else change for change in changes]
        return [graph.add("add", node, change.node) for node, change in zip(nodes, changes, strict=True)]

    pressed = pressure * side
    lets_through = (-pressed)("lt", 0)("and", (-reaction * side)("lt", pressed * (1 - _ROUNDING)))
    hold = lets_through("where", -1, pressed) if order == 2 else pressed
    landing = moved(states, Term(graph, slope)) if order == 2 else states
    return Rest(order, hold.node, moved(rates, pressure, stuck), landing)
