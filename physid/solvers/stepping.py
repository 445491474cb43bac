"""Integration steps that are fine enough for a simulation's derivatives too."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from physid.arrays import Array
from physid.engines.dynamics import Dynamics
from physid.engines.engine import Accuracy, Engine
from physid.engines.grid import Grid, Windows
from physid.engines.simulation import choose_stepping
from physid.solvers.measurements import thin

# So many rows are probed first, and all only if those need more substeps.
_PROBED_ROWS = 100
# From this many explicit substeps a row, a system is stiff.
_STIFF = 256


def is_adaptive(dynamics: Dynamics) -> bool:
    """Whether its substeps are chosen by their error."""
    return not (dynamics.system.discrete or dynamics.substeps)


def stepping_for_derivatives(
    dynamics: Dynamics,
    grid: Grid,
    windows: Windows,
    starts: Array,
    accuracy: Accuracy,
    error: float = 1e-5,
    engine: str = "auto",
) -> Engine:
    """An engine that steps the windows to this `accuracy`, and each row's Jacobian to this relative `error`.

    A mode at rest has no error whatever the step, even one that is unstable, and its derivatives then explode. So each
    row must also be accurate from a state that is perturbed by the tolerance over `error`.
    """
    stepper, run = choose_stepping(dynamics, grid, windows, starts, accuracy, engine)
    if not is_adaptive(dynamics):
        return stepper
    direction = np.random.default_rng(0).uniform(0.5, 1, starts.shape[1])
    perturbed = run.states + accuracy.tolerance / error * accuracy.scale * direction
    usable = np.flatnonzero(np.isfinite(perturbed).all(axis=1))
    for probed in (thin(usable, _PROBED_ROWS), usable) if len(usable) else ():
        before, rows = stepper.substeps.copy(), Windows.single(windows.rows[probed])
        lost = ~np.isfinite(stepper.simulate(dynamics.theta, rows, perturbed[probed], accuracy).ends).all(axis=1)
        wanted = stepper.substeps[rows.first]
        if lost.any():
            # The perturbation has left the equations' domain, unless a single step from it is finite.
            stepper.substeps[rows.first[lost]] = 1
            ends = stepper.simulate(dynamics.theta, rows, perturbed[probed]).ends
            wanted[lost] = accuracy.most * (np.isfinite(ends[lost]).all(axis=1) & lost.all())
        if dynamics.solver == "auto" and not stepper.scheme.implicit and wanted.mean() > max(_STIFF, 2 * before.max()):
            stiff = replace(dynamics, solver="implicit")
            return stepping_for_derivatives(stiff, grid, windows, starts, accuracy, error, engine)
        stepper.substeps[:] = before
        np.maximum.at(stepper.substeps, rows.first, wanted)
        if len(probed) == len(usable) or (stepper.substeps <= 2 * before).all():
            break
    return stepper
