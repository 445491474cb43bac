"""State trajectories of the best linear model, for states that no physics pins down."""

from __future__ import annotations

import numpy as np

from physid.arrays import Array, Indices
from physid.solvers.measurements import Measurements, spread_of, thin

_MOST_ROWS = 6000
_MOST_LAGS = 24
_RIDGE = 1e-9


def subspace_states(data: Measurements, known: Array, count: int, memory: float) -> Array:
    """(N, count): uncorrelated states of unit variance that add the most to the `known` ones (N, any).

    As in N4SID, the future outputs are regressed on the past and on the future inputs. The states are the principal
    components of the part that the past explains.
    """
    outputs = np.where(data.seen, data.outputs, data.smoothed)
    signals = np.hstack([outputs, data.grid.u])
    signals = (signals - signals.mean(axis=0)) / spread_of(signals)
    ny, shortest = outputs.shape[1], int(np.median(data.grid.records.count))
    # The past should cover most of a period, times `memory`. On fine data a lag is the mean of several samples.
    span = min(4 * memory * radian_rows(data, data.smoothed), shortest / 8)
    lags = int(max(min(max(span, 2 * count + 2), max(_MOST_LAGS, count + 1), shortest / (4 * signals.shape[1])), 1))
    stride = max(int(span / lags), 1)
    first, count_of = (np.repeat(column, data.grid.records.count) for column in data.grid.records)
    total = np.cumsum(signals, axis=0)
    averaged = signals.copy()
    averaged[stride:] = (total[stride:] - total[:-stride]) / stride

    def lagged(rows: Indices, shift: int) -> Array:
        return averaged[np.clip(rows + shift, first[rows], first[rows] + count_of[rows] - 1)]

    everywhere = np.arange(len(signals))
    inside = (everywhere - first >= lags * stride) & (first + count_of - everywhere > lags * stride)
    rows = thin(np.flatnonzero(inside) if inside.sum() > count else everywhere, _MOST_ROWS)
    backwards = [-1 - lag * stride for lag in range(lags)]
    past = np.hstack([lagged(rows, shift) for shift in backwards])
    future = np.stack([lagged(rows, (lag + 1) * stride - 1) for lag in range(lags)], axis=1)
    regressors = np.hstack([past, future[:, :, ny:].reshape(len(rows), -1), np.ones((len(rows), 1))])
    basis = np.hstack([(known - known.mean(axis=0)) / spread_of(known), np.ones((len(known), 1))])
    gram, moments = regressors.T @ regressors, regressors.T @ future[:, :, :ny].reshape(len(rows), -1)

    def project(ridge: float) -> tuple[float, Array, Array]:
        """The share of the outputs that the states miss, and the states as past @ gains − basis @ overlap."""
        gains = np.linalg.solve(gram + ridge * len(rows) * np.eye(len(gram)), moments)[: past.shape[1]]
        overlap = _regress(basis[rows], past @ gains)
        novel = past @ gains - basis[rows] @ overlap
        directions = np.linalg.eigh(novel.T @ novel)[1][:, ::-1][:, :count]
        both, present = np.hstack([novel @ directions, basis[rows], signals[rows, ny:]]), signals[rows, :ny]
        return np.mean((present - both @ _regress(both, present)) ** 2), gains @ directions, overlap @ directions

    # Where the past inputs foretell the future ones, as a few sines do, their gains are huge and cancel. A ridge ends
    # that but biases the states, so the weakest one that works is taken.
    trials = [project(ridge) for ridge in (_RIDGE, 1e-6, 1e-4, 1e-2)]
    least = min(missed for missed, _, _ in trials)
    _, gains, overlap = next(trial for trial in trials if trial[0] <= 2 * least + 0.01)
    blocks = np.split(gains, lags)
    states = sum(lagged(everywhere, shift) @ block for shift, block in zip(backwards, blocks, strict=True))
    states = states - basis @ overlap
    # A very short record may offer fewer directions than there are states.
    return np.hstack([states / spread_of(states), np.zeros((len(states), count - states.shape[1]))])


def radian_rows(data: Measurements, signals: Array) -> float:
    """The rows in which the fastest of the smooth signals (N, any) moves by its own spread: 1 / (ω · dt) for a sine."""
    changes = np.diff(signals, axis=0)[~data.grid.last[:-1]]
    speed = np.sqrt(np.mean(changes**2, axis=0)) / spread_of(signals) if len(changes) else np.ones(1)
    return float(1 / max(speed.max(), 1 / len(signals)))


def _regress(regressors: Array, targets: Array) -> Array:
    """Least squares, with a ridge that only matters where the regressors are dependent."""
    gram = regressors.T @ regressors
    return np.linalg.solve(gram + _RIDGE * len(regressors) * np.eye(len(gram)), regressors.T @ targets).astype(float)
