"""Errors on held-out data, by which the nets' decay and the horizon are chosen.

These are the user's validation records if there are any. Otherwise the rows are cut into blocks of time, and each is
left out in turn. One Gauss-Newton step gives the fit without a block to first order, so no fold is fitted again.
"""

from __future__ import annotations

import copy
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import fdtri

from physid.arrays import Array, Indices, Mask
from physid.engines.dynamics import Dynamics
from physid.engines.records import merged
from physid.errors import SimulationError
from physid.fitting.problem import Candidate, Problem
from physid.observers.forecast import scored_run
from physid.observers.warmup import WARMUP
from physid.solvers.marquardt import gauss_newton_step
from physid.solvers.objective import Guess, Stage
from physid.stats.autoregression import autocorrelation_time
from physid.stats.levels import FALSE_ALARM, SLIGHT

# Long blocks make a model go beyond what it has seen, and several show how much of a difference is chance.
_FOLDS = 5
# The share of a step by which its effect on the residuals is differenced.
_DIFFERENCE = 1e-4
# The noise that a warm-up assumes of a model whose own is not yet known, as a share of the outputs' spread.
_WARMUP_NOISE = 0.05


class HeldOut(NamedTuple):
    """For each block and output, the mean square of the errors over the output's variance; NaN without a sample."""

    squares: Array
    independent: float = 1.0  # the samples of an output that the errors are worth

    @classmethod
    def of(cls, problem: Problem, residuals: Array, block: Indices, run: Indices, overlap: float = 1) -> HeldOut:
        """From residuals (n, ny), NaN where there is none, and the block and the run of each row."""
        noise, squares = problem.noise, np.full((_FOLDS, residuals.shape[1]), np.nan)
        for fold, j in np.ndindex(squares.shape):
            errors = residuals[(block == fold) & ~np.isnan(residuals[:, j]), j]
            if len(errors) and np.isfinite(noise.sigma[j]):
                squares[fold, j] = np.nan_to_num((noise.loss.scale(errors) / noise.spread[j]) ** 2, nan=np.inf)
        time = autocorrelation_time(errors := np.where(block[:, None] >= 0, residuals, np.nan), run) * overlap
        return cls(squares, max(np.isfinite(errors).sum(axis=0).max() / time, 1))

    @classmethod
    def infinite(cls) -> HeldOut:
        return cls(np.full((1, 1), np.inf))

    @property
    def error(self) -> float:
        found = self.squares[~np.isnan(self.squares)]
        return math.sqrt(found.mean()) if len(found) else math.inf

    def is_worse_than(self, other: HeldOut) -> bool:
        """By more than the standard error of the blocks' differences (Breiman's rule), or by far in all."""
        if self.is_far_worse_than(other):
            return True
        logs = np.ma.masked_invalid(np.log(self.squares / other.squares)).mean(axis=1).compressed()
        chance = logs.std(ddof=1) / math.sqrt(len(logs)) if len(logs) > 1 else 0
        return bool(len(logs) and logs.mean() > max(chance, 2 * SLIGHT) and self.error > other.error)

    def is_far_worse_than(self, other: HeldOut) -> bool:
        """By an F test: beyond what another record would change, with other disturbances of the same kind."""
        return bool(self.error**2 > fdtri(self.independent, other.independent, 1 - FALSE_ALARM) * other.error**2)


def held_out(problem: Problem, fitted: Candidate, judged: Stage | None = None) -> HeldOut:
    """Of a candidate that was `fitted` on its stage. The errors are those of the stage `judged`, which has the same θ
    and no free starts; by default they are the fitted stage's own."""
    objective, at = fitted.run
    judged = judged or fitted.run
    blocks = _blocks(problem.data.seen, problem.spans.rows)
    own, its = (
        np.where(_warms_up(problem, stage), -1, blocks[stage.objective.windows.rows]) for stage in (fitted.run, judged)
    )
    residuals, whole = np.full(judged.at.residuals.shape, np.inf), gauss_newton_step(objective, at)
    linear_objective = judged.objective.linearised_at(judged.at.guess)
    for fold in range(_FOLDS):
        without = copy.copy(objective)
        without.weights = objective.weights * (own != fold)[:, None]
        if whole and (step := gauss_newton_step(without, at)):
            # The step that the whole fit has yet to take is no effect of leaving the block out.
            theta, starts = (
                here + _DIFFERENCE * (one - other) for here, one, other in zip(at.guess, step, whole, strict=True)
            )
            moved = linear_objective.evaluate(Guess(theta, starts if judged is fitted.run else judged.at.guess.starts))
            linear = judged.at.residuals + (moved.residuals - judged.at.residuals) / _DIFFERENCE
            residuals[its == fold] = np.nan_to_num(linear[its == fold], nan=np.inf)
    return HeldOut.of(
        problem, np.where(judged.objective.seen, residuals, np.nan), its, judged.runs, judged.objective.overlap
    )


def validated(problem: Problem, dynamics: Dynamics, horizon: int | None) -> HeldOut:
    """Of a free run of each validation record, or of predictions over a `horizon`. Infinite if they diverge."""
    dynamics, parts = replace(merged(dynamics), noise=_WARMUP_NOISE * problem.data.output_spread), []
    system = dynamics.system
    try:
        for record in problem.validation:
            measured = record.output_matrix(system.outputs, beside=system.inputs)
            parts.append(scored_run(dynamics, record, None, None, horizon)[0] - measured)
    except SimulationError:
        return HeldOut.infinite()
    residuals, run = np.concatenate(parts), np.repeat(np.arange(len(parts)), [*map(len, parts)])
    return HeldOut.of(problem, residuals, _blocks(~np.isnan(residuals), np.arange(len(residuals))), run)


def _blocks(seen: Mask, rows: Indices) -> Indices:
    """(N,): the block of each of the `rows`, such that all blocks have about as many measurements."""
    counts, blocks = seen[rows].sum(axis=1), np.full(len(seen), -1)
    blocks[rows] = _FOLDS * (np.cumsum(counts) - counts) // max(counts.sum(), 1)
    return blocks


def _warms_up(problem: Problem, stage: Stage) -> Mask:
    """(n,): the first rows of each window with a free start. They are never held out, since they tell that start."""
    windows, free = stage.objective.windows, stage.objective.free_starts.any(axis=1)
    rows = np.minimum(WARMUP / problem.data.seen.any(axis=1).mean(), windows.count // (2 * _FOLDS) + 1) * free
    return windows.rows < (windows.first + rows)[windows.owner]
