"""What a fit is asked, and what each of its stages hands to the next."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from physid.arrays import Array, Mask
from physid.data.record import Data
from physid.engines.dynamics import Dynamics
from physid.engines.grid import Windows
from physid.fitting.budget import Budget
from physid.fitting.monitor import Iterate, Monitor
from physid.fitting.noise import Noise
from physid.fitting.options import Options
from physid.fitting.priors import Decay
from physid.solvers.measurements import Measurements, split, spread_of
from physid.solvers.objective import Stage

Status = Literal["converged", "max_iterations", "stopped_early", "interrupted"]

_ITERATIONS = {"lm": 300, "lbfgs": 3000, "adam": 10_000}


@dataclass(frozen=True, eq=False)
class Problem:
    data: Measurements
    spans: Windows  # the rows that are being fitted: the records, or an excerpt of them
    noise: Noise  # before there are any residuals
    options: Options = field(default_factory=Options)
    optimizer: str = "lm"
    validation: list[Data] = field(default_factory=list)
    monitor: Monitor = field(default_factory=Monitor)
    budget: Budget = field(default_factory=Budget)
    rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))

    def on(self, spans: Windows) -> Problem:
        return replace(self, spans=spans)

    def excerpt(self, rows: int, with_extremes: bool = False) -> Problem:
        return self.on(self.data.excerpt(rows, with_extremes))

    def within(self, evaluations: float) -> Problem:
        return replace(self, budget=self.budget.share(evaluations))

    def with_options(self, **options: Any) -> Problem:
        return replace(self, options=replace(self.options, **options))

    def reseeded(self) -> Problem:
        """With the random numbers that a criterion gets if it is the first to run."""
        return replace(self, rng=np.random.default_rng(self.options.seed))

    def aside(self) -> Problem:
        """With default options, for work that is no part of the fit's history."""
        return Problem(self.data, self.spans, self.noise, Options(engine=self.options.engine), budget=self.budget)

    @property
    def whole(self) -> Problem:
        return self.on(self.data.grid.records)

    @property
    def is_whole(self) -> bool:
        return self.spans is self.data.grid.records

    @property
    def longest(self) -> int:
        """The rows of the longest window that the spans and the options allow."""
        return min(int(self.spans.count.max()), self.options.horizon or self.data.longest)

    def tile(self, horizon: int) -> Windows:
        """Each span cut into equal windows of at most `horizon` rows, give or take one."""
        return split(self.spans, horizon)[0]

    def iterations_left(self, done: int = 0) -> int:
        """The user's limit is for the whole fit. The default one is for each candidate, which has `done` some."""
        if self.options.iterations is None:
            return max(_ITERATIONS[self.optimizer] - done, 0)
        return max(self.options.iterations - self.monitor.iterations, 0)

    @property
    def out_of_iterations(self) -> bool:
        return not self.iterations_left()


@dataclass(frozen=True, eq=False)
class Candidate:
    """A model on its way to being the answer. Every stage makes a new one."""

    dynamics: Dynamics  # with θ, the nets' scaling and the states' spread
    states: Array  # (N, nx): the latest estimate
    free_theta: Mask  # (θ,)
    noise: Noise
    decay: Decay
    stage: Stage | None = None  # the windows that it was last run on
    status: Status = "max_iterations"
    iterations: int = 0
    damping: float = 1e-2

    @classmethod
    def of(cls, problem: Problem, dynamics: Dynamics, states: Array, free_theta: Mask) -> Candidate:
        dynamics = replace(dynamics, state_center=states.mean(axis=0), state_spread=spread_of(states))
        return cls(dynamics, states, free_theta, problem.noise, Decay.of(dynamics, problem.options.weight_decay))

    def iterate(self, theta: Array, rows: Windows, states: Array) -> Iterate:
        """With another θ, and other `states` in these rows."""
        everywhere = self.states.copy()
        everywhere[rows.rows] = states[:, : everywhere.shape[1]]
        return Iterate(self.dynamics.with_theta(theta), everywhere)

    def with_theta_fixed(self) -> Candidate:
        return replace(self, free_theta=np.zeros_like(self.free_theta))

    @property
    def learns_nets(self) -> bool:
        return self.decay.weights(self.free_theta) > 0

    @property
    def is_black_box(self) -> bool:
        """Whether all that is fitted of it are weights."""
        return bool(self.free_theta.any() and not self.free_theta[: len(self.dynamics.params)].any())

    @property
    def run(self) -> Stage:
        """`stage`, of a candidate that is known to have one."""
        assert self.stage is not None
        return self.stage

    @property
    def error(self) -> float:
        """The size of its residuals, relative to the outputs' spread. Infinite if a window diverged."""
        objective, at = stage = self.run
        error = self.noise.error(at.residuals, objective.seen)
        return error if np.isfinite(error + stage.cost) else np.inf
