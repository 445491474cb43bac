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

from physid.arrays import Array, Indices, Mask
from physid.engines.engine import Engine
from physid.engines.grid import Grid, Windows
from physid.engines.simulation import make_engine, simulation_accuracy
from physid.observers.augmented import Augmented, is_affine
from physid.observers.crossings import short_of_events
from physid.observers.recursion import Expansion, Noises, Room, Rows, Trace, run_filter
from physid.solvers.measurements import split, thin
from physid.solvers.stepping import is_adaptive, stepping_for_derivatives

# A guess is right if it is off by this share of the state's size and uncertainty: the Jacobian is then as accurate.
SETTLED = 1e-6
# A filter that only starts predictions may be linearised this far off. That moves its estimates to second order.
ROUGHLY_SETTLED = 0.1
# The step of the differences that give second derivatives, as a share of each state's size.
_NUDGE = 1e-6
# A function whose change over that step is off its slope by this share of the step has a jump or a kink there.
_KINK = 1e-4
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
    """Filters each of the `spans` from a belief of its own. Tracks and states have the spans' rows, packed."""

    model: Augmented
    grid: Grid
    measured: Array  # (N, ny), NaN where missing
    profile: Array | None = None  # (N, ny): multiplies the sensors' standard deviations
    engine: str = "auto"
    part: Windows | None = None  # the spans, if they are not the records
    tolerance: float = 1e-8  # of each step, as a share of the states' sizes
    settled: float = SETTLED

    def __post_init__(self) -> None:
        dynamics, grid = self.model.dynamics, self.grid
        self.spans = grid.records if self.part is None else self.part
        self.rows, self.openings = self.spans.rows, self.spans.offsets
        self.closings = self.openings + self.spans.count - 1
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

        With `onward`, the later rows get substeps as short as those of the last of these.
        """
        dynamics, before, step = self.model.dynamics.with_theta(theta), self.stepper, self.grid.step
        if not is_adaptive(dynamics):
            return False
        dynamics = replace(dynamics, solver="implicit") if before.scheme.implicit else dynamics
        rows, accuracy = (
            self.rows[first : first + len(states)],
            simulation_accuracy(dynamics)._replace(scale=scale, tolerance=self.tolerance),
        )
        windows = Windows.single(rows)
        engine = stepping_for_derivatives(
            dynamics, self.grid, windows, states, accuracy, 1e3 * self.tolerance, self.engine
        )
        # No number of substeps helps a row that diverges.
        engine.substeps[rows[~np.isfinite(engine.simulate(theta, windows, states).ends).all(axis=1)]] = 1
        if onward:
            later = np.ceil(engine.substeps[rows[-1]] * step[rows[-1] + 1 :] / self.hold[rows[-1]] - 1e-6)
            engine.substeps[rows[-1] + 1 :] = np.clip(later, 1, accuracy.most)
        same = engine.solver == before.solver
        engine.substeps[:] = np.maximum(engine.substeps, before.substeps * same) * (step > 0)
        self.stepper = engine
        return not same or bool((engine.substeps != before.substeps).any())

    def run(self, theta: Array, noises: Noises, starts: Belief, guess: Array | None, budget: float = math.inf) -> Track:
        """Filter each span from its start, or give up after `budget` of work. `guess` is of the track's `points`."""
        total, n = len(self.rows), self.model.n
        trace = _empty_trace(total, noises, keep=True)
        points = np.full((total, 2, n), np.nan) if guess is None else guess.copy()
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
            found = self.sweep(theta, noises, self.rows[first:stop], count, carried, guessed)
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
            rows = self.rows[first:stop]
            yield slice(first, stop), self.sweep(theta, noises, rows, count, carried, points[first:stop], entries)
            ongoing = Belief(carried.means[-1:], carried.covariances[-1:])

    def ahead(self, theta: Array, noises: Noises, starts: Belief, points: Array, horizon: int) -> Iterator[Trace]:
        """The dual errors and variances of predictions up to `horizon` rows ahead, a stretch at a time.

        The spans are cut into windows, and each is predicted from the rows before it. The system is linearised along
        the `points` of a track, once and for all.
        """
        tiles, owner = split(self.spans, horizon)
        opens, offsets, ongoing = np.diff(owner, prepend=-1) > 0, tiles.offsets, None
        each = max(_LONGEST_STRETCH // horizon, 1)
        for first in range(0, len(owner), each):
            own, count = slice(first, first + each), tiles.count[first : first + each]
            part = slice(offsets[first], offsets[first] + count.sum())
            along = self._along(theta, noises, self.rows[part], points[part], None, curved=False)
            begins, chained = Belief(*(table[owner[own]] for table in starts)), ~opens[own]
            if ongoing is not None and chained[0]:
                begins.means[0], begins.covariances[0], chained[0] = *ongoing, False
            ends = Belief(*(table.copy() for table in begins))
            self._recur(along, noises, count, ends, np.empty(0, np.int64), chained)
            for begin, end in zip(begins, ends, strict=True):
                begin[chained] = end[np.flatnonzero(chained) - 1]
            yield self._recur(along, noises._replace(gate=0.0), count, begins, np.empty(0, np.int64))
            ongoing = ends.means[-1], ends.covariances[-1]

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
        return self._recur(self._along(theta, noises, rows, points, entries), noises, count, carried, entries)

    def _along(
        self, theta: Array, noises: Noises, rows: Indices, points: Array, entries: Indices | None, curved: bool = True
    ) -> Rows:
        """The system around the `points`. If `curved`, with the second derivatives that dual numbers need."""
        (_, m, width), with_theta = noises.loading.shape, entries is not None and len(entries) > 0
        before, after = points[:, 0].copy(), short_of_events(self.model.dynamics, theta, self.grid, rows, points)

        def nudges(affine: bool) -> Array | None:
            needed = with_theta or (width > 1 and curved and not affine)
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
        return Rows(
            Expansion(after, step),
            Expansion(after, rates),
            Expansion(after if self._affine_outputs else before, outputs),
            measured,
            np.ones(measured.shape) if self.profile is None else self.profile[rows],
            self.span[rows],
            self._next_span[rows],
        )

    def _recur(
        self,
        along: Rows,
        noises: Noises,
        count: Indices,
        carried: Belief,
        entries: Indices | None,
        chained: Mask | None = None,
    ) -> Trace:
        (n, m, width), (rows, ny) = noises.loading.shape, along.measured.shape
        trace = _empty_trace(rows, noises, keep=entries is None)
        columns = np.empty(0, np.int64) if entries is None else 1 + n + entries
        chained = np.zeros(len(count), bool) if chained is None else chained
        run_filter(along, noises, columns, count, chained, *carried, Room.of(n, ny, m, width), trace)
        return trace

    def steps(self, theta: Array, rows: Indices, points: Array, with_theta: bool = False) -> Array:
        """(rows, n, width): the next prediction from the `points` of a track, as in `Engine.sensitivities`."""
        states = short_of_events(self.model.dynamics, theta, self.grid, rows, points)
        step = self._tables(self.stepper, theta, rows, states, None, with_theta)[0][0]
        step[np.outer(self.span[rows] > 0, self.model.held)] = 0
        return step

    def observations(self, theta: Array, rows: Indices, states: Array, with_theta: bool = False) -> Array:
        """(rows, ny, width): the outputs at states (rows, n), as in `Engine.sensitivities`."""
        return self._tables(self._observer, theta, rows, states, None, with_theta)[1][0]

    def observe(self, theta: Array, states: Array, rows: Indices | None = None) -> tuple[Array, Array]:
        """The outputs (rows, ny) at states (rows, n), and their Jacobians."""
        table = self.observations(theta, self.rows if rows is None else rows, states)
        return table[:, :, 0].copy(), table[:, :, 1 : 1 + self.model.n]

    def influences(self, theta: Array, states: Array) -> tuple[Array, Array]:
        """The typical size of the Jacobians (n, n) of h · rates and (ny, n) of the outputs, along states (N, n)."""
        probed = thin(np.flatnonzero(self.span[self.rows]), _ROWS_IN_A_CALL)
        tables = self._tables(self._rates, theta, self.rows[probed], states[probed], None, False)
        step, outputs = (np.nan_to_num(np.abs(table[0, :, :, 1 : 1 + self.model.n]), posinf=0) for table in tables)
        return step.mean(axis=0), outputs.mean(axis=0)

    def _tables(
        self, engine: Engine, theta: Array, rows: Indices, points: Array, nudges: Array | None, with_theta: bool
    ) -> tuple[Array, Array]:
        """The tables of an `Expansion`, of the next state and of the outputs."""
        n = self.model.n
        shifts = np.zeros((1, n)) if nudges is None else np.vstack([np.zeros(n), np.diag(nudges)])
        state = engine.seed((points + shifts[:, None]).reshape(-1, n), with_theta)
        outputs = engine.sensitivities(theta, Windows.single(np.tile(rows, len(shifts))), state, with_theta)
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
        """The rows of each span in a stretch, and the belief with which each begins."""
        openings = self.openings
        records = np.arange(np.searchsorted(openings, first, "right") - 1, np.searchsorted(openings, stop))
        carried = Belief(starts.means[records], starts.covariances[records])
        if ongoing is not None and openings[records[0]] < first:
            carried.means[0], carried.covariances[0] = ongoing.means[0], ongoing.covariances[0]
        return np.diff(np.maximum(openings[records], first), append=stop), carried

    def _settled(self, found: Trace, guessed: Array, scale: Array) -> int:
        """How many rows from the first were linearised at their own estimates."""
        with np.errstate(all="ignore"):
            deviations = np.sqrt(np.abs(np.diagonal(found.covariances, axis1=2, axis2=3)))
            right = np.abs(found.means - guessed) <= self.settled * (scale + deviations + SETTLED * np.abs(guessed))
            right[:, [self._affine_outputs and not self.model.dynamics.system.events, self._affine_step]] = True
            right &= np.isfinite(found.means + deviations)
        wrong = np.flatnonzero(~right.ravel())
        return int(wrong[0]) // right[0].size if len(wrong) else len(right)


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
