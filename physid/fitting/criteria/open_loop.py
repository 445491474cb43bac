"""Whether the prediction criterion may take the place of the output error where nothing calls for it.

It may if white disturbances explain the residuals or a position wanders, and if its model simulates about as well.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from physid.engines.grid import Grid, Windows
from physid.fitting.criteria.innovations import maximised
from physid.fitting.outcome import quiet
from physid.fitting.prediction import PredictionFit
from physid.fitting.prediction.whiteness import is_white
from physid.fitting.problem import Candidate, Problem
from physid.observers.hidden import has_measured_integrator
from physid.solvers.measurements import Measurements

# If the model is right, the maximum lies within so many steps of the least output error.
_TRIAL_STEPS = 15
# Its innovations are then white after so many steps on the first so many rows.
_SCREEN_STEPS, _SCREEN_ROWS = 6, 2000
# The prediction criterion's model simulates about as well if its error is at most the first factor times the least.
# Up to the second it does so if the output error may have gained that by following the disturbances, with this chance.
_AS_WELL, _AT_WORST, _CHANCE = 1.03, 1.3, 1e-3
# Residuals wander if they are worth fewer independent samples than this. The least error has then taken up their
# slowest and largest part, and the true parameters' is up to so many times as large.
_WANDERING, _AT_WORST_WANDERING = 20, 3.0


def explained(problem: Problem, start: Candidate) -> PredictionFit | None:
    """The maximum near the least output error under white disturbances, if they account for its residuals."""
    if _wanders(start):
        found = maximised(quiet(problem, 2 * _TRIAL_STEPS), start, drift=False)
        return found if found.converged else None
    # Most plants leave a pattern in the innovations, which a rough fit to the first rows already shows.
    rows = min(len(problem.data.grid), _SCREEN_ROWS)
    head = _first_rows(quiet(problem, _SCREEN_STEPS), rows)
    found = maximised(head, replace(start, states=start.states[:rows]), drift=False)
    if not is_white(found.standardised):
        return None
    if rows < len(problem.data.grid) or not found.converged:
        warm = replace(start, dynamics=replace(start.dynamics, noise_model=found.dynamics.noise_model))
        found = maximised(quiet(problem, _TRIAL_STEPS), warm, drift=False)
    return found if found.converged and is_white(found.standardised) else None


def _wanders(plain: Candidate) -> bool:
    """Whether an integrator has added up slow forces. The output error bends the parameters to follow those, whatever
    their spectrum."""
    return has_measured_integrator(plain.dynamics.system) and _independent(plain) < _WANDERING


def _first_rows(problem: Problem, rows: int) -> Problem:
    grid, shape = problem.data.grid, problem.weighting.shape
    first = grid.records.first[grid.records.first < rows]
    records = Windows(first, np.diff(first, append=rows))
    samples = tuple(slice(min(own.start, rows), min(own.stop, rows)) for own in grid.samples[: len(first)])
    step, areas = np.append(grid.step[: rows - 1], 0), None if grid.areas is None else grid.areas[:rows]
    head = Grid(grid.time[:rows], step, grid.inputs[:rows], records, samples, areas)
    weighting = replace(problem.weighting, shape=None if shape is None else shape[:rows])
    return replace(problem, data=Measurements(head, problem.data.outputs[:rows]), weighting=weighting, spans=records)


def allowed_factor(plain: Candidate) -> float:
    """By how much the true parameters' error may exceed the least. Each parameter takes up one independent residual."""
    if _wanders(plain):
        return _AT_WORST_WANDERING
    excess = chdtri(int(plain.free_theta.sum()), _CHANCE) / _independent(plain)
    return float(np.clip(np.sqrt(1 + excess), _AS_WELL, _AT_WORST))


def _independent(plain: Candidate) -> float:
    """The independent samples that the worst output's residuals are worth: the frequencies that share their power."""
    objective, at = plain.run
    columns = (r[seen] for r, seen in zip(at.residuals.T, objective.seen.T, strict=True))
    powers = (np.abs(np.fft.fft(r)) ** 2 for r in columns if r.any())
    return min((float(power.sum() ** 2 / (power @ power)) for power in powers), default=np.inf)
