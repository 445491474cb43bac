"""Changing modes at one instant: crossing a guard, sticking to it or leaving it, and firing events."""

from __future__ import annotations

import math
from typing import Any

from physid.arrays import Array
from physid.engines.compiled.calls import function
from physid.engines.compiled.switching.constants import (
    ANCHOR,
    ANCHOR_SIGN,
    CROSSINGS,
    DUE,
    ENDLESS,
    EQUALITY,
    FIRST,
    FLIGHT,
    FORCED,
    IMPULSE,
    INSTANT,
    KIND,
    LANDING,
    MOST_ROUNDS,
    REST,
    ROW,
    SIDE,
    SIGNAL,
    SLIDES,
    STEP,
    TOUCH,
)
from physid.engines.compiled.switching.machine import Machine
from physid.engines.compiled.switching.motion import (
    apply_map,
    follow,
    is_finite,
    kick,
    read_guards,
)
from physid.symbolic.switches import DELAY, FLOOR, HIGH, LAST, LAST_RATE, LOW, MODE, SIGN, STUCK


@function
def set_mode(m: Machine, i: int, mode: float) -> None:
    """Of a delay, the mode is the row that it reads, or the row before the record."""
    kind, low, high = m.table[i, KIND], mode, mode + 1
    if kind == SIGN:
        low, high = -math.inf if mode < 0 else 0.0, math.inf if mode > 0 else 0.0
    elif kind == DELAY:
        inside = mode >= m.place[FIRST]
        row, slot = int(mode) if inside else m.place[FIRST], m.offsets + i * (m.taylor.shape[1] + 1)
        m.point[slot] = m.time[row] - m.time[m.place[ROW]]
        for power in range(m.taylor.shape[1]):
            m.point[slot + 1 + power] = m.taylor[row, power, m.table[i, SIGNAL]] if inside or not power else 0
        after = m.following[i, row] if inside else row
        low, high = -math.inf, m.time[after] - m.time[row] if after >= 0 else math.inf
    m.switches[i, MODE], m.switches[i, STUCK], m.switches[i, LOW], m.switches[i, HIGH] = mode, 0, low, high


@function
def _stick(m: Machine, i: int) -> bool:
    """Hold a switch on its guard, if the equations keep it there."""
    mode, resting = m.switches[i, MODE], m.table[i, REST] > 0
    if m.table[i, EQUALITY] and not resting:
        set_mode(m, i, 0.0)
        read_guards(m)
        if m.guards[len(m.table) + i] == 0:
            return True
    set_mode(m, i, float(-m.table[i, SIDE]))
    m.switches[i, STUCK], m.switches[i, LOW], m.switches[i, HIGH] = 1, 0, math.inf if resting else 1
    read_guards(m)
    if 0 < m.guards[2 * len(m.table) + i] < m.switches[i, HIGH]:
        return True
    set_mode(m, i, mode)
    read_guards(m)
    return False


@function
def snap(m: Machine, i: int) -> None:
    """Take out what rounding has left of a guard."""
    if m.table[i, ANCHOR] >= 0 and m.guards[i]:
        m.x[m.table[i, ANCHOR]] -= m.table[i, ANCHOR_SIGN] * m.guards[i]
        read_guards(m)


@function
def level_of(m: Machine, i: int, guards: Array) -> float:
    """What must stay between the switch's bounds. On its guard, that is what holds it there, or else ż."""
    if m.switches[i, STUCK]:
        return guards[2 * len(m.table) + i]
    return (
        guards[len(m.table) + i]
        if m.switches[i, LOW] == m.switches[i, HIGH] and m.table[i, KIND] == SIGN
        else guards[i]
    )


@function
def leaves(m: Machine, i: int, guards: Array) -> int:
    """1 if the level is above its bounds, −1 if it is below, and else 0."""
    level = level_of(m, i, guards)
    return int(level > m.switches[i, HIGH]) - int(level < m.switches[i, LOW])


@function
def as_written(m: Machine, i: int) -> float:
    """The mode of a switch that is no delay, by its guard alone."""
    z = m.guards[i]
    return z // 1 if m.table[i, KIND] == FLOOR else 1.0 if z > 0 else -1.0 if z < 0 else z


@function
def is_due(m: Machine, i: int) -> bool:
    """Whether a delay has reached its next row. At a sample's very time a value has arrived, and an impulse has not."""
    return m.guards[i] - m.switches[i, HIGH] >= (m.slack if m.table[i, IMPULSE] else -m.slack)


@function
def next_row(m: Machine, i: int) -> None:
    row = int(m.switches[i, MODE])
    row = m.following[i, row] if row >= m.place[FIRST] else m.place[FIRST]
    set_mode(m, i, float(row))
    kick(m, row, i)
    read_guards(m)


@function
def _release(m: Machine, i: int, direction: int) -> None:
    set_mode(m, i, float(-m.table[i, SIDE] if m.table[i, REST] else direction))


@function
def remember(m: Machine) -> None:
    for i in range(len(m.table)):
        m.switches[i, LAST], m.switches[i, LAST_RATE] = m.guards[i], m.guards[len(m.table) + i]


@function
def has_jumped(m: Machine, i: int, last: float, rate: float) -> bool:
    return not abs(m.guards[i] - last) <= 4 * m.status[INSTANT] * abs(rate)


@function
def _is_slow(m: Machine, i: int) -> bool:
    """Whether a bounce at the guard's present speed would be too short to follow."""
    flight = FLIGHT * m.status[STEP] * (1 + m.status[CROSSINGS] / 10)
    return abs(m.guards[len(m.table) + i]) <= flight * abs(m.guards[2 * len(m.table) + i])


@function
def settle(m: Machine, firing: bool) -> bool:
    """After anything has jumped: bring the modes into line, and fire events. Tells whether any fired.

    A guard that has not moved since `_remember` keeps its mode, since on its edge its sign is only rounding.
    """
    count, fired = len(m.table), False
    for _ in range(MOST_ROUNDS + 2 * (count + m.events)):
        read_guards(m)
        if not is_finite(m.x):
            return fired
        changed = False
        for i in range(count):
            mode, stuck = m.switches[i, MODE], m.switches[i, STUCK]
            if m.table[i, KIND] == DELAY:
                continue
            if has_jumped(m, i, m.switches[i, LAST], m.switches[i, LAST_RATE]):
                set_mode(m, i, as_written(m, i))
                m.switches[i, LAST], m.switches[i, LAST_RATE] = m.guards[i], m.guards[count + i]
            elif stuck and not changed:
                struck = m.table[i, REST] == 2 and not _is_slow(m, i)
                if struck or leaves(m, i, m.guards):
                    _release(m, i, leaves(m, i, m.guards))
            changed = changed or abs(m.switches[i, MODE] - mode) > 0 or m.switches[i, STUCK] != stuck
        for event in range(0 if changed else m.events):
            holds = m.guards[3 * count + event]
            if m.held[event] != DUE:
                m.held[event] = DUE if firing and holds > m.held[event] else holds
        for event in range(m.events):
            if m.held[event] == DUE and not changed:
                apply_map(m, event)
                m.held[event], changed, fired = 1, True, True
        if not changed:
            return fired
    if fired:
        # Events that set each other off for ever have no result.
        m.x[0], m.status[FORCED] = math.nan, ENDLESS
    return fired


@function
def start_afresh(m: Machine, firing: bool) -> None:
    """Take the modes from the guards alone."""
    for i in range(len(m.table)):
        m.switches[i, LAST] = math.nan
        while m.table[i, KIND] == DELAY and is_due(m, i):
            next_row(m, i)
    settle(m, firing)


@function
def cross(m: Machine, i: int, direction: int) -> None:
    """x is on the edge of the switch's cell, and moves in that direction."""
    count, kind, mode = len(m.table), m.table[i, KIND], m.switches[i, MODE]
    if kind == SIGN:
        snap(m, i)
    remember(m)
    here, speed = m.guards[i], m.guards[count + i]
    if kind == DELAY:
        next_row(m, i)
    elif kind == FLOOR:
        set_mode(m, i, mode + direction)
    elif m.switches[i, STUCK]:
        _release(m, i, direction)
    elif not ((m.table[i, SLIDES] or (m.table[i, EQUALITY] and mode)) and _stick(m, i)):
        # Through z = 0, where `<=` becomes true, to the far side, where `<` does. A reset may turn the state back.
        for j in range(count if m.events else 0):
            if m.table[j, KIND] == SIGN and m.guards[j] == 0 and m.switches[j, MODE] * m.guards[count + j] < 0:
                set_mode(m, j, 0.0)
        side = 0.0 if m.events and mode else float(direction)
        for _ in range(3):
            set_mode(m, i, side)
            fired = settle(m, True)
            if has_jumped(m, i, here, speed):
                return
            if fired and m.table[i, REST] and (m.table[i, REST] == 1 or _is_slow(m, i)) and _stick(m, i):
                apply_map(m, m.table[i, LANDING])
                read_guards(m)
                remember(m)
                break
            rate = m.guards[count + i]
            onwards = side or float(direction)
            onwards = math.copysign(1, rate) if fired and rate else onwards
            if onwards == side:
                return
            side = onwards
    settle(m, True)


@function
def touch(m: Machine, newton: Any, i: int, fresh: bool) -> bool:
    """Put a state that all but lies on a guard onto it. Tells whether the tangents have moved in time."""
    count, mode, reach = len(m.table), m.switches[i, MODE], TOUCH * m.status[STEP]
    speed = abs(m.guards[count + i])
    if m.table[i, REST]:
        # On the near side, so that its event fires as the state presses on.
        slow = m.table[i, REST] == 1 or _is_slow(m, i)
        if slow and abs(m.guards[i]) <= reach * (speed + m.status[STEP] * abs(m.guards[2 * count + i])):
            snap(m, i)
            set_mode(m, i, float(-m.table[i, SIDE]))
            remember(m)
            settle(m, False)
        return False
    if not (mode or fresh or speed) or not abs(m.guards[i]) <= reach * speed:
        return False
    if not _stick(m, i):
        if fresh and speed and not (mode or m.table[i, EQUALITY]):
            # It is breaking away, and a run that came from the row before would know to which side.
            set_mode(m, i, math.copysign(1, m.guards[count + i]))
            read_guards(m)
        return False
    # The tangents arrive as a state just beside the guard would.
    set_mode(m, i, mode or 1.0)
    follow(m, newton, 0.0, 1, i)
    snap(m, i)
    _stick(m, i)
    remember(m)
    settle(m, not fresh)
    return True
