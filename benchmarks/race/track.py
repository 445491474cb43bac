"""What every runner shares: a job's arrays, its accuracy, and the clock. It needs only numpy.

A runner is called as `python RUNNER.py FOLDER JOB SEED...`. For each seed it prints a line of JSON with the seconds
that it took and whether it reached the accuracy.
"""

import json
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

# The least R² of each state in a free run of the validation record, from its true initial state.
LEAST_R2 = {
    "rlc_net": [0.999, 0.995],
    "rlc_black": [0.99, 0.98],
    "cartpole_physics": [0.999] * 4,
    "cartpole_net": [0.99] * 4,
}
# The largest RMSE of the tanks' level, in volts, after the samples that set the initial state.
TANKS_RMSE, TANKS_WARMUP = 0.30, 50


class Job:
    """The input `u` (N,) and outputs `y` (N, ny), sampled every `dt`, and the validation's `check_u` and `check_x`."""

    def __init__(self, folder, name, seed):
        self.name, self.seed = name, seed
        with np.load(Path(folder) / f"{name}-{seed}.npz") as arrays:
            self.u, self.y, self.check_u, self.check_x = (arrays[key] for key in ("u", "y", "check_u", "check_x"))
            self.dt = float(arrays["dt"])

    def reached(self, simulated):
        """Whether a free run of the validation record, with the columns of `check_x`, is accurate enough."""
        with np.errstate(all="ignore"):
            squares = (np.asarray(simulated) - self.check_x) ** 2
            if self.name == "tanks":
                return bool(np.sqrt(squares[TANKS_WARMUP:].mean()) <= TANKS_RMSE)
            return bool((1 - squares.mean(axis=0) / self.check_x.var(axis=0) >= LEAST_R2[self.name]).all())


class Finished(Exception):
    pass


class Clock:
    """Counts a fit's time, without that of the checks on the validation record."""

    def __init__(self, job, patience):
        self._job, self._patience, self._began = job, patience, time.perf_counter()
        self.unpaid, self.reached = 0.0, False

    @property
    def seconds(self):
        return time.perf_counter() - self._began - self.unpaid

    @contextmanager
    def paused(self):
        began = time.perf_counter()
        yield
        self.unpaid += time.perf_counter() - began

    def check(self, simulate):
        """End the fit if it is accurate enough, which no user could know, or if it is out of time."""
        with self.paused():
            self.reached = self._job.reached(simulate())
        if self.reached or self.seconds > self._patience:
            raise Finished


def run(fit, patience):
    """The main program of a runner whose `fit(job, clock)` calls `clock.check`, and fails after `patience` seconds."""
    folder, name, *seeds = sys.argv[1:]
    for seed in seeds:
        job = Job(folder, name, int(seed))
        clock = Clock(job, patience)
        with suppress(Finished):
            fit(job, clock)
        print(json.dumps({"seconds": clock.seconds, "unpaid": clock.unpaid, "reached": clock.reached}), flush=True)
