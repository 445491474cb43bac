"""A Kalman filter's gains, frozen into an observer.

With the gains K fixed, x⁺ = f(x + K (y − h(x, θ)), θ) is an ordinary system. The slope S = ∂x/∂θ of its prediction
follows S⁺ = A (I − K C) S + f_θ − A K h_θ, which costs about as much as a simulation's. That of the filter itself would
carry the covariance's too, at n times the cost.
"""

from __future__ import annotations

import numpy as np

from physid.arrays import Array, Indices
from physid.engines.compiled.loops import kernel
from physid.observers.kalman import Filter, Track
from physid.observers.recursion import Noises
from physid.observers.smoother import innovation_precisions
from physid.observers.starts import span_starts

# The tables of a stretch of rows have about this many numbers.
_STRETCH_NUMBERS = 2**19
# Newton's method ends after a correction of this share of the states' sizes, whose square is then the error left.
_SETTLED, _MOST_PASSES = 1e-3, 8


class FixedGainObserver:
    """It gives the states that it predicts for the `wanted` rows of the filter's spans, which are in rising order.

    An engine is quick only at many rows at once, so a run is found by Newton's method from the last one.
    """

    def __init__(self, kalman: Filter, theta: Array, noises: Noises, track: Track, wanted: Indices) -> None:
        self._kalman, self._wanted, self._scale = kalman, wanted, noises.scale
        observation = kalman.observe(theta, track.points[:, 0])[1]
        observation, precision = innovation_precisions(kalman, noises, track, observation)
        self._gains = track.trace.covariances[:, 0] @ observation.mT @ precision
        self._course, self._slopes = track.points[:, 0].copy(), (np.empty(0), np.empty(0))
        self._latest = theta, self._course

    def starts(self, theta: Array) -> Array:
        """(wanted, n); not finite if the observer diverges."""
        return self._run(theta)[self._wanted]

    def slopes(self, theta: Array) -> Array:
        """(wanted, n, θ). Later runs are sought from this one."""
        if not np.array_equal(theta, self._slopes[0]):
            self._course = self._run(theta)
            self._slopes = theta, self._pass(theta, self._course.copy(), with_theta=True)
        return self._slopes[1]

    def _run(self, theta: Array) -> Array:
        """(N, n): the predicted states."""
        if not np.array_equal(theta, self._latest[0]):
            course = self._course.copy()
            for _ in range(_MOST_PASSES):
                before = course.copy()
                self._pass(theta, course, with_theta=False)
                if not (np.abs(course - before) > _SETTLED * self._scale).any():
                    break
            self._latest = theta, course
        return self._latest[1]

    def _pass(self, theta: Array, course: Array, with_theta: bool) -> Array:
        """One step of Newton's method on the `course` (N, n), in place. Returns the wanted rows' slopes."""
        kalman, (total, n), p = self._kalman, course.shape, len(theta) * with_theta
        # Column 0 has the correction, and the others the slopes.
        of_state, columns = slice(1, 1 + n), np.append(0, 1 + n + np.arange(p))
        first = span_starts(kalman, theta, self._course[kalman.openings, : kalman.model.nx])
        opened = np.concatenate(
            [(first.values - course[kalman.openings])[:, :, None], first.of_theta[:, :, :p]], axis=2
        )
        slopes, current = np.empty((len(self._wanted), n, p)), opened[0]
        edges = np.union1d(np.arange(0, total, max(_STRETCH_NUMBERS // (n * (1 + n + p)), 1)), kalman.openings)
        for begin, stop in zip(edges, [*edges[1:], total], strict=True):
            if begin in kalman.openings:
                current = opened[np.searchsorted(kalman.openings, begin)]
            rows, gains, predicted = kalman.rows[begin:stop], self._gains[begin:stop], course[begin:stop]
            outputs = kalman.observations(theta, rows, predicted, with_theta)
            filtered = predicted + np.einsum(
                "kij,kj->ki", gains, np.nan_to_num(kalman.measured[rows] - outputs[:, :, 0])
            )
            step = kalman.steps(theta, rows, np.stack([predicted, filtered], axis=1), with_theta)
            step[:, :, 1:] -= step[:, :, of_state] @ gains @ outputs[:, :, 1:]
            step[:, :, 0] -= course[np.minimum(np.arange(begin, stop) + 1, total - 1)]
            changes = np.concatenate([current[None], step[:, :, columns]])
            _accumulate(np.ascontiguousarray(step[:, :, of_state]), changes)
            inside = slice(*np.searchsorted(self._wanted, [begin, stop]))
            slopes[inside], current = changes[self._wanted[inside] - begin, :, 1:], changes[-1]
            predicted += changes[:-1, :, 0]
        return slopes


@kernel
def _accumulate(transitions: Array, course: Array) -> None:
    """course[k + 1] += transitions[k] @ course[k], for one k after another."""
    for k in range(len(transitions)):
        for i in range(course.shape[1]):
            following = course[k + 1, i]
            for j in range(course.shape[1]):
                factor, earlier = transitions[k, i, j], course[k, j]
                if factor:
                    for p in range(len(following)):
                        following[p] += factor * earlier[p]
