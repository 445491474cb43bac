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

    def iterations_left(self, proposal: Proposal) -> int:
        """The user's limit is for the whole fit, and the default one for each proposal."""
        if self.options.iterations is None:
            return max(_ITERATIONS[self.optimizer] - proposal.iterations, 0)
        return max(self.options.iterations - self.monitor.iterations, 0)

    @property
    def out_of_iterations(self) -> bool:
        return self.options.iterations is not None and self.monitor.iterations >= self.options.iterations


@dataclass(frozen=True, eq=False)
class Proposal:
    """A model on its way to being the answer. Every stage makes a new one."""

    dynamics: Dynamics  # with θ, the nets' scaling and the states' spread
    states: Array  # (N, nx): the latest estimate
    movable: Mask  # (θ,)
    noise: Noise
    decay: Decay
    stage: Stage | None = None  # the windows that it was last run on
    status: Status = "max_iterations"
    iterations: int = 0
    damping: float = 1e-2

    @classmethod
    def of(cls, problem: Problem, dynamics: Dynamics, states: Array, movable: Mask) -> Proposal:
        data, spread = problem.data, problem.data.output_spread
        dynamics = replace(dynamics, state_center=states.mean(axis=0), state_spread=spread_of(states))
        sizes = np.clip(data.roughness, _LEAST_FIRST_NOISE * spread, spread)
        noise = Noise(problem.weighting.sigma_for(sizes, data.seen.sum(axis=0)))
        return cls(dynamics, states, movable, noise, Decay.of(dynamics, problem.options.weight_decay))

    @property
    def learns_nets(self) -> bool:
        return self.decay.applies(self.movable)

    @property
    def is_black_box(self) -> bool:
        """Whether all that is fitted of it are weights."""
        return bool(self.movable.any() and not self.movable[: len(self.dynamics.params)].any())

    @property
    def run(self) -> Stage:
        """`stage`, of a proposal that is known to have one."""
        assert self.stage is not None
        return self.stage
