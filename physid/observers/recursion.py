"""The Kalman recursion over a linearised system, on dual matrices. It is compiled once, for every model."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from physid.arrays import Array, Indices, Mask
from physid.engines.compiled.loops import kernel
from physid.observers import duals, step_noise
from physid.observers.duals import blend, dot, helper, is_close, keep_values, mix, product, symmetric
from physid.observers.step_noise import LEGENDRE, SERIES, count_halvings, load_noise, redraw, spread_noise

# Each variance gains this share before an update, which is more than rounding can take: the covariance stays positive.
ROUNDING = 4e-15
# Steps that differ by less than this share add the same noise.
_SAME = 1e-9


class Expansion(NamedTuple):
    """A function of the state around one point for each row."""

    points: Array  # (rows, n)
    # (1 or 1 + n, rows, results, columns of `Engine.sensitivities`): at the points, and then its slope along each state
    table: Array


class Rows(NamedTuple):
    """What differs from row to row."""

    step: Expansion  # the next state
    rates: Expansion  # times h, which tells how noise spreads within the step; without rows in discrete time
    outputs: Expansion
    measured: Array  # (rows, ny), NaN where missing
    profile: Array  # (rows, ny): multiplies the sensors' standard deviations
    span: Array  # (rows,) the length h of the step, which is 1 in discrete time
    next_span: Array  # (rows,) that of the next step that has a length


class Noises(NamedTuple):
    loading: Array  # dual (n, m): how m independent white noises of unit intensity drive the states
    held: Mask  # (n,) states that hold the mean of a white disturbance over the step, and are drawn anew after it
    sensors: Array  # dual (ny, ny)
    added: Array  # (n, n): a covariance for each unit of time that is added after a step
    scale: Array  # (n,) the size of each state
    gate: float  # an innovation of more standard deviations moves the estimate as one of this many does; 0 for none


class Trace(NamedTuple):
    """What is kept of each row. The rest is filled only if `means` has rows."""

    innovations: Array  # dual (rows, ny), each given the outputs before it in the row
    variances: Array  # dual (rows, ny)
    means: Array  # (rows, 2, n): before and after the row's measurement
    covariances: Array  # (rows, 2, n, n)
    noise_effects: Array  # (rows, n, m): of each noise's mean over the step, in its standard deviations


class Room(NamedTuple):
    mean: Array  # (ny + n, 1): of the outputs and the state together
    joint: Array  # (n + ny, n + ny): their covariance
    offset: Array  # (n, 1): the state less the point of the expansion
    jacobian: Array  # (n + ny, n)
    partial: Array  # (n + ny, n)
    scalars: Array  # (2, 1)
    generator: Array  # (n, n)
    earlier: Array  # (n, n): the generator for which `spread` was worked out
    flow: Array  # (n, n)
    spread: Array  # (n, n)
    terms: Array  # (SERIES, n, m)
    effects: Array  # (3, n, m)

    @classmethod
    def of(cls, n: int, ny: int, m: int, width: int) -> Room:
        both = n + ny
        shapes = [(both, 1), (both, both), (n, 1), (both, n), (both, n), (2, 1)]
        of_noise = [(n, n), (n, n), (n, n), (n, n), (SERIES, n, m), (len(LEGENDRE), n, m)]
        return cls(*(np.zeros((*shape, width)) for shape in (*shapes, *of_noise)))


@helper
def _expand(
    table: Array, row: int, point: Array, columns: Indices, x: Array, offset: Array, value: Array, slope: Array
) -> None:
    """An `Expansion`'s value and Jacobian at the dual state x. Direction w is the entry of θ in `columns[w − 1]`."""
    n, results, curved = len(x), table.shape[2], len(table) > 1
    mix(offset, 0.0, 1.0, x)
    mix(value, 0.0, 0.0, value)
    mix(slope, 0.0, 0.0, slope)
    for j in range(n):
        offset[j, 0, 0] -= point[j]
    for i in range(results):
        value[i, 0, 0] = table[0, row, i, 0]
        for j in range(n):
            slope[i, j, 0] = table[0, row, i, 1 + j]
        for w in range(len(columns)):
            value[i, 0, 1 + w] = table[0, row, i, columns[w]]
            # ∂/∂θ of ∂f/∂x is ∂/∂x of ∂f/∂θ.
            for j in range(n if curved else 0):
                slope[i, j, 1 + w] = table[1 + j, row, i, columns[w]]
    product(value, 1.0, 1.0, slope, offset, results)
    for i in range(results if curved else 0):
        for j in range(n):
            for k in range(n):
                if table[1 + k, row, i, 1 + j]:
                    blend(slope, i, j, 1.0, table[1 + k, row, i, 1 + j], x, k, 0)
            slope[i, j, 0] = table[0, row, i, 1 + j]


@helper
def _join(x: Array, P: Array, C: Array, CP: Array, sensors: Array, profile: Array, mean: Array, joint: Array) -> None:
    """The lower triangle of the covariance of the outputs and the state together. `mean` already has the outputs."""
    n, ny = len(x), len(profile)
    product(CP, 0.0, 1.0, C, P, ny)
    symmetric(joint, 0.0, 1.0, CP, C, ny)
    for i in range(ny):
        for j in range(i + 1):
            blend(joint, i, j, 1.0, profile[i] * profile[j], sensors, i, j)
    for i in range(n):
        blend(mean, ny + i, 0, 0.0, 1.0, x, i, 0)
        for j in range(ny):
            blend(joint, ny + i, j, 0.0, 1.0, CP, j, i)
        for j in range(i + 1):
            blend(joint, ny + i, ny + j, 0.0, 1.0, P, i, j)
    for i in range(ny + n):
        joint[i, i, 0] *= 1 + ROUNDING


@helper
def _condition(mean: Array, joint: Array, j: int, gate: float, innovations: Array, row: int, scalars: Array) -> None:
    """Condition what comes after entry j of the `mean` on its innovation."""
    innovation, variance = innovations[row, j, 0], joint[j, j, 0]
    size = abs(innovation) / math.sqrt(variance)
    # The weight is 1 / S, or else gate / (|e| √S).
    weight, gated = min(1.0, gate / size) / variance, size > gate
    blend(scalars, 0, 0, 0.0, -weight / variance * (0.5 if gated else 1.0), joint, j, j)
    blend(scalars, 0, 0, 1.0, -weight / innovation if gated else 0.0, innovations, row, j)
    scalars[0, 0, 0] = weight
    for i in range(j + 1, len(mean)):
        dot(scalars, 1, 0, 0.0, 1.0, joint, i, j, scalars, 0, 0, (1, 1))
        dot(mean, i, 0, 1.0, 1.0, scalars, 1, 0, innovations, row, j, (1, 1))
        for k in range(j + 1, i + 1):
            dot(joint, i, k, 1.0, -1.0, scalars, 1, 0, joint, k, j, (1, 1))


@helper
def _step_noise(noises: Noises, span: float, spreads: bool, room: Room) -> None:
    """Put in `room.spread` the covariance that the noises add in a step. They follow the generator if it `spreads`."""
    loading, held, (n, m, _), effects = noises.loading, noises.held, noises.loading.shape, room.effects
    if spreads:
        load_noise(room.terms[0], room.generator, loading, held, span)
        halvings = count_halvings(room.generator, noises.scale)
        spread_noise(room.generator, halvings, room.terms, effects, room.spread, room.flow, room.partial)
    else:
        mix(room.spread, 0.0, 0.0, room.spread)
        mix(effects[0], 0.0, span, loading)
    # The mean of a held disturbance is a state, and acts through the step's Jacobian.
    for i in range(n):
        for c in range(m):
            for k in range(n if held[i] and loading[i, c, 0] else 0):
                blend(effects[0], k, c, 0.0, 0.0, loading, k, c)
    symmetric(room.spread, 1.0, 1.0, effects[0], effects[0], n)


def _run_filter(
    rows: Rows,
    noises: Noises,
    columns: Indices,
    count: Indices,
    chained: Mask,
    means: Array,
    covariances: Array,
    room: Room,
    trace: Trace,
) -> None:
    """Filter windows of `count` rows each. Their dual `means` (W, n, 1) and `covariances` advance in place.

    A window that is `chained` (W,) begins with the belief with which the one before it ended.
    """
    mean, joint, offset, jacobian, partial, scalars, generator, earlier, _, spread, _, effects = room
    loading, held, n, ny = noises.loading, noises.held, len(noises.loading), rows.measured.shape[1]
    window, stop, earlier_span = -1, 0, 0.0
    for row in range(len(rows.span)):
        if row == stop:
            window += 1
            stop += count[window]
            if chained[window]:
                mix(means[window], 0.0, 1.0, means[window - 1])
                mix(covariances[window], 0.0, 1.0, covariances[window - 1])
        x, P, span, keeps = means[window], covariances[window], rows.span[row], len(trace.means) > 0

        # The correction, by one measured output after another.
        _expand(rows.outputs.table, row, rows.outputs.points[row], columns, x, offset, mean, jacobian)
        _join(x, P, jacobian, partial, noises.sensors, rows.profile[row], mean, joint)
        for j in range(ny):
            blend(trace.variances, row, j, 0.0, 1.0, joint, j, j)
            blend(trace.innovations, row, j, 0.0, -1.0, mean, j, 0)
            trace.innovations[row, j, 0] += rows.measured[row, j]
            if noises.gate and not (math.isnan(rows.measured[row, j]) or joint[j, j, 0] <= 0):
                _condition(mean, joint, j, noises.gate, trace.innovations, row, scalars)
        for i in range(n):
            if keeps:
                trace.means[row, 0, i], trace.means[row, 1, i] = x[i, 0, 0], mean[ny + i, 0, 0]
            blend(x, i, 0, 0.0, 1.0, mean, ny + i, 0)
        if keeps:
            keep_values(trace.covariances[row, 0], P)
        for i in range(n):
            for j in range(n):
                blend(P, i, j, 0.0, 1.0, joint, ny + max(i, j), ny + min(i, j))
        if keeps:
            keep_values(trace.covariances[row, 1], P)

        # What the noises add in the step. In a linear system that is the same from row to row.
        spreads = span > 0 and rows.rates.table.shape[1] > 0
        if spreads:
            _expand(rows.rates.table, row, rows.rates.points[row], columns, x, offset, mean, generator)
        if not (spreads and is_close(generator, earlier, _SAME) and abs(span - earlier_span) < _SAME * span):
            earlier_span = span
            mix(earlier, 0.0, 1.0, generator)
            _step_noise(noises, span, spreads, room)
        if keeps:
            keep_values(trace.noise_effects[row], effects[0])

        # The prediction.
        _expand(rows.step.table, row, rows.step.points[row], columns, x, offset, mean, jacobian)
        mix(x, 0.0, 1.0, mean)
        product(partial, 0.0, 1.0, jacobian, P, n)
        mix(P, 0.0, 1.0, spread)
        symmetric(P, 1.0, 1.0, partial, jacobian, n)
        for i in range(n):
            for j in range(n):
                P[i, j, 0] += span * noises.added[i, j]
        for i in range(n):
            if held[i] and span:
                redraw(x, P, i, loading, rows.next_span[row])


run_filter = kernel(_run_filter, duals, step_noise)
