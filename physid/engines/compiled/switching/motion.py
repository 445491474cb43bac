"""Moving the state and its tangents while every mode stays as it is: steps, resets and impulses."""

from __future__ import annotations

import math
from typing import Any

from physid.arrays import Array
from physid.engines.compiled.calls import function
from physid.engines.compiled.loops import Functions, advance, call
from physid.engines.compiled.switching.constants import (
    GUARDS,
    MAPS,
    RATES,
    SIGNAL,
    STEP,
)
from physid.engines.compiled.switching.machine import Machine


@function
def copy(source: Array, target: Array) -> None:
    for i in range(len(target)):
        target[i] = source[i]


@function
def is_finite(x: Array) -> bool:
    total = 0.0
    for i in range(len(x)):
        total += 0 * x[i]
    return total == 0


@function
def _integrate(m: Machine, newton: Any, rates: int, room: Array, parts: int) -> None:
    functions = Functions(rates, 0, m.numbers, m.point, m.work[RATES], m.work[RATES])
    advance(functions, m.scheme, newton, 0, parts, False, room, m.work[:0], 0)


@function
def look(m: Machine, newton: Any, length: float, parts: int) -> None:
    """Where a step of that length from x would end, and the guards there."""
    end = m.room[0]
    copy(m.x, end)
    end[-1] = length
    _integrate(m, newton, m.values[RATES], m.room, parts)
    end[-2], end[-1] = m.x[-2] + length, m.status[STEP]
    call(m.values[GUARDS], end, m.point, m.numbers, m.far, 0, m.far)


@function
def read_guards(m: Machine) -> None:
    call(m.values[GUARDS], m.x, m.point, m.numbers, m.guards, 0, m.guards)


@function
def follow(m: Machine, newton: Any, length: float, parts: int, switch: int) -> None:
    """Take the tangents over a step that ends on a switch, or at a set time if that is −1. Before x moves."""
    n, table = len(m.x), m.wide_room[0]
    width = len(m.tangent) // n
    if not width:
        return
    copy(m.tangent, table)
    clock, step = (n - 2) * width, (n - 1) * width
    for column in range(width):
        table[step + column] = -table[clock + column] if switch < 0 else 0
    for i in range(n):
        table[i * width], table[i * width + n] = m.x[i], 0
    table[step], table[step + n] = length, 1
    _integrate(m, newton, m.tangents[RATES], m.wide_room, parts)
    if switch >= 0:
        table[step] = m.status[STEP]
        call(m.tangents[GUARDS], table, m.point, m.numbers, m.result, 0, m.work[GUARDS])
        speed = m.result[switch * width + n]
        for column in range(1, width if 0 < abs(speed) < math.inf else 0):
            if column != n:
                later = -m.result[switch * width + column] / speed
                for i in range(n - 1):
                    table[i * width + column] += later * table[i * width + n]
    for column in range(width):
        table[step + column] = 0
        if switch < 0:
            table[clock + column] = 0
    copy(table, m.tangent)


@function
def move(m: Machine, newton: Any, length: float, parts: int, switch: int) -> None:
    """Take the step that was last looked at."""
    follow(m, newton, length, parts, switch)
    copy(m.room[0], m.x)
    copy(m.far, m.guards)


@function
def put_values(m: Machine) -> None:
    width = len(m.tangent) // len(m.x)
    for i in range(len(m.x)):
        m.tangent[i * width] = m.x[i]


@function
def apply_map(m: Machine, index: int) -> None:
    """One of the maps."""
    if len(m.tangent):
        put_values(m)
        call(m.tangents[MAPS + index], m.tangent, m.point, m.numbers, m.result, 0, m.work[MAPS + index])
        copy(m.result, m.tangent)
    call(m.values[MAPS + index], m.x, m.point, m.numbers, m.result, 0, m.result)
    copy(m.result, m.x)


@function
def kick(m: Machine, row: int, delay: int) -> bool:
    """Deliver a row's impulses: those of one delay, or with −1 those that are not delayed."""
    inputs, any_area = m.taylor.shape[2], False
    for signal in range(inputs if len(m.impulses) else 0):
        if m.impulses[row, signal] and (delay < 0 or signal == m.table[delay, SIGNAL]):
            m.point[m.areas + (signal if delay < 0 else inputs + delay)] = m.impulses[row, signal]
            any_area = True
    if any_area:
        for _ in range(m.kicks):
            apply_map(m, m.events)
        for channel in range(inputs + len(m.following)):
            m.point[m.areas + channel] = 0
    return any_area
