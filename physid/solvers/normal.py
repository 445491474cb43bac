"""The Gauss-Newton equations of an objective, built piece by piece so that the Jacobian is never held whole."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpbtrf, dtbtrs

from physid.arrays import Array
from physid.engines.engine import Trajectory
from physid.engines.memory import check_memory
from physid.engines.threads import in_threads
from physid.solvers.measurements import split
from physid.solvers.objective import Evaluation, Objective

# Jacobian entries per batch: about what a core's cache holds. A wide one is also so many times as high as it is wide,
# or adding up the batches' products would take as long as forming them.
_BATCH_ENTRIES, _LEAST_HEIGHT = 100_000, 3
# A second thread pays from this many columns, summed over all evaluations of the rates.
_WORK_FOR_THREADS, _MOST_SHARES = 250_000, 8
_MOST_KEPT_ENTRIES = 2**24


class Reduced(NamedTuple):
    """The equations for θ that are left once the starts are eliminated."""

    hessian: Array
    gradient: Array
    factor: Array  # the banded Cholesky factor L of the starts' block
    solved: Array  # L⁻¹ [gradient, coupling]
    damping: Array  # (W · nx,) what was added to that block's diagonal

    def eliminate(self, theta_gradient: Array, starts_gradient: Array) -> tuple[Array, Array]:
        """For another gradient: what takes the place of `gradient`, and of `solved[:, 0]`."""
        if not len(self.solved):
            return theta_gradient, np.empty(0)
        solved = dtbtrs(self.factor, starts_gradient, uplo="L")[0]
        return theta_gradient - solved @ self.solved[:, 1:], solved

    def starts_step(self, theta_step: Array, solved: Array) -> Array:
        """The best change of the starts, flat, given θ's. `solved` is L⁻¹ times the starts' gradient."""
        if not len(solved):
            return solved
        return -dtbtrs(self.factor, solved + self.solved[:, 1:] @ theta_step, uplo="L", trans="T")[0]


@dataclass(frozen=True, eq=False)
class Normal:
    """JᵀJ and Jᵀr, without the weight decay, for the n free entries of θ and the starts of W windows."""

    gram: Array  # (1 + n, 1 + n): [r, J_θ]ᵀ [r, J_θ]
    border: Array  # (W · nx, 1 + n): J_xᵀ [r, J_θ]
    blocks: Array  # (W, 2 nx, nx): each diagonal block of J_xᵀ J_x above the block below it, or (W, nx, nx) without

    @cached_property
    def _bands(self) -> Array:
        windows, height, nx = self.blocks.shape
        bands = np.zeros((windows, nx, height))
        for column in range(nx):
            bands[:, column, : height - column] = self.blocks[:, column:, column]
        return bands.reshape(-1, height).T

    @cached_property
    def _starts_metric(self) -> Array:
        """A start that little depends on is damped like its kind, or it would take wild steps."""
        diagonal = self._bands[0].reshape(len(self.blocks), -1)
        usual = diagonal.sum(axis=0) / len(diagonal)
        return np.where(diagonal > 0, np.maximum(diagonal, 1e-6 * usual), 1.0).ravel()

    def determined_starts(self, precision: float) -> float:
        """How many combinations of the starts the data determine, beside a prior that gives each this precision."""
        curvatures = np.linalg.eigvalsh(self.blocks[:, : self.blocks.shape[2]])
        return float(np.sum(1 - precision / np.maximum(curvatures, precision)))

    def reduce(self, damping: float) -> Reduced:
        """The Schur complement, with the starts' diagonal raised by a factor 1 + damping."""
        if not len(self.blocks):
            return Reduced(self.gram[1:, 1:], self.gram[1:, 0], np.empty((1, 0)), self.border, np.empty(0))
        for floor in (1e-13, 1e-9, 1e-5, 1.0):
            bands, added = self._bands.copy(order="F"), max(damping, floor) * self._starts_metric
            bands[0] += added
            factor, failed = dpbtrf(bands, lower=1, overwrite_ab=1)
            if not failed:
                break
        # Loading numba takes a while, and declaring or exporting a model needs none of it.
        from physid.solvers.banded import substitute_forward

        solved = self.border.copy()
        substitute_forward(factor.T, solved)
        gram = solved.T @ solved
        np.subtract(self.gram, gram, out=gram)
        return Reduced(gram[1:, 1:], gram[1:, 0], factor, solved, added)


class Jacobian(NamedTuple):
    at: Evaluation
    origins: Array  # (pieces, nx, width): see `Lineariser._chain`
    defects: Array  # (W, nx, width), or empty
    tables: tuple[list[Array], ...]  # of each batch in each share, or empty if they were not kept


def check_dense(windows: int, pieces: int, states: int, theta: int) -> None:
    """Refuse a `Lineariser` that would not fit in memory. It holds several tables for each piece, and a few squares."""
    width = 1 + states + theta
    tables, squares = 6 * pieces * states * width + 8 * windows * states**2, (4 + _MOST_SHARES) * width**2
    if squares > tables:
        what = f"The normal equations of {width - 1:,} unknowns"
        remedy = 'Use smaller nets, or a first-order method such as optimizer = "lbfgs".'
    else:
        what = f"The slopes of {states:,} states in {width - 1:,} unknowns, over {pieces:,} stretches of the records,"
        remedy = 'Use fewer states or samples, a longer `horizon`, or a first-order method such as optimizer = "lbfgs".'
    check_memory(tables + squares, what, remedy)


class Lineariser:
    """Cuts an objective's windows into short pieces that are differentiated apart, in threads, and then chained.

    A table has the columns of `Engine.sensitivities`: a value, nx columns for a start, and then θ's.
    """

    def __init__(self, objective: Objective) -> None:
        self.objective, engine = objective, objective.engine
        self._with_theta = bool(objective.free_theta.any())
        self._nx, self._width = objective.free_starts.shape[1], engine.width(self._with_theta)
        self._state, self._identity = slice(1, 1 + self._nx), np.eye(self._nx)
        self.columns = np.append(0, 1 + self._nx + np.flatnonzero(objective.free_theta))
        rows, ny = objective.measured.shape
        batch = max(_BATCH_ENTRIES // self._width, _LEAST_HEIGHT * self._width, 128 * ny) // ny
        batch = batch if engine.threads else rows
        work = rows * engine.substeps.mean() * len(engine.scheme.b) * self._width * max(self._nx // 2, 1)
        shares = 1 if work < _WORK_FOR_THREADS or not engine.threads else 2 if rows < 32 * batch else _MOST_SHARES
        batch = min(batch, -(-rows // shares))
        self.pieces, self.owner = split(objective.windows, batch if engine.threads else 32)
        check_dense(len(objective.free_starts), len(self.owner), self._nx, len(objective.free_theta) * self._with_theta)
        self._packed = self.pieces.offsets
        self._follows = np.flatnonzero(self.owner[1:] == self.owner[:-1]) + 1
        self._first = np.searchsorted(self.owner, np.arange(len(objective.free_starts)))
        # Only the pieces that follow another, or open a record, have a start that depends on θ.
        opening = self._first[objective.opening]
        self._tied = np.union1d(self._follows, opening) if objective.has_moving_starts else self._follows
        self._has_defects, self._has_free_starts = (
            bool(objective.defect_weights.any()),
            bool(objective.free_starts.any()),
        )
        # The split depends on the problem alone, so that the sums are the same on any number of cores.
        edges = np.searchsorted(self._packed + self.pieces.count / 2, np.linspace(0, rows, shares + 1))
        self._shares = [self._batches(start, stop, batch) for start, stop in pairwise(edges) if stop > start]

    def _batches(self, start: int, stop: int, rows: int) -> list[slice]:
        """Runs of pieces of equal length, of about `rows` rows each."""
        changes = start + 1 + np.flatnonzero(np.diff(self.pieces.count[start:stop]))
        batches = []
        for first, last in pairwise([start, *changes, stop]):
            parts = max(round((last - first) * self.pieces.count[first] / rows), 1)
            edges = np.unique(np.linspace(first, last, parts + 1).astype(int))
            batches += [slice(a, b) for a, b in pairwise(edges)]
        return batches

    @property
    def batches(self) -> list[slice]:
        return [batch for share in self._shares for batch in share]

    def _rows_of(self, pieces: slice) -> slice:
        return slice(self._packed[pieces.start], self._packed[pieces.stop - 1] + self.pieces.count[pieces.stop - 1])

    def rows(self, at: Evaluation, batch: slice) -> tuple[Array, Array]:
        """The weighted residuals' tables (pieces, rows · ny, width) and the ends' (pieces, nx, width), by piece."""
        objective, packed = self.objective, self._packed[batch]
        state = objective.engine.seed(at.run.states[packed], self._with_theta)
        table = objective.engine.sensitivities(at.guess.theta, self.pieces.part(batch), state, self._with_theta)
        rows = self._rows_of(batch)
        table[:, :, 0] = at.residuals[rows]
        table *= objective.weights[rows, :, None]
        return table.reshape(len(packed), -1, self._width), state

    def _chain(self, at: Evaluation, ends: Array) -> Array:
        """Each piece's start as a table in its window's start and θ, given each piece's end as a table in its own."""
        objective, state = self.objective, self._state
        origins = np.zeros(ends.shape)
        origins[:, :, state] = self._identity
        if (slopes := objective.declared_slopes(at.guess)) is not None:
            opening = self._first[objective.opening]
            origins[opening, :, state] = slopes.of_states
            if self._with_theta:
                origins[opening, :, state.stop : state.stop + len(at.guess.theta)] = slopes.of_theta
        for piece in self._follows:
            origins[piece] = self._substitute(ends[piece - 1], origins[piece - 1])
            origins[piece, :, 0] = 0
        return origins

    def _substitute(self, tables: Array, origins: Array) -> Array:
        """Tables in a piece's start, as tables in what that start depends on."""
        moved = tables.copy()
        moved[..., self._state] = 0
        moved += tables[..., self._state] @ origins
        return moved

    def normal(self, at: Evaluation, keep: bool = False) -> tuple[Normal, Jacobian]:
        """The equations at `at`. With `keep`, the residuals' tables are kept too, unless they are very large."""
        objective, state, tied = self.objective, self._state, self._tied
        heads, ends = np.zeros((2, len(self.owner), self._nx, self._width))
        needs_heads = self._has_free_starts or len(tied) > 0
        keep = keep and objective.seen.size * self._width <= _MOST_KEPT_ENTRIES

        def accumulate(batches: list[slice]) -> tuple[Array, list[Array]]:
            gram, kept = np.empty(0), []
            with np.errstate(all="ignore"):
                for batch in batches:
                    tables, ends[batch] = self.rows(at, batch)
                    flat = tables.reshape(-1, self._width)
                    product = flat.T @ flat
                    if needs_heads:
                        heads[batch] = product[state] if len(tables) == 1 else tables[:, :, state].mT @ tables
                    gram = np.add(gram, product, out=gram) if len(gram) else product
                    if keep:
                        kept.append(tables)
            return gram, kept

        (gram, *other_grams), kept = zip(*in_threads(accumulate, self._shares), strict=True)
        for other in other_grams:
            gram += other
        origins = self._chain(at, ends)
        if len(tied):
            own, their_origins = heads[tied], origins[tied]
            chained = self._substitute(own, their_origins)
            left, right = np.concatenate([[their_origins, chained], [own, their_origins]], axis=1)
            gram += left.reshape(-1, self._width).T @ right.reshape(-1, self._width)
            heads[tied] = their_origins[:, :, state].mT @ chained
        heads, defects = self._by_window(heads), self._defects(at, ends, origins)
        if len(flat_defects := defects.reshape(-1, self._width)):
            gram += flat_defects.T @ flat_defects
        gram = gram.take(self.columns, axis=0).take(self.columns, axis=1)
        normal = Normal(gram, *self._starts_equations(at, heads, defects))
        return normal, Jacobian(at, origins, defects, kept if keep else ())

    def _by_window(self, of_pieces: Array) -> Array:
        return np.add.reduceat(of_pieces, self._first) if len(self._follows) else of_pieces

    def _defects(self, at: Evaluation, ends: Array, origins: Array) -> Array:
        """The weighted defects' tables (W, nx, width), without their dependence on the next start; or none."""
        if not self._has_defects:
            return ends[:0]
        ends[self._tied] = self._substitute(ends[self._tied], origins[self._tied])
        defects = ends[np.append(self._first[1:], len(ends)) - 1] if len(self._follows) else ends
        defects[:, :, 0] = at.defects
        defects *= self.objective.defect_weights[:, :, None]
        return defects

    def _starts_equations(self, at: Evaluation, heads: Array, defects: Array) -> tuple[Array, Array]:
        """The `border` and `blocks`, from the residuals' share of the starts' rows (W, nx, width)."""
        objective, state, free, identity = self.objective, self._state, self.objective.free_starts, self._identity
        if not self._has_free_starts:
            return np.empty((0, len(self.columns))), np.empty((0, 0, 0))
        below, diagonal = np.zeros((len(free), self._nx, self._nx)), np.square(objective.prior_weights) * free
        heads[:, :, 0] += diagonal * (at.guess.starts - objective.prior)
        if len(defects):
            heads += defects[:, :, state].mT @ defects
            if objective.end_targets is None:
                pull = objective.defect_weights[:-1]
                crossed = pull[:, :, None] * defects[:-1]
                below[:-1] = -crossed[:, :, state] * free[1:, :, None]
                crossed[:, :, state] = 0
                heads[1:] -= crossed
                diagonal[1:] += pull**2
        if not free.all():
            heads *= free[:, :, None]
        blocks = np.concatenate([heads[:, :, state] + diagonal[:, :, None] * identity, below], axis=1)
        return heads.reshape(-1, self._width).take(self.columns, axis=1), blocks * free[:, None, :]

    def gradient(self, jacobian: Jacobian, at: Evaluation) -> tuple[Array, Array]:
        """Jᵀr for the free θ and for the starts, flat, with the residuals of another evaluation than J's."""
        objective, state, tied = self.objective, self._state, self._tied
        residuals, sums = objective.weights * at.residuals, np.zeros((len(self.owner), 1, self._width))

        def from_tables(share: int) -> None:
            for batch, tables in zip(self._shares[share], jacobian.tables[share], strict=True):
                sums[batch] = residuals[self._rows_of(batch)].reshape(len(tables), 1, -1) @ tables

        def by_reverse_sweep(share: int) -> None:
            batches = self._shares[share]
            pieces, theta = slice(batches[0].start, batches[-1].stop), jacobian.at.guess.theta
            rows, starts = self._rows_of(pieces), jacobian.at.run.states[self._packed[pieces]]
            run, pullback = objective.engine.simulate_with_pullback(theta, self.pieces.part(pieces), starts)
            bar = Trajectory(np.zeros(run.states.shape), objective.weights[rows] * residuals[rows], 0 * starts)
            # Only their sum counts, so the first piece takes θ's columns for all.
            sums[pieces.start, 0, state.stop : state.stop + len(theta)], sums[pieces, 0, state] = pullback(bar)

        in_threads(from_tables if jacobian.tables else by_reverse_sweep, range(len(self._shares)))
        if len(tied):
            sums[tied] = self._substitute(sums[tied], jacobian.origins[tied])
        of_windows = self._by_window(sums)
        of_starts, of_decay = objective.pulls(at.guess)
        if len(jacobian.defects):
            defects = objective.defect_weights * at.defects
            of_windows += defects[:, None, :] @ jacobian.defects
            if objective.end_targets is None:
                of_starts[1:] -= (objective.defect_weights * defects)[:-1]
        of_theta = of_windows.sum(axis=0)[0, self.columns[1:]] + of_decay[objective.free_theta]
        return of_theta, ((of_starts + of_windows[:, 0, state]) * objective.free_starts).ravel()
