"""What a fit is asked, and what each of its stages hands to the next."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from physid.arrays import Array, Mask
from physid.engines.dynamics import Dynamics
from physid.engines.grid import Windows
from physid.fitting.monitor import Monitor
from physid.fitting.noise import Noise, Weighting
from physid.fitting.options import Options
from physid.fitting.priors import Decay
from physid.solvers.measurements import Measurements, split, spread_of
from physid.solvers.objective import Stage

Status = Literal["converged", "max_iterations", "stopped_early", "interrupted"]

_ITERATIONS = {"lm": 300, "lbfgs": 3000, "adam": 10_000}
# Before there are residuals, an output's noise is what smoothing takes from it, but at least this share of its spread.
_LEAST_FIRST_NOISE = 0.02


@dataclass(frozen=True, eq=False)
class Problem:
    data: Measurements
    options: Options
    optimizer: str
    weighting: Weighting
    monitor: Monitor
    spans: Windows  # the rows that are being fitted: the records, an excerpt of them, or a fold
    rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))
    deadline: float = math.inf  # the `Monitor.effort` at which minimising stops

    def on(self, spans: Windows) -> Problem:
        return replace(self, spans=spans)

    @property
    def longest(self) -> int:
        """The rows of the longest window that the spans and the options allow."""
        return min(int(self.spans.count.max()), self.options.horizon or self.data.longest)

    def tile(self, horizon: int) -> Windows:
        """Each span cut into equal windows of at most `horizon` rows, give or take one."""
        return split(self.spans, horizon)[0]

    def iterations_left(self, candidate: Candidate) -> int:
        """The user's limit is for the whole fit, and the default one for each candidate."""
        if self.options.iterations is None:
            return max(_ITERATIONS[self.optimizer] - candidate.iterations, 0)
        return max(self.options.iterations - self.monitor.iterations, 0)

    @property
    def out_of_iterations(self) -> bool:
        return self.options.iterations is not None and self.monitor.iterations >= self.options.iterations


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
        data, spread = problem.data, problem.data.output_spread
        dynamics = replace(dynamics, state_center=states.mean(axis=0), state_spread=spread_of(states))
        sizes = np.clip(data.roughness, _LEAST_FIRST_NOISE * spread, spread)
        noise = Noise(problem.weighting.sigma_for(sizes, data.seen.sum(axis=0)))
        return cls(dynamics, states, free_theta, noise, Decay.of(dynamics, problem.options.weight_decay))

    @property
    def learns_nets(self) -> bool:
        return self.decay.applies(self.free_theta)

    @property
    def is_black_box(self) -> bool:
        """Whether all that is fitted of it are weights."""
        return bool(self.free_theta.any() and not self.free_theta[: len(self.dynamics.params)].any())

    @property
    def run(self) -> Stage:
        """`stage`, of a candidate that is known to have one."""
        assert self.stage is not None
        return self.stage
