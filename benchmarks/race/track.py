"""What every runner shares: a job's records, their score, and the clock. It needs only numpy.

A runner is a process, because the peers have environments of their own. It reads one task a line from its standard
input, as JSON, and answers each with a line of JSON. Times are seconds of CPU.
"""

import json
import pickle
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

ANSWER = "answer: "  # sets answers apart from whatever a tool prints


class Records(NamedTuple):
    """Each array is (records, samples, signals).

    Without a `warmup`, `test_y` holds all the states, and a free run starts from the true ones. With one, it holds the
    outputs, whose first samples set the initial state and are not scored.
    """

    u: np.ndarray
    y: np.ndarray
    test_u: np.ndarray
    test_y: np.ndarray
    dt: float
    warmup: int = 0

    def save(self, path):
        # As lists, which every version of numpy reads.
        Path(path).write_bytes(pickle.dumps([np.asarray(field).tolist() for field in self]))

    @classmethod
    def load(cls, path):
        *arrays, dt, warmup = pickle.loads(Path(path).read_bytes())
        return cls(*map(np.array, arrays), dt, warmup)

    def scores(self, simulated):
        """The RMSE and R² of each signal of free runs like `test_y`, averaged over the records."""
        measured = self.test_y[:, self.warmup :]
        with np.errstate(all="ignore"):
            squares = np.mean((np.asarray(simulated)[:, self.warmup :] - measured) ** 2, axis=1)
        squares[np.isnan(squares)] = np.inf
        r2 = 1 - squares / measured.var(axis=1)
        return {"rmse": np.sqrt(squares).mean(axis=0).tolist(), "r2": r2.mean(axis=0).tolist()}


class Accuracy(NamedTuple):
    """The least R² of each signal, or else the largest RMSE, averaged over the signals."""

    r2: tuple[float, ...] = ()
    rmse: float | None = None

    def __str__(self):
        return "R² " + " / ".join(map(str, dict.fromkeys(self.r2))) if self.r2 else f"RMSE {self.rmse}"

    def is_met(self, scores):
        return bool(np.all(np.array(scores["r2"]) >= self.r2) if self.r2 else np.mean(scores["rmse"]) <= self.rmse)

    def median(self, runs):
        """As text. An R² is that of the worst signal."""
        if self.r2:
            return f"{np.median([min(scores['r2']) for scores in runs]):.5g}"
        return f"{np.median([np.mean(scores['rmse']) for scores in runs]):.3f}"


def timed(fit):
    """What `fit()` returns, and its `seconds` beside those of the whole `process` so far."""
    began = time.process_time()
    fitted = fit()
    ended = time.process_time()
    return fitted, {"seconds": ended - began, "process": ended}


def within_budget(load):
    """The answers of a peer on the kinetics, for which `load(path).fit(start, budget)` lists its best parameters after
    each evaluation."""

    def answer(path, start, budget=None, ladder=None):
        """The time and parameters of a fit with this `budget`, or those that each budget of a `ladder` ends with."""
        problem = load(path)
        with np.errstate(all="ignore"):
            best, times = timed(lambda: problem.fit(start, budget or ladder[-1]))
        return times | {"params": best[-1]} if budget else [best[:rung][-1] for rung in ladder]

    return answer


def serve(answer):
    """The main program of a runner."""
    for line in sys.stdin:
        print(ANSWER + json.dumps(answer(**json.loads(line))), flush=True)
