"""Records laid end to end, as the engines step through them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from physid.arrays import Array, Indices, Mask
from physid.data.hold import IMPULSE, hold_polynomials
from physid.data.record import Data
from physid.engines.holds import lacking_derivative
from physid.engines.points import Past, Points, RecordedPoints
from physid.errors import DataError
from physid.symbolic.system import System


class Windows(NamedTuple):
    """Runs of rows, each inside one record. They may overlap. Per-row results are packed window after window."""

    first: Indices
    count: Indices  # type: ignore[assignment]

    @classmethod
    def single(cls, rows: Indices) -> Windows:
        """Each row as a window of its own."""
        return cls(rows, np.ones(len(rows), np.int64))

    @property
    def owner(self) -> Indices:
        """The window of each packed result."""
        return np.repeat(np.arange(len(self.count)), self.count)

    @property
    def offsets(self) -> Indices:
        """Where each window's results begin among the packed ones."""
        return np.cumsum(self.count) - self.count

    @property
    def rows(self) -> Indices:
        """The grid row of each packed result."""
        return np.arange(self.count.sum()) + np.repeat(self.first - self.offsets, self.count)

    def part(self, which: slice | Indices) -> Windows:
        return Windows(self.first[which], self.count[which])


@dataclass(frozen=True, eq=False)
class Grid:
    """N rows. A record whose initial state applies at an earlier `t0` gets one more row in front."""

    time: Array  # (N,)
    step: Array  # (N,) the time to the next row; 0 in the last row of a record, where the state stays as it is
    inputs: Array  # (N, degree + 1, nu): u(time + s · step) = Σ_d inputs[:, d] s^d
    records: Windows
    samples: tuple[slice, ...]  # the rows that hold each record's samples
    areas: Array | None = None  # (N, nu): the impulses that arrive just after each row, if there are any

    @classmethod
    def of(cls, system: System, records: Sequence[Data]) -> Grid:
        times, polynomials, impulses = [], [], []
        for record in records:
            if system.discrete:
                record.require_uniform()
            time = record.time
            samples = record.input_matrix(system.inputs, beside=system.outputs)
            holds = record.holds(system.inputs, beside=system.outputs)
            _check_derivatives(system, record, holds)
            impulses.append(samples * [hold == IMPULSE and not system.discrete for hold in holds])
            held = hold_polynomials(time, samples, "zero" if system.discrete else holds)
            if record.t0 is not None and record.t0 < time[0]:
                lead = round((time[0] - record.t0) / record.dt) if system.discrete else 1
                before = np.zeros((lead, *held.shape[1:]))
                before[:, 0] = held[0, 0]
                time = np.concatenate([np.linspace(record.t0, time[0], lead, endpoint=False), time])
                held = np.concatenate([before, held])
            times.append(time)
            polynomials.append(held)
        count = np.array([len(time) for time in times])
        stop = np.cumsum(count)
        inputs = np.zeros((stop[-1], max(held.shape[1] for held in polynomials), len(system.inputs)))
        for end, held in zip(stop, polynomials, strict=True):
            inputs[end - len(held) : end, : held.shape[1]] = held
        step = np.concatenate([np.diff(time, append=time[-1]) for time in times])
        rows = tuple(slice(int(end) - len(record), int(end)) for end, record in zip(stop, records, strict=True))
        areas = np.zeros((stop[-1], len(system.inputs))) if any(map(np.any, impulses)) else None
        for at, delivered in zip(rows, impulses, strict=True):
            if areas is not None:
                areas[at] = delivered
        return cls(np.concatenate(times), step, inputs, Windows(stop - count, count), rows, areas)

    def __len__(self) -> int:
        return len(self.time)

    @property
    def last(self) -> Mask:
        """(N,): the last row of each record. A step of 0 does not tell, since times may repeat."""
        mask = np.zeros(len(self), bool)
        mask[self.records.first + self.records.count - 1] = True
        return mask

    @property
    def u(self) -> Array:
        """(N, nu): the input samples."""
        return self.inputs[:, 0]

    @cached_property
    def past(self) -> Past:
        """The inputs at any time."""
        return Past.of(self.time, self.step, self.inputs, self.records.first)

    def points(self, states: Array, rows: Indices | slice = slice(None)) -> Points:
        """The states (n, nx) at these rows, with the inputs there and before."""
        points = RecordedPoints(states, self.u[rows], self.time[rows])
        return points.at(
            np.arange(len(self))[rows] if isinstance(rows, slice) else rows, partial(getattr, self, "past")
        )


def _check_derivatives(system: System, record: Data, holds: Sequence[str]) -> None:
    if lack := lacking_derivative(system, holds):
        name, wanted = lack.input, lack.wanted
        raise DataError(
            f"The model uses {lack.derivative}, but under the {lack.hold} hold of {record.name or 'the record'} the "
            f'input {name!r} has no such derivative. Give the record hold = "{wanted}", or {{"{name}": "{wanted}"}} '
            f"for that input alone. If {name!r} is a state, remove it from inputs."
        )
