"""Watching a fit: its history, its progress bar, and the best model so far."""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

from physid.arrays import Array


class Iteration(NamedTuple):
    """`error` is the root mean square of the residuals, as a fraction of each output's standard deviation."""

    iteration: int
    horizon: int
    error: float
    seconds: float
    validation_error: float | None = None


class Halt(Exception):
    """The fit ends here, with the best model so far."""

    def __init__(self, status: str, reason: str) -> None:
        self.status, self.reason = status, reason


class Monitor:
    def __init__(self, theta: Array, progress: bool | None) -> None:
        self.history: list[Iteration] = []
        self.theta = theta  # the best so far
        self.iterations = 0
        self._began = time.perf_counter()
        self._bar: Any = None
        self._validate: Callable[[Array], float] | None = None
        self._patience, self._waited, self._best_validation = 0, 0, math.inf
        if progress or (progress is None and sys.stderr is not None and sys.stderr.isatty()):
            from tqdm import tqdm

            self._bar = tqdm(desc="fitting", unit="step", leave=False, file=sys.stderr)

    def stop_early(self, validate: Callable[[Array], float], patience: int) -> None:
        """From now on the best θ is the one that validates best, and `patience` worse ones in a row end the fit."""
        self._validate, self._patience = validate, patience

    @property
    def validates(self) -> bool:
        return self._validate is not None

    def record(self, theta: Array, horizon: int, error: float, iterations: int = 1) -> None:
        self.iterations += iterations
        validation = self._validate(theta) if self._validate else None
        self.history.append(Iteration(self.iterations, horizon, error, time.perf_counter() - self._began, validation))
        if self._bar is not None:
            self._bar.set_postfix_str(f"horizon {horizon}, error {error:.2%}", refresh=False)
            self._bar.update(iterations)
        if validation is None or validation < self._best_validation or math.isinf(self._best_validation):
            self.theta, self._waited = theta.copy(), 0
            self._best_validation = math.inf if validation is None else validation
        else:
            self._waited += 1
            if self._waited >= self._patience:
                raise Halt("stopped_early", f"the validation error did not improve in {self._patience} checks")

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
