"""Profile-likelihood intervals: the values of a parameter at which the best fit of the others is still good enough."""

from __future__ import annotations

import math
from collections.abc import Callable

from physid.symbolic.declarations import Param

# The multiples of the first guess at which a limit is sought. A profile that stays low up to the last has none.
_REACHES = (1, 2, 4, 16, 128, 2048, 1e5, 1e7)
_MOST_REFINEMENTS = 20
# In standard errors.
_TOLERANCE = 0.005


def profile_interval(
    least_cost: Callable[[float], float], param: Param, rise: float, reach: float
) -> tuple[float, float]:
    """Where `least_cost` has risen by `rise` on each side of the fitted value, or else the bound on that side.

    `reach` is a guess of how far that is.
    """
    lowest = least_cost(param.value)

    def excess(value: float) -> float:
        """From −1 at the fitted value to 0 at the limit. The root makes it linear in a linear model."""
        return math.sqrt(max(least_cost(value) - lowest, 0) / rise) - 1

    return _limit(excess, param.value, -reach, param.min), _limit(excess, param.value, reach, param.max)


def _limit(excess: Callable[[float], float], fitted: float, step: float, bound: float) -> float:
    inside = fitted, -1.0
    for multiple in _REACHES:
        if inside[0] == bound:
            return bound
        value = fitted + step * multiple
        value = min(value, bound) if step > 0 else max(value, bound)
        if (found := excess(value)) > -_TOLERANCE:
            return _crossing(excess, inside, (value, found))
        # It has risen and levelled off, as that of a rate does once it is too fast for the samples.
        if found > _TOLERANCE - 1 and abs(found - inside[1]) < _TOLERANCE / 10:
            break
        inside = value, found
    return bound


def _crossing(excess: Callable[[float], float], inside: tuple[float, float], outside: tuple[float, float]) -> float:
    """By false position, kept away from the ends. Where the model cannot be simulated, the excess is infinite."""
    value, found = outside
    for _ in range(_MOST_REFINEMENTS):
        if abs(found) < _TOLERANCE:
            break
        share = inside[1] / (inside[1] - outside[1]) if outside[1] < 2 else 0.5
        value = inside[0] + min(max(share, 0.02), 0.99) * (outside[0] - inside[0])
        found = excess(value)
        inside, outside = ((value, found), outside) if found < 0 else (inside, (value, found))
    return value
