"""How a filter's predictions of the state move with θ while its gains are held.

With the gain K held, the observer x⁺ = f(x + K (y − h(x, θ)), θ) is an ordinary system. The slope S = ∂x/∂θ of its
prediction follows S⁺ = A (I − K C) S + f_θ − A K h_θ, which costs about as much as a simulation's. The exact derivative
would carry that of the covariance too, at n times the cost.
"""

from __future__ import annotations

import numpy as np

from physid.arrays import Array, Indices
from physid.engines.compiled.loops import kernel
from physid.observers.kalman import Filter, Track
from physid.observers.recursion import Noises
from physid.observers.smoother import innovation_precisions

# The tables of a stretch of rows have about this many numbers.
_STRETCH_NUMBERS = 2**19


def prediction_slopes(
    kalman: Filter, theta: Array, noises: Noises, track: Track, starts: Array, wanted: Indices
) -> Array:
    """(wanted, n, θ): ∂x/∂θ of the state that the filter predicts for each of the `wanted` rows of its track, which
    are in rising order. `starts` (spans, n, θ) are those of the first beliefs."""
    n, total = kalman.model.n, len(kalman.rows)
    of_state, of_theta = slice(1, 1 + n), slice(1 + n, 1 + n + len(theta))
    slopes, current = np.empty((len(wanted), n, len(theta))), starts[0]
    length = max(_STRETCH_NUMBERS // (n * of_theta.stop), 1)
    edges = np.union1d(np.arange(0, total, length), kalman.openings)
    for first, stop in zip(edges, [*edges[1:], total], strict=True):
        if first in kalman.openings:
            current = starts[np.searchsorted(kalman.openings, first)]
        step, outputs = kalman.expansions(theta, track.points[first:stop], first)
        part = slice(first, stop)
        observation, precision = innovation_precisions(kalman, noises, track, part, outputs[:, :, of_state])
        gains = track.trace.covariances[part, 0] @ observation.mT @ precision
        step -= step[:, :, of_state] @ gains @ outputs
        course = np.concatenate([current[None], step[:, :, of_theta]])
        _accumulate(np.ascontiguousarray(step[:, :, of_state]), course)
        inside = slice(*np.searchsorted(wanted, [first, stop]))
        slopes[inside], current = course[wanted[inside] - first], course[-1]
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
