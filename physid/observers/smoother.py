"""The Rauch-Tung-Striebel smoother, and what it tells about the disturbances."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from physid.arrays import Array
from physid.engines.compiled.loops import kernel
from physid.observers.kalman import Filter, Track


class Smoothed(NamedTuple):
    """Given the whole record. What concerns a step is in the row where the step begins, and is 0 in the last row."""

    means: Array  # (N, n)
    covariances: Array  # (N, n, n)
    # The gradient of the later rows' log likelihood with respect to the next state, and its variance (Durbin and
    # Koopman's r and the diagonal of their N).
    pulls: Array  # (N, n)
    pull_variances: Array  # (N, n)

    @property
    def shocks(self) -> Array:
        """(N, n): the push on each state within the step, in its own standard deviations (auxiliary residuals)."""
        return self.pulls / np.sqrt(np.where(self.pull_variances > 0, self.pull_variances, np.inf))


def smooth(kalman: Filter, theta: Array, track: Track) -> Smoothed:
    means, covariances = track.trace.means, track.trace.covariances
    transitions = kalman.transitions(theta, means)
    precisions = np.zeros_like(transitions)
    precisions[:-1] = generalised_inverse(covariances[1:, 0])
    precisions[kalman.grid.last] = 0
    gains = covariances[:, 1] @ transitions.transpose(0, 2, 1) @ precisions
    moved, narrowed = means[:, 1] - means[:, 0], covariances[:, 1] - covariances[:, 0]
    _run_backwards(gains, moved, narrowed, np.empty(gains.shape[1:]))
    pulls = np.einsum("kij,kj->ki", precisions, np.roll(moved, -1, axis=0))
    variances = -np.einsum("kij,kij->ki", precisions @ np.roll(narrowed, -1, axis=0), precisions)
    return Smoothed(means[:, 0] + moved, covariances[:, 0] + narrowed, pulls, variances)


@kernel
def _run_backwards(gains: Array, means: Array, covariances: Array, room: Array) -> None:
    """Rauch, Tung and Striebel's recursion, on the changes that smoothing makes to the predictions.

    `means` (N, n) and `covariances` come in as the changes that each row's own measurement made. `room` is (n, n).
    """
    n = len(room)
    for row in range(len(gains) - 2, -1, -1):
        for i in range(n):
            for j in range(n):
                room[i, j] = 0.0
                if gains[row, i, j]:
                    means[row, i] += gains[row, i, j] * means[row + 1, j]
                for k in range(n):
                    room[i, j] += gains[row, i, k] * covariances[row + 1, k, j]
        for i in range(n):
            for j in range(n):
                for k in range(n):
                    covariances[row, i, j] += room[i, k] * gains[row, j, k]


def disturbances(kalman: Filter, track: Track, smoothed: Smoothed, loading: Array) -> dict[str, Array]:
    """(N,) for each source by name. A white one is its mean over the step. `loading` (n, m) is that of the track."""
    model = kalman.model
    unit = np.einsum("kic,ki->kc", track.trace.noise_effects, smoothed.pulls) / np.sqrt(kalman.hold)[:, None]
    values = unit @ loading[model.driven].T
    values[:, model.stateful] = smoothed.means[:, model.nx :]
    return dict(zip(model.names, values.T, strict=True))


def generalised_inverse(covariances: Array) -> Array:
    """Of each of (N, n, n), whatever the units: a variable that the others fix, or that is certain, is left out."""
    swept = np.array(covariances.transpose(1, 2, 0))
    for j, variance in enumerate(np.diagonal(covariances, axis1=1, axis2=2).T):
        inverse = 1 / np.where((swept[j, j] > 1e-13 * variance) & (variance > 1e-300), swept[j, j], np.inf)
        row = swept[j] * inverse
        swept -= swept[:, j, None] * row
        swept[j], swept[:, j], swept[j, j] = row, row, -inverse
    return -swept.transpose(2, 0, 1)
