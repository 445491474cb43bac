"""Profile-likelihood intervals: the values of a parameter at which the best fit of the others is still good enough."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from physid.analysis.estimate import Interval
from physid.analysis.solution import Solution
from physid.analysis.unavailable import Unavailable, linear_algebra
from physid.stats.levels import student_quantile

# The multiples of the first guess at which a limit is sought. A profile that stays low up to the last has none.
_REACHES = (1, 2, 4, 16, 128, 2048, 1e5, 1e7)
_MOST_REFINEMENTS = 20
# In standard errors.
_TOLERANCE = 0.005


def profile_interval(solution: Solution, name: str, level: float) -> Interval:
    """Where the least cost has risen enough on each side of the fitted value, or else the bound on that side. Raises
    `Unavailable`."""
    param = solution.dynamics.params[name]
    with linear_algebra():
        if (found := _excess(solution, name, level)) is None:
            return param.value, param.value
        excess, reach = found
        return _limit(excess, param.value, -reach, param.min), _limit(excess, param.value, reach, param.max)


def excludes_zero(solution: Solution, name: str) -> bool:
    """Whether the profile rules out a value next to zero, though the standard error may not."""
    param = solution.dynamics.params[name]
    with suppress(Unavailable), linear_algebra():
        found = _excess(solution, name, 0.95)
        return not found or found[0](float(np.clip(1e-9 * param.value, param.min, param.max))) > 0
    return False


def _excess(solution: Solution, name: str, level: float) -> tuple[Callable[[float], float], float] | None:
    """A function from −1 at the fitted value to 0 at a limit, and a guess of how far that is. None for an exact fit.

    The rise of the cost is scaled so that, in a linear model, the limits are those of the standard error.
    """
    errors, criterion, value = solution.errors, solution.estimator, solution.dynamics.params[name].value
    scale, freedom = errors.cost_scales.get(name), errors.freedoms.get(name)
    if scale is None or freedom is None:
        noise = criterion.errors(solution.diagnosis_of(criterion).absorbed)
        scale, freedom = (
            float(np.median([*errors.cost_scales.values()] or noise.variances)),
            float(noise.freedoms.max()),
        )
    if not scale > 0:
        return None
    multiple, least_cost = student_quantile(level, freedom), criterion.profile(name)
    lowest, rise = least_cost(value), scale * multiple**2
    reach = multiple * errors.stderrs.get(name, 0) or 0.1 * abs(value) or 1e-3
    # The root makes it linear in a linear model.
    return lambda other: math.sqrt(max(least_cost(other) - lowest, 0) / rise) - 1, reach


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
