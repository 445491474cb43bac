"""How the uncertainty of θ carries over, to first order, to a simulation and to a net."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from physid.analysis.unavailable import Unavailable
from physid.analysis.uncertainty import Spread
from physid.arrays import Array
from physid.data.record import Data
from physid.engines.dynamics import Dynamics
from physid.engines.engine import Engine
from physid.engines.grid import Windows
from physid.engines.simulation import given_state, simulation_accuracy
from physid.engines.starts import declared_starts
from physid.observers.warmup import initial_state
from physid.solvers.measurements import Measurements
from physid.solvers.stepping import stepping_for_derivatives
from physid.stats.levels import student_quantile

_BATCH_ENTRIES = 1_000_000


class Bands(NamedTuple):
    """A simulation, and the limits of its outputs."""

    simulated: Data
    lower: Data
    upper: Data


def output_errors(dynamics: Dynamics, spread: Spread, record: Data, x0: Any, warmup: int | None) -> Array:
    """(N, ny): the standard errors of a free run's outputs. States estimated in the warm-up add their own."""
    system, given = dynamics.system, given_state(dynamics, x0)
    start, warmup = initial_state(dynamics, record, x0, warmup)
    data = Measurements.of(dynamics, [record.with_signals({y: np.nan for y in system.outputs if y not in record})])
    grid, nx, count = data.grid, len(start), len(dynamics.theta)
    engine = stepping_for_derivatives(dynamics, grid, grid.records, start[None], simulation_accuracy(dynamics))
    seed = engine.seed(start[None], with_theta=True)
    of_start, of_theta = slice(1, 1 + nx), slice(1 + nx, 1 + nx + count)
    # A state that is given is a free one as far as the declared starts go.
    declared = {name: program for name, program in system.initial.items() if name not in given}
    opening = grid.points(start[None], grid.records.first)
    starts = declared_starts(replace(dynamics, system=replace(system, initial=declared)), dynamics.theta, opening)
    seed[:, :, of_start], seed[:, :, of_theta] = starts.of_states, starts.of_theta

    estimated = [i for i, name in enumerate(system.states) if name not in given and name not in system.initial]
    start_root = np.zeros((nx, len(estimated)))
    if estimated and warmup:
        # In units of the states' spread in training, which is also the width of their prior.
        sizes, gram = dynamics.state_spread[estimated], np.zeros((len(estimated), seed.shape[2]))
        for rows, table in _sensitivities(engine, seed, grid.samples[0].start + warmup):
            flat = (table * (data.seen[rows] / spread.noise)[:, :, None]).reshape(-1, seed.shape[2])
            gram += (flat[:, of_start][:, estimated] * sizes).T @ flat
        if not np.isfinite(gram).all():
            raise Unavailable("the simulation has no finite derivatives")
        values, axes = np.linalg.eigh(gram[:, of_start][:, estimated] * sizes)
        start_root[estimated] = sizes[:, None] * axes / np.sqrt(np.maximum(values, 1e-14 * values.max()) + 1)
        # With another θ, the warm-up would have led to another start.
        seed[0, :, of_theta] -= (
            starts.of_states[0] @ start_root @ (start_root[estimated] / sizes[:, None]).T @ gram[:, of_theta]
        )

    variances = np.empty(data.outputs.shape)
    for rows, table in _sensitivities(engine, seed, len(grid)):
        flat = table.reshape(-1, seed.shape[2])
        from_theta = np.max([np.sum((flat[:, of_theta] @ root) ** 2, axis=1) for root in spread.roots], axis=0)
        variances[rows] = (from_theta + np.sum((flat[:, of_start] @ start_root) ** 2, axis=1)).reshape(len(table), -1)
    if not np.isfinite(variances).all():
        raise Unavailable("the simulation has no finite derivatives")
    return np.sqrt(variances[grid.samples[0]])


def _sensitivities(engine: Engine, seed: Array, rows: int) -> Iterator[tuple[slice, Array]]:
    """`Engine.sensitivities` over the first rows of the grid, a batch at a time."""
    state, theta = seed.copy(), engine.dynamics.theta
    batch = max(_BATCH_ENTRIES // (seed.shape[2] * len(engine.dynamics.system.outputs)), 1)
    for first in range(0, rows, batch):
        window = Windows(np.array([first]), np.array([min(batch, rows - first)]))
        yield slice(first, first + window.count[0]), engine.sensitivities(theta, window, state, with_theta=True)


def net_limits(dynamics: Dynamics, spread: Spread, name: str, arguments: Array, level: float) -> tuple[Array, Array]:
    """The lower and upper limits of a net's outputs. Those of a positive net are symmetric in its logarithm."""
    network = dynamics.networks[name]

    def raw(weights: Array) -> Array:
        values = replace(network, weights=weights)(arguments)
        return np.log(values) if network.net.positive else values

    middle = raw(network.weights)
    variances = np.zeros((len(spread.roots), *middle.shape))
    for variance, root in zip(variances, spread.roots, strict=True):
        for direction in np.linalg.qr(root[dynamics.weight_slices[name]].T, mode="r"):
            if direction.any():
                step = 1e-6 / np.abs(direction).max()
                variance += ((raw(network.weights + step * direction) - middle) / step) ** 2
    half = student_quantile(level, spread.freedom) * np.sqrt(variances.max(axis=0))
    if network.net.positive:
        return np.exp(middle - half), np.exp(np.minimum(middle + half, np.log(np.finfo(float).max)))
    return middle - half, middle + half
