"""What the analysis asks of a criterion at its optimum. `LeastSquares` and `KalmanLikelihood` answer it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import fields
from typing import Any, NamedTuple, Protocol

from physid.analysis.information import Information
from physid.arrays import Array, Indices
from physid.data.record import Data
from physid.engines.dynamics import Dynamics
from physid.fitting.noise import Noise
from physid.stats.whiteness import Whiteness

# The diagnostics look at an excerpt of this many rows. What that misses is small.
MOST_ROWS = 10_000


class Linearised(NamedTuple):
    """A criterion's errors in n rows of the records, and their slopes in its unknowns."""

    rows: Indices  # (n,) of the records' grid
    run: Indices  # (n,) rising labels of the stretches in which one row follows another
    errors: Array  # (n, ny): measured less modelled, over the noise's size; NaN where there is none
    slopes: Array  # (n, ny, p) in the p unknowns that all runs share
    start_slopes: Array  # (n, ny, k) in the k unknowns that each run has to itself
    states: Array  # (n, nx) from which the outputs were modelled
    weights: Array  # (n, ny) by which a term that is added to an output would be multiplied


class Errors(NamedTuple):
    """All of a criterion's errors, as the covariance needs them."""

    values: Array  # (n, ny), weighted as in the information; NaN where there is none
    variances: Array  # (ny,) of those
    freedoms: Array  # (ny,) of the variances
    # How the errors (rows, ny, k) change along directions (θ, k), for one run of rows after another from the last back.
    effects: Callable[[Array], Iterator[tuple[slice, Array]]]
    # Whether the inverse of the information is the covariance, if the errors are independent and of variance 1.
    efficient: bool
    record: Indices  # (n,) the record of each row
    # (n,) if the errors overlap: blocks of time that are all but independent of each other.
    blocks: Indices | None = None


class Refit(NamedTuple):
    dynamics: Dynamics
    errors: Array  # as in `Linearised`
    cost: float  # −2 log likelihood, but for a constant


class Criterion(Protocol):
    """Other `records` have the times and the gaps of those that were fitted."""

    @property
    def name(self) -> str:
        """Such as "simulation error"."""

    @property
    def predicts(self) -> bool:
        """Whether the errors are those of predictions from past measurements, and not of a simulation."""

    @property
    def noise(self) -> Noise: ...

    @property
    def samples(self) -> Indices:
        """(ny,): how many of each output count in the fit."""

    @property
    def information(self) -> Information: ...

    def errors(self, absorbed: Array) -> Errors:
        """`absorbed` (ny,) is how many unknowns each output determines."""

    def whiteness(self) -> list[Whiteness]: ...

    def deviance(self) -> tuple[float, int]:
        """−2 log likelihood, and how many sizes of noises were fitted in it."""

    def linearised(self) -> Linearised: ...

    def errors_on(self, records: list[Data]) -> Array:
        """`Linearised.errors` on other records, with the unknowns as they are."""

    def refit(self, records: list[Data]) -> Refit:
        """A short fit to the rows of `linearised` in other records, from the fitted values."""

    def profile(self, name: str) -> Callable[[float], float]:
        """The least cost, a χ², with a parameter fixed at a value. Each call starts from the nearest one before."""


class WithoutCaches:
    """A dataclass that is pickled without its cached properties, which hold engines."""

    def __getstate__(self: Any) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}
