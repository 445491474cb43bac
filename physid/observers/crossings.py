"""Events that a filter's correction would jump over.

An event fires as its condition turns true within a step. A correction may carry the estimate across that surface
between two steps, and the event would never come: a ball would fall through the floor. So the step is linearised at the
last point before the surface. The event then fires at once, and its Jacobian accounts for the rest of the correction.
"""

from __future__ import annotations

import numpy as np

from physid.arrays import Array, Indices
from physid.engines.dynamics import Dynamics
from physid.engines.grid import Grid
from physid.engines.pointwise import evaluate
from physid.symbolic.system import Event

_BISECTIONS = 20


def short_of_events(dynamics: Dynamics, theta: Array, grid: Grid, rows: Indices, points: Array) -> Array:
    """(rows, n): each filtered state of `points` (rows, 2, n), or where the way to it first meets an event."""
    before, after = points[:, 0], points[:, 1].copy()
    if dynamics.system.events:
        dynamics = dynamics.with_theta(theta)

    def holds(event: Event, states: Array, at: Indices) -> Array:
        return evaluate(dynamics, event.condition, grid.points(states, at))[:, 0]

    for event in dynamics.system.events:
        crossed = np.flatnonzero(holds(event, after, rows) > holds(event, before, rows))
        near, far = before[crossed], after[crossed]
        for _ in range(_BISECTIONS if len(crossed) else 0):
            middle = (near + far) / 2
            beyond = holds(event, middle, rows[crossed])[:, None] > 0
            near, far = np.where(beyond, near, middle), np.where(beyond, middle, far)
        after[crossed] = near
    return after
