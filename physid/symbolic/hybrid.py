"""A system with switches, events, dead times or impulses, as smooth programs and a table for a driver.

The programs have the usual operations. Their states are X = (x, s, h): the system's, the time since the row, and the
length of the step. Their inputs are the point that `switches.Frame` lays out. A step is the scheme applied to `rates`
over an interval of 1, so the derivatives with respect to its length and its start come with those of any state.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from physid.errors import ModelError
from physid.symbolic.contact import Sliding, resting
from physid.symbolic.derivatives import along
from physid.symbolic.graph import Graph, Program, Term
from physid.symbolic.switches import DELAY, SIGN, Frame, Freezer, Key, find_switches, firing_sides, key_of
from physid.symbolic.system import Event, System
from physid.symbolic.timing import JUMPS

# Each switch that may slide costs one more evaluation of what depends on it. Any beyond these chatter instead.
_MOST_SLIDING = 16
_NUDGE = 1e-7  # of a step: over which a net in a guard is differenced
_KICK_STEPS = 64  # of RK4 through an impulse whose effect depends on the state


class Switch(NamedTuple):
    """All whole numbers, so that a list of them is a table."""

    kind: int
    signal: int = -1  # of a delay: its input
    impulse: int = 0  # of a delay: whether that input is one
    anchor: int = -1  # a state that can be moved to put the guard at exactly zero
    anchor_sign: int = 0  # ∂z/∂anchor
    slides: int = 0
    equality: int = 0  # whether the equations ask for z == 0, and so may say themselves what happens there
    rest: int = 0  # `Rest.order`, or 0
    side: int = 0  # of a resting switch: the sign of z on which its event fires
    landing: int = -1  # of a resting switch: its place among the maps


@dataclass(frozen=True, eq=False)
class Hybrid:
    frame: Frame
    switches: tuple[Switch, ...]
    events: int
    rates: Program  # (h f, h, 0)
    observations: Program
    guards: Program  # every z, then every ż, then what holds each stuck switch, and then each event's condition
    levels: Program  # for each switch, what it is crossing: z, or if it is stuck what holds it
    maps: tuple[Program, ...]  # X -> X: each event, then one of `kicks` steps through an impulse, then each landing
    kicks: int
    curved: bool  # whether some guard is a curve in time, which could cross twice between any two looks
    plain: bool  # whether there is nothing but switches of the states and inputs


def hybrid(system: System, degree: int, impulses: Sequence[int] = (), staggered: bool = False) -> Hybrid | None:
    """For inputs that are polynomials of that degree, but for the `impulses`. None if the system is smooth."""
    timed = any(program.uses("delayed") for program in (system.rates, system.observations))
    if system.discrete or not (timed or impulses or system.events or any(n.op in JUMPS for n in system.rates.nodes)):
        return None
    chains = tuple(tuple(map(system.states.index, chain)) for chain in system.chains) if staggered else ()
    named = tuple((index, system.inputs[index]) for index in impulses)
    found = _lower(system.rates, system.observations, system.events, len(system.inputs), degree, named, chains)
    return found if found.switches or not found.plain else None


@lru_cache(maxsize=256)
def _lower(
    rates: Program,
    observations: Program,
    events: tuple[Event, ...],
    inputs: int,
    degree: int,
    impulses: tuple[tuple[int, str], ...],
    chains: tuple[tuple[int, ...], ...],
) -> Hybrid:
    return _Lowering(rates, observations, events, inputs, degree, dict(impulses)).finish(chains)


class _Lowering:
    def __init__(
        self,
        rates: Program,
        observations: Program,
        events: Sequence[Event],
        inputs: int,
        degree: int,
        impulses: Mapping[int, str],
    ) -> None:
        self.source, self.graph, self.impulses = source, graph, _ = Graph(), Graph(), impulses
        self.written, self.seen = source.include(rates), source.include(observations)
        self.conditions = [source.include(event.condition)[0] for event in events]
        self.resets = [dict(zip(event.states, source.include(event.values), strict=True)) for event in events]
        self.states = [graph.add("state", value=i) for i in range(len(self.written) + 2)]
        self.values = [value for reset in self.resets for value in reset.values()]
        moving = {source.add("state", value=i) for i, rate in enumerate(self.written) if rate != source.zero}
        self.keys = find_switches(source, [*self.written, *self.conditions], [*self.seen, *self.values], moving, degree)
        self.frame = Frame(len(self.keys), inputs, degree, sum(key[0] == DELAY for key in self.keys))
        self.freezer = Freezer(source, graph, self.keys, self.frame, self.states[-2])
        self.every = range(len(self.keys))
        self.moved = self.freezer.copy([*self.written, *self.conditions, *self.values, *self.seen], self.every)
        self.guards = [self.freezer.guard(key, self.moved) for key in self.keys]
        self.switches = [self._switch(key, guard) for key, guard in zip(self.keys, self.guards, strict=True)]

    def along(self, nodes: Sequence[int], rates: Sequence[int]) -> list[int]:
        nudge = Term(self.graph, self.states[-1]) * _NUDGE
        return along(self.graph, nodes, dict(zip(self.states, rates, strict=False)), nudge.node)

    def finish(self, chains: Sequence[Sequence[int]]) -> Hybrid:
        graph, freezer = self.graph, self.freezer
        rates = [*(self.moved[rate] for rate in self.written), graph.one]
        slopes = self._slopes_that_slide(rates)
        sliding = Sliding(freezer, slopes)
        rates, holds = sliding.mixed(rates), dict(sliding.holds)
        maps = [self._map({i: self.moved[value] for i, value in reset.items()}) for reset in self.resets]
        kick, kicks = self._kick()
        maps.append(kick)
        rates = self._with_rests(rates, holds, maps)
        seen = freezer.copy(self.seen, slopes)
        step, scaled = Term(graph, self.states[-1]), [Term(graph, rate) for rate in rates]
        for chain in chains:
            for lower, upper in zip(chain[-2::-1], chain[:0:-1], strict=True):
                scaled[lower] += step * scaled[upper]
        levels = [graph.where(freezer.stuck(i).node, holds.get(i, z), z) for i, z in enumerate(self.guards)]
        conditions = [self.moved[condition] for condition in self.conditions]
        in_time = self.along(self.guards, [*[graph.zero] * len(self.written), graph.one])
        used = {
            self.source.nodes[node].op for node in self.source.needed([n for key in self.keys for n in _nodes(key)])
        }
        signals = any(node.op == "delayed" for node in self.source.nodes)
        return Hybrid(
            self.frame,
            tuple(self.switches),
            len(self.resets),
            rates=graph.program([*((step * rate).node for rate in scaled), graph.zero]),
            observations=graph.program(sliding.mixed([seen[node] for node in self.seen])),
            guards=graph.program(
                [
                    *self.guards,
                    *self.along(self.guards, rates),
                    *(holds.get(i, graph.zero) for i in self.every),
                    *conditions,
                ]
            ),
            levels=graph.program(levels),
            maps=tuple(maps),
            kicks=kicks,
            curved="time" in used and self.states[-2] in graph.needed(in_time),
            plain=not (self.resets or self.impulses or signals or used & {"time", "param", "param_at"}),
        )

    def _switch(self, key: Key, guard: int) -> Switch:
        if key[0] == DELAY:
            return Switch(DELAY, signal=key[1], impulse=key[1] in self.impulses)
        if key[0] != SIGN:
            return Switch(key[0])
        nodes = self.source.nodes
        switch = Switch(SIGN, equality=any(n.op == "eq" and key_of(self.source, i) == key for i, n in enumerate(nodes)))
        for i in sorted(self.graph.program([guard]).uses("state") & set(range(len(self.written)))):
            (slope,) = self.along([guard], [*[self.graph.zero] * i, self.graph.one])
            if slope in (self.graph.one, self.graph.const(-1)) and self.written[i] != self.source.zero:
                return switch._replace(anchor=i, anchor_sign=int(self.graph.nodes[slope].value))
        return switch

    def _slopes_that_slide(self, rates: Sequence[int]) -> dict[int, int]:
        """ż of the switches on whose own mode it depends."""
        slopes: dict[int, int] = {}
        for i, slope in enumerate(self.along(self.guards, rates)):
            own = self.keys[i][0] == SIGN and self.freezer.mode(i).node in self.graph.needed([slope])
            if own and len(slopes) < _MOST_SLIDING:
                slopes[i], self.switches[i] = slope, self.switches[i]._replace(slides=1)
        return slopes

    def _with_rests(self, rates: list[int], holds: dict[int, int], maps: list[Program]) -> list[int]:
        for condition, reset in zip(self.conditions, self.resets, strict=True):
            values = {i: self.moved[value] for i, value in reset.items()}
            sides = firing_sides(self.source, self.source.nodes[condition].args[0])
            for i, side in ((self.keys.index(key), side) for key, side in sides.items() if key in self.keys):
                switch, stuck = self.switches[i], self.freezer.stuck(i)
                if i in holds or not (
                    rest := resting(self.graph, self.along, self.guards[i], side, values, rates, stuck)
                ):
                    continue
                rates, holds[i], landing = rest.rates, rest.hold, dict(enumerate(rest.landing))
                if switch.anchor >= 0:
                    back = Term(self.graph, self.guards[i]) * switch.anchor_sign
                    landing[switch.anchor] = self.graph.add("sub", self.states[switch.anchor], back.node)
                self.switches[i] = switch._replace(rest=rest.order, side=side, landing=len(maps))
                maps.append(self._map(landing))
        return rates

    def _map(self, changes: Mapping[int, int]) -> Program:
        return self.graph.program([changes.get(i, state) for i, state in enumerate(self.states)])

    def _kick(self) -> tuple[Program, int]:
        """One step along dx/dσ = Σ area · ∂f/∂u, and how many of them take σ from 0 to 1."""
        graph, frame = self.graph, self.frame
        names = dict(self.impulses)
        names |= {
            frame.inputs + i: names[key[1]] for i, key in enumerate(self.keys) if key[0] == DELAY and key[1] in names
        }
        if not names:
            return self._map({}), 0
        pushes = {channel: Term(graph, graph.add("unknown", value=channel)) for channel in names}
        moved = self.freezer.copy([*self.written, *self.conditions, *self.values], self.every, pushes.get)
        areas = {push.node: self.freezer.slot(frame.area(channel)).node for channel, push in pushes.items()}
        written = [moved[rate] for rate in self.written]
        field = along(graph, written, areas, graph.one)
        roots = [*field, *(moved[node] for node in (*self.conditions, *self.values))]
        roots += [
            arg for node in graph.needed(written) if graph.nodes[node].op in JUMPS for arg in graph.nodes[node].args
        ]
        roots += [moved[node] for key in self.keys for node in _nodes(key) if node in moved]
        for channel in sorted(graph.program(roots).uses("unknown")):
            raise ModelError(
                f"The input {names[channel]!r} is an impulse, so the equations must be linear in it: it may be "
                "multiplied by anything but itself, and stand in no function, net, condition or event. "
                "Give it another hold."
            )
        states = self.states[:-2]
        if not set(states) & set(graph.needed(field)):
            return self._map(
                {i: graph.add("add", x, change) for i, (x, change) in enumerate(zip(states, field, strict=True))}
            ), 1
        total, slopes = [Term(graph, state) for state in states], field
        for weight, ahead in ((1 / 6, 1 / 2), (1 / 3, 1 / 2), (1 / 3, 1), (1 / 6, 0)):
            changes = [Term(graph, slope) * (1 / _KICK_STEPS) for slope in slopes]
            total = [x + change * weight for x, change in zip(total, changes, strict=True)]
            stage = {x: (change * ahead + Term(graph, x)).node for x, change in zip(states, changes, strict=True)}
            slopes = graph.substitute(field, stage)
        return self._map({i: x.node for i, x in enumerate(total)}), _KICK_STEPS


def _nodes(key: Key) -> Sequence[int]:
    return key[1:] if key[0] == SIGN else key[2:]
