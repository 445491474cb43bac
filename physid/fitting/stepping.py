"""How finely a fit must integrate, given its noise."""

from __future__ import annotations

import numpy as np

from physid.arrays import Array
from physid.engines.dynamics import Dynamics
from physid.engines.engine import Engine
from physid.engines.grid import Windows
from physid.engines.simulation import simulation_accuracy
from physid.fitting.noise import Noise
from physid.fitting.problem import Candidate, Problem
from physid.solvers.stepping import stepping_for_derivatives

# The error of one row, as a share of the noise, and its limits as a share of the states' spread.
_SHARE_OF_NOISE, _TOLERANCES = 0.01, (1e-10, 1e-3)
# Where the rates jump, no number of substeps reaches the tolerance, and this one has to do.
_ROUGH_TOLERANCE = 1e-2
# The relative error of a row's Jacobian.
_JACOBIAN_ERROR = 0.1
# What halving every substep may change, as a χ² for each sample. Nets need less, since they absorb such errors.
_CHANGE, _CHANGE_WITH_NETS = 1e-4, 2e-3
# On few samples finer steps cost nothing, and the answer is then that of `simulate` to several digits.
_CHANGE_PER_SQUARED_COUNT = 1e-10


def engine_for(problem: Problem, dynamics: Dynamics, noise: Noise, windows: Windows, starts: Array) -> Engine:
    """An engine that steps these windows finely enough for the noise."""
    tolerance = float(np.clip(_SHARE_OF_NOISE / noise.signal_to_noise, *_TOLERANCES))
    accuracy = simulation_accuracy(dynamics)._replace(tolerance=tolerance, relative=0, rough_tolerance=_ROUGH_TOLERANCE)
    return stepping_for_derivatives(
        dynamics, problem.data.grid, windows, starts, accuracy, _JACOBIAN_ERROR, problem.options.engine
    )


def is_accurate(candidate: Candidate, is_answer: bool) -> bool:
    """Whether halving every substep would change the outputs by far less than the noise."""
    objective, at = candidate.run
    objective.engine.substeps *= 2
    change = objective.evaluate(at.guess).residuals - at.residuals
    objective.engine.substeps //= 2
    count = int(objective.count.sum())
    allowed = min(_CHANGE, _CHANGE_PER_SQUARED_COUNT * count**2) if is_answer else _CHANGE
    allowed = _CHANGE_WITH_NETS if candidate.learns_nets else allowed
    return bool(np.sum((objective.weights * change) ** 2) < allowed * count)
