"""What a large model's engine offers in place of whole Jacobians: derivatives along a few chosen directions."""

from __future__ import annotations

from abc import abstractmethod

from physid.arrays import Array
from physid.engines.dynamics import Dynamics
from physid.engines.engine import Engine
from physid.engines.grid import Windows

# The directions that one sweep carries. Its tables then stay in a core's cache up to about a thousand states.
LANES = 16
# From here on, straight-line code takes seconds to compile, and a table of all states by all states is slow.
LARGE = 64


def is_large(dynamics: Dynamics) -> bool:
    return len(dynamics.system.states) >= LARGE


class SweepingEngine(Engine):
    """A sweep costs the same for 1 to `LANES` directions."""

    @abstractmethod
    def sweep_forward(
        self, theta: Array, windows: Windows, starts: Array, of_starts: Array, of_theta: Array
    ) -> tuple[Array, Array]:
        """How the outputs (n, ny, k) and the ends (W, nx, k) change along the directions (W, nx, k) and (θ, k)."""

    @abstractmethod
    def sweep_back(self, theta: Array, first: int, states: Array, cotangents: Array) -> tuple[Array, Array]:
        """The gradients (nx, k) and (θ, k), for the start and for θ, of k sums of one window's outputs.

        The window begins at the row `first` and passes through `states` (n, nx). `cotangents` (n, ny, k) weigh its
        outputs.
        """
