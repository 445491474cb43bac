"""The records of a fit on one grid."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from physid.arrays import Array, Indices, Mask
from physid.data.differentiation import smooth
from physid.data.record import Data
from physid.engines.dynamics import Dynamics
from physid.engines.grid import Grid, Windows
from physid.engines.pointwise import Points
from physid.engines.simulation import grid_for
from physid.engines.sweeps import LARGE

# In a large model, no state counts as smaller than this share of the largest, as in step doubling.
_FADED = 1e-6
# An excerpt is taken only from this many times its rows, and has about so many pieces. Short ones hide slow states.
_WORTH_AN_EXCERPT, _PIECES, _SHORTEST_PIECE = 3, 6, 1000


@dataclass(frozen=True, eq=False)
class Measurements:
    grid: Grid
    outputs: Array  # (N, ny), NaN where nothing was measured

    @classmethod
    def of(cls, dynamics: Dynamics, records: list[Data]) -> Measurements:
        grid = grid_for(dynamics, records)
        outputs = np.full((len(grid), len(dynamics.system.outputs)), np.nan)
        for record, rows in zip(records, grid.samples, strict=True):
            outputs[rows] = record.output_matrix(dynamics.system.outputs, beside=dynamics.system.inputs)
        return cls(grid, outputs)

    @cached_property
    def seen(self) -> Mask:
        return ~np.isnan(self.outputs)

    @cached_property
    def output_spread(self) -> Array:
        return spread_of(self.outputs)

    @cached_property
    def smoothed(self) -> Array:
        """(N, ny): the outputs without their noise and their gaps. An output that a record lacks is its mean there."""
        mean = np.nansum(self.outputs, axis=0) / np.maximum(self.seen.sum(axis=0), 1)
        values = np.tile(mean, (len(self.grid), 1))
        for rows in self.record_rows:
            for j in np.flatnonzero(self.seen[rows].any(axis=0)):
                values[rows, j] = smooth(self.grid.time[rows], self.outputs[rows, j])
        return values

    @cached_property
    def roughness(self) -> Array:
        """(ny,): the root mean square of what smoothing takes from each output."""
        return np.sqrt(np.nansum((self.outputs - self.smoothed) ** 2, axis=0) / np.maximum(self.seen.sum(axis=0), 1))

    @property
    def longest(self) -> int:
        """The rows of the longest record."""
        return int(self.grid.records.count.max())

    @property
    def record_rows(self) -> list[slice]:
        return [slice(int(first), int(first + count)) for first, count in zip(*self.grid.records, strict=True)]

    def points(self, states: Array, rows: Indices | slice = slice(None)) -> Points:
        """The chosen rows of a trajectory (N, nx), with their inputs and times."""
        return self.grid.points(states[rows], rows)

    @cached_property
    def resolution(self) -> Array:
        """(ny,): the least step between readings, of an output that has repeated most of them. Otherwise 0."""
        steps = [np.diff(np.unique(column[seen])) for column, seen in zip(self.outputs.T, self.seen.T, strict=True)]
        counts = self.seen.sum(axis=0)
        return np.array([each.min() if 0 < 2 * len(each) < n else 0 for each, n in zip(steps, counts, strict=True)])

    @cached_property
    def spin_up(self) -> int:
        """The most rows that a record has before its first measurement."""
        return max(int(self.seen[rows].any(axis=1).argmax()) for rows in self.grid.samples)

    def excerpt(self, rows: int, with_extremes: bool = False) -> Windows:
        """An `excerpt` of the records. It may also hold each output's extremes, since a net cannot guess those."""
        if len(self.grid) < _WORTH_AN_EXCERPT * rows:
            return self.grid.records
        extremes = np.append(self.smoothed.argmin(axis=0), self.smoothed.argmax(axis=0))
        return excerpt(self.grid.records, self.seen, rows, extremes if with_extremes else None).pieces


class Excerpt(NamedTuple):
    pieces: Windows
    owner: Indices  # the window of each piece
    offsets: Indices  # where each begins among the windows' packed rows


def excerpt(windows: Windows, seen: Mask, rows: int, keep: Indices | None = None) -> Excerpt:
    """Long pieces from all over the windows, of about `rows` rows in all. Windows of not many more are taken whole.

    `seen` (n, ny) has the packed rows' measurements, and pieces without any are passed over. Up to as many pieces again
    are added to hold the packed rows in `keep`.
    """
    if len(seen) < _WORTH_AN_EXCERPT * rows:
        return Excerpt(windows, np.arange(len(windows.first)), windows.offsets)
    pieces, owner = split(windows, max(rows // _PIECES, min(rows, _SHORTEST_PIECE)))
    count = max(round(rows / pieces.count.mean()), 1)
    chosen = thin(np.flatnonzero(np.add.reduceat(seen.any(axis=1), pieces.offsets)), count)
    if keep is not None:
        chosen = np.union1d(chosen, thin(np.unique(np.searchsorted(pieces.offsets, keep, "right") - 1), count))
    return Excerpt(pieces.part(chosen), owner[chosen], pieces.offsets[chosen])


def with_every_output(outputs: Sequence[str], records: list[Data]) -> list[Data]:
    """The records, with an empty column where one lacks an output that another has."""
    shared = [name for name in outputs if any(name in record for record in records)]
    return [
        record.with_signals(lacking) if (lacking := {y: np.nan for y in shared if y not in record}) else record
        for record in records
    ]


def split(windows: Windows, longest: int) -> tuple[Windows, Indices]:
    """Each window cut into the fewest near-equal pieces of at most `longest` rows, and the window of each piece."""
    pieces = -(-windows.count // longest)
    owner = np.repeat(np.arange(len(pieces)), pieces)
    place = np.arange(len(owner)) - (np.cumsum(pieces) - pieces)[owner]
    size, longer = np.divmod(windows.count[owner], pieces[owner])
    return Windows(windows.first[owner] + place * size + np.minimum(place, longer), size + (place < longer)), owner


def spread_of(values: Array) -> Array:
    """A positive size for each column: its standard deviation, or its level if it is constant, or else 1."""
    finite = np.isfinite(values)
    count = np.maximum(finite.sum(axis=0), 1)
    mean = np.where(finite, values, 0).sum(axis=0) / count
    deviation = np.sqrt((np.where(finite, values - mean, 0) ** 2).sum(axis=0) / count)
    sizes = np.where(deviation > 1e-9 * np.abs(mean), deviation, np.abs(mean))
    if sizes.size >= LARGE:
        # Far down a chain the states fade to nothing, and those are of their neighbours' kind.
        sizes = np.maximum(sizes, _FADED * sizes.max())
    return np.where(sizes > 0, sizes, 1.0)


def thin(rows: Indices, most: int) -> Indices:
    """At most `most` of the rows, spread over all of them with no period that a signal could share."""
    if len(rows) <= most:
        return rows
    dither = (np.arange(most) * (np.sqrt(5) - 1) / 2) % 1
    return rows[np.unique(((np.arange(most) + dither) * len(rows) / most).astype(np.int64))]
