"""The loops for a `Hybrid`: step to where a guard leaves its cell, change the mode, and go on.

Every decision is made on values. Where derivatives are wanted, a table of tangents follows each step that is kept. The
length of a step that ends on a guard depends on the state and on θ, and the next step makes up for it; this carries
the jump of the rates into the derivatives as the saltation matrix does, and is exact for the scheme.

The modes of a window's first row follow from its state, so a window may start anywhere.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from physid.arrays import Array, Indices
from physid.engines.compiled.calls import by_reference, function
from physid.engines.compiled.loops import Doubling, Functions, Stepping, advance, call, doubling_error, kernel
from physid.symbolic.hybrid import Switch
from physid.symbolic.switches import DELAY, FLOOR, HIGH, LAST, LAST_RATE, LOW, MODE, ROW_TIME, SIGN, STUCK, Frame

KIND, SIGNAL, IMPULSE, ANCHOR, ANCHOR_SIGN, SLIDES, EQUALITY, REST, SIDE, LANDING = range(len(Switch._fields))
RATES, OBSERVATIONS, GUARDS, MAPS = range(4)  # among the functions; the tangents have the levels in place of the guards
# What `Machine.status` holds: of the row, and of the work on it.
STEP, INSTANT, CROSSINGS, FORCED, LOOKS = range(STATUS := 5)
ROW, FIRST, STOP = range(3)  # `Machine.place`: the row, and the rows of its record

ENDLESS = -1  # in place of a row's number of forced steps
DUE = 2  # in `Machine.held`: the condition has become true, and the event waits for those before it

# The rest are shares of a row's step, or counts for one row.
ROOT = 1e-14  # to which a crossing is located
LATE_RELEASE = 1e-10  # of the change, over a look, in what holds a stuck switch
TOUCH = 1e-6  # a guard that would be reached within this is touched, as after a drift by the scheme's error
FLIGHT = 1e-4  # a bounce that is shorter ends the bouncing. It grows with the number of bounces
FINEST_LOOK = FLIGHT / 8
CURVED_LOOK = 1 / 8  # the widest at a curve in time, which may be flat on both sides of a peak
FORCED_STEP = 1 / 256  # of chattering that has no smooth limit here
MOST_CROSSINGS, MOST_LOOKS, MOST_STALLS, MOST_ROUNDS = 10_000, 100_000, 3, 100
CHATTER_TOLERANCE = 1e-2  # of step doubling, in a row with forced steps
ROOT_ITERATIONS = 100


class Machine(NamedTuple):
    """A `Hybrid`'s functions and tables, a grid, and room. K is the number of switches, and n = nx + 2."""

    values: Indices  # the address of each function
    tangents: Indices
    numbers: Array
    work: Array  # a row for each tangent function
    scheme: Stepping  # over one row of length 1
    table: Indices  # (K, the fields of `Switch`)
    events: int
    kicks: int
    curved: bool
    # Where the parts of the point begin.
    own_inputs: int
    offsets: int
    areas: int
    # The grid.
    time: Array
    step: Array
    taylor: Array
    impulses: Array  # (N, nu), or no rows
    following: Indices  # (delays, N): the next row of the record at which that input changes, or −1
    slack: float
    # What changes.
    point: Array
    switches: Array  # (K, FIELDS): a view of the point
    held: Array  # whether each event's condition held when last looked at: a view of the point
    x: Array  # (n,)
    tangent: Array  # (n · width,), or empty. The column after the states' is that of s, and the next that of h
    guards: Array  # the results of the guards at x
    near: Array  # those at the two ends of a look ahead
    far: Array
    room: Array  # (2 + stages, n). Row 0 is the state at the far end
    wide_room: Array  # (2 + stages, n · width)
    result: Array  # of a map, of the levels or of the observations
    status: Array
    place: Indices


@function
def _copy(source: Array, target: Array) -> None:
    for i in range(len(target)):
        target[i] = source[i]


@function
def _is_finite(x: Array) -> bool:
    total = 0.0
    for i in range(len(x)):
        total += 0 * x[i]
    return total == 0


@function
def _integrate(m: Machine, newton: Any, rates: int, room: Array, parts: int) -> None:
    functions = Functions(rates, 0, m.numbers, m.point, m.work[RATES], m.work[RATES])
    advance(functions, m.scheme, newton, 0, parts, False, room, m.work[:0], 0)


@function
def _look(m: Machine, newton: Any, length: float, parts: int) -> None:
    """Where a step of that length from x would end, and the guards there."""
    end = m.room[0]
    _copy(m.x, end)
    end[-1] = length
    _integrate(m, newton, m.values[RATES], m.room, parts)
    end[-2], end[-1] = m.x[-2] + length, m.status[STEP]
    call(m.values[GUARDS], end, m.point, m.numbers, m.far, 0, m.far)


@function
def _read_guards(m: Machine) -> None:
    call(m.values[GUARDS], m.x, m.point, m.numbers, m.guards, 0, m.guards)


@function
def _follow(m: Machine, newton: Any, length: float, parts: int, switch: int) -> None:
    """Take the tangents over a step that ends on a switch, or at a set time if that is −1. Before x moves."""
    n, table = len(m.x), m.wide_room[0]
    width = len(m.tangent) // n
    if not width:
        return
    _copy(m.tangent, table)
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
    _copy(table, m.tangent)


@function
def _put_values(m: Machine) -> None:
    width = len(m.tangent) // len(m.x)
    for i in range(len(m.x)):
        m.tangent[i * width] = m.x[i]


@function
def _apply(m: Machine, index: int) -> None:
    """One of the maps."""
    if len(m.tangent):
        _put_values(m)
        call(m.tangents[MAPS + index], m.tangent, m.point, m.numbers, m.result, 0, m.work[MAPS + index])
        _copy(m.result, m.tangent)
    call(m.values[MAPS + index], m.x, m.point, m.numbers, m.result, 0, m.result)
    _copy(m.result, m.x)


@function
def _kick(m: Machine, row: int, delay: int) -> bool:
    """Deliver a row's impulses: those of one delay, or with −1 those that are not delayed."""
    inputs, any_area = m.taylor.shape[2], False
    for signal in range(inputs if len(m.impulses) else 0):
        if m.impulses[row, signal] and (delay < 0 or signal == m.table[delay, SIGNAL]):
            m.point[m.areas + (signal if delay < 0 else inputs + delay)] = m.impulses[row, signal]
            any_area = True
    if any_area:
        for _ in range(m.kicks):
            _apply(m, m.events)
        for channel in range(inputs + len(m.following)):
            m.point[m.areas + channel] = 0
    return any_area


@function
def _set_mode(m: Machine, i: int, mode: float) -> None:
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
        _set_mode(m, i, 0.0)
        _read_guards(m)
        if m.guards[len(m.table) + i] == 0:
            return True
    _set_mode(m, i, float(-m.table[i, SIDE]))
    m.switches[i, STUCK], m.switches[i, LOW], m.switches[i, HIGH] = 1, 0, math.inf if resting else 1
    _read_guards(m)
    if 0 < m.guards[2 * len(m.table) + i] < m.switches[i, HIGH]:
        return True
    _set_mode(m, i, mode)
    _read_guards(m)
    return False


@function
def _snap(m: Machine, i: int) -> None:
    """Take out what rounding has left of a guard."""
    if m.table[i, ANCHOR] >= 0 and m.guards[i]:
        m.x[m.table[i, ANCHOR]] -= m.table[i, ANCHOR_SIGN] * m.guards[i]
        _read_guards(m)


@function
def _level(m: Machine, i: int, guards: Array) -> float:
    """What must stay between the switch's bounds. On its guard, that is what holds it there, or else ż."""
    if m.switches[i, STUCK]:
        return guards[2 * len(m.table) + i]
    return (
        guards[len(m.table) + i]
        if m.switches[i, LOW] == m.switches[i, HIGH] and m.table[i, KIND] == SIGN
        else guards[i]
    )


@function
def _leaves(m: Machine, i: int, guards: Array) -> int:
    """1 if the level is above its bounds, −1 if it is below, and else 0."""
    level = _level(m, i, guards)
    return int(level > m.switches[i, HIGH]) - int(level < m.switches[i, LOW])


@function
def _as_written(m: Machine, i: int) -> float:
    """The mode of a switch that is no delay, by its guard alone."""
    z = m.guards[i]
    return z // 1 if m.table[i, KIND] == FLOOR else 1.0 if z > 0 else -1.0 if z < 0 else z


@function
def _is_due(m: Machine, i: int) -> bool:
    """Whether a delay has reached its next row. At a sample's very time a value has arrived, and an impulse has not."""
    return m.guards[i] - m.switches[i, HIGH] >= (m.slack if m.table[i, IMPULSE] else -m.slack)


@function
def _next_row(m: Machine, i: int) -> None:
    row = int(m.switches[i, MODE])
    row = m.following[i, row] if row >= m.place[FIRST] else m.place[FIRST]
    _set_mode(m, i, float(row))
    _kick(m, row, i)
    _read_guards(m)


@function
def _release(m: Machine, i: int, direction: int) -> None:
    _set_mode(m, i, float(-m.table[i, SIDE] if m.table[i, REST] else direction))


@function
def _remember(m: Machine) -> None:
    for i in range(len(m.table)):
        m.switches[i, LAST], m.switches[i, LAST_RATE] = m.guards[i], m.guards[len(m.table) + i]


@function
def _has_jumped(m: Machine, i: int, last: float, rate: float) -> bool:
    return not abs(m.guards[i] - last) <= 4 * m.status[INSTANT] * abs(rate)


@function
def _settle(m: Machine, firing: bool) -> bool:
    """After anything has jumped: bring the modes into line, and fire events. Tells whether any fired.

    A guard that has not moved since `_remember` keeps its mode, since on its edge its sign is only rounding.
    """
    count, fired = len(m.table), False
    for _ in range(MOST_ROUNDS + 2 * (count + m.events)):
        _read_guards(m)
        if not _is_finite(m.x):
            return fired
        changed = False
        for i in range(count):
            mode, stuck = m.switches[i, MODE], m.switches[i, STUCK]
            if m.table[i, KIND] == DELAY:
                continue
            if _has_jumped(m, i, m.switches[i, LAST], m.switches[i, LAST_RATE]):
                _set_mode(m, i, _as_written(m, i))
                m.switches[i, LAST], m.switches[i, LAST_RATE] = m.guards[i], m.guards[count + i]
            elif stuck and not changed:
                struck = m.table[i, REST] == 2 and not _is_slow(m, i)
                if struck or _leaves(m, i, m.guards):
                    _release(m, i, _leaves(m, i, m.guards))
            changed = changed or abs(m.switches[i, MODE] - mode) > 0 or m.switches[i, STUCK] != stuck
        for event in range(0 if changed else m.events):
            holds = m.guards[3 * count + event]
            if m.held[event] != DUE:
                m.held[event] = DUE if firing and holds > m.held[event] else holds
        for event in range(m.events):
            if m.held[event] == DUE and not changed:
                _apply(m, event)
                m.held[event], changed, fired = 1, True, True
        if not changed:
            return fired
    if fired:
        # Events that set each other off for ever have no result.
        m.x[0], m.status[FORCED] = math.nan, ENDLESS
    return fired


@function
def _is_slow(m: Machine, i: int) -> bool:
    """Whether a bounce at the guard's present speed would be too short to follow."""
    flight = FLIGHT * m.status[STEP] * (1 + m.status[CROSSINGS] / 10)
    return abs(m.guards[len(m.table) + i]) <= flight * abs(m.guards[2 * len(m.table) + i])


@function
def _cross(m: Machine, i: int, direction: int) -> None:
    """x is on the edge of the switch's cell, and moves in that direction."""
    count, kind, mode = len(m.table), m.table[i, KIND], m.switches[i, MODE]
    if kind == SIGN:
        _snap(m, i)
    _remember(m)
    here, speed = m.guards[i], m.guards[count + i]
    if kind == DELAY:
        _next_row(m, i)
    elif kind == FLOOR:
        _set_mode(m, i, mode + direction)
    elif m.switches[i, STUCK]:
        _release(m, i, direction)
    elif not ((m.table[i, SLIDES] or (m.table[i, EQUALITY] and mode)) and _stick(m, i)):
        # Through z = 0, where `<=` becomes true, to the far side, where `<` does. A reset may turn the state back.
        for j in range(count if m.events else 0):
            if m.table[j, KIND] == SIGN and m.guards[j] == 0 and m.switches[j, MODE] * m.guards[count + j] < 0:
                _set_mode(m, j, 0.0)
        side = 0.0 if m.events and mode else float(direction)
        for _ in range(3):
            _set_mode(m, i, side)
            fired = _settle(m, True)
            if _has_jumped(m, i, here, speed):
                return
            if fired and m.table[i, REST] and (m.table[i, REST] == 1 or _is_slow(m, i)) and _stick(m, i):
                _apply(m, m.table[i, LANDING])
                _read_guards(m)
                _remember(m)
                break
            rate = m.guards[count + i]
            onwards = side or float(direction)
            onwards = math.copysign(1, rate) if fired and rate else onwards
            if onwards == side:
                return
            side = onwards
    _settle(m, True)


@function
def _is_doubtful(m: Machine, width: float) -> bool:
    """Whether some guard bends so much between the two ends of a look that it may have crossed unseen."""
    count = len(m.table)
    for i in range(count):
        low, high = m.switches[i, LOW], m.switches[i, HIGH]
        if m.switches[i, STUCK] or low == high:
            continue
        change, first, second = m.far[i] - m.near[i], width * m.near[count + i], width * m.far[count + i]
        # Fritsch and Carlson's condition for a monotone cubic.
        monotone = min(first * change, second * change) >= 0 and max(abs(first), abs(second)) <= 3 * abs(change)
        room = min(min(m.near[i], m.far[i]) - low, high - max(m.near[i], m.far[i]))
        bend = max(abs(first - change), abs(second - change))
        # A curve in time is followed closely, so that no look can grow to a whole period.
        if (bend > max(room, 0) and not monotone) or (m.curved and 4 * bend > max(room, 0) + abs(change)):
            return True
    return False


@function
def _root(m: Machine, newton: Any, i: int, near: float, far: float, parts: int) -> float:
    """Where the switch leaves its cell between two looks, by the Anderson-Björck method. Looks there last."""
    direction = _leaves(m, i, m.far)
    edge = m.switches[i, HIGH if direction > 0 else LOW]
    inside, outside = direction * (_level(m, i, m.near) - edge), direction * (_level(m, i, m.far) - edge)
    # A level that has been exactly on its edge all along tells nothing but its sign.
    flat = inside == 0 and m.switches[i, LOW] == m.switches[i, HIGH]
    if not (inside < 0 or flat):
        _look(m, newton, near, parts)
        return near
    small = ROOT * (outside - inside)
    if m.switches[i, STUCK]:
        # Let go a little late, so that the state does move off its guard.
        late = min(LATE_RELEASE * (outside - inside), outside / 2)
        edge, inside, outside = edge + direction * late, inside - late, outside - late
    for _ in range(ROOT_ITERATIONS):
        middle = near + (far - near) * (0.5 if flat else inside / (inside - outside))
        _look(m, newton, middle, parts)
        found = direction * (_level(m, i, m.far) - edge)
        if abs(found) <= small and not flat:
            return middle
        if found <= 0:
            outside *= 1 - found / inside if found > inside else 0.5
            near, inside = middle, found
        else:
            inside *= 1 - found / outside if found < outside else 0.5
            far, outside = middle, found
        if not far - near > ROOT * m.status[STEP]:
            break
    _look(m, newton, far, parts)
    return far


@function
def _earliest(m: Machine, newton: Any, near: float, far: float, parts: int) -> tuple[float, int, int]:
    """The first crossing between two looks, its switch and its direction; or else the far end, −1 and 0."""
    switch, direction = -1, 0
    for _ in range(len(m.table)):
        before = far
        for i in range(len(m.table)):
            way = _leaves(m, i, m.far)
            if way and i != switch:
                root = _root(m, newton, i, near, far, parts)
                if switch < 0 or root < far:
                    switch, direction, far = i, way, root
        if far == before:
            break
    return far, switch, direction


@function
def _first_crossing(m: Machine, newton: Any, length: float, parts: int) -> tuple[float, int, int]:
    """As `_earliest`, for a step of that length from x. Looks last where it ends."""
    widest = CURVED_LOOK * m.status[STEP] if m.curved else math.inf
    near, width = 0.0, min(length, FLIGHT * m.status[STEP]) if m.curved else length
    _copy(m.guards, m.near)
    while True:
        far = min(near + width, length)
        _look(m, newton, far, parts)
        if width > FINEST_LOOK * m.status[STEP] and m.status[LOOKS] < MOST_LOOKS and _is_doubtful(m, far - near):
            width = (far - near) / 2
            m.status[LOOKS] += 1
            continue
        found = _earliest(m, newton, near, far, parts)
        if found[1] >= 0 or not far < length:
            return found
        _copy(m.far, m.near)
        near, width = far, min(2 * width, widest)


@function
def _move(m: Machine, newton: Any, length: float, parts: int, switch: int) -> None:
    """Take the step that was last looked at."""
    _follow(m, newton, length, parts, switch)
    _copy(m.room[0], m.x)
    _copy(m.far, m.guards)


@function
def _run_row(m: Machine, newton: Any, substeps: int, parts: int) -> None:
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
                reach, switch, direction = _first_crossing(m, newton, length, parts)
            # A crossing at the very end is left to the next row, whose arithmetic alone decides on which side it is.
            late = switch >= 0 and m.x[-2] + reach > step - m.status[INSTANT]
            if forced or late:
                reach, switch = length if late else reach, -1
                _look(m, newton, reach, parts)
            # To leave a guard without speed is no crossing that a change of the state would move.
            grazing = (
                switch >= 0 and not m.switches[switch, STUCK] and not m.guards[switch] and not m.guards[count + switch]
            )
            _move(m, newton, reach, parts, -1 if grazing else switch)
            if not _is_finite(m.x):
                return
            done = switch < 0 and reach >= length
            stalls = 0 if reach > FINEST_LOOK * step and not forced else count + MOST_STALLS if forced else stalls + 1
            if switch >= 0:
                m.status[CROSSINGS] += 1
                _cross(m, switch, direction)
            elif forced:
                m.status[FORCED] += 1
                _start_afresh(m, True)
            for i in range(count):
                if m.switches[i, STUCK]:
                    _snap(m, i)
    m.x[-2] = step


@function
def _start_afresh(m: Machine, firing: bool) -> None:
    """Take the modes from the guards alone."""
    for i in range(len(m.table)):
        m.switches[i, LAST] = math.nan
        while m.table[i, KIND] == DELAY and _is_due(m, i):
            _next_row(m, i)
    _settle(m, firing)


@function
def _enter_row(m: Machine, newton: Any, row: int, fresh: bool) -> None:
    """Go on to a row's time and inputs: from the end of the row before, or `fresh` from nothing but x."""
    count, inputs, shifted = len(m.table), m.taylor.shape[2], False
    _remember(m)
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
            _set_mode(m, i, m.switches[i, MODE] if not fresh else row if m.table[i, KIND] == DELAY else 0.0)
    _read_guards(m)
    if fresh:
        for i in range(len(m.following)):
            # The guard is now −L. Bisect for the last row that has arrived.
            latest = m.guards[i] + (-m.slack if m.table[i, IMPULSE] else m.slack)
            arrived, waiting = m.place[FIRST] - 1, m.place[STOP]
            while waiting - arrived > 1:
                middle = (arrived + waiting) // 2
                arrived, waiting = (middle, waiting) if m.time[middle] - m.time[row] <= latest else (arrived, middle)
            _set_mode(m, i, float(arrived))
        _read_guards(m)
        _start_afresh(m, False)
    else:
        for i in range(count):
            # What has reached its edge just now, by moving and not by a jump, is crossing.
            if m.table[i, KIND] == DELAY:
                while _is_due(m, i):
                    _follow(m, newton, 0.0, 1, i)
                    _next_row(m, i)
                    shifted = True
            elif not (m.switches[i, STUCK] or _has_jumped(m, i, m.switches[i, LAST], m.switches[i, LAST_RATE])):
                mode = _as_written(m, i)
                if (mode - m.switches[i, MODE]) * m.guards[count + i] > 0:
                    _follow(m, newton, 0.0, 1, i)
                    shifted = True
                    if m.table[i, KIND] == SIGN and mode:
                        _cross(m, i, int(mode))
                    else:
                        _set_mode(m, i, mode)
                        _read_guards(m)
        _settle(m, True)
    for i in range(count):
        if (m.table[i, SLIDES] or (fresh and m.table[i, REST])) and not m.switches[i, STUCK]:
            shifted = _touch(m, newton, i, fresh) or shifted
    if shifted:
        _follow(m, newton, 0.0, 1, -1)


@function
def _touch(m: Machine, newton: Any, i: int, fresh: bool) -> bool:
    """Put a state that all but lies on a guard onto it. Tells whether the tangents have moved in time."""
    count, mode, reach = len(m.table), m.switches[i, MODE], TOUCH * m.status[STEP]
    speed = abs(m.guards[count + i])
    if m.table[i, REST]:
        # On the near side, so that its event fires as the state presses on.
        slow = m.table[i, REST] == 1 or _is_slow(m, i)
        if slow and abs(m.guards[i]) <= reach * (speed + m.status[STEP] * abs(m.guards[2 * count + i])):
            _snap(m, i)
            _set_mode(m, i, float(-m.table[i, SIDE]))
            _remember(m)
            _settle(m, False)
        return False
    if not (mode or fresh or speed) or not abs(m.guards[i]) <= reach * speed:
        return False
    if not _stick(m, i):
        if fresh and speed and not (mode or m.table[i, EQUALITY]):
            # It is breaking away, and a run that came from the row before would know to which side.
            _set_mode(m, i, math.copysign(1, m.guards[count + i]))
            _read_guards(m)
        return False
    # The tangents arrive as a state just beside the guard would.
    _set_mode(m, i, mode or 1.0)
    _follow(m, newton, 0.0, 1, i)
    _snap(m, i)
    _stick(m, i)
    _remember(m)
    _settle(m, not fresh)
    return True


@function
def _search(m: Machine, newton: Any, doubling: Doubling, saved: Array) -> int:
    """Run the row with the fewest substeps that `Accuracy` allows.

    Twice the substeps would not halve a piece between two crossings, so the finer run halves every piece instead.
    """
    n, substeps, previous = len(m.x), 1, math.inf
    _copy(m.x, saved[:n])
    _copy(m.point, saved[n : n + len(m.point)])
    _copy(m.x, doubling.before)
    while True:
        for parts in (2, 1):
            _copy(m.x, doubling.coarse)
            _copy(saved, m.x)
            _copy(saved[n:], m.point)
            _read_guards(m)
            _run_row(m, newton, substeps, parts)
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


@function
def _report(m: Machine, columns: Indices, bar: Array, outputs: Array, packed: int, window: int) -> None:
    width = len(m.tangent) // len(m.x)
    if not width:
        call(m.values[OBSERVATIONS], m.x, m.point, m.numbers, outputs, packed * outputs.shape[1], m.result)
        return
    _put_values(m)
    call(m.tangents[OBSERVATIONS], m.tangent, m.point, m.numbers, m.result, 0, m.work[OBSERVATIONS])
    nx, kept = len(m.x) - 2, len(columns)
    for j in range(bar.shape[1] if len(bar) else outputs.shape[1] // kept):
        for column in range(kept):
            if not len(bar):
                outputs[packed, j * kept + column] = m.result[j * width + columns[column]]
            elif bar[packed, j]:
                value = (
                    m.tangent[j * width + columns[column]] if j < nx else m.result[(j - nx) * width + columns[column]]
                )
                outputs[window, column] += bar[packed, j] * value


def _forward(
    machine: Machine,
    newton: Any,
    doubling: Doubling,
    windows: Indices,
    substeps: Indices,
    columns: Indices,
    carried: Array,
    states: Array,
    outputs: Array,
    bar: Array,
    saved: Array,
    forced: Indices,
) -> None:
    """As `loops.forward`. `windows` holds each one's first row, count, and the first and stop of its record.

    `columns` are those of the tangents that `carried` and `outputs` have. With `bar` (n, nx + ny), `outputs` gets a row
    for each window: the sum of its states and outputs so weighted. `forced` counts each row's steps of chattering.
    """
    m = by_reference(machine)
    nx, kept, packed, spent = len(m.x) - 2, len(columns), 0, 0
    width = len(m.tangent) // len(m.x)
    for window in range(len(windows)):
        first, count, m.place[FIRST], m.place[STOP] = (
            windows[window, 0],
            windows[window, 1],
            windows[window, 2],
            windows[window, 3],
        )
        for i in range(len(m.tangent)):
            m.tangent[i] = 0
        for i in range(nx):
            m.x[i] = carried[window, i * kept]
            for column in range(kept if width else 0):
                m.tangent[i * width + columns[column]] = carried[window, i * kept + column]
        for row in range(first, min(first + count + 1, m.place[STOP])):
            _enter_row(m, newton, row, row == first)
            if row == first + count:
                break
            for i in range(states.shape[1]):
                states[packed, i] = m.x[i]
            _report(m, columns, bar, outputs, packed, window)
            packed += 1
            if substeps[row] > 0 or (m.step[row] == 0 and row + 1 < m.place[STOP]):
                _remember(m)
                if _kick(m, row, -1):
                    _settle(m, True)
            if doubling.tolerance > 0 and spent > doubling.budget:
                m.x[0] = math.nan
            if substeps[row] > 0 and _is_finite(m.x):
                if doubling.tolerance > 0:
                    substeps[row] = _search(m, newton, doubling, saved)
                    spent += substeps[row]
                else:
                    _run_row(m, newton, substeps[row], 1)
            forced[row], m.status[FORCED] = m.status[FORCED], 0
            if not _is_finite(m.x):
                for i in range(nx):
                    m.x[i] = math.nan
        for i in range(nx):
            for column in range(kept if width else 0):
                carried[window, i * kept + column] = m.tangent[i * width + columns[column]]
            carried[window, i * kept] = m.x[i]


forward = kernel(_forward, Stepping, Switch, Frame, function)
