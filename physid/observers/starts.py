"""What a filter believes before a record's first sample."""

from __future__ import annotations

import numpy as np

from physid.arrays import Array, Indices
from physid.engines.starts import Starts, declared_starts
from physid.observers.kalman import Belief, Filter

# The standard deviation of an initial state that nothing else is known about, in sizes of that state.
START_WIDTH = 3.0


def span_starts(kalman: Filter, theta: Array, centres: Array) -> Starts:
    """The `centres` (spans, nx) with the disturbances at zero, and with the declared states where a record opens."""
    model, grid, first = kalman.model, kalman.grid, kalman.spans.first
    values, opens = np.pad(centres, ((0, 0), (0, model.n - model.nx))), np.isin(first, grid.records.first)
    starts = Starts(values, np.zeros((*values.shape, len(theta))), np.tile(np.eye(model.n), (len(first), 1, 1)))
    if opens.any():
        declared = declared_starts(model.dynamics.with_theta(theta), theta, grid.points(values[opens], first[opens]))
        for whole, part in zip(starts, declared, strict=True):
            whole[opens] = part
    return starts


def first_belief(
    kalman: Filter, theta: Array, centres: Array, prior: Array, variances: Array, drift_age: float, entries: Indices
) -> Belief:
    """The declared initial states, the others around `centres` (spans, nx) with as many variances `prior`, and the
    disturbances around zero. `variances` (m, width) are the sources', dual; the first directions are `entries` of θ."""
    model = kalman.model
    first, nx, n, width = kalman.spans.first, model.nx, model.n, variances.shape[1]
    starts = span_starts(kalman, theta, centres)
    means, free = np.zeros((len(first), n, 1, width)), np.zeros((len(first), n, width))
    means[:, :, 0, 0], means[:, :, 0, 1 : 1 + len(entries)] = starts.values, starts.of_theta[:, :, entries]
    free[:, :nx, 0] = prior
    free[:, nx:] = model.start_factors(drift_age, kalman.hold[first])[:, :, None] * variances[model.stateful]
    # A steady state follows a drift, but not white noise.
    slopes = np.where(model.held, np.eye(n), starts.of_states)
    return Belief(means, np.ascontiguousarray(np.einsum("rik,rjk,rkw->rijw", slopes, slopes, free)))
