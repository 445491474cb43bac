"""The scheme and the substeps of a batch, which an engine chooses outside autograd."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from physid.arrays import Array
from physid.engines.compiled.engine import CompiledEngine
from physid.engines.compiled.hybrid_engine import HybridEngine
from physid.engines.dynamics import Dynamics
from physid.engines.engine import Engine, Trajectory
from physid.engines.grid import Grid, Windows
from physid.engines.simulation import choose_stepping, simulation_accuracy
from physid.engines.torch.engine import TorchEngine
from physid.symbolic.declarations import Param

# A nudge of this share of a signal's size, followed to this tolerance, gives a sample's derivatives to about 1e-5.
NUDGE, _TOLERANCE = 1e-2, 1e-7
# The size of what is zero throughout, as a share of its largest neighbour's size, or else of 1.
_AT_ZERO = 1e-6
# In place of a zero in θ, or as a share of an input's size. Not round, lest it balance the nudge of the state.
_SWITCHED_ON = 1.37e-3


def batch_grid(time: Array, inputs: Array, impulses: Sequence[int] = ()) -> Grid:
    """Each member of a batch as a record. `inputs` is (batch, time, degree + 1, nu); of `impulses`, it holds areas."""
    batch, samples, *polynomial = inputs.shape
    records = Windows(np.arange(batch) * samples, np.full(batch, samples))
    times, step = np.empty((batch, samples)), np.zeros((batch, samples))
    times[:], step[:, :-1] = time, time[1:] - time[:-1]
    held = np.ascontiguousarray(inputs).reshape(batch * samples, *polynomial)
    if not impulses:
        return Grid(times.ravel(), step.ravel(), held, records, ())
    pulsed = np.isin(np.arange(held.shape[2]), impulses)
    return Grid(times.ravel(), step.ravel(), held * ~pulsed, records, (), held[:, 0] * pulsed)


def unbounded(dynamics: Dynamics, theta: Array) -> Dynamics:
    """`with_theta` for values that training may have taken out of their bounds."""
    params = dict(zip(dynamics.params, map(Param, theta.tolist()), strict=False))
    networks = {
        name: replace(dynamics.networks[name], weights=theta[at]) for name, at in dynamics.weight_slices.items()
    }
    return replace(dynamics, params=params, networks=networks)


def simulate_batch(dynamics: Dynamics, grid: Grid, starts: Array) -> tuple[Engine, Trajectory]:
    return choose_stepping(dynamics, grid, grid.records, starts, simulation_accuracy(dynamics))


def for_eager(dynamics: Dynamics, grid: Grid, starts: Array, differentiable: bool) -> tuple[Engine, Trajectory]:
    """An engine whose steps suit eager torch, which does not locate switches, and what it simulated."""
    engine, run = simulate_batch(dynamics, grid, starts)
    if differentiable and np.isfinite(run.states).all():
        engine = for_derivatives(engine, run)
    if isinstance(engine, HybridEngine):
        blind = (CompiledEngine if dynamics.compilable else TorchEngine)(dynamics, grid, engine.solver)
        blind.simulate(dynamics.theta, grid.records, starts, simulation_accuracy(dynamics))
        engine.substeps = np.maximum(engine.substeps, blind.substeps)
    return engine, run


def for_derivatives(engine: Engine, run: Trajectory) -> Engine:
    """An engine whose steps suit the derivatives of `run` too.

    At rest, or where a term is switched off by a zero, any step gets the state right, even an unstable one. So each
    sample is also crossed from a nudged state, with no zero in θ or the inputs, and takes the finer of the steps.
    """
    dynamics, grid = engine.dynamics, engine.grid
    if dynamics.system.discrete or dynamics.substeps:
        return engine
    sizes, inputs, theta = _sizes(run.states), grid.inputs.copy(), dynamics.theta
    inputs[:, 0] = np.where(grid.u == 0, _SWITCHED_ON * _sizes(grid.u), grid.u)
    nudged = unbounded(dynamics, np.where(theta == 0, _SWITCHED_ON, theta))
    nudge = NUDGE * sizes * directions(len(sizes))
    probe, crossed = choose_stepping(
        replace(nudged, solver=engine.solver) if engine.scheme.implicit else nudged,
        replace(grid, inputs=inputs),
        Windows(np.arange(len(grid)), np.ones(len(grid), dtype=np.int64)),
        run.states + np.where(run.states < 0, -nudge, nudge),  # away from zero, where domains end
        simulation_accuracy(dynamics)._replace(tolerance=_TOLERANCE, scale=sizes),
    )
    if probe.solver != engine.solver:  # stiff in a way that the run did not show
        engine, _ = simulate_batch(replace(dynamics, solver=probe.solver), grid, run.states[grid.records.first])
    inside_domain = np.isfinite(crossed.ends).all(axis=1)
    engine.substeps = np.maximum(engine.substeps, probe.substeps * inside_domain)
    return engine


def directions(count: int) -> Array:
    """Unequal shares, so that a nudge stirs every mode even of a symmetric system."""
    return 1 / np.sqrt(1 + np.arange(count) * (np.sqrt(5) - 1) % 2)


def _sizes(signals: Array) -> Array:
    sizes = np.abs(signals.T.copy()).max(axis=1)
    return np.where(sizes > 0, sizes, _AT_ZERO * (sizes.max(initial=0) or 1))
