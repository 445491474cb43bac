"""The Rauch-Tung-Striebel smoother, and what it tells about the disturbances."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from physid.arrays import Array
from physid.engines.compiled.loops import kernel
from physid.observers.kalman import Filter, Track
from physid.observers.recursion import Noises


class Smoothed(NamedTuple):
    """Given the whole record."""

    means: Array  # (N, n)
    covariances: Array  # (N, n, n)


class Pulls(NamedTuple):
    """The gradient (N, n) of the later rows' log likelihood with respect to the state after each row, and its variance:
    Durbin and Koopman's r, and the diagonal of their N. Both are 0 in a record's last row."""

    values: Array
    variances: Array

    @property
    def shocks(self) -> Array:
        """(N, n): the push on each state within the step, in its own standard deviations (auxiliary residuals)."""
        return self.values / np.sqrt(np.where(self.variances > 0, self.variances, np.inf))


def smooth(kalman: Filter, theta: Array, track: Track) -> Smoothed:
    means, covariances = track.trace.means, track.trace.covariances
    transitions = kalman.steps(theta, kalman.rows, means)[:, :, 1 : 1 + kalman.model.n].copy()
    precisions = np.zeros_like(transitions)
    precisions[:-1] = generalised_inverse(covariances[1:, 0])
    transitions[kalman.closings] = precisions[kalman.closings] = 0
    gains = covariances[:, 1] @ transitions.transpose(0, 2, 1) @ precisions
    moved, narrowed = means[:, 1] - means[:, 0], covariances[:, 1] - covariances[:, 0]
    _run_backwards(gains, moved, narrowed, np.empty(gains.shape[1:]))
    return Smoothed(means[:, 0] + moved, covariances[:, 0] + narrowed)


def pulls(kalman: Filter, theta: Array, noises: Noises, track: Track) -> Pulls:
    """By Bryson and Frazier's recursion. It inverts no covariance of the state, and so holds where that vanishes."""
    step = kalman.steps(theta, kalman.rows, track.points)[:, :, 1 : 1 + kalman.model.n]
    outputs, observation = kalman.observe(theta, track.points[:, 0])
    observation, precision = innovation_precisions(kalman, noises, track, observation)
    errors = np.nan_to_num(kalman.measured[kalman.rows] - outputs)
    values, variances = (
        np.einsum("kji,kj->ki", precision @ observation, errors),
        observation.mT @ precision @ observation,
    )
    transitions = step - step @ track.trace.covariances[:, 0] @ variances
    transitions[kalman.closings] = 0
    _run_backwards(np.ascontiguousarray(transitions.mT), values, variances, np.empty(variances.shape[1:]))
    found = Pulls(np.roll(values, -1, axis=0), np.roll(np.diagonal(variances, axis1=1, axis2=2), -1, axis=0))
    found.values[kalman.closings] = found.variances[kalman.closings] = 0
    return found


def innovation_precisions(kalman: Filter, noises: Noises, track: Track, observation: Array) -> tuple[Array, Array]:
    """Along a track: the outputs' Jacobian C (N, ny, n), and (C P Cᵀ + R)⁻¹. Both are 0 for a missing sample. An
    outlier beyond the gate has as much more noise as makes it count for what the gate allows."""
    innovations, variances = (table[:, :, 0] for table in track.trace[:2])
    seen = ~np.isnan(innovations)
    excess = np.nan_to_num(np.maximum(np.abs(innovations) * np.sqrt(variances) / noises.gate - variances, 0))
    profile = seen * (1.0 if kalman.profile is None else kalman.profile[kalman.rows])
    sensors = noises.sensors[:, :, 0] * profile[:, :, None] * profile[:, None] + excess[:, None] * np.eye(len(seen.T))
    observation = np.where(seen[:, :, None], observation, 0)
    return observation, generalised_inverse(observation @ track.trace.covariances[:, 0] @ observation.mT + sensors)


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


def disturbances(kalman: Filter, track: Track, smoothed: Array, pulled: Pulls, noises: Noises) -> dict[str, Array]:
    """(N,) for each source by name, given the `smoothed` states. A white one is its mean over the step."""
    model = kalman.model
    unit = (
        np.einsum("kic,ki->kc", track.trace.noise_effects, pulled.values) / np.sqrt(kalman.hold[kalman.rows])[:, None]
    )
    values = unit @ noises.loading[model.driven, :, 0].T
    values[:, model.stateful] = smoothed[:, model.nx :]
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
