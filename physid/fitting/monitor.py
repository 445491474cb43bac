"""Watching a fit: its history, its progress bar, and the best model so far."""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

from physid.arrays import Array
from physid.engines.dynamics import Dynamics

# The validation checks without improvement that end a minimisation, unless the user gives `patience`.
_PATIENCE = 10


class Iteration(NamedTuple):
    """`error` is the root mean square of the residuals, as a fraction of each output's standard deviation."""

    iteration: int
    horizon: int
    error: float
    seconds: float
    validation_error: float | None = None


class Iterate(NamedTuple):
    """A model that a fit has passed through, with an estimate (N, nx) of its states."""

    dynamics: Dynamics
    states: Array


class Monitor:
    """`validate` gives a model's error on the validation data, if there is any."""

    def __init__(self, progress: bool | None = False, validate: Callable[[Dynamics], float] | None = None) -> None:
        self.history: list[Iteration] = []
        self.iterations, self.validate = 0, validate
        self.best_validated: Callable[[], Iterate] | None = None
        self.least_validation_error = math.inf
        self._best: Callable[[], Iterate] | None = None
        self._standing = 0, -math.inf  # the best iterate's horizon, and less its error
        self._began, self._stage = time.perf_counter(), "fitting"
        self._bar: Any = None
        if progress or (progress is None and sys.stderr is not None and sys.stderr.isatty()):
            from tqdm import tqdm

            self._bar = tqdm(desc=self._stage, unit="step", leave=False, file=sys.stderr)

    def begin(self, stage: str, supersedes: bool = False) -> None:
        """Name the stage. If it `supersedes` the earlier ones, their iterates no longer count as the best."""
        self._stage, self._standing = stage, (0, -math.inf) if supersedes else self._standing
        self.show_compiling(False)

    def show_compiling(self, compiling: bool) -> None:
        if self._bar is not None:
            self._bar.set_description_str("compiling" if compiling else self._stage)

    def record(self, iterate: Callable[[], Iterate], horizon: int, error: float, iterations: int = 1) -> None:
        """Note so many more iterations. Errors compare only at one horizon, so the best is one at the longest."""
        self.iterations += iterations
        validation = self.validate(iterate().dynamics) if self.validate else None
        if validation is not None and validation < self.least_validation_error:
            self.best_validated, self.least_validation_error = iterate, validation
        if math.isfinite(error) and (horizon, -error) > self._standing:
            self._best, self._standing = iterate, (horizon, -error)
        self.history.append(Iteration(self.iterations, horizon, error, time.perf_counter() - self._began, validation))
        if self._bar is not None:
            self._bar.set_postfix_str(f"best error {-self._standing[1]:.2%} at horizon {self._standing[0]}", False)
            self._bar.update(iterations)

    def lost_patience(self, since: int, patience: int | None) -> bool:
        """Whether the last `patience` checks were no better than the best from entry `since` of the history on."""
        errors = [entry.validation_error or 0.0 for entry in self.history[since:]] if self.validate else []
        patience = patience or _PATIENCE
        return len(errors) > patience and min(errors[:-patience]) <= min(errors[-patience:]) < math.inf

    @property
    def best_so_far(self) -> Iterate | None:
        """What an interrupted fit returns."""
        best = self.best_validated or self._best
        return best() if best else None

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
