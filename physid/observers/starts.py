"""What a filter believes before a record's first sample."""

from __future__ import annotations

import numpy as np

from physid.arrays import Array, Indices
from physid.engines.pointwise import Points, jacobians
from physid.observers.kalman import Belief, Filter

# The standard deviation of an initial state that nothing else is known about, in sizes of that state.
START_WIDTH = 3.0


def first_belief(
    kalman: Filter, theta: Array, centres: Array, prior: Array, variances: Array, drift_age: float, entries: Indices
) -> Belief:
    """The declared initial states, the others around `centres` (records, nx) with the covariance `prior`, and the
    disturbances around zero. `variances` (m, width) are the sources', dual; the first directions are `entries` of θ."""
    model, grid = kalman.model, kalman.grid
    first, nx, n, width = grid.records.first, model.nx, model.n, variances.shape[1]
    means, covariances = np.zeros((len(first), n, 1, width)), np.zeros((len(first), n, n, width))
    means[:, :nx, 0, 0], covariances[:, :nx, :nx, 0] = centres, prior
    system = model.dynamics.system
    for name, program in system.initial.items():
        i, points = system.states.index(name), Points(means[:, :, 0, 0], grid.u[first], grid.time[first])
        found = jacobians(model.dynamics, program, points, theta)
        physical = entries[entries < len(system.params)]
        means[:, i, 0, 0], means[:, i, 0, 1 : 1 + len(physical)] = found.values[:, 0], found.params[:, 0, physical]
        covariances[:, i], covariances[:, :, i] = 0, 0
    further = np.arange(nx, n)
    factors = model.start_factors(drift_age, kalman.hold[first])
    covariances[:, further, further] = factors[:, :, None] * variances[model.stateful]
    return Belief(means, covariances)
