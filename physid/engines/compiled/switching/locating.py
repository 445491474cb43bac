"""Finding the first instant in a step at which some guard leaves its cell."""

from __future__ import annotations

import math
from typing import Any

from physid.engines.compiled.calls import function
from physid.engines.compiled.switching.constants import (
    CURVED_LOOK,
    FINEST_LOOK,
    FLIGHT,
    LATE_RELEASE,
    LOOKS,
    MOST_LOOKS,
    ROOT,
    ROOT_ITERATIONS,
    STEP,
)
from physid.engines.compiled.switching.machine import Machine
from physid.engines.compiled.switching.modes import (
    leaves,
    level_of,
)
from physid.engines.compiled.switching.motion import (
    copy,
    look,
)
from physid.symbolic.switches import HIGH, LOW, STUCK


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
    direction = leaves(m, i, m.far)
    edge = m.switches[i, HIGH if direction > 0 else LOW]
    inside, outside = direction * (level_of(m, i, m.near) - edge), direction * (level_of(m, i, m.far) - edge)
    # A level that has been exactly on its edge all along tells nothing but its sign.
    flat = inside == 0 and m.switches[i, LOW] == m.switches[i, HIGH]
    if not (inside < 0 or flat):
        look(m, newton, near, parts)
        return near
    small = ROOT * (outside - inside)
    if m.switches[i, STUCK]:
        # Let go a little late, so that the state does move off its guard.
        late = min(LATE_RELEASE * (outside - inside), outside / 2)
        edge, inside, outside = edge + direction * late, inside - late, outside - late
    for _ in range(ROOT_ITERATIONS):
        middle = near + (far - near) * (0.5 if flat else inside / (inside - outside))
        look(m, newton, middle, parts)
        found = direction * (level_of(m, i, m.far) - edge)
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
    look(m, newton, far, parts)
    return far


@function
def _earliest(m: Machine, newton: Any, near: float, far: float, parts: int) -> tuple[float, int, int]:
    """The first crossing between two looks, its switch and its direction; or else the far end, −1 and 0."""
    switch, direction = -1, 0
    for _ in range(len(m.table)):
        before = far
        for i in range(len(m.table)):
            way = leaves(m, i, m.far)
            if way and i != switch:
                root = _root(m, newton, i, near, far, parts)
                if switch < 0 or root < far:
                    switch, direction, far = i, way, root
        if far == before:
            break
    return far, switch, direction


@function
def first_crossing(m: Machine, newton: Any, length: float, parts: int) -> tuple[float, int, int]:
    """As `_earliest`, for a step of that length from x. Looks last where it ends."""
    widest = CURVED_LOOK * m.status[STEP] if m.curved else math.inf
    near, width = 0.0, min(length, FLIGHT * m.status[STEP]) if m.curved else length
    copy(m.guards, m.near)
    while True:
        far = min(near + width, length)
        look(m, newton, far, parts)
        if width > FINEST_LOOK * m.status[STEP] and m.status[LOOKS] < MOST_LOOKS and _is_doubtful(m, far - near):
            width = (far - near) / 2
            m.status[LOOKS] += 1
            continue
        found = _earliest(m, newton, near, far, parts)
        if found[1] >= 0 or not far < length:
            return found
        copy(m.far, m.near)
        near, width = far, min(2 * width, widest)
