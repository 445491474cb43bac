"""The extended Kalman filter, on any engine.

An engine is quick at many rows at once, while a filter needs each row linearised at an estimate that the row before
gives. So a stretch of rows is linearised along a guess of those estimates and filtered, which gives a better guess.
Rows whose guess was right are final. Each pass settles at least one row, and two or three usually settle them all.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from physid.arrays import Array, Indices
from physid.engines.engine import Engine
from physid.engines.grid import Grid, Windows
from physid.engines.simulation import choose_stepping, make_engine, simulation_accuracy
from physid.observers.augmented import Augmented, is_affine
from physid.observers.crossings import short_of_events
from physid.observers.recursion import Expansion, Noises, Room, Rows, Trace, run_filter
from physid.solvers.measurements import thin

# A guess is right if it is off by this share of the state's size and uncertainty: the Jacobian is then as accurate.
_SETTLED = 1e-6
# The step of the differences that give second derivatives, as a share of each state's size.
_NUDGE = 1e-6
# A function whose change over that step is off its slope by this share of the step has a jump or a kink there.
_KINK = 1e-4
# The longest substep for an accurate Jacobian, in time constants of the fastest mode. At rest, any step gets x right.
_LONGEST_SUBSTEP = 0.25
# From this many explicit substeps a system is stiff, and an implicit scheme needs no more than so many.
_STIFF, _MOST_IMPLICIT = 256, 32
# So many numbers of a stretch's tables stay in the cache. A call to the engine costs as much as so many rows.
_STRETCH_NUMBERS, _ROWS_IN_A_CALL = 2**19, 200
# A stretch is cut after this many passes, and a row that needs more has no finite estimate.
_PATIENCE = 5
# In rows. Where a guess is on the wrong side of a kink, the rest of its stretch is filtered in vain.
_SHORTEST_STRETCH, _LONGEST_STRETCH = 16, 2048


class Belief(NamedTuple):
    """Dual means (W, n, 1, width) and covariances (W, n, n, width), as in `duals`."""

    means: Array
    covariances: Array

    @classmethod
    def plain(cls, means: Array, covariances: Array) -> Belief:
        """Without derivatives, from (W, n) and (W, n, n)."""
        return cls(np.array(means[:, :, None, None], float), np.array(covariances[..., None], float))


class Track(NamedTuple):
    """A filter's run. Only the first `done` rows are valid; fewer than all means that it diverged, or was given up."""

    trace: Trace
    done: int
    work: int  # in rows linearised

    @property
    def points(self) -> Array:
        """(N, 2, n): the predicted and the filtered states."""
        return self.trace.means


@dataclass(eq=False)
class Filter:
    model: Augmented
    grid: Grid
    measured: Array  # (N, ny), NaN where missing
    profile: Array | None = None  # (N, ny): multiplies the sensors' standard deviations
    engine: str = "auto"

    def __post_init__(self) -> None:
        dynamics, grid = self.model.dynamics, self.grid
        system = dynamics.system
        self.stepper = make_engine(dynamics, grid, dynamics.scheme_name, self.engine)
        self.stepper.substeps *= 1 if system.discrete else dynamics.substeps or 1
        self._rates = make_engine(self.model.rates_alone, replace(grid, areas=None), "euler", self.engine)
        self._affine_step = is_affine(system.rates) and not system.events
        self._affine_outputs = is_affine(system.observations)
        self._observer = make_engine(dynamics, grid, "euler", self.engine)
        self._observer.substeps[:] = 0
        self.span = (grid.step > 0).astype(float) if system.discrete else grid.step
        # The length of the first step from each row on that has one. A record's last rows take the step before them.
        moving, rows = np.flatnonzero(self.span), np.arange(len(grid))
        following = np.searchsorted(moving, rows)
        record_end = np.repeat(grid.records.first + grid.records.count, grid.records.count)
        following -= np.append(moving, len(grid))[following] >= record_end
        self.hold = self.span[moving[np.maximum(following, 0)]] if len(moving) else np.ones(len(grid))
        self._next_span = np.append(self.hold[1:], self.hold[-1])

    @property
    def duration(self) -> float:
        """Of the longest record, in samples if time is discrete."""
        return float(np.add.reduceat(self.span, self.grid.records.first).max())

    def refine(self, theta: Array, states: Array, scale: Array, first: int = 0, onward: bool = False) -> bool:
        """Make the steps from `states` (rows, n) at the row `first` accurate, with Jacobians. True if any changed.

        With `onward`, the later rows get substeps that are short enough for the fastest mode in the last of these.
        """
        dynamics, before, step = self.model.dynamics.with_theta(theta), self.stepper, self.grid.step
        if dynamics.system.discrete or dynamics.substeps:
            return False
        rows, accuracy = first + np.arange(len(states)), simulation_accuracy(dynamics)._replace(scale=scale)
        generators = self._jacobians(self._rates, theta, rows, states)[0]
        radius = _spectral_radius(np.nan_to_num(generators, posinf=0, neginf=0) * scale / scale[:, None])
        later = onward * radius[-1] * step[rows[-1] + 1 :] / self.hold[rows[-1]]
        radius = np.concatenate([np.zeros(first), radius, later])
        needed = np.clip(np.ceil(radius / _LONGEST_SUBSTEP), 1, accuracy.most).astype(np.int64)
        if dynamics.solver == "auto" and (before.scheme.implicit or needed[rows].mean() > _STIFF):
            dynamics = replace(dynamics, solver="implicit")
        engine, run = choose_stepping(dynamics, self.grid, _single(rows), states, accuracy, self.engine)
        if engine.scheme.implicit:
            needed = np.minimum(2 * needed, _MOST_IMPLICIT)
        needed[rows] = np.maximum(needed[rows], engine.substeps[rows] * np.isfinite(run.ends).all(axis=1))
        same = engine.solver == before.solver
        engine.substeps[:] = np.maximum(needed, before.substeps * same) * (step > 0)
        self.stepper = engine
        return not same or bool((engine.substeps != before.substeps).any())

    def run(
        self,
        theta: Array,
        noises: Noises,
        starts: Belief,
        guess: Array | None,
        rows: int | None = None,
        budget: float = math.inf,
    ) -> Track:
        """Filter the first `rows` rows from each record's start. `guess` is one of the track's `points`."""
        total, n = len(self.grid) if rows is None else rows, self.model.n
        trace = _empty_trace(total, noises, keep=True)
        points = np.full((total, 2, n), np.nan) if guess is None else guess[:total].copy()
        longest = self._stretch(noises)
        length = _SHORTEST_STRETCH if guess is None else longest
        first = stop = work = passes = stalls = 0
        ongoing: Belief | None = None
        while first < total and stalls <= _PATIENCE and work <= budget:
            if first == stop or passes >= _PATIENCE:
                length = min(2 * length, longest) if first == stop else max(length // 2, _SHORTEST_STRETCH)
                stop, passes = min(first + length, total), 0
            count, carried = self._pieces(first, stop, starts, ongoing)
            points[first, 0] = carried.means[0, :, 0, 0]
            points[first:stop] = guessed = _filled(points[first:stop])
            found = self.sweep(theta, noises, np.arange(first, stop), count, carried, guessed)
            settled = self._settled(found, guessed, noises.scale)
            for whole, part in zip(trace, found, strict=True):
                whole[first:stop] = part
            points[first:stop] = found.means
            work, passes, stalls = work + stop - first + _ROWS_IN_A_CALL, passes + 1, 0 if settled else stalls + 1
            first += settled
            if first == stop:
                ongoing = Belief(carried.means[-1:], carried.covariances[-1:])
            else:
                ongoing = Belief.plain(found.means[settled, :1], found.covariances[settled, :1])
        return Track(trace, first, work)

    def derivatives(
        self, theta: Array, noises: Noises, starts: Belief, points: Array, entries: Indices
    ) -> Iterator[tuple[slice, Trace]]:
        """The dual innovations along a finished track, a stretch at a time. The first directions are `entries` of θ."""
        length, ongoing = self._stretch(noises), None
        for first in range(0, len(points), length):
            stop = min(first + length, len(points))
            count, carried = self._pieces(first, stop, starts, ongoing)
            rows = np.arange(first, stop)
            yield slice(first, stop), self.sweep(theta, noises, rows, count, carried, points[first:stop], entries)
            ongoing = Belief(carried.means[-1:], carried.covariances[-1:])

    def sweep(
        self,
        theta: Array,
        noises: Noises,
        rows: Indices,
        count: Indices,
        carried: Belief,
        points: Array,
        entries: Indices | None = None,
    ) -> Trace:
        """One pass over windows of `count` of the `rows` each, linearised at `points`. `carried` advances in place."""
        (n, m, width), with_theta = noises.loading.shape, entries is not None and len(entries) > 0
        before, after = points[:, 0].copy(), short_of_events(self.model.dynamics, theta, self.grid, rows, points)

        def nudges(affine: bool) -> Array | None:
            needed = with_theta or (width > 1 and not affine)
            return noises.scale * (1 if affine else _NUDGE) if needed else None

        with np.errstate(all="ignore"):
            both_affine = self._affine_step and self._affine_outputs
            step, outputs = self._tables(self.stepper, theta, rows, after, nudges(both_affine), with_theta)
            rates = step[:, :0].copy()
            if m and not self.model.dynamics.system.discrete:
                rates = self._tables(self._rates, theta, rows, after, nudges(self._affine_step), with_theta)[0]
            if not self._affine_outputs:
                outputs = self._tables(self._observer, theta, rows, before, nudges(False), with_theta)[1]
        measured = self.measured[rows]
        along = Rows(
            Expansion(after, step),
            Expansion(after, rates),
            Expansion(after if self._affine_outputs else before, outputs),
            measured,
            np.ones(measured.shape) if self.profile is None else self.profile[rows],
            self.span[rows],
            self._next_span[rows],
        )
        trace = _empty_trace(len(rows), noises, keep=entries is None)
        columns = np.empty(0, np.int64) if entries is None else 1 + n + entries
        run_filter(along, noises, columns, count, *carried, Room.of(n, measured.shape[1], m, width), trace)
        return trace

    def transitions(self, theta: Array, points: Array) -> Array:
        """(N, n, n): how each row's prediction depends on the filtered state of the row before, along a track."""
        rows = np.arange(len(points))
        states = short_of_events(self.model.dynamics, theta, self.grid, rows, points)
        slopes = self._jacobians(self.stepper, theta, rows, states)[0].copy()
        slopes[np.outer(self.span > 0, self.model.held)] = 0
        slopes[self.grid.last] = 0
        return slopes

    def observe(self, theta: Array, states: Array, rows: Indices | None = None) -> tuple[Array, Array]:
        """The outputs (rows, ny) at states (rows, n), and their Jacobians."""
        rows = np.arange(len(states)) if rows is None else rows
        table = self._tables(self._observer, theta, rows, states, None, False)[1][0]
        return table[:, :, 0].copy(), table[:, :, 1 : 1 + self.model.n]

    def influences(self, theta: Array, states: Array) -> tuple[Array, Array]:
        """The typical size of the Jacobians (n, n) of h · rates and (ny, n) of the outputs, along states (N, n)."""
        rows = thin(np.flatnonzero(self.span), _ROWS_IN_A_CALL)
        jacobians = self._jacobians(self._rates, theta, rows, states[rows])
        step, outputs = (np.nan_to_num(np.abs(jacobian), posinf=0).mean(axis=0) for jacobian in jacobians)
        return step, outputs

    def _jacobians(self, engine: Engine, theta: Array, rows: Indices, points: Array) -> list[Array]:
        """Of the next state and of the outputs."""
        return [
            table[0, :, :, 1 : 1 + self.model.n] for table in self._tables(engine, theta, rows, points, None, False)
        ]

    def _tables(
        self, engine: Engine, theta: Array, rows: Indices, points: Array, nudges: Array | None, with_theta: bool
    ) -> tuple[Array, Array]:
        """The tables of an `Expansion`, of the next state and of the outputs."""
        n = self.model.n
        shifts = np.zeros((1, n)) if nudges is None else np.vstack([np.zeros(n), np.diag(nudges)])
        state = engine.seed((points + shifts[:, None]).reshape(-1, n), with_theta)
        outputs = engine.sensitivities(theta, _single(np.tile(rows, len(shifts))), state, with_theta)
        if engine is self._rates:
            state *= np.tile(self.span[rows], len(shifts))[:, None, None]
        step, outputs = (table.reshape(len(shifts), len(rows), *table.shape[1:]) for table in (state, outputs))
        if nudges is not None:
            for table in (step, outputs):
                table[1:] -= table[0]
                table[1:] *= 1 / nudges[:, None, None, None]
            surprise = np.abs(step[1:, :, :, 0] - step[0, :, :, 1 : 1 + n].transpose(2, 0, 1))
            step[1:][~(surprise * nudges[:, None, None] <= _KINK * nudges).all(axis=2)] = 0
            outputs[1:][~np.isfinite(outputs[1:, :, :, 0])] = 0
        return step, np.ascontiguousarray(outputs)

    def _stretch(self, noises: Noises) -> int:
        n, _, width = noises.loading.shape
        numbers = 2 * n * (n if width == 1 else (1 + n) * self.stepper.width(with_theta=True))
        rows = min(_STRETCH_NUMBERS // numbers, _LONGEST_STRETCH)
        # An engine in Python gains more from few calls than from the cache.
        return max(rows * (1 if self.stepper.threads else 8), _SHORTEST_STRETCH)

    def _pieces(self, first: int, stop: int, starts: Belief, ongoing: Belief | None) -> tuple[Indices, Belief]:
        """The rows of each record in a stretch, and the belief with which each begins."""
        openings = self.grid.records.first
        records = np.arange(np.searchsorted(openings, first, "right") - 1, np.searchsorted(openings, stop))
        carried = Belief(starts.means[records], starts.covariances[records])
        if ongoing is not None and openings[records[0]] < first:
            carried.means[0], carried.covariances[0] = ongoing.means[0], ongoing.covariances[0]
        return np.diff(np.maximum(openings[records], first), append=stop), carried

    def _settled(self, found: Trace, guessed: Array, scale: Array) -> int:
        """How many rows from the first were linearised at their own estimates."""
        with np.errstate(all="ignore"):
            deviations = np.sqrt(np.abs(np.diagonal(found.covariances, axis1=2, axis2=3)))
            right = np.abs(found.means - guessed) <= _SETTLED * (scale + deviations + _SETTLED * np.abs(guessed))
            right[:, [self._affine_outputs and not self.model.dynamics.system.events, self._affine_step]] = True
            right &= np.isfinite(found.means + deviations)
        wrong = np.flatnonzero(~right.ravel())
        return int(wrong[0]) // right[0].size if len(wrong) else len(right)


def _single(rows: Indices) -> Windows:
    return Windows(rows, np.ones(len(rows), np.int64))


def _empty_trace(rows: int, noises: Noises, keep: bool) -> Trace:
    (n, m, width), kept = noises.loading.shape, rows * keep
    innovations, variances = np.empty((2, rows, len(noises.sensors), width))
    return Trace(innovations, variances, np.empty((kept, 2, n)), np.empty((kept, 2, n, n)), np.empty((kept, n, m)))


def _filled(points: Array) -> Array:
    """(rows, 2, n), with each point that is not finite replaced by the last that is."""
    if np.isfinite(points).all():
        return points.copy()
    flat = points.reshape(-1, points.shape[2])
    known = np.where(np.isfinite(flat).all(axis=1), np.arange(len(flat)), 0)
    return flat[np.maximum.accumulate(known)].reshape(points.shape)


def _spectral_radius(matrices: Array) -> Array:
    """An upper bound for each of (N, n, n), by Gelfand's formula with the 16th power."""
    radius = np.ones(len(matrices))
    for squarings in range(5):
        norm = np.abs(matrices).sum(axis=2).max(axis=1)
        radius *= norm ** (0.5**squarings)
        matrices = matrices / np.where(norm > 0, norm, 1)[:, None, None]
        matrices = matrices @ matrices
    return radius
