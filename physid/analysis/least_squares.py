"""A fitted sum of squares, as the diagnostics see it."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from physid.analysis.problem import MOST_ROWS, Linearised, Refit
from physid.arrays import Array, Indices, Mask
from physid.data.record import Data
from physid.engines.dynamics import Dynamics
from physid.engines.simulation import choose_stepping, make_engine, simulation_accuracy
from physid.engines.sweeps import is_large
from physid.solvers.marquardt import marquardt
from physid.solvers.measurements import Measurements, split, thin
from physid.solvers.objective import Evaluation, Guess, Objective, Stage
from physid.solvers.swept import lineariser_for

# The Jacobian of the rows that are looked at is held whole, and has at most this many entries.
_MOST_ENTRIES = 5_000_000
_STRETCHES = 6
# A refit moves the nets' hidden layers only in a model with at most this many unknowns.
_MOST_REFITTED = 100
_REFIT_STEPS, _PROFILE_STEPS = 8, 50


@dataclass(frozen=True, eq=False)
class KeptStage:
    """A `Stage` without its engine: plain arrays, which can go to another process or to disk."""

    terms: dict[str, Any]  # the attributes of the objective
    at: Evaluation
    solver: str
    substeps: np.ndarray

    @classmethod
    def of(cls, stage: Stage) -> KeptStage:
        engine = stage.objective.engine
        terms = {name: value for name, value in vars(stage.objective).items() if name != "engine"}
        return cls(terms, stage.at, engine.solver, engine.substeps.astype(np.min_scalar_type(engine.substeps.max())))

    @property
    def samples(self) -> Indices:
        """(ny,): how many of each output count in the fit."""
        return np.count_nonzero(self.terms["weights"], axis=0)

    def restore(self, dynamics: Dynamics, records: list[Data]) -> Stage:
        objective = Objective.__new__(Objective)
        vars(objective).update(self.terms)
        objective.engine = make_engine(dynamics, Measurements.of(dynamics, records).grid, self.solver)
        objective.engine.substeps[:] = self.substeps
        return Stage(objective, self.at)


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """A `Problem`. It holds an engine, so it is made when needed and not kept."""

    stage: Stage
    predicts: bool = False

    def linearised(self) -> Linearised:
        objective, at = self._excerpt
        lineariser, state = lineariser_for(objective), slice(1, 1 + objective.free_starts.shape[1])
        origins, tables = lineariser.normal(at)[1].origins, []
        for batch in lineariser.batches:
            own, _ = lineariser.rows(at, batch)
            table = own[:, :, state] @ origins[batch]
            table[:, :, state.stop :] += own[:, :, state.stop :]
            tables.append(table.reshape(-1, objective.seen.shape[1], table.shape[2]))
        table = np.nan_to_num(np.concatenate(tables), posinf=0, neginf=0)
        rows, window = objective.windows.rows, np.repeat(np.arange(len(objective.free_starts)), objective.windows.count)
        slopes = _determined(table[:, :, lineariser.columns[1:]], objective.decay[objective.free_theta])
        start_slopes = table[:, :, state] * objective.free_starts[window, None]
        if is_large(objective.engine.dynamics) and (felt := start_slopes.any(axis=(0, 1))).any():
            start_slopes = start_slopes[:, :, felt]
        if self.predicts:
            # Windows of one step have no unknown start, and each overlaps the next.
            window = np.searchsorted(objective.engine.grid.records.first, rows, "right")
        return Linearised(rows, window, _errors(objective, at), slopes, start_slopes, at.run.states, objective.weights)

    def errors_on(self, records: list[Data]) -> Array:
        objective = self._on(records)
        return _errors(objective, objective.evaluate(self._excerpt.at.guess))

    def refit(self, records: list[Data]) -> Refit:
        objective = self._on(records)
        dynamics = objective.engine.dynamics
        if objective.free_theta.sum() > _MOST_REFITTED:
            objective.free_theta = objective.free_theta & _outside_hidden_layers(dynamics)
        at = _minimised(objective, self._excerpt.at.guess, _REFIT_STEPS, lambda cost: 1e-3 * cost)
        errors = _errors(objective, at)
        cost = np.count_nonzero(~np.isnan(errors)) * math.log(max(objective.cost(at), 1e-300))
        return Refit(dynamics.with_theta(at.guess.theta), errors, cost)

    def profile(self, name: str) -> Callable[[float], float]:
        objective, fitted = copy.copy(self.stage.objective), self.stage.at.guess
        dynamics, grid = objective.engine.dynamics, objective.engine.grid
        index = list(dynamics.params).index(name)
        objective.free_theta = objective.free_theta & (np.arange(len(fitted.theta)) != index)
        visited = [fitted]

        def least_cost(value: float) -> float:
            theta, starts = min(visited, key=lambda guess: abs(guess.theta[index] - value))
            guess = Guess(np.where(np.arange(len(theta)) == index, value, theta), starts)
            # The steps that suited the fitted values may be too long for these.
            moved = dynamics.with_theta(guess.theta)
            objective.engine, _ = choose_stepping(moved, grid, objective.windows, starts, simulation_accuracy(moved))
            at = _minimised(objective, guess, _PROFILE_STEPS, lambda cost: 1e-4 * cost / objective.count.sum())
            if math.isfinite(cost := objective.cost(at)):
                visited.append(at.guess)
            return cost

        return least_cost

    @cached_property
    def _excerpt(self) -> Stage:
        """Stretches from all over the windows, each on its own. An output without weight gets one, to be tested."""
        whole, at = self.stage
        (total, ny), width = whole.seen.shape, whole.engine.width(True)
        most = min(MOST_ROWS, max(_MOST_ENTRIES // (ny * width), 1000))
        pieces, owner = split(whole.windows, total if total <= most else most // _STRETCHES)
        packed = np.cumsum(pieces.count) - pieces.count
        chosen = thin(np.arange(len(owner)), max(len(owner) * most // total, 1))
        opens = (np.diff(owner, prepend=-1) > 0)[chosen]
        pieces, owner, packed = pieces.part(chosen), owner[chosen], packed[chosen]
        rows = pieces._replace(first=packed).rows
        free = whole.free_starts[owner] | ~opens[:, None]
        objective = Objective(
            whole.engine,
            pieces,
            whole.measured[rows],
            whole.free_theta,
            free,
            np.zeros(free.shape),
            np.flatnonzero(opens & np.isin(owner, whole.opening)),
        )
        sizes = np.sqrt(np.maximum((at.residuals**2).sum(axis=0) / np.maximum(whole.count, 1), 1e-300))
        objective.weights = np.where(whole.weights.any(axis=0), whole.weights[rows], objective.seen / sizes)
        objective.decay, objective.centre = whole.decay, whole.centre
        objective.prior, objective.prior_weights = at.run.states[packed], float(np.max(whole.prior_weights))
        return Stage(objective, objective.evaluate(Guess(at.guess.theta, at.run.states[packed])))

    def _on(self, records: list[Data]) -> Objective:
        excerpt = self._excerpt.objective
        data = Measurements.of(excerpt.engine.dynamics, records)
        engine = make_engine(excerpt.engine.dynamics, data.grid, excerpt.engine.solver)
        engine.substeps[:] = excerpt.engine.substeps
        objective = replace(excerpt, engine=engine, measured=data.outputs[excerpt.windows.rows])
        objective.weights, objective.decay, objective.centre = excerpt.weights, excerpt.decay, excerpt.centre
        return objective


def _errors(objective: Objective, at: Evaluation) -> Array:
    return np.where(objective.weights > 0, -objective.weights * at.residuals, np.nan)


def _minimised(objective: Objective, guess: Guess, steps: int, negligible: Callable[[float], float]) -> Evaluation:
    at = objective.evaluate(guess)
    if math.isfinite(objective.cost(at)) and (objective.free_theta.any() or objective.free_starts.any()):
        for step in islice(marquardt(objective, at, damping=1e-6, bend=True), steps):
            at = step.at
            if step.gain < negligible(objective.cost(at)) and not step.cut_short:
                break
    return at


def _determined(slopes: Array, decay: Array) -> Array:
    """The slopes (n, ny, p) along the directions in which the data count for more than the decay or the prior."""
    held = slopes[:, :, decay > 0] / np.sqrt(decay[decay > 0])
    flat = held.reshape(slopes.shape[0] * slopes.shape[1], -1)
    curvatures, directions = np.linalg.eigh(flat.T @ flat)
    return np.concatenate([slopes[:, :, decay == 0], held @ directions[:, curvatures > 1]], axis=2)


def _outside_hidden_layers(dynamics: Dynamics) -> Mask:
    affine = (network.affine_weights for network in dynamics.networks.values())
    return np.concatenate([np.ones(len(dynamics.params), bool), *affine])
