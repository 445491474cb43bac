"""What the fit asks of an engine."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from physid.arrays import Array, Indices
from physid.engines.dynamics import Dynamics
from physid.engines.grid import Grid, Windows
from physid.engines.schemes import SCHEMES


class Trajectory(NamedTuple):
    """n packed rows of W windows. From the row where a window diverges, it is not finite."""

    states: Array  # (n, nx)
    outputs: Array  # (n, ny)
    ends: Array  # (W, nx): the state one step after each window's last row


# From the gradient of a scalar with respect to a trajectory, its gradients with respect to θ and to the starts.
Pullback = Callable[[Trajectory], tuple[Array, Array]]


class Accuracy(NamedTuple):
    """Step doubling. A row takes the least n in 1, 2, 4, ... for which n and 2n substeps end at x_n and x_2n with

        |x_n − x_2n| <= tolerance · (scale + max(|x|, |x_2n|) · relative + 1e-6 · max over the states of |x_2n|)

    in every state, or else n = `most`. The last term keeps rounding errors from counting. The row's result is x_n.
    """

    tolerance: float
    scale: Array  # (nx,)
    relative: float
    most: int
    # The search also ends where a doubling leaves the error below this, but has not cut it by 3: the rates jump there.
    rough_tolerance: float = 0.0
    # The number of substeps in all after which the search is given up, and the remaining rows are NaN.
    budget: float = np.inf


class Engine(ABC):
    """Steps one system through windows of one grid. Each row is `substeps[row]` equal steps of one scheme.

    A discrete-time system takes x⁺ = rates(x) instead. θ is an argument; `dynamics` gives its layout and the nets'
    scaling.
    """

    # Whether calls from several threads run at the same time. If not, few large calls are best.
    threads = False

    def __init__(self, dynamics: Dynamics, grid: Grid, solver: str) -> None:
        self.dynamics, self.grid, self.solver = dynamics, grid, solver
        self.scheme = SCHEMES["euler" if dynamics.system.discrete else solver]
        # 0 in the last row of each record.
        self.substeps: Indices = (grid.step > 0).astype(np.int64)

    def trouble(self) -> tuple[str, bool] | None:
        """What went wrong with switches in the last run, and whether that ended it."""
        return None

    def prepare(self, reverse: bool) -> None:  # noqa: B027
        """Do now any compiling that a fit would do on the way, with or without reverse sweeps."""

    @abstractmethod
    def simulate(self, theta: Array, windows: Windows, starts: Array, accuracy: Accuracy | None = None) -> Trajectory:
        """Run each window from its start (W, nx). With `accuracy`, choose `substeps` on the way."""

    @abstractmethod
    def simulate_with_pullback(self, theta: Array, windows: Windows, starts: Array) -> tuple[Trajectory, Pullback]:
        """Simulate, and keep what a reverse sweep needs."""

    @abstractmethod
    def width(self, with_theta: bool) -> int:
        """The columns of `sensitivities`: at least 1 + nx, plus the length of θ if `with_theta`."""

    @abstractmethod
    def sensitivities(self, theta: Array, windows: Windows, state: Array, with_theta: bool) -> Array:
        """The outputs and their forward sensitivities, (n, ny, width).

        Column 0 holds values, the next nx columns derivatives along any directions, and the columns after those
        derivatives with respect to θ; the rest is zero. `state` (W, nx, width) holds the same for each window's start,
        and is advanced in place to its end, so that a long window can be run piece by piece.
        """

    def seed(self, starts: Array, with_theta: bool) -> Array:
        """The `state` that gives derivatives with respect to the starts (W, nx)."""
        windows, nx = starts.shape
        state = np.zeros((windows, nx, self.width(with_theta)))
        state[:, :, 0] = starts
        state[:, :, 1 : 1 + nx] = np.eye(nx)
        return state
