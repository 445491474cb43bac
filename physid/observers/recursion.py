"""The Kalman recursion over a linearised system, with its derivatives. Compiled once, for every model.

Each matrix is dual: (rows, columns, width), where [..., 0] is its value and the rest are its derivatives. The width is
1 for the filter alone, and otherwise a multiple of `LANES`.

Everything that these loops call is in this file, because numba's disk cache only notices changes to it.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.extending import intrinsic

from physid.arrays import Array, Indices, Mask
from physid.engines.compiled.loops import kernel

LANES = 4
# Over an interval this short, in time constants, `_SERIES` terms of e^Z leave an error of 1e-5 in the noise's effect.
SHORT_INTERVAL, _SERIES = 0.2, 4
# Row j: the part of s^k / k! along the orthonormal Legendre polynomial j on [0, 1].
LEGENDRE = np.array(
    [[math.sqrt(2 * j + 1) * math.perm(k, j) / math.factorial(k + j + 1) for k in range(_SERIES)] for j in range(3)]
)
# Each variance gains this share before an update, which is more than rounding can take: the covariance stays positive.
ROUNDING = 4e-15
MOST_HALVINGS = 60

_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_helper, _inline = njit(**_OPTIONS), njit(forceinline=True, **_OPTIONS)


class Expansion(NamedTuple):
    """A function of the state around one point for each row."""

    points: Array  # (rows, n)
    # (1 or 1 + n, rows, results, columns of `Engine.sensitivities`): at the points, and then its slope along each state
    table: Array


class Rows(NamedTuple):
    """What differs from row to row."""

    step: Expansion  # the next state
    euler: Expansion  # x + h · rates, which tells how noise spreads within the step; without rows in discrete time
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
    gate: float  # an innovation of more standard deviations moves the estimate as one of this many does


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
    value: Array  # (n + ny, 1)
    jacobian: Array  # (n + ny, n)
    product: Array  # (n + ny, n)
    gain: Array  # (n + ny, 1)
    pivot: Array  # (n + ny, 1)
    scalars: Array  # (2, 1)
    generator: Array  # (n, n)
    flow: Array  # (n, n)
    spread: Array  # (n, n)
    terms: Array  # (_SERIES, n, m)
    effects: Array  # (3, n, m)

    @classmethod
    def of(cls, n: int, ny: int, m: int, width: int) -> Room:
        both = n + ny
        shapes = [(both, 1), (both, both), (n, 1), (both, 1), (both, n), (both, n), (both, 1), (both, 1), (2, 1)]
        of_noise = [(n, n), (n, n), (n, n), (_SERIES, n, m), (len(LEGENDRE), n, m)]
        return cls(*(np.zeros((*shape, width)) for shape in (*shapes, *of_noise)))


@intrinsic
def _add_lanes(typing: Any, out: Any, at: Any, x: Any, a: Any, a_at: Any, y: Any, b: Any, b_at: Any) -> Any:
    """out[at:] += x · a[a_at:] + y · b[b_at:] for `LANES` flat entries. Such short loops are not vectorised by LLVM."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vector, lane = ir.VectorType(ir.DoubleType(), LANES), ir.IntType(32)

        def pointer(i: int) -> Any:
            data = context.make_array(signature.args[i])(context, builder, values[i]).data
            return builder.bitcast(builder.gep(data, [values[i + 1]]), vector.as_pointer())

        total = builder.load(pointer(0), align=8, typ=vector)
        for i in (2, 5):
            first = builder.insert_element(ir.Constant(vector, ir.Undefined), values[i], lane(0))
            factor = builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(lane, LANES), None))
            term = builder.fmul(factor, builder.load(pointer(i + 1), align=8, typ=vector), flags=("contract",))
            total = builder.fadd(total, term, flags=("contract",))
        builder.store(total, pointer(0), align=8)

    index, number = types.int64, types.float64
    return types.void(out, index, number, a, index, number, b, index), generate


@_inline
def _multiply(out: Array, a: Array, b: Array, shape: tuple[int, int, int], factor: float, transposed: bool) -> None:
    """out += factor · a b on the leading (rows, inner, columns). With `transposed`, the lower triangle of a bᵀ."""
    width = out.shape[2]
    for i in range(shape[0]):
        for j in range(min(i + 1, shape[2]) if transposed else shape[2]):
            total, at = out[i, j, 0], (i * out.shape[1] + j) * width
            for k in range(shape[1]):
                p, q = (j, k) if transposed else (k, j)
                x, y = factor * a[i, k, 0], b[p, q, 0]
                total += x * y
                if width > 1:
                    a_at, b_at = (i * a.shape[1] + k) * width, (p * b.shape[1] + q) * width
                    for w in range(0, width, LANES):
                        _add_lanes(out, at + w, factor * y, a, a_at + w, x, b, b_at + w)
            out[i, j, 0] = total


@_helper
def _add_product(out: Array, a: Array, b: Array, rows: int, inner: int, columns: int, factor: float) -> None:
    _multiply(out, a, b, (rows, inner, columns), factor, False)


@_helper
def _add_symmetric(out: Array, a: Array, b: Array, rows: int, inner: int, factor: float) -> None:
    """out += factor · a bᵀ, for a product that is symmetric. It stays exactly so."""
    _multiply(out, a, b, (rows, inner, rows), factor, True)
    for i in range(rows):
        for j in range(i):
            for w in range(out.shape[2]):
                out[j, i, w] = out[i, j, w]


@_helper
def _mix(out: Array, keep: float, other: Array, factor: float) -> None:
    """out = keep · out + factor · other, on as many entries as `out` has."""
    target, source = out.flat, other.flat
    for i in range(out.size):
        target[i] = (keep * target[i] if keep else 0.0) + factor * source[i]


@_helper
def _clear(out: Array) -> None:
    target = out.flat
    for i in range(out.size):
        target[i] = 0.0


@_helper
def _expand(function: Expansion, row: int, columns: Indices, x: Array, value: Array, slope: Array, room: Room) -> None:
    """The function's value and Jacobian at the dual state x. Direction w is the entry of θ in `columns[w − 1]`."""
    table, n, width = function.table, len(x), x.shape[2]
    results, curved = table.shape[2], len(table) > 1
    _mix(room.offset, 0.0, x, 1.0)
    for j in range(n):
        room.offset[j, 0, 0] -= function.points[row, j]
    _clear(value)
    _clear(slope)
    for i in range(results):
        value[i, 0, 0] = table[0, row, i, 0]
        for w in range(len(columns)):
            value[i, 0, 1 + w] = table[0, row, i, columns[w]]
        for j in range(n):
            slope[i, j, 0] = table[0, row, i, 1 + j]
            # ∂/∂θ of ∂f/∂x is ∂/∂x of ∂f/∂θ.
            for w in range(len(columns) if curved else 0):
                slope[i, j, 1 + w] = table[1 + j, row, i, columns[w]]
    _add_product(value, slope, room.offset, results, n, 1, 1.0)
    for i in range(results if curved else 0):
        for j in range(n):
            at, first = (i * n + j) * width, slope[i, j, 0]
            for k in range(n):
                bend = table[1 + k, row, i, 1 + j]
                if bend:
                    for w in range(0, width, LANES):
                        _add_lanes(slope, at + w, bend, x, k * width + w, 0.0, x, k * width + w)
            slope[i, j, 0] = first


@_helper
def _correct(
    rows: Rows, noises: Noises, row: int, columns: Indices, x: Array, P: Array, room: Room, trace: Trace
) -> None:
    """Condition the state and the outputs together on one measured output after another."""
    n, ny, width = len(x), rows.measured.shape[1], x.shape[2]
    mean, joint, C, CP, scalars = room.mean, room.joint, room.jacobian, room.product, room.scalars
    _expand(rows.outputs, row, columns, x, room.value, C, room)
    _clear(CP)
    _add_product(CP, C, P, ny, n, n, 1.0)
    _clear(joint)
    _add_symmetric(joint, CP, C, ny, n, 1.0)
    for i in range(ny + n):
        for w in range(width):
            mean[i, 0, w] = room.value[i, 0, w] if i < ny else x[i - ny, 0, w]
        for j in range(i + 1):
            if i < ny:
                for w in range(width):
                    joint[i, j, w] += rows.profile[row, i] * rows.profile[row, j] * noises.sensors[i, j, w]
            elif j < ny:
                for w in range(width):
                    joint[i, j, w] = CP[j, i - ny, w]
            else:
                for w in range(width):
                    joint[i, j, w] = P[i - ny, j - ny, w]
        joint[i, i, 0] *= 1 + ROUNDING

    for j in range(ny):
        innovation, variance = rows.measured[row, j] - mean[j, 0, 0], joint[j, j, 0]
        for w in range(width):
            scalars[1, 0, w] = trace.innovations[row, j, w] = -mean[j, 0, w] if w else innovation
            trace.variances[row, j, w] = joint[j, j, w]
        if math.isnan(rows.measured[row, j]) or variance <= 0:
            continue
        size = abs(innovation) / math.sqrt(variance)
        weight = scalars[0, 0, 0] = min(1.0, noises.gate / size) / variance
        for w in range(1, width):
            relative = joint[j, j, w] / variance
            scalars[0, 0, w] = -weight * (
                relative / 2 + scalars[1, 0, w] / innovation if size > noises.gate else relative
            )
        # Only what comes after output j is still needed.
        rest = ny + n - j - 1
        for i in range(rest):
            for w in range(width):
                room.pivot[i, 0, w] = joint[j + 1 + i, j, w]
        _clear(room.gain)
        _add_product(room.gain, room.pivot, scalars, rest, 1, 1, 1.0)
        _add_product(mean[j + 1 :], room.gain, scalars[1:], rest, 1, 1, 1.0)
        _subtract_outer(joint, j + 1, room.gain, room.pivot)

    for i in range(n):
        for w in range(width):
            x[i, 0, w] = mean[ny + i, 0, w]
        for j in range(i + 1):
            for w in range(width):
                P[i, j, w] = P[j, i, w] = joint[ny + i, ny + j, w]


@_helper
def _subtract_outer(out: Array, first: int, a: Array, b: Array) -> None:
    """The lower triangle of out[first:, first:] −= a bᵀ, for columns a and b."""
    size, width = len(out), out.shape[2]
    for i in range(size - first):
        for j in range(i + 1):
            x, y, before = a[i, 0, 0], b[j, 0, 0], out[first + i, first + j, 0]
            for w in range(0, width if width > 1 else 0, LANES):
                at = ((first + i) * size + first + j) * width + w
                _add_lanes(out, at, -y, a, i * width + w, -x, b, j * width + w)
            out[first + i, first + j, 0] = before - x * y


@_helper
def _spread_noise(noises: Noises, span: float, room: Room) -> None:
    """From the generator Z = h ∂rates/∂x, the mean and covariance over s in [0, 1] of v(s) = e^(Zs) g.

    g is what each noise adds to the rates, times √h. The noises then add ∫ v vᵀ ds to the state's covariance: the
    square of the mean, left in effects[0], and the covariance, left in `spread`. A long step is built up by doubling.
    """
    Z, terms, effects, flow, spread = room.generator, room.terms, room.effects, room.flow, room.spread
    n, m, width = noises.loading.shape
    _clear(terms)
    for i in range(n):
        for c in range(m):
            if noises.held[i] and noises.loading[i, c, 0]:
                for k in range(n):
                    for w in range(width):
                        terms[0, k, c, w] += Z[k, i, w] * noises.loading[i, c, 0] / math.sqrt(span)
                        terms[0, k, c, w] += Z[k, i, 0] * noises.loading[i, c, w] / math.sqrt(span) if w else 0.0
            elif not noises.held[i]:
                for w in range(width):
                    terms[0, i, c, w] += noises.loading[i, c, w] * math.sqrt(span)

    norm, halvings = 0.0, 0
    for i in range(n):
        total = 0.0
        for j in range(n):
            total += 0.0 if noises.held[j] else abs(Z[i, j, 0]) * noises.scale[j]
        norm = max(norm, total / noises.scale[i])
    while norm > SHORT_INTERVAL and halvings < MOST_HALVINGS:
        norm, halvings = norm / 2, halvings + 1
    share = 0.5**halvings

    for k in range(1, _SERIES):
        _add_product(terms[k], Z, terms[k - 1], n, n, m, share)
    _clear(effects)
    _clear(spread)
    for j in range(len(effects)):
        for k in range(j, _SERIES):
            _mix(effects[j], 1.0, terms[k], LEGENDRE[j, k])
        if j:
            _add_symmetric(spread, effects[j], effects[j], n, m, 1.0)
    if not halvings:
        return

    product, mean, half_change = room.product, effects[0], effects[1]
    _clear(flow)
    for k in range(_SERIES + 1, 0, -1):
        _clear(product)
        _add_product(product, Z, flow, n, n, n, share / k)
        _mix(flow, 0.0, product, 1.0)
        for i in range(n):
            flow[i, i, 0] += 1
    for _ in range(halvings):
        _mix(half_change, 0.0, mean, -0.5)
        _add_product(half_change, flow, mean, n, n, m, 0.5)
        _mix(mean, 1.0, half_change, 1.0)
        _clear(product)
        _add_product(product, flow, spread, n, n, n, 1.0)
        _add_symmetric(spread, product, flow, n, n, 1.0)
        _mix(spread, 0.5, spread, 0.0)
        _add_symmetric(spread, half_change, half_change, n, m, 1.0)
        _clear(product)
        _add_product(product, flow, flow, n, n, n, 1.0)
        _mix(flow, 0.0, product, 1.0)


@_helper
def _predict(rows: Rows, noises: Noises, row: int, columns: Indices, x: Array, P: Array, room: Room) -> None:
    (n, m, width), span, effects = noises.loading.shape, rows.span[row], room.effects[0]
    if span and rows.euler.table.shape[1]:
        _expand(rows.euler, row, columns, x, room.value, room.generator, room)
        for i in range(n):
            room.generator[i, i, 0] -= 1
        _spread_noise(noises, span, room)
    else:
        _clear(room.spread)
        _mix(effects, 0.0, noises.loading, span)
    # The mean of a held disturbance is a state, and acts through the step's Jacobian.
    for i in range(n):
        for c in range(m):
            if noises.held[i] and noises.loading[i, c, 0]:
                for k in range(n):
                    _clear(effects[k, c])
    _add_symmetric(room.spread, effects, effects, n, m, 1.0)

    _expand(rows.step, row, columns, x, room.value, room.jacobian, room)
    _mix(x, 0.0, room.value, 1.0)
    _clear(room.product)
    _add_product(room.product, room.jacobian, P, n, n, n, 1.0)
    _mix(P, 0.0, room.spread, 1.0)
    _add_symmetric(P, room.product, room.jacobian, n, n, 1.0)
    for i in range(n):
        for j in range(n):
            P[i, j, 0] += span * noises.added[i, j]
    for i in range(n):
        if noises.held[i] and span:
            for w in range(width):
                x[i, 0, w] = 0.0
                for j in range(n):
                    P[i, j, w] = P[j, i, w] = 0.0
                for c in range(m):
                    square = noises.loading[i, c, 0] * noises.loading[i, c, w]
                    P[i, i, w] += (2 * square if w else square) / rows.next_span[row]


@_inline
def _keep(trace: Trace, row: int, stage: int, x: Array, P: Array) -> None:
    for i in range(len(x) if len(trace.means) else 0):
        trace.means[row, stage, i] = x[i, 0, 0]
        for j in range(len(x)):
            trace.covariances[row, stage, i, j] = P[i, j, 0]


@kernel
def run_filter(
    rows: Rows,
    noises: Noises,
    columns: Indices,
    count: Indices,
    means: Array,
    covariances: Array,
    room: Room,
    trace: Trace,
) -> None:
    """Filter windows of `count` rows each. Their dual `means` (W, n, 1) and `covariances` advance in place."""
    row = 0
    for window in range(len(count)):
        x, P = means[window], covariances[window]
        for _ in range(count[window]):
            _keep(trace, row, 0, x, P)
            _correct(rows, noises, row, columns, x, P, room, trace)
            _keep(trace, row, 1, x, P)
            _predict(rows, noises, row, columns, x, P, room)
            for i in range(len(x) if len(trace.means) else 0):
                for c in range(noises.loading.shape[1]):
                    trace.noise_effects[row, i, c] = room.effects[0, i, c, 0]
            row += 1


@kernel
def run_smoother(gains: Array, means: Array, covariances: Array, room: Array) -> None:
    """Rauch, Tung and Striebel's recursion, on the changes that smoothing makes to the predictions.

    `means` (N, n) and `covariances` come in as the changes that each row's own measurement made. `room` is (n, n).
    """
    n = len(room)
    for row in range(len(gains) - 2, -1, -1):
        for i in range(n):
            for j in range(n):
                room[i, j] = 0.0
                if gains[row, i, j]:
                    means[row, i] += gains[row, i, j] * means[row + 1, j]
                for k in range(n):
                    room[i, j] += gains[row, i, k] * covariances[row + 1, k, j]
        for i in range(n):
            for j in range(n):
                for k in range(n):
                    covariances[row, i, j] += room[i, k] * gains[row, j, k]
