"""The smoothed disturbance of each equation, in its own standard deviations, for a fit by any criterion."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from physid.analysis.unavailable import Unavailable
from physid.arrays import Array
from physid.data.record import Data
from physid.engines.dynamics import Dynamics
from physid.engines.sweeps import is_large
from physid.fitting.prediction import maximise_likelihood
from physid.observers.augmented import default_sources, source_name
from physid.solvers.measurements import Measurements

# Shocks need the noises' sizes only roughly: from so many steps, on so many rows.
_STEPS, _ROWS = 8, 2000


def smoothed_shocks(dynamics: Dynamics, records: list[Data], states: Array, errors: Array) -> Array:
    """(N, nx), under the likeliest white disturbances with θ as it is, from a run's states and weighted errors."""
    if is_large(dynamics):
        raise Unavailable(f"a Kalman smoother of {len(dynamics.system.states)} states would take too long")
    dynamics, data = replace(dynamics, noise_model=None), Measurements.of(dynamics, records)
    fit = partial(maximise_likelihood, free_theta=np.zeros(len(dynamics.theta), bool), drift=False)
    if len(states) <= 2 * _ROWS:
        return fit(dynamics, data, states, iterations=_STEPS).shocks
    # The noises must be large enough for the filter to follow where the model is worst.
    first = int(np.clip(np.sum(errors**2, axis=1).argmax() - _ROWS // 2, 0, len(states) - _ROWS))
    pieces, rows = [], []
    for record, own in zip(records, data.grid.samples, strict=True):
        if (start := max(own.start, first)) < (stop := min(own.stop, first + _ROWS)):
            pieces.append(record[start - own.start : stop - own.start])
            rows.append(np.arange(start, stop))
    unanchored = replace(dynamics, system=replace(dynamics.system, initial={}))
    excerpt = Measurements.of(unanchored, pieces)
    # A piece that opens its record may have rows before its first sample.
    padded = [
        np.pad(at, (count - len(at), 0), "edge") for at, count in zip(rows, excerpt.grid.records.count, strict=True)
    ]
    noises = fit(unanchored, excerpt, states[np.concatenate(padded)], iterations=_STEPS).dynamics.noise_model
    return fit(replace(dynamics, noise_model=noises), data, states, iterations=0).shocks


def by_equation(dynamics: Dynamics, records: list[Data], shocks: Array) -> list[Data]:
    """Shocks (N, nx) as records, without the equations that only pass a value on, as that of x' does in x'' = f."""
    system, grid = dynamics.system, Measurements.of(dynamics, records).grid
    sources = default_sources(replace(system, disturbances={}))
    columns = {source_name(system, source): shocks[:, system.states.index(source.target)] for source in sources}
    return [
        Data({name: values[rows] for name, values in columns.items()}, time=r.time, time_unit=r.time_unit, name=r.name)
        for r, rows in zip(records, grid.samples, strict=True)
    ]
