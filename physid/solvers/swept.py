"""The Gauss-Newton equations of a large model, from as few sweeps as its Jacobian has independent columns.

A few sensors see only a few combinations of many states, so a window's Jacobian J has a low rank to within rounding.
Reverse sweeps of random sums of the residuals find a basis V of its rows, and forward sweeps then give J V. This is
the randomised range finder, and J = (J V) Vᵀ takes about twice the rank in directions, and not one for each unknown.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from physid.arrays import Array, Indices
from physid.engines.memory import check_memory
from physid.engines.sweeps import LANES, SweepingEngine
from physid.engines.threads import cores, in_threads
from physid.solvers.measurements import split
from physid.solvers.normal import Jacobian, Lineariser, Normal
from physid.solvers.objective import Evaluation, Objective

# Each column is kept to this share of its own size. The normal equations resolve nothing finer than 1e-7.
_TOLERANCE = 1e-9
# The random sums beyond the rank, which make it all but certain that no direction was missed.
_SPARE = 6
# A start has no effect if it has this share of the largest one's, both in its own units and by its state's spread.
_FAINT = 1e-6
# About the rank that one sensor of a diffusion gives.
_RANK_PER_OUTPUT = 20
# A direction that is found, and then followed, costs this many that are only followed.
_SEARCH_COST = 2.5
# The factors of the Jacobian are held whole, up to this many entries. A table that is handed out has fewer.
_MOST_ENTRIES, _TABLE_ENTRIES = 2**26, 2**22


def lineariser_for(objective: Objective) -> Lineariser | SweptLineariser:
    """Defects need every end's slope in every start, and those have full rank."""
    engine, ny = objective.engine, objective.seen.shape[1]
    if isinstance(engine, SweepingEngine) and not objective.defect_weights.any():
        unknowns = objective.free_starts.sum(axis=1).max() + objective.free_theta.sum()
        if objective.seen.size * min(unknowns, _RANK_PER_OUTPUT * ny) <= _MOST_ENTRIES:
            return SweptLineariser(objective)
    return Lineariser(objective)


def check_swept(windows: int, states: int, unknowns: int) -> None:
    """Refuse windows whose starts' equations cannot be held."""
    check_memory(
        4 * windows * states * (states + unknowns) + 6 * (states + unknowns) ** 2,
        f"The initial states of {windows:,} records of {states:,} states, with {unknowns:,} other unknowns,",
        "Fit fewer records at once, or declare the initial states that are known with `initial`.",
    )


class _Factors(NamedTuple):
    """A window's weighted Jacobian is `left` @ `right`, in the table's columns `places`."""

    left: Array  # (rows, ny, rank)
    right: Array  # (rank, unknowns)
    places: Indices


class SweptLineariser:
    """Does what `Lineariser` does, for windows without defects. Its tables are all in terms of their window's start."""

    def __init__(self, objective: Objective) -> None:
        self.objective, (windows, self._nx) = objective, objective.free_starts.shape
        self._width = objective.engine.width(bool(objective.free_theta.any()))
        self.columns = np.append(0, 1 + self._nx + np.flatnonzero(objective.free_theta))
        check_swept(windows, self._nx * objective.free_starts.any(), len(self.columns) - 1)
        ny = objective.seen.shape[1]
        self.pieces, self.owner = split(objective.windows, max(_TABLE_ENTRIES // (ny * self._width), 1))
        self.batches = [slice(piece, piece + 1) for piece in range(len(self.owner))]
        stops = np.cumsum(objective.windows.count)
        self._rows = [slice(stop - count, stop) for stop, count in zip(stops, objective.windows.count, strict=True)]
        # What the last window had is the best guess for the next.
        self._rank = _RANK_PER_OUTPUT * ny
        self._latest: tuple[Evaluation, list[_Factors]] | None = None

    def normal(self, at: Evaluation, keep: bool = False) -> tuple[Normal, Jacobian]:
        objective, nx, count = self.objective, self._nx, len(self.columns)
        self._latest = None
        self._latest = at, self._factorise(at)
        windows = len(objective.free_starts) * objective.free_starts.any()
        gram, border, blocks = np.zeros((count, count)), np.zeros((windows, nx, count)), np.zeros((windows, nx, nx))
        for window, (left, right, places) in enumerate(self._latest[1]):
            flat = left.reshape(left.shape[0] * left.shape[1], -1)
            residuals = (objective.weights * at.residuals)[self._rows[window]].ravel()
            free, own = places[places <= nx] - 1, np.count_nonzero(places <= nx)
            # θ's columns are multiplied out, so that their products round like those of a plain Jacobian.
            shared = np.column_stack([residuals, flat @ right[:, own:]])
            gram += shared.T @ shared
            if own:
                of_starts = np.linalg.qr(flat, mode="r") @ right[:, :own]
                border[window, free] = right[:, :own].T @ (flat.T @ shared)
                blocks[window][np.ix_(free, free)] = of_starts.T @ of_starts
        if windows:
            precision = np.square(objective.prior_weights) * objective.free_starts
            border[:, :, 0] += precision * (at.guess.starts - objective.prior)
            blocks[:, np.arange(nx), np.arange(nx)] += precision
        origins = np.broadcast_to(np.eye(nx, self._width, 1), (len(self.owner), nx, self._width))
        return Normal(gram, border.reshape(-1, count), blocks), Jacobian(at, origins, origins[:0], ())

    def _factors_at(self, at: Evaluation) -> list[_Factors]:
        if self._latest is None or self._latest[0] is not at:
            self._latest = at, self._factorise(at)
        return self._latest[1]

    def rows(self, at: Evaluation, batch: slice) -> tuple[Array, None]:
        """The weighted residuals' table (1, rows · ny, width) of one piece."""
        objective, window = self.objective, self.owner[batch.start]
        (left, right, places), begin = self._factors_at(at)[window], self.pieces.first[batch.start]
        own = slice(begin := begin - objective.windows.first[window], begin + self.pieces.count[batch.start])
        table = np.zeros((*left[own].shape[:2], self._width))
        table[:, :, 0] = (objective.weights * at.residuals)[self._rows[window]][own]
        table[:, :, places] = left[own] @ right
        return table.reshape(1, -1, self._width), None

    def gradient(self, jacobian: Jacobian, at: Evaluation) -> tuple[Array, Array]:
        """Jᵀr for the free θ and for the starts, flat, with the residuals of another evaluation than J's."""
        objective, sums = self.objective, np.zeros((len(self._rows), self._width))
        residuals = objective.weights * at.residuals
        for total, rows, (left, right, places) in zip(sums, self._rows, self._factors_at(jacobian.at), strict=True):
            total[places] = np.tensordot(residuals[rows], left) @ right
        of_starts, of_theta = objective.pulls(at.guess)
        of_starts = (of_starts + sums[:, 1 : 1 + self._nx]) * objective.free_starts
        return sums.sum(axis=0)[self.columns[1:]] + of_theta[objective.free_theta], of_starts.ravel()

    def _factorise(self, at: Evaluation) -> list[_Factors]:
        objective, slopes = self.objective, self.objective.declared_slopes(at.guess)
        opened = {window: i for i, window in enumerate(objective.opening.tolist())} if slopes else {}
        factors = []
        for window, free in enumerate(objective.free_starts):
            if slopes and window in opened:
                start = np.hstack(
                    [
                        slopes.of_states[opened[window]][:, free],
                        slopes.of_theta[opened[window]][:, objective.free_theta],
                    ]
                )
            else:
                start = np.hstack([np.eye(self._nx)[:, free], np.zeros((self._nx, len(self.columns) - 1))])
            jacobian = _WindowJacobian(objective, at, window, self._rows[window], start)
            left, right = jacobian.factors(self._rank)
            factors.append(_Factors(left, right, np.append(1 + np.flatnonzero(free), self.columns[1:])))
            self._rank = len(right)
        return factors


class _WindowJacobian:
    """Of one window's weighted outputs, in its free starts and the free θ, which move its start by `start`."""

    def __init__(self, objective: Objective, at: Evaluation, window: int, rows: slice, start: Array) -> None:
        assert isinstance(objective.engine, SweepingEngine)
        self._engine, self._theta, self._movable = objective.engine, at.guess.theta, objective.free_theta
        self._window, self._states = objective.windows.part(slice(window, window + 1)), at.run.states[rows]
        self._weights, self._start = objective.weights[rows, :, None], start
        self._spread = objective.engine.dynamics.state_spread[objective.free_starts[window]]

    def factors(self, expected_rank: int) -> tuple[Array, Array]:
        unknowns, rng = self._start.shape[1], np.random.default_rng(0)
        sketch, wanted = np.empty((unknowns, 0)), expected_rank + _SPARE
        while _SEARCH_COST * wanted < unknowns:
            more = -(-(wanted - sketch.shape[1]) // LANES) * LANES
            sketch = np.hstack([sketch, self._pulled(rng.normal(size=(*self._weights.shape[:2], more)))])
            if not np.isfinite(sketch).all():
                break
            sizes = self._sizes(sketch)[:, None]
            scales = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)
            basis, singular, _ = np.linalg.svd(scales * sketch, full_matrices=False)
            basis = basis[:, singular > _TOLERANCE]
            if basis.shape[1] + _SPARE <= sketch.shape[1]:
                return self._pushed(scales * basis), (sizes * basis).T
            wanted = sketch.shape[1] * 3 // 2
        return self._pushed(np.eye(unknowns)), np.eye(unknowns)

    def _sizes(self, sketch: Array) -> Array:
        """Those of the Jacobian's columns, but for a common factor. Zero for a start that is too faint to count."""
        sizes, starts = np.linalg.norm(sketch, axis=1), slice(len(self._spread))
        if len(self._spread):
            measures = np.array([sizes[starts], sizes[starts] * self._spread])
            sizes[starts] *= (measures > _FAINT * measures.max(axis=1, keepdims=True)).any(axis=0)
        return sizes

    def _pulled(self, sums: Array) -> Array:
        """Jᵀ times the `sums` (rows, ny, k)."""

        def sweep(share: slice) -> Array:
            first, cotangents = int(self._window.first[0]), self._weights * sums[:, :, share]
            of_start, of_theta = self._engine.sweep_back(self._theta, first, self._states, cotangents)
            pulled = self._start.T @ of_start
            pulled[len(self._spread) :] += of_theta[self._movable]
            return pulled

        return np.hstack(in_threads(sweep, _shares(sums.shape[2])))

    def _pushed(self, directions: Array) -> Array:
        """J times the `directions` (unknowns, k)."""
        rows, ny, _ = self._weights.shape
        check_memory(
            4 * rows * ny * directions.shape[1],
            f"The slopes of {rows:,} samples of {ny} outputs in {directions.shape[1]:,} unknowns",
            "Use fewer samples, as with `resample`, or declare the initial states that are known with `initial`.",
        )
        of_start, of_theta = self._start @ directions, np.zeros((len(self._theta), directions.shape[1]))
        of_theta[self._movable] = directions[len(self._spread) :]

        def sweep(share: slice) -> Array:
            along = of_start[None, :, share], of_theta[:, share]
            return self._engine.sweep_forward(self._theta, self._window, self._states[:1], *along)[0]

        return self._weights * np.concatenate(in_threads(sweep, _shares(directions.shape[1])), axis=2)


def _shares(directions: int) -> list[slice]:
    """Whole sweeps for each core."""
    size = LANES * max(-(-directions // (LANES * cores())), 1)
    return [slice(first, first + size) for first in range(0, max(directions, 1), size)]
