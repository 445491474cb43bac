"""The state of one fit, and minimising one objective with it."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import partial

import numpy as np

from physid.arrays import Array, Mask
from physid.engines.diagnosis import divergence
from physid.engines.dynamics import Dynamics
from physid.engines.engine import Accuracy, Engine
from physid.engines.grid import Windows
from physid.engines.simulation import choose_stepping
from physid.errors import FitError
from physid.fitting.monitor import Monitor
from physid.fitting.options import Options
from physid.fitting.weighting import Decay, Noise
from physid.solvers import descent
from physid.solvers.marquardt import marquardt
from physid.solvers.measurements import Measurements, split
from physid.solvers.objective import Evaluation, Guess, Objective, OutputLoss

_ITERATIONS = {"lm": 300, "lbfgs": 3000, "adam": 10_000}
# A net that leaves less than this share of the outputs' spread has nothing left to learn.
_EXACT = 2e-4
# A rough fit ends when a step lowers the cost by less than this share.
_ROUGH = 2e-3
_MANY_RESIDUALS = 200_000


@dataclass(eq=False)
class Session:
    dynamics: Dynamics  # scaled; its θ is where the fit began
    data: Measurements
    options: Options
    movable: Mask
    theta: Array
    states: Array  # (N, nx): the latest estimate
    noise: Noise
    decay: Decay
    monitor: Monitor
    optimizer: str
    damping: float = 1e-2
    # The local integration error that is allowed, as a fraction of the noise.
    sloppiness: float = 0.01
    exhausted: bool = False

    def __post_init__(self) -> None:
        self._iterations = 0
        # The rows that are being fitted: the records, or for a while an excerpt of them.
        self.spans = self.data.grid.records

    @property
    def current(self) -> Dynamics:
        return self.dynamics.with_theta(self.theta)

    @property
    def budget(self) -> int:
        """The iterations that are left."""
        if self.options.iterations is None:
            return max(_ITERATIONS[self.optimizer] - self._iterations, 0)
        return max(self.options.iterations - self.monitor.iterations, 0)

    @property
    def learns_nets(self) -> bool:
        return self.decay.applies(self.movable)

    @property
    def own_loss(self) -> OutputLoss | None:
        if not callable(self.options.loss):
            return None
        from physid.fitting.custom import output_loss

        return output_loss(self.options.loss)

    @property
    def longest(self) -> int:
        """The rows of the longest window that the spans and the options allow."""
        return min(int(self.spans.count.max()), self.options.horizon or self.data.longest)

    def tile(self, horizon: int) -> Windows:
        """Each span cut into equal windows of at most `horizon` rows, give or take one."""
        return split(self.spans, horizon)[0]

    def engine_for(self, windows: Windows, starts: Array) -> Engine:
        """An engine that steps these windows finely enough for the noise."""
        tolerance = float(np.clip(self.sloppiness / self.noise.signal_to_noise, 1e-10, 1e-3))
        accuracy = Accuracy(tolerance, self.dynamics.state_spread, relative=0, most=1024, rough_tolerance=1e-2)
        return choose_stepping(self.current, self.data.grid, windows, starts, accuracy, self.options.engine)[0]

    def begin(self, objective: Objective, guess: Guess) -> Evaluation:
        """The evaluation at a start that has to be finite."""
        at = objective.evaluate(guess)
        if not np.isfinite(objective.cost(at) + self.error(at.residuals, objective.seen)):
            reason = divergence(self.current, self.data.grid, objective.windows, at.run)
            raise FitError(f"The fit cannot start from these values. {reason}")
        return at

    def error(self, residuals: Array, seen: Array) -> float:
        """The root mean square of residuals (n, ny), relative to the outputs' spread."""
        return float(
            np.sqrt(
                np.einsum("nj,nj->j", residuals, residuals) @ self.noise.spread**-2 / max(np.count_nonzero(seen), 1)
            )
        )

    def reweigh(self, objective: Objective, at: Evaluation, final: bool) -> None:
        """Scale the objective to its residuals. The outputs change in weight against each other only when `final`:
        before that, one that is fitted badly for the moment would be given up."""
        before = self.noise.signal_to_noise
        self.noise.update(objective, at, keep_ratios=not final)
        objective.gap_weights *= self.noise.signal_to_noise / before
        objective.decay = self.decay.against(self.noise, objective)

    def minimise(self, objective: Objective, at: Evaluation, final: bool, most: int | None = None) -> Evaluation:
        """Minimise roughly, or to the end if this is the `final` objective. Leaves the result in `theta` too."""
        most = self.budget if most is None else min(most, self.budget)
        self.reweigh(objective, at, final)
        if self.optimizer == "lm":
            at, converged = self._marquardt(objective, at, final, most)
        else:
            plan = descent.Plan(most, final, self.options.lr, self.own_loss, partial(self._record, objective))
            at, converged = (descent.adam if self.optimizer == "adam" else descent.lbfgs)(objective, at, plan)
            self.reweigh(objective, at, final)
        self.theta, self.exhausted = at.guess.theta, not converged
        return at

    def _record(self, objective: Objective, at: Evaluation, iterations: int) -> None:
        self.theta, self._iterations = at.guess.theta, self._iterations + iterations
        error = self.error(at.residuals, objective.seen)
        self.monitor.record(self.theta, int(objective.windows.count.max()), error, iterations)

    def _marquardt(self, objective: Objective, at: Evaluation, final: bool, most: int) -> tuple[Evaluation, bool]:
        gains: list[float] = []
        count, nets = int(objective.count.sum()), self.learns_nets
        for step in itertools.islice(marquardt(objective, at, min(self.damping, 1.0), bend=True), most):
            at, self.damping = step.at, step.damping
            self._record(objective, at, 1)
            gains.append(np.inf if step.cut_short else step.gain)
            if nets:
                self.decay.update(objective, at.guess.theta, step.hessian, self.noise)
            self.reweigh(objective, at, final)
            negligible, steps = self._stopping_rule(count, step.damping, final)
            if len(gains) >= steps and np.mean(gains[-steps:]) < negligible:
                return at, True
            if self.monitor.history[-1].error < (_EXACT if nets else 1e-11):
                return at, True
        return at, len(gains) < most

    def _stopping_rule(self, count: int, damping: float, final: bool) -> tuple[float, int]:
        """The mean gain that is negligible for a cost of `count` residuals, and over how many steps it is taken.

        The cost is a χ²: a gain of 1 is what one standard error is worth, if the residuals are independent. One small
        step proves nothing if it was damped, or taken in the curved valleys of a net.
        """
        nets, rough, redundancy = self.learns_nets, _ROUGH * count, self.noise.redundancy
        if not final:
            negligible, steps = rough, 3
        elif nets:
            # A net can gain for ever from ever more samples, so the dearer a step is, the more it has to bring.
            negligible = max(min(redundancy, count / 1000), min(1e-9 * count**2, rough))
            # While the residuals have a pattern, this may be only a plateau.
            steps = 15 if redundancy > 1.2 else 4
        else:
            negligible, steps = 1e-4 * redundancy, 4
        if nets and count >= _MANY_RESIDUALS:
            steps = 2
        elif not nets and damping < 1e-3:
            steps = 1
        return negligible, steps
