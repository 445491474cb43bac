"""States, inputs and times at which programs are evaluated, and what the inputs did before."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from physid.arrays import Array, Indices

# Two instants are the same if they differ by less than this share of the shortest step, or by a few roundings.
SAME_INSTANT, ROUNDINGS = 1e-9, 8


class Past(NamedTuple):
    """The inputs of a grid as functions of time."""

    time: Array  # (N,)
    taylor: Array  # (N, degree + 1, nu): u(time + τ) = Σ_d taylor[:, d] τ^d
    first: Indices  # (N,): the first row of each row's record
    stop: Indices  # (N,): the row after its last
    slack: float  # within which a delayed time counts as that of a sample

    @classmethod
    def of(cls, time: Array, step: Array, inputs: Array, record_first: Indices) -> Past:
        rows, moving = np.arange(len(time)), step > 0
        edges = np.unique([0, *record_first, len(time)])
        record = np.searchsorted(edges, rows, "right") - 1
        first, stop = edges[record], edges[record + 1]
        degrees = np.arange(inputs.shape[1])
        taylor = inputs / np.where(moving, step, 1)[:, None, None] ** degrees[:, None]
        if len(degrees) > 1:
            # A row that no time follows has the derivatives of the next step, or at the end those of the last.
            after = np.minimum.accumulate(np.where(moving, rows, len(rows))[::-1])[::-1]
            before = np.maximum.accumulate(np.where(moving, rows, -1))
            inner, final = ~moving & (after < stop), ~moving & (after >= stop) & (before >= first)
            taylor[inner, 1:] = taylor[after[inner], 1:]
            for order in degrees[1:]:
                ends = _derivative(taylor[before[final]], order, step[before[final], None])
                taylor[final, order] = ends / math.factorial(order)
        shortest = step[moving].min(initial=np.inf) if moving.any() else 0
        slack = max(SAME_INSTANT * shortest, ROUNDINGS * np.spacing(np.abs(time).max(initial=0)))
        return cls(time, taylor, first, stop, float(slack))

    def at(self, rows: Indices, time: Array, signal: int, order: int) -> Array:
        """That derivative of one input, at any times in the records of `rows`."""
        first, found = self.first[rows], np.empty(len(rows), np.int64)
        for start in np.unique(first):
            own = first == start
            found[own] = (
                start + np.searchsorted(self.time[start : self.stop[start]], time[own] + self.slack, "right") - 1
            )
        # Of several rows at one time, each has its own inputs.
        found = np.where((self.time[found] == self.time[rows]) & (found >= first), rows, found)
        inside = np.maximum(found, first)
        values = _derivative(self.taylor[inside, :, signal], order, np.maximum(time - self.time[inside], 0))
        return np.where((found < first) & (order > 0), 0, values)


class Points(NamedTuple):
    """The inputs count as having been steady. `Grid.points` gives points that know better."""

    states: Array  # (N, nx)
    inputs: Array  # (N, nu)
    time: Array  # (N,)

    def part(self, which: Any) -> Points:
        return Points(self.states[which], self.inputs[which], self.time[which])

    def delayed(self, signal: int, order: int, delay: Array) -> Array:
        """The operation "delayed"."""
        return self.inputs[:, signal] * (order == 0)


class RecordedPoints(Points):
    """Points in rows of a grid, whose inputs have a past."""

    rows: Indices
    past: Callable[[], Past]

    def at(self, rows: Indices, past: Callable[[], Past]) -> RecordedPoints:
        self.rows, self.past = rows, past
        return self

    def _replace(self, **changes: Array) -> RecordedPoints:
        return RecordedPoints(*Points(*self)._replace(**changes)).at(self.rows, self.past)

    def part(self, which: Any) -> Points:
        return RecordedPoints(*super().part(which)).at(self.rows[which], self.past)

    def delayed(self, signal: int, order: int, delay: Array) -> Array:
        return self.past().at(self.rows, self.time - delay, signal, order)


def _derivative(coefficients: Array, order: int, at: Array) -> Array:
    """Of the polynomials (n, degree + 1, ...)."""
    total = np.zeros_like(coefficients[:, 0])
    for degree in range(coefficients.shape[1] - 1, order - 1, -1):
        total = total * at + math.perm(degree, order) * coefficients[:, degree]
    return total
