"""Adam and L-BFGS, on gradients from the reverse sweep."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from physid.arrays import Array
from physid.engines.dynamics import Dynamics
from physid.solvers.objective import Evaluation, Guess, Objective, OutputLoss

LEARNING_RATE = 3e-3
# Adam's steps between two entries in the history.
CHECK_EVERY = 100
_WARM_UP = 20
_BETA1, _BETA2 = 0.9, 0.99


class Plan(NamedTuple):
    iterations: int
    final: bool
    lr: float | None
    loss: OutputLoss | None
    record: Callable[[Evaluation, int], bool]  # notes some iterations, and says whether to stop


class Adam:
    """Adam on variables of the given typical `sizes`. The rate falls to nearly zero over the second half of the run."""

    def __init__(self, sizes: Array, lr: float | None, iterations: int) -> None:
        self._sizes, self._lr, self._iterations = sizes, LEARNING_RATE if lr is None else lr, iterations
        self._mean, self._square, self._count = np.zeros_like(sizes), np.zeros_like(sizes), 0
        self._length = 0.0

    def change(self, gradient: Array) -> Array:
        scaled = gradient * self._sizes
        # One batch that nearly diverges would otherwise freeze the steps for hundreds of iterations.
        length = math.sqrt(np.vdot(scaled, scaled))
        if self._count and length > (most := 3 * self._length):
            scaled, length = scaled * (most / length), most
        self._count += 1
        self._length += (length - self._length) / min(self._count, 50)
        self._mean += (1 - _BETA1) * (scaled - self._mean)
        self._square += (1 - _BETA2) * (scaled * scaled - self._square)
        late = max(2 * self._count / self._iterations - 1, 0)
        schedule = min(self._count / _WARM_UP, 1) * (0.505 + 0.495 * math.cos(math.pi * late))
        rate = self._lr * schedule * math.sqrt(1 - _BETA2**self._count) / (1 - _BETA1**self._count)
        return -rate * self._sizes * self._mean / (np.sqrt(self._square) + 1e-12)

    def back_off(self) -> None:
        """After a step that diverged."""
        self._lr *= 0.7
        self._mean[:] = 0


def theta_sizes(dynamics: Dynamics, theta: Array) -> Array:
    """What a learning rate is a share of, for each entry of θ. For a parameter that is its value, or 1 if it is zero.

    A net's first layer has far to go to form a sharp bend, while the weights of a wide layer add up.
    """
    sizes = np.where(theta != 0, np.abs(theta), 1.0)
    for name, at in dynamics.weight_slices.items():
        sizes[at] = 1
        network = replace(dynamics.networks[name], weights=sizes[at])
        for depth, (matrix, bias) in enumerate(network.layers if network.net.module is None else ()):
            matrix[:] = bias[:] = matrix.shape[1] ** -0.25 if depth else 5 if network.net.hidden else 0.1
    return sizes


def has_levelled(costs: list[float]) -> bool:
    """Whether the last tenth of a run gained less than 1 % on the tenth before it."""
    tenth = len(costs) // 10
    return tenth > 0 and np.mean(costs[-tenth:]) > 0.99 * np.mean(costs[-2 * tenth : -tenth])


class _Flat:
    """The unknowns of an objective as one vector."""

    def __init__(self, objective: Objective, guess: Guess) -> None:
        self._objective, self._guess, dynamics = objective, guess, objective.engine.dynamics
        spread = np.broadcast_to(dynamics.state_spread, guess.starts.shape)
        self.sizes = self.pack(Guess(theta_sizes(dynamics, guess.theta), spread))
        self.low, self.high = (
            self.pack(Guess(bound, sign * np.inf * spread))
            for bound, sign in zip(dynamics.bounds, (-1, 1), strict=True)
        )

    def pack(self, guess: Guess) -> Array:
        return np.concatenate([guess.theta[self._objective.free_theta], guess.starts[self._objective.free_starts]])

    def unpack(self, vector: Array) -> Guess:
        theta, starts = self._guess.theta.copy(), self._guess.starts.copy()
        theta[self._objective.free_theta], starts[self._objective.free_starts] = np.split(
            vector, [self._objective.free_theta.sum()]
        )
        return Guess(theta, starts)


def adam(objective: Objective, at: Evaluation, plan: Plan) -> tuple[Evaluation, bool]:
    """The best point of a full-batch run, and whether the cost had levelled."""
    flat = _Flat(objective, at.guess)
    stepper, vector = Adam(flat.sizes, plan.lr, plan.iterations), flat.pack(at.guess)
    best, costs = math.inf, []
    for iteration in range(1, plan.iterations + 1):
        trial, cost, gradient = objective.gradient(flat.unpack(vector), plan.loss)
        if math.isfinite(cost) and np.isfinite(slope := flat.pack(gradient)).all():
            costs.append(cost)
            if cost < best:
                best, at = cost, trial
            vector = np.clip(vector + stepper.change(slope), flat.low, flat.high)
        else:
            stepper.back_off()
            vector = flat.pack(at.guess)
        due = iteration % CHECK_EVERY == 0 or iteration == plan.iterations
        if due and plan.record(at, (iteration - 1) % CHECK_EVERY + 1):
            break
    return at, has_levelled(costs)


def lbfgs(objective: Objective, at: Evaluation, plan: Plan) -> tuple[Evaluation, bool]:
    """The best point, and whether it was found before the iterations ran out."""
    from scipy.optimize import Bounds, minimize

    flat = _Flat(objective, at.guess)
    first = objective.gradient(at.guess, plan.loss)[1]
    best, unit, done, stopped = first, abs(first) or 1.0, 0, False
    # L-BFGS-B's first step has length 1, which should be a modest change.
    sizes = 0.1 * flat.sizes

    def cost_and_slope(scaled: Array) -> tuple[float, Array]:
        nonlocal best, at
        trial, cost, gradient = objective.gradient(flat.unpack(np.clip(scaled * sizes, flat.low, flat.high)), plan.loss)
        slope = flat.pack(gradient) * sizes / unit
        if not (cost < first + 1e3 * unit and np.isfinite(slope).all()):
            # The line search cannot take infinity, but backs away from a high plateau.
            return first / unit + 1e3, np.zeros_like(scaled)
        if cost < best:
            best, at = cost, trial
        return cost / unit, slope

    def count(_: Array) -> None:
        nonlocal done, stopped
        done += 1
        if done % 10 == 0 and (stopped := plan.record(at, 10)):
            raise StopIteration

    while done < plan.iterations and len(sizes) and not stopped:
        before = best
        settings = {"maxiter": plan.iterations - done, "maxfun": 5 * plan.iterations, "maxcor": 30, "gtol": 0.0}
        settings["ftol"] = 1e-11 if plan.final else 1e-6
        bounds = Bounds(flat.low / sizes, flat.high / sizes)
        minimize(
            cost_and_slope,
            flat.pack(at.guess) / sizes,
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            callback=count,
            options=settings,
        )
        # A run that a divergence ended gets further with a fresh memory.
        if before - best <= 1e-3 * abs(best):
            break
    plan.record(at, done % 10)
    return at, done < plan.iterations
