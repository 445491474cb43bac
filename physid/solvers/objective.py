"""The weighted sum of squares that a fit minimises, over windows of the records."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from physid.arrays import Array, Indices, Mask
from physid.engines.engine import Engine, Trajectory
from physid.engines.grid import Windows
from physid.engines.points import Points
from physid.engines.starts import Starts, declared_starts, has_constant_starts
from physid.engines.threads import cores, in_threads
from physid.solvers.measurements import Measurements

# With fewer rows for each, waking a thread costs more than it saves.
_ROWS_FOR_THREADS = 1500

# From simulated and measured outputs (n, ny), a cost and its gradient with respect to the simulated ones.
OutputLoss = Callable[[Array, Array], tuple[float, Array]]


class Guess(NamedTuple):
    theta: Array
    starts: Array  # (W, nx)


class Evaluation(NamedTuple):
    guess: Guess
    run: Trajectory
    residuals: Array  # (n, ny): simulated less measured, and 0 where nothing was measured
    defects: Array  # (W, nx)


class Observer(Protocol):
    """It predicts each window's start from the rows before it."""

    def starts(self, theta: Array) -> Array:
        """(W, nx)."""

    def slopes(self, theta: Array) -> Array:
        """(W, nx, θ)."""


class LinearObserver(NamedTuple):
    """An `Observer` to first order around one θ."""

    theta: Array
    values: Array
    jacobian: Array

    def starts(self, theta: Array) -> Array:
        return self.values + self.jacobian @ (theta - self.theta)

    def slopes(self, theta: Array) -> Array:
        return self.jacobian


@dataclass(eq=False)
class Objective:
    """cost = Σ (weights · residuals)² + Σ (defect_weights · defects)² + Σ decay · (θ − centre)²
    + Σ (prior_weights · (starts − prior))²

    A window's continuity defect runs from its end to the next window's start, or to `end_targets` if those are given.
    """

    engine: Engine
    windows: Windows
    measured: Array  # (n, ny), packed, NaN where there is no residual
    free_theta: Mask  # (θ,)
    free_starts: Mask  # (W, nx): the starts that are unknowns
    defect_weights: Array  # (W, nx), 0 for a window without a defect
    # The windows that begin a record, and so take the declared initial states.
    opening: Indices = field(default_factory=lambda: np.empty(0, np.int64))
    end_targets: Array | None = None
    prior: Array | float = 0.0
    prior_weights: Array | float = 0.0
    observer: Observer | None = None  # with one, every window is an opening one
    overlap: float = 1.0  # how many windows hold each sample
    weights: Array = field(default_factory=lambda: np.empty(0))  # (n, ny); by default 1 for each residual
    decay: Array = field(default_factory=lambda: np.empty(0))  # (θ,); by default 0, as is the centre
    centre: Array = field(default_factory=lambda: np.empty(0))

    def __post_init__(self) -> None:
        self.seen = ~np.isnan(self.measured)
        self.count = self.seen.sum(axis=0)
        if not self.weights.size:
            self.weights = self.seen.astype(float)
            self.decay, self.centre = np.zeros((2, len(self.free_theta)))
        self._filled, self._is_complete = np.nan_to_num(self.measured), bool(self.seen.all())

    @classmethod
    def over(cls, engine: Engine, data: Measurements, windows: Windows, free_theta: Mask) -> Objective:
        """Windows whose starts are free, but for declared initial states and past inputs. No defect has weight yet."""
        system = engine.dynamics.system
        record_first = data.grid.records.first
        into_record = windows.first - record_first[np.searchsorted(record_first, windows.first, "right") - 1]
        free = np.ones((len(windows.first), len(system.states)), bool)
        for i, state in enumerate(system.states):
            signal, lag = system.lags.get(state, ("", 0))
            free[:, i] = (into_record < lag) if signal in system.inputs else True
            free[into_record == 0, i] &= state not in system.initial
        opening = np.flatnonzero(into_record == 0)
        return cls(engine, windows, data.outputs[windows.rows], free_theta, free, np.zeros(free.shape), opening)

    def linearised_at(self, guess: Guess) -> Objective:
        """A copy whose observer, if it has one, is linear around the `guess`."""
        other = copy.copy(self)
        other.observer = self.observer and LinearObserver(*guess, self.observer.slopes(guess.theta))
        return other

    def with_engine(self, engine: Any) -> Objective:
        """A copy. With None, one that is linearised holds plain arrays alone, and can be pickled."""
        other = copy.copy(self)
        other.engine = engine
        vars(other).pop("_opening_points", None)
        return other

    @cached_property
    def continues(self) -> Mask:
        """(W,): whether the next window goes on where this one ends."""
        ends = self.windows.first + self.windows.count
        return np.append(ends[:-1] == self.windows.first[1:], False) & ~self.engine.grid.last[ends - 1]

    @cached_property
    def has_moving_starts(self) -> bool:
        """Whether a declared start depends on the unknowns."""
        return bool(self.observer or (len(self.opening) and not has_constant_starts(self.engine.dynamics.system)))

    @cached_property
    def _opening_points(self) -> Points:
        unknown = np.full((len(self.opening), self.free_starts.shape[1]), np.nan)
        return self.engine.grid.points(unknown, self.windows.first[self.opening])

    @cached_property
    def _constant_starts(self) -> tuple[tuple[Indices, ...], Array]:
        """Their places among the starts, and their values."""
        dynamics = self.engine.dynamics
        declared = np.array([dynamics.system.states.index(name) for name in dynamics.system.initial])
        values = declared_starts(dynamics, dynamics.theta, self._opening_points, slopes=False).values
        return np.ix_(self.opening, declared), values[:, declared]

    def _declared(self, guess: Guess, slopes: bool) -> Starts:
        points = self._opening_points._replace(states=guess.starts[self.opening])
        return declared_starts(self.engine.dynamics, guess.theta, points, slopes)

    def declare(self, guess: Guess) -> Guess:
        """The guess with the declared initial states put in."""
        if self.observer:
            return Guess(guess.theta, self.observer.starts(guess.theta))
        if not self.engine.dynamics.system.initial or not len(self.opening):
            return guess
        starts = guess.starts.copy()
        if self.has_moving_starts:
            starts[self.opening] = self._declared(guess, slopes=False).values
        else:
            places, values = self._constant_starts
            starts[places] = values
        return Guess(guess.theta, starts)

    def declared_slopes(self, guess: Guess) -> Starts | None:
        """How the starts of the `opening` windows depend on θ and on their free entries. None if they do not."""
        if self.observer:
            windows, nx = guess.starts.shape
            return Starts(guess.starts, self.observer.slopes(guess.theta), np.broadcast_to(0.0, (windows, nx, nx)))
        return self._declared(guess, slopes=True) if self.has_moving_starts else None

    def evaluate(self, guess: Guess) -> Evaluation:
        guess = self.declare(guess)
        count = len(guess.starts)
        parts = min(count, len(self.measured) // _ROWS_FOR_THREADS)
        if parts > 1 and self.engine.threads and (parts := min(parts, cores())) > 1:
            shares = [slice(count * part // parts, count * (part + 1) // parts) for part in range(parts)]
            runs = in_threads(
                lambda at: self.engine.simulate(guess.theta, self.windows.part(at), guess.starts[at]), shares
            )
            return self._compare(guess, Trajectory(*map(np.concatenate, zip(*runs, strict=True))))
        return self._compare(guess, self.engine.simulate(guess.theta, self.windows, guess.starts))

    def _compare(self, guess: Guess, run: Trajectory) -> Evaluation:
        targets = np.concatenate([guess.starts[1:], guess.starts[:1]]) if self.end_targets is None else self.end_targets
        residuals = run.outputs - self._filled
        return Evaluation(guess, run, residuals if self._is_complete else residuals * self.seen, run.ends - targets)

    def cost(self, at: Evaluation) -> float:
        """Infinite if a window diverged."""
        theta, starts = at.guess
        cost = _squares(self.weights * at.residuals) + _squares(self.defect_weights * at.defects)
        cost += float(self.decay @ (theta - self.centre) ** 2)
        if isinstance(self.prior_weights, np.ndarray) or self.prior_weights:
            cost += _squares(self.prior_weights * (starts - self.prior))
        return cost if math.isfinite(cost) else math.inf

    def pulls(self, guess: Guess) -> tuple[Array, Array]:
        """Half the gradient of the priors and the decay: for the starts (W, nx), and for θ."""
        return np.square(self.prior_weights) * (guess.starts - self.prior), self.decay * (guess.theta - self.centre)

    def gradient(self, guess: Guess, loss: OutputLoss | None = None) -> tuple[Evaluation, float, Guess]:
        """The cost and its gradient, by a reverse sweep. A `loss` takes the place of the residuals' sum of squares."""
        guess = self.declare(guess)
        run, pullback = self.engine.simulate_with_pullback(guess.theta, self.windows, guess.starts)
        at = self._compare(guess, run)
        cost, outputs_bar = self.cost(at), self.weights**2 * at.residuals
        if loss is not None:
            own, slope = loss(run.outputs, self.measured)
            cost, outputs_bar = cost + own - float(np.vdot(outputs_bar, at.residuals)), slope / 2
        ends_bar = self.defect_weights**2 * at.defects
        theta_bar, starts_bar = pullback(Trajectory(np.zeros_like(run.states), outputs_bar, ends_bar))
        if (slopes := self.declared_slopes(guess)) is not None:
            theta_bar += np.einsum("wi,wip->p", starts_bar[self.opening], slopes.of_theta)
            starts_bar[self.opening] = np.einsum("wi,wij->wj", starts_bar[self.opening], slopes.of_states)
        of_starts, of_theta = self.pulls(guess)
        starts_bar += of_starts
        if self.end_targets is None:
            starts_bar[1:] -= ends_bar[:-1]
        theta_bar += of_theta
        return at, cost, Guess(2 * theta_bar * self.free_theta, 2 * starts_bar * self.free_starts)


def _squares(values: Array) -> float:
    return float(np.vdot(values, values))


class Stage(NamedTuple):
    objective: Objective
    at: Evaluation

    @property
    def horizon(self) -> int:
        return int(self.objective.windows.count.max())

    @property
    def cost(self) -> float:
        return self.objective.cost(self.at)

    @property
    def runs(self) -> Indices:
        """(n,): rising labels of the stretches in which one residual follows another. Windows of one step overlap, but
        their errors follow each other."""
        windows = self.objective.windows
        if self.objective.overlap == 1 and self.horizon <= 2 and not self.objective.free_starts.any():
            return np.searchsorted(self.objective.engine.grid.records.first, windows.rows, "right")
        return windows.owner

    @property
    def unknowns(self) -> int:
        return int(self.objective.free_theta.sum() + self.objective.free_starts.sum())

    @property
    def defect_share(self) -> float:
        """The cost of the defects, as a multiple of that of residuals which are as large as the noise."""
        return float(np.sum((self.objective.defect_weights * self.at.defects) ** 2) / self.objective.count.sum())
