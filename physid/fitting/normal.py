"""The Gauss-Newton equations of an objective, built piece by piece so that the Jacobian is never held whole."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpbtrf, dtbtrs

from physid.arrays import Array
from physid.engines.threads import in_threads
from physid.fitting.measurements import split
from physid.fitting.objective import Evaluation, Objective

# Jacobian entries per batch: about what a core's cache holds.
_BATCH_ENTRIES = 100_000
_MOST_SHARES = 8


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
    """JᵀJ and Jᵀr, without the weight decay, for the n movable entries of θ and the starts of W windows."""

    gram: Array  # (1 + n, 1 + n): [r, J_θ]ᵀ [r, J_θ]
    border: Array  # (W · nx, 1 + n): J_xᵀ [r, J_θ]
    blocks: Array  # (W, 2 nx, nx): each diagonal block of J_xᵀ J_x above the block below it

    @cached_property
    def _bands(self) -> Array:
        windows, _, nx = self.blocks.shape
        bands = np.zeros((windows, nx, 2 * nx))
        for column in range(nx):
            bands[:, column, : 2 * nx - column] = self.blocks[:, column:, column]
        return bands.reshape(-1, 2 * nx).T

    def reduce(self, damping: float) -> Reduced:
        """The Schur complement, with the starts' diagonal raised by a factor 1 + damping."""
        if not len(self.blocks):
            return Reduced(self.gram[1:, 1:], self.gram[1:, 0], np.empty((1, 0)), self.border, np.empty(0))
        diagonal = self._bands[0]
        # A start that little depends on is damped like its kind, or it would take wild steps.
        usual = np.tile(diagonal.reshape(len(self.blocks), -1).mean(axis=0), len(self.blocks))
        size = np.where(diagonal > 0, np.maximum(diagonal, 1e-6 * usual), 1.0)
        for floor in (1e-13, 1e-9, 1e-5, 1.0):
            bands, added = self._bands.copy(order="F"), max(damping, floor) * size
            bands[0] += added
            factor, failed = dpbtrf(bands, lower=1, overwrite_ab=1)
            if not failed:
                break
        solved = dtbtrs(factor, self.border, uplo="L")[0]
        gram = self.gram - solved.T @ solved
        return Reduced(gram[1:, 1:], gram[1:, 0], factor, solved, added)


class Lineariser:
    """Cuts an objective's windows into short pieces that are differentiated apart, in threads, and then chained.

    A table has the columns of `Engine.sensitivities`: a value, nx columns for a start, and then θ's.
    """

    def __init__(self, objective: Objective) -> None:
        self.objective, engine = objective, objective.engine
        self._with_theta = bool(objective.movable.any())
        self._nx, self._width = objective.free.shape[1], engine.width(self._with_theta)
        self._state = slice(1, 1 + self._nx)
        self.columns = np.append(0, 1 + self._nx + np.flatnonzero(objective.movable))
        rows, ny = objective.measured.shape
        batch = max(_BATCH_ENTRIES // (ny * self._width), 128) if engine.threads else rows
        shares = 1 if rows * self._width < 10_000 or not engine.threads else 2 if rows < 32 * batch else _MOST_SHARES
        batch = min(batch, -(-rows // shares))
        self.pieces, self.owner = split(objective.windows, batch if engine.threads else 32)
        self._packed = np.cumsum(self.pieces.count) - self.pieces.count
        self._follows = np.flatnonzero(self.owner[1:] == self.owner[:-1]) + 1
        self._needs_starts = bool(
            objective.free.any() or objective.gap_weights.any() or len(self._follows) or len(objective.opening)
        )
        # The split depends on the problem alone, so that the sums are the same on any number of cores.
        edges = np.searchsorted(self._packed + self.pieces.count / 2, np.linspace(0, rows, shares + 1))
        self._shares = [self._batches(start, stop, batch) for start, stop in pairwise(edges)]

    def _batches(self, start: int, stop: int, rows: int) -> list[slice]:
        """Runs of pieces of equal length, of about `rows` rows each."""
        changes = start + 1 + np.flatnonzero(np.diff(self.pieces.count[start:stop]))
        batches = []
        for first, last in pairwise([start, *changes, stop] if stop > start else []):
            parts = max(round((last - first) * self.pieces.count[first] / rows), 1)
            edges = np.unique(np.linspace(first, last, parts + 1).astype(int))
            batches += [slice(a, b) for a, b in pairwise(edges)]
        return batches

    @property
    def batches(self) -> list[slice]:
        return [batch for share in self._shares for batch in share]

    def rows(self, at: Evaluation, batch: slice) -> tuple[Array, Array]:
        """The weighted residuals' tables (pieces, rows · ny, width) and the ends' (pieces, nx, width), by piece."""
        objective, packed = self.objective, self._packed[batch]
        state = objective.engine.seed(at.run.states[packed], self._with_theta)
        table = objective.engine.sensitivities(at.guess.theta, self.pieces.part(batch), state, self._with_theta)
        rows = slice(packed[0], packed[0] + len(table))
        table[:, :, 0] = at.residuals[rows]
        table *= objective.weights[rows, :, None]
        return table.reshape(len(packed), -1, self._width), state

    def chain(self, at: Evaluation, ends: Array) -> Array:
        """Each piece's start as a table in its window's start and θ, given each piece's end as a table in its own."""
        objective, state = self.objective, self._state
        origins = np.zeros_like(ends)
        origins[:, :, state] = objective.free[self.owner][:, None, :] * np.eye(self._nx)
        if self._with_theta:
            slopes = objective.declared_slopes(at.guess)
            origins[np.searchsorted(self.owner, objective.opening), :, state.stop : state.stop + slopes.shape[2]] = (
                slopes
            )
        for piece in self._follows:
            origins[piece] = self.substitute(ends[piece - 1], origins[piece - 1])
            origins[piece, :, 0] = 0
        return origins

    def substitute(self, tables: Array, origins: Array) -> Array:
        """Tables in a piece's start, as tables in what that start depends on."""
        moved = tables.copy()
        moved[..., self._state] = 0
        moved += tables[..., self._state] @ origins
        return moved

    def normal(self, at: Evaluation) -> tuple[Normal, Array]:
        """The equations at `at`, and the table (pieces, nx, width) of each piece's end."""
        objective, state, columns = self.objective, self._state, self.columns
        heads, ends = np.empty((2, len(self.owner) if self._needs_starts else 0, self._nx, self._width))

        def accumulate(batches: list[slice]) -> Array:
            gram = np.zeros((self._width, self._width))
            with np.errstate(all="ignore"):
                for batch in batches:
                    tables, end = self.rows(at, batch)
                    flat = tables.reshape(-1, self._width)
                    product = flat.T @ flat
                    gram += product
                    if self._needs_starts:
                        ends[batch] = end
                        heads[batch] = (
                            product[state] if len(end) == 1 else tables[:, :, state].transpose(0, 2, 1) @ tables
                        )
            return gram

        gram = sum(in_threads(accumulate, self._shares), np.zeros(()))
        if not self._needs_starts:
            return Normal(gram[np.ix_(columns, columns)], np.empty((0, len(columns))), np.empty((0, 0, 0))), ends
        # Only the pieces that follow another, or open a record, have a start that depends on θ.
        tied = np.union1d(self._follows, np.searchsorted(self.owner, objective.opening))
        origins = self.chain(at, ends)
        chained = self.substitute(heads, origins)
        flat_origins = origins[tied].reshape(-1, self._width)
        gram += (
            flat_origins.T @ chained[tied].reshape(-1, self._width)
            + heads[tied].reshape(-1, self._width).T @ flat_origins
        )
        heads = origins[:, :, state].transpose(0, 2, 1) @ chained
        first = np.searchsorted(self.owner, np.arange(len(objective.free)))
        if len(self._follows):
            heads = np.add.reduceat(heads, first)
        below = np.zeros((len(first), self._nx, self._nx))
        if objective.gap_weights.any():
            last = np.append(first[1:], len(self.owner)) - 1
            gram += self._add_gaps(at, self.substitute(ends[last], origins[last]), heads, below)
        prior = np.square(objective.prior_weights) * objective.free
        heads[:, :, 0] += prior * (at.guess.starts - objective.prior)
        blocks = np.concatenate([heads[:, :, state] + prior[:, :, None] * np.eye(self._nx), below], axis=1)
        border = heads[:, :, columns].reshape(-1, len(columns))
        if not objective.free.any():
            border, blocks = border[:0], blocks[:0]
        return Normal(gram[np.ix_(columns, columns)], border, blocks), ends

    def _add_gaps(self, at: Evaluation, gaps: Array, heads: Array, below: Array) -> Array:
        """Add the gaps' terms to the starts' rows, given the windows' ends as tables, and return their Gram matrix."""
        objective, state = self.objective, self._state
        gaps[:, :, 0] = at.gaps
        gaps *= objective.gap_weights[:, :, None]
        heads += gaps[:, :, state].transpose(0, 2, 1) @ gaps
        if objective.end_targets is None:
            pull = objective.gap_weights[:-1] * objective.free[1:]
            crossed = -pull[:, :, None] * gaps[:-1]
            below[:-1] = crossed[:, :, state]
            crossed[:, :, state] = pull[:, :, None] ** 2 * np.eye(self._nx)
            heads[1:] += crossed
        flat = gaps.reshape(-1, self._width)
        return flat.T @ flat
