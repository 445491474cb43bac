"""A fitted sum of squares, as the analysis sees it: the error of a simulation, of one step, or over a horizon."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from physid.analysis.criterion import MOST_ROWS, Errors, Linearised, Refit, WithoutCaches
from physid.analysis.curvature import Curvature
from physid.analysis.residual_noise import output_variances
from physid.analysis.unavailable import Unavailable
from physid.arrays import Array, Indices
from physid.data.record import Data
from physid.engines.dynamics import Dynamics
from physid.engines.engine import Engine
from physid.engines.simulation import make_engine, simulation_accuracy
from physid.engines.sweeps import is_large
from physid.fitting.initialisation.first import affine_entries
from physid.fitting.noise import Noise
from physid.fitting.problem import Candidate
from physid.solvers.marquardt import descended
from physid.solvers.measurements import Measurements, excerpt
from physid.solvers.objective import Evaluation, Guess, Objective, Stage
from physid.solvers.stepping import stepping_for_derivatives
from physid.solvers.swept import lineariser_for
from physid.stats.whiteness import Whiteness

# The Jacobian of an excerpt is held whole, and has about this many entries at most.
_MOST_ENTRIES = 2_000_000
# A refit moves the nets' hidden layers only in a model with at most this many unknowns.
_MOST_REFITTED = 100
_REFIT_STEPS, _PROFILE_STEPS = 8, 50
# Overlapping errors are summed over blocks of so many horizons, but over at least and at most so many blocks.
_HORIZONS_IN_A_BLOCK, _BLOCKS = 8, (5, 40)


@dataclass(frozen=True, eq=False)
class LeastSquares(WithoutCaches):
    """A `Criterion`. Its fields are plain arrays, which can go to another process or to disk."""

    name: str
    records: list[Data]
    dynamics: Dynamics  # with the disturbances as states, if the windows start from a filter's
    noise: Noise
    objective: Objective  # without its engine
    at: Evaluation
    stepping: tuple[str, np.ndarray]  # that engine's solver and substeps

    @classmethod
    def of(cls, name: str, records: list[Data], candidate: Candidate) -> LeastSquares:
        objective, at = candidate.run
        engine = objective.engine
        stepping = engine.solver, engine.substeps.astype(np.min_scalar_type(engine.substeps.max()))
        return cls(
            name,
            records,
            engine.dynamics.with_theta(at.guess.theta) if objective.observer else candidate.dynamics,
            candidate.noise,
            objective.linearised_at(at.guess).with_engine(None),
            at,
            stepping,
        )

    @property
    def predicts(self) -> bool:
        return self.name != "simulation error"

    @property
    def samples(self) -> Indices:
        return np.count_nonzero(self.objective.weights, axis=0)

    @cached_property
    def stage(self) -> Stage:
        return Stage(self.objective.with_engine(self._engine(self.records)[0]), self.at)

    def _engine(self, records: list[Data]) -> tuple[Engine, Measurements]:
        data = Measurements.of(self.dynamics, records)
        engine = make_engine(self.dynamics, data.grid, self.stepping[0])
        engine.substeps[:] = self.stepping[1]
        return engine, data

    @cached_property
    def information(self) -> Curvature:
        return Curvature(self.stage)

    def errors(self, absorbed: Array) -> Errors:
        """A robust loss has the weights w and the influence ψ = w z. Huber's formula then takes ψ √E[w] / E[ψ']."""
        (objective, _), noise, counts, unknowns = self.stage, self.noise, self.samples, self.information.unknowns
        if counts.sum() - unknowns < 0.5 and not noise.known.all():
            raise Unavailable(
                f"{counts.sum()} samples are too few to fit {unknowns:.0f} unknowns and also measure the noise"
            )
        z = np.ma.masked_invalid(noise.standardised(self.stage))
        weight, slope = (np.ma.array(f(z.filled(0)), mask=z.mask) for f in (noise.loss.weight, noise.loss.curvature))
        values = z * weight * np.sqrt(weight.mean(axis=0)) / np.maximum(slope.mean(axis=0), 0.1 * weight.mean(axis=0))
        shares = absorbed * (counts > 0) + 1e-9 * counts
        freedoms = np.maximum(counts - unknowns * shares / shares.sum(), 0)
        variances, freedoms = output_variances(
            values.filled(np.nan), freedoms, objective.measured * objective.weights, noise.ratios is not None
        )
        rows, blocks = objective.windows.rows, None
        if objective.observer:
            count = int(np.clip(len(np.unique(rows)) // (_HORIZONS_IN_A_BLOCK * self.stage.horizon), *_BLOCKS))
            blocks = objective.windows.owner * count // len(objective.windows.first)
        return Errors(
            values.filled(np.nan),
            np.where(noise.known, 1, variances),
            np.where(noise.known, np.inf, freedoms),
            self.information.effects,
            # The defects between windows add to the curvature, but carry no noise.
            not objective.defect_weights.any(),
            objective.engine.grid.records.owner[rows],
            blocks,
        )

    def whiteness(self) -> list[Whiteness]:
        """An output without weight is tested too."""
        noise = replace(self.noise, sigma=np.where(np.isfinite(self.noise.sigma), self.noise.sigma, self.noise.spread))
        return noise.whiteness(self.stage)

    def deviance(self) -> tuple[float, int]:
        """Of independent Gaussian errors, with a variance for each output unless that was given."""
        weights, samples, known = self.noise.weights(self.objective), self.samples, self.noise.known
        squares = np.sum((weights * self.at.residuals) ** 2, axis=0)
        variances = np.where(known, 1, np.maximum(squares / np.maximum(samples, 1), 1e-24))
        deviance = samples @ np.log(2 * math.pi * variances) + np.sum(squares / variances)
        return float(deviance - 2 * np.log(weights[weights > 0]).sum()), int(np.count_nonzero(samples * ~known))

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
        slopes = _determined(table[:, :, lineariser.columns[1:]], objective.decay[objective.free_theta])
        start_slopes = table[:, :, state] * objective.free_starts[objective.windows.owner, None]
        if is_large(self.dynamics) and (felt := start_slopes.any(axis=(0, 1))).any():
            start_slopes = start_slopes[:, :, felt]
        errors, runs = _errors(objective, at), self._excerpt.runs
        return Linearised(objective.windows.rows, runs, errors, slopes, start_slopes, at.run.states, objective.weights)

    def errors_on(self, records: list[Data]) -> Array:
        objective = self._on(records)
        return _errors(objective, objective.evaluate(self._excerpt.at.guess))

    def refit(self, records: list[Data], theta: Array | None = None) -> Refit:
        """From a `theta` it takes more steps, since that may be far off."""
        objective, guess = self._on(records), self._excerpt.at.guess
        if objective.free_theta.sum() > _MOST_REFITTED:
            objective.free_theta = objective.free_theta & affine_entries(self.dynamics)
        at = objective.evaluate(guess if theta is None else guess._replace(theta=theta))
        at = descended(objective, at, _REFIT_STEPS * (1 if theta is None else 3), 1e-3, accelerate=True)
        errors = _errors(objective, at)
        cost = np.count_nonzero(~np.isnan(errors)) * math.log(max(objective.cost(at), 1e-300))
        return Refit(self.dynamics.with_theta(at.guess.theta), errors, cost)

    def profile(self, name: str) -> Callable[[float], float]:
        objective, visited = copy.copy(self.stage.objective), [self.at.guess]
        index, grid = list(self.dynamics.params).index(name), objective.engine.grid
        objective.free_theta = objective.free_theta & (np.arange(len(objective.free_theta)) != index)

        def least_cost(value: float) -> float:
            theta, starts = min(visited, key=lambda guess: abs(guess.theta[index] - value))
            guess = objective.declare(Guess(np.where(np.arange(len(theta)) == index, value, theta), starts))
            # The steps that suited the fitted values may be too long for these.
            moved = self.dynamics.with_theta(guess.theta)
            objective.engine = stepping_for_derivatives(
                moved, grid, objective.windows, guess.starts, simulation_accuracy(moved)
            )
            at = descended(
                objective, objective.evaluate(guess), _PROFILE_STEPS, 1e-4 / objective.count.sum(), accelerate=True
            )
            if math.isfinite(cost := objective.cost(at)):
                visited.append(at.guess)
            return cost

        return least_cost

    @cached_property
    def _excerpt(self) -> Stage:
        """Its pieces each stand on their own. An output without weight gets one, to be tested."""
        whole, at = self.stage
        most = min(MOST_ROWS, max(_MOST_ENTRIES // (whole.seen.shape[1] * whole.engine.width(True)), MOST_ROWS // 10))
        pieces, owner, offsets = excerpt(whole.windows, whole.seen, most)
        opens, rows = offsets == whole.windows.offsets[owner], pieces._replace(first=offsets).rows
        free, opening = (
            whole.free_starts[owner] | ~opens[:, None],
            np.flatnonzero(opens & np.isin(owner, whole.opening)),
        )
        objective = Objective(whole.engine, pieces, whole.measured[rows], whole.free_theta, free, 0.0 * free, opening)
        sizes = np.sqrt(np.maximum((at.residuals**2).sum(axis=0) / np.maximum(whole.count, 1), 1e-300))
        objective.weights = np.where(whole.weights.any(axis=0), whole.weights[rows], objective.seen / sizes)
        objective.decay, objective.centre = whole.decay, whole.centre
        objective.prior, objective.prior_weights = at.run.states[offsets], float(np.max(whole.prior_weights))
        return Stage(objective, objective.evaluate(Guess(at.guess.theta, at.run.states[offsets])))

    def _on(self, records: list[Data]) -> Objective:
        part, (engine, data) = self._excerpt.objective, self._engine(records)
        return replace(part, engine=engine, measured=data.outputs[part.windows.rows])


def _errors(objective: Objective, at: Evaluation) -> Array:
    return np.where(objective.weights > 0, -objective.weights * at.residuals, np.nan)


def _determined(slopes: Array, decay: Array) -> Array:
    """The slopes (n, ny, p) along the directions in which the data count for more than the decay or the prior."""
    scaled = slopes[:, :, decay > 0] / np.sqrt(decay[decay > 0])
    flat = scaled.reshape(slopes.shape[0] * slopes.shape[1], -1)
    curvatures, directions = np.linalg.eigh(flat.T @ flat)
    return np.concatenate([slopes[:, :, decay == 0], scaled @ directions[:, curvatures > 1]], axis=2)
