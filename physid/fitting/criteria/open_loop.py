"""Whether the prediction criterion may take the place of the output error where nothing calls for it.

It may if white disturbances explain the residuals, and if its model simulates about as well.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from physid.arrays import Array
from physid.engines.grid import Grid, Windows
from physid.fitting.criteria.innovations import maximised
from physid.fitting.criteria.prediction import PredictionFit
from physid.fitting.criteria.prediction.whiteness import is_white
from physid.fitting.outcome import quiet
from physid.fitting.problem import Problem, Proposal
from physid.solvers.measurements import Measurements

# If the model is right, the maximum lies within so many steps of the least output error.
_TRIAL_STEPS = 15
# Its innovations are then white after so many steps on the first so many rows.
_SCREEN_STEPS, _SCREEN_ROWS = 6, 2000
# The prediction criterion's model simulates about as well if its error is at most the first factor times the least.
# Up to the second it does so if the output error may have gained that by following the disturbances, with this chance.
_AS_WELL, _AT_WORST, _CHANCE = 1.03, 1.3, 1e-3


def with_white_disturbances(problem: Problem, start: Proposal) -> PredictionFit | None:
    """The maximum near `start`, if its innovations are white. Most plants fail that in a rough fit already."""
    rows = min(len(problem.data.grid), _SCREEN_ROWS)
    head = _first_rows(quiet(problem, _SCREEN_STEPS), rows)
    found = maximised(head, replace(start, states=start.states[:rows]), drift=False)
    if not is_white(found.standardised):
        return None
    if rows < len(problem.data.grid) or not found.converged:
        warm = replace(start, dynamics=replace(start.dynamics, noise_model=found.dynamics.noise_model))
        found = maximised(quiet(problem, _TRIAL_STEPS), warm, drift=False)
    return found if found.converged and is_white(found.standardised) else None


def _first_rows(problem: Problem, rows: int) -> Problem:
    grid, shape = problem.data.grid, problem.weighting.shape
    first = grid.records.first[grid.records.first < rows]
    records = Windows(first, np.diff(first, append=rows))
    samples = tuple(slice(min(own.start, rows), min(own.stop, rows)) for own in grid.samples[: len(first)])
    step, areas = np.append(grid.step[: rows - 1], 0), None if grid.areas is None else grid.areas[:rows]
    head = Grid(grid.time[:rows], step, grid.inputs[:rows], records, samples, areas)
    weighting = replace(problem.weighting, shape=None if shape is None else shape[:rows])
    return replace(problem, data=Measurements(head, problem.data.outputs[:rows]), weighting=weighting, spans=records)


def allowed_factor(plain: Proposal) -> float:
    """By how much the true parameters' error may exceed the least. Each parameter takes up one independent residual."""
    objective, at = plain.run
    independent = min(_independent(r[seen]) for r, seen in zip(at.residuals.T, objective.seen.T, strict=True))
    excess = chdtri(int(plain.movable.sum()), _CHANCE) / independent
    return float(np.clip(np.sqrt(1 + excess), _AS_WELL, _AT_WORST))


def _independent(residuals: Array) -> float:
    """How many independent samples they are worth: the number of frequencies that share their power."""
    power = np.abs(np.fft.fft(residuals)) ** 2 if residuals.any() else np.zeros(0)
    return float(power.sum() ** 2 / (power @ power)) if len(power) else np.inf
