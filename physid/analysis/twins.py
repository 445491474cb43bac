"""A second optimum that fits as well. The standard errors are local, and know nothing of it."""

from __future__ import annotations

from contextlib import suppress
from itertools import combinations, islice

import numpy as np

from physid.analysis.solution import Solution
from physid.analysis.unavailable import Unavailable, linear_algebra
from physid.observers.hidden import measured_states
from physid.stats.levels import STRONG_EVIDENCE, SURE, student_quantile

_MOST_TRIALS = 10


def twin_optimum(solution: Solution) -> dict[str, float]:
    """The parameters that are clearly different there, if there is one.

    It is sought where the search ended about as well, and with two parameters swapped, as two rates on either side of a
    hidden state can be. A filter's refits would cost too much.
    """
    dynamics, errors, criterion = solution.dynamics, solution.errors, solution.simulation
    if solution.estimator is not criterion or dynamics.networks or not errors.stderrs:
        return {}
    theta, (low, high), names = dynamics.theta, dynamics.bounds, list(dynamics.params)
    hidden = set(dynamics.system.states) - {state for chain in dynamics.system.chains for state in chain[1:]}
    pairs = (
        combinations(map(names.index, errors.stderrs), 2) if len(hidden) > len(measured_states(dynamics.system)) else ()
    )
    swapped = (np.where(np.isin(np.arange(len(theta)), pair), theta[list(pair)].sum() - theta, theta) for pair in pairs)
    starts = (
        start
        for start in (*solution.rivals, *swapped)
        if ((low <= start) & (start <= high) & (start * theta >= 0)).all()
    )
    with suppress(Unavailable), linear_algebra():
        fitted = None
        for start in islice(starts, _MOST_TRIALS):
            fitted, found = fitted or criterion.refit(solution.records), criterion.refit(solution.records, start)
            values = {name: found.dynamics.params[name].value for name in errors.stderrs}
            moved = {
                name: value
                for name, value in values.items()
                if abs(value - dynamics.params[name].value)
                > student_quantile(1 - SURE, errors.freedoms[name]) * errors.stderrs[name]
                and name not in errors.vague
            }
            if moved and found.cost < fitted.cost + STRONG_EVIDENCE / 3:
                return moved
    return {}
