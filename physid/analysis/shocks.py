"""The smoothed disturbance of each equation, in its own standard deviations, for a fit by any criterion."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from physid.analysis.least_squares import LeastSquares
from physid.analysis.likelihood import KalmanLikelihood
from physid.analysis.unavailable import Unavailable
from physid.arrays import Array
from physid.data.record import Data
from physid.engines.dynamics import Dynamics
from physid.engines.simulation import grid_for
from physid.engines.sweeps import is_large
from physid.fitting.prediction.first_noises import filter_rows
from physid.fitting.prediction.horizon import NOISE_STEPS
from physid.fitting.prediction.scoring import maximise
from physid.fitting.problem import Candidate, Problem
from physid.observers.augmented import default_sources, source_name
from physid.solvers.measurements import Measurements, excerpt


def with_fitted_noises(simulation: LeastSquares) -> KalmanLikelihood:
    """A filter with about the likeliest white disturbances, and with θ as it is."""
    dynamics, at = replace(simulation.dynamics, noise_model=None), simulation.at
    if is_large(dynamics):
        raise Unavailable(f"a Kalman smoother of {len(dynamics.system.states)} states would take too long")
    data = Measurements.of(dynamics, simulation.records)
    # The noises must be large enough for the filter to follow where the model is worst.
    worst = np.sum((simulation.objective.weights * at.residuals) ** 2, axis=1).argmax(keepdims=True)
    problem = Problem(
        data, excerpt(data.grid.records, data.seen, filter_rows(dynamics), worst).pieces, simulation.noise
    )
    start = Candidate.of(problem, dynamics, at.run.states, dynamics.trainable).with_theta_fixed()
    return KalmanLikelihood(simulation.records, maximise(problem, start, "start", NOISE_STEPS).candidate)


def by_equation(dynamics: Dynamics, records: list[Data], shocks: Array) -> list[Data]:
    """Shocks (N, n) as records, without the equations that only pass a value on, as that of x' does in x'' = f."""
    system, grid = dynamics.system, grid_for(dynamics, records)
    sources = default_sources(replace(system, disturbances={}))
    columns = {source_name(system, source): shocks[:, system.states.index(source.target)] for source in sources}
    return [
        Data({name: values[rows] for name, values in columns.items()}, time=r.time, time_unit=r.time_unit, name=r.name)
        for r, rows in zip(records, grid.samples, strict=True)
    ]
