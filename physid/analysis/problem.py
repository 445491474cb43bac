"""What the diagnostics ask of a criterion. Sums of squares and the Kalman likelihood both answer it."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol

from physid.arrays import Array, Indices
from physid.data.record import Data
from physid.engines.dynamics import Dynamics

# Of longer records, the diagnostics look at stretches of this many rows in all. What those miss is small.
MOST_ROWS = 30_000


class Linearised(NamedTuple):
    """A criterion's errors in n rows of the records, and their slopes in its unknowns."""

    rows: Indices  # (n,) of the records' grid
    run: Indices  # (n,) rising labels of the stretches in which one row follows another
    errors: Array  # (n, ny): measured less modelled, over the noise's size; NaN where there is none
    slopes: Array  # (n, ny, p) in the p unknowns that all runs share
    start_slopes: Array  # (n, ny, k) in the k unknowns that each run has to itself
    states: Array  # (n, nx) from which the outputs were modelled
    weights: Array  # (n, ny) by which a term that is added to an output would be multiplied


class Refit(NamedTuple):
    dynamics: Dynamics
    errors: Array  # as in `Linearised`
    cost: float  # −2 log likelihood, but for a constant


class Problem(Protocol):
    """Other `records` have the times and the gaps of those that were fitted."""

    @property
    def predicts(self) -> bool:
        """Whether the errors are those of predictions from past measurements, and not of a simulation."""

    def linearised(self) -> Linearised: ...

    def errors_on(self, records: list[Data]) -> Array:
        """`Linearised.errors` on other records, with the unknowns as they are."""

    def refit(self, records: list[Data]) -> Refit:
        """A short fit to the rows of `linearised` in other records, from the fitted values."""

    def profile(self, name: str) -> Callable[[float], float]:
        """The least cost, a χ², with a parameter held at a value. Each call starts from the nearest one before."""
