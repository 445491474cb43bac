"""Integration steps that are fine enough for a fit: for its residuals, and for their derivatives too."""

from __future__ import annotations

import numpy as np

from physid.arrays import Array, Indices
from physid.engines.dynamics import Dynamics
from physid.engines.engine import Accuracy, Engine
from physid.engines.grid import Windows
from physid.engines.simulation import choose_stepping, simulation_accuracy
from physid.fitting.problem import Candidate, Problem
from physid.solvers.measurements import thin
from physid.solvers.objective import Stage

# The error of one row, as a share of the noise, and its limits as a share of the states' spread.
_SHARE_OF_NOISE, _TIGHTEST, _LOOSEST = 0.01, 1e-10, 1e-3
# Where the rates jump, no number of substeps reaches the tolerance, and this one has to do.
_ROUGH_TOLERANCE = 1e-2
# A nudge this many times the tolerance is followed to a tenth of its size.
_NUDGE = 10
_PROBED_ROWS = 100
# What halving every substep may change, as a χ² for each sample. Nets need less, since they absorb such errors.
_CHANGE, _CHANGE_WITH_NETS = 1e-4, 2e-3
# On few samples finer steps cost nothing, and the answer is then that of `simulate` to several digits.
_CHANGE_PER_SQUARED_COUNT = 1e-10


def engine_for(problem: Problem, candidate: Candidate, windows: Windows, starts: Array) -> Engine:
    """An engine that steps these windows finely enough for the noise."""
    dynamics, signal_to_noise = candidate.dynamics, problem.weighting.signal_to_noise(candidate.noise)
    tolerance = float(np.clip(_SHARE_OF_NOISE / signal_to_noise, _TIGHTEST, _LOOSEST))
    accuracy = simulation_accuracy(dynamics)._replace(tolerance=tolerance, relative=0, rough_tolerance=_ROUGH_TOLERANCE)
    engine, run = choose_stepping(dynamics, problem.data.grid, windows, starts, accuracy, problem.options.engine)
    if is_adaptive(dynamics) and not engine.scheme.implicit and np.isfinite(run.ends).all():
        _follow_nudges(engine, windows.rows, run.states, accuracy)
    return engine


def is_adaptive(dynamics: Dynamics) -> bool:
    return not (dynamics.system.discrete or dynamics.substeps)


def _follow_nudges(engine: Engine, rows: Indices, states: Array, accuracy: Accuracy) -> None:
    """Add substeps until a small nudge of the states is followed too.

    A mode at rest has no error whatever the step, even one that is unstable. Its derivatives then explode. A few rows
    are probed first, and all only if those need more.
    """
    nudge = _NUDGE * accuracy.tolerance * accuracy.scale * np.random.default_rng(0).uniform(0.5, 1, states.shape[1])
    for probed in (thin(np.arange(len(rows)), _PROBED_ROWS), np.arange(len(rows))):
        before, each = engine.substeps.copy(), Windows(rows[probed], np.ones(len(probed), np.int64))
        ends = engine.simulate(engine.dynamics.theta, each, states[probed] + nudge, accuracy).ends
        # The nudge may have left the equations' domain.
        engine.substeps[rows[probed][~np.isfinite(ends).all(axis=1)]] = 0
        enough = (engine.substeps <= 2 * before).all()
        np.maximum(engine.substeps, before, out=engine.substeps)
        if enough:
            return


def is_accurate(stage: Stage, with_nets: bool, is_answer: bool) -> bool:
    """Whether halving every substep would change the outputs by far less than the noise."""
    objective, at = stage
    objective.engine.substeps *= 2
    change = objective.evaluate(at.guess).residuals - at.residuals
    objective.engine.substeps //= 2
    count = int(objective.count.sum())
    allowed = min(_CHANGE, _CHANGE_PER_SQUARED_COUNT * count**2) if is_answer else _CHANGE
    allowed = _CHANGE_WITH_NETS if with_nets else allowed
    return bool(np.sum((objective.weights * change) ** 2) < allowed * count)
