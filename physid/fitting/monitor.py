"""Watching a fit: its history, its progress bar, its effort, and the model that validates best."""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

from physid.arrays import Array
from physid.engines.dynamics import Dynamics


class Iteration(NamedTuple):
    """`error` is the root mean square of the residuals, as a fraction of each output's standard deviation."""

    iteration: int
    horizon: int
    error: float
    seconds: float
    validation_error: float | None = None


class Monitor:
    """`validate` gives a model's error on the validation data, if there is any."""

    def __init__(self, progress: bool | None = False, validate: Callable[[Dynamics], float] | None = None) -> None:
        self.history: list[Iteration] = []
        self.iterations = 0
        # An estimate of the seconds so far, from operations counted. A clock would make results differ between runs.
        self.effort = 0.0
        self.validate = validate
        self.best_validated: Dynamics | None = None
        self.least_validation_error = math.inf
        self._judged: Dynamics | None = None
        self._latest: tuple[Dynamics, Array] | None = None
        self._began = time.perf_counter()
        self._bar: Any = None
        if progress or (progress is None and sys.stderr is not None and sys.stderr.isatty()):
            from tqdm import tqdm

            self._bar = tqdm(desc="fitting", unit="step", leave=False, file=sys.stderr)

    def record(self, dynamics: Dynamics, theta: Array, horizon: int, error: float, iterations: int = 1) -> None:
        self.iterations += iterations
        self._latest, validation = (dynamics, theta), None
        if self.validate:
            validation = self.validate(current := dynamics.with_theta(theta))
            if validation < self.least_validation_error:
                self.best_validated, self.least_validation_error = current, validation
        self.history.append(Iteration(self.iterations, horizon, error, time.perf_counter() - self._began, validation))
        if self._bar is not None:
            self._bar.set_postfix_str(f"horizon {horizon}, error {error:.2%}", refresh=False)
            self._bar.update(iterations)

    def lost_patience(self, since: int, patience: int) -> bool:
        """Whether the last `patience` checks were no better than the best from entry `since` of the history on."""
        errors = [entry.validation_error or 0.0 for entry in self.history[since:]] if self.validate else []
        return len(errors) > patience and min(errors[:-patience]) <= min(errors[-patience:]) < math.inf

    def keep(self, dynamics: Dynamics) -> None:
        """Note the model that has been judged best."""
        self._judged = dynamics

    @property
    def best_so_far(self) -> Dynamics | None:
        """What an interrupted fit returns."""
        latest = self._latest and self._latest[0].with_theta(self._latest[1])
        return self.best_validated or self._judged or latest

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
