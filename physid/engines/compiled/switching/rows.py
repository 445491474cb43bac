"""Entering a row, and running through it from one crossing to the next."""

from __future__ import annotations

import math
from typing import Any

from physid.arrays import Array
from physid.engines.compiled.calls import function
from physid.engines.compiled.loops import Doubling, doubling_error
from physid.engines.compiled.switching.constants import (
    CHATTER_TOLERANCE,
    CROSSINGS,
    ENDLESS,
    FINEST_LOOK,
    FIRST,
    FORCED,
    FORCED_STEP,
    IMPULSE,
    INSTANT,
    KIND,
    LOOKS,
    MOST_CROSSINGS,
    MOST_STALLS,
    REST,
    ROW,
    SLIDES,
    STEP,
    STOP,
)
from physid.engines.compiled.switching.locating import first_crossing
from physid.engines.compiled.switching.machine import Machine
from physid.engines.compiled.switching.modes import (
    as_written,
    cross,
    has_jumped,
    is_due,
    next_row,
    remember,
    set_mode,
    settle,
    snap,
    start_afresh,
    touch,
)
from physid.engines.compiled.switching.motion import (
    copy,
    follow,
    is_finite,
    look,
    move,
    read_guards,
)
from physid.symbolic.switches import DELAY, LAST, LAST_RATE, MODE, ROW_TIME, SIGN, STUCK


@function
def enter_row(m: Machine, newton: Any, row: int, fresh: bool) -> None:
    """Go on to a row's time and inputs: from the end of the row before, or `fresh` from nothing but x."""
    count, inputs, shifted = len(m.table), m.taylor.shape[2], False
    remember(m)
    m.place[ROW], m.point[ROW_TIME] = row, m.time[row]
    if m.step[row] > 0 or fresh:
        m.status[STEP] = m.step[row] or (m.step[row - 1] if row > m.place[FIRST] else 0) or 1
    m.status[INSTANT], m.status[CROSSINGS] = m.slack, 0
    m.x[-2], m.x[-1] = 0, m.status[STEP]
    for power in range(m.taylor.shape[1]):
        for signal in range(inputs):
            m.point[m.own_inputs + power * inputs + signal] = m.taylor[row, power, signal]
    for i in range(count):
        if fresh or m.table[i, KIND] == DELAY:
            set_mode(m, i, m.switches[i, MODE] if not fresh else row if m.table[i, KIND] == DELAY else 0.0)
    read_guards(m)
    if fresh:
        for i in range(len(m.following)):
            # The guard is now −L. Bisect for the last row that has arrived.
            latest = m.guards[i] + (-m.slack if m.table[i, IMPULSE] else m.slack)
            arrived, waiting = m.place[FIRST] - 1, m.place[STOP]
            while waiting - arrived > 1:
                middle = (arrived + waiting) // 2
                arrived, waiting = (middle, waiting) if m.time[middle] - m.time[row] <= latest else (arrived, middle)
            set_mode(m, i, float(arrived))
        read_guards(m)
        start_afresh(m, False)
    else:
        for i in range(count):
            # What has reached its edge just now, by moving and not by a jump, is crossing.
            if m.table[i, KIND] == DELAY:
                while is_due(m, i):
                    follow(m, newton, 0.0, 1, i)
                    next_row(m, i)
                    shifted = True
            elif not (m.switches[i, STUCK] or has_jumped(m, i, m.switches[i, LAST], m.switches[i, LAST_RATE])):
                mode = as_written(m, i)
                if (mode - m.switches[i, MODE]) * m.guards[count + i] > 0:
                    follow(m, newton, 0.0, 1, i)
                    shifted = True
                    if m.table[i, KIND] == SIGN and mode:
                        cross(m, i, int(mode))
                    else:
                        set_mode(m, i, mode)
                        read_guards(m)
        settle(m, True)
    for i in range(count):
        if (m.table[i, SLIDES] or (fresh and m.table[i, REST])) and not m.switches[i, STUCK]:
            shifted = touch(m, newton, i, fresh) or shifted
    if shifted:
        follow(m, newton, 0.0, 1, -1)


@function
def run_row(m: Machine, newton: Any, substeps: int, parts: int) -> None:
    """Each substep, or piece of one between crossings, is `parts` steps of the scheme."""
    step, stalls, count = m.status[STEP], 0, len(m.table)
    m.status[CROSSINGS], m.status[FORCED], m.status[LOOKS] = 0, 0, 0
    for substep in range(1, substeps + 1):
        end, done = step * substep / substeps if substep < substeps else step, False
        while not done:
            length = max(end - m.x[-2], 0)
            forced = stalls > MOST_STALLS + count or m.status[CROSSINGS] > MOST_CROSSINGS
            reach, switch, direction = min(length, FORCED_STEP * step), -1, 0
            if not forced:
                reach, switch, direction = first_crossing(m, newton, length, parts)
            # A crossing at the very end is left to the next row, whose arithmetic alone decides on which side it is.
            late = switch >= 0 and m.x[-2] + reach > step - m.status[INSTANT]
            if forced or late:
                reach, switch = length if late else reach, -1
                look(m, newton, reach, parts)
            # To leave a guard without speed is no crossing that a change of the state would move.
            grazing = (
                switch >= 0 and not m.switches[switch, STUCK] and not m.guards[switch] and not m.guards[count + switch]
            )
            move(m, newton, reach, parts, -1 if grazing else switch)
            if not is_finite(m.x):
                return
            done = switch < 0 and reach >= length
            stalls = 0 if reach > FINEST_LOOK * step and not forced else count + MOST_STALLS if forced else stalls + 1
            if switch >= 0:
                m.status[CROSSINGS] += 1
                cross(m, switch, direction)
            elif forced:
                m.status[FORCED] += 1
                start_afresh(m, True)
            for i in range(count):
                if m.switches[i, STUCK]:
                    snap(m, i)
    m.x[-2] = step


@function
def run_row_accurately(m: Machine, newton: Any, doubling: Doubling, saved: Array) -> int:
    """Run the row with the fewest substeps that `Accuracy` allows.

    Twice the substeps would not halve a piece between two crossings, so the finer run halves every piece instead.
    """
    n, substeps, previous = len(m.x), 1, math.inf
    copy(m.x, saved[:n])
    copy(m.point, saved[n : n + len(m.point)])
    copy(m.x, doubling.before)
    while True:
        for parts in (2, 1):
            copy(m.x, doubling.coarse)
            copy(saved, m.x)
            copy(saved[n:], m.point)
            read_guards(m)
            run_row(m, newton, substeps, parts)
        error = doubling_error(doubling, m.x[:-2])
        # Only once the substeps are what limits the pieces does a slow gain tell of a kink.
        rough = previous < 3 * error and error <= doubling.rough_tolerance and substeps >= 4 * m.status[CROSSINGS]
        chatters = m.status[FORCED] > 0 and error <= CHATTER_TOLERANCE and previous < 3 * error
        if (
            error <= doubling.tolerance
            or rough
            or chatters
            or m.status[FORCED] == ENDLESS
            or 2 * substeps > doubling.most
        ):
            return substeps
        substeps, previous = 2 * substeps, error
