"""The Kalman recursion over a linearised system, with its derivatives. Compiled once, for every model.

Each matrix is dual: (rows, columns, width), where [..., 0] is its value and the rest are its derivatives. The width is
1 for the filter alone, and otherwise a multiple of `LANES`.

Everything that these loops call is in this file, because numba's disk cache only notices changes to it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic

from physid.arrays import Array, Indices, Mask
from physid.engines.compiled.loops import kernel

LANES = 4
# Over an interval this short, in time constants, `SERIES` terms of e^Z leave an error of 1e-5 in the noise's effect.
SHORT_INTERVAL, SERIES = 0.2, 4
# Row j: the part of s^k / k! along the orthonormal Legendre polynomial j on [0, 1].
LEGENDRE = np.array(
    [[math.sqrt(2 * j + 1) * math.perm(k, j) / math.factorial(k + j + 1) for k in range(SERIES)] for j in range(3)]
)
# Each variance gains this share before an update, which is more than rounding can take: the covariance stays positive.
ROUNDING = 4e-15
MOST_HALVINGS = 60

_helper = njit(error_model="numpy", _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)
_PLACE = (types.int64, types.int64)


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
    jacobian: Array  # (n + ny, n)
    product: Array  # (n + ny, n)
    scalars: Array  # (2, 1)
    generator: Array  # (n, n)
    flow: Array  # (n, n)
    spread: Array  # (n, n)
    terms: Array  # (SERIES, n, m)
    effects: Array  # (3, n, m)

    @classmethod
    def of(cls, n: int, ny: int, m: int, width: int) -> Room:
        both = n + ny
        shapes = [(both, 1), (both, both), (n, 1), (both, n), (both, n), (2, 1)]
        of_noise = [(n, n), (n, n), (n, n), (SERIES, n, m), (len(LEGENDRE), n, m)]
        return cls(*(np.zeros((*shape, width)) for shape in (*shapes, *of_noise)))


class _Lanes:
    """Prints a loop over the width of dual numbers. LLVM would take long to vectorise each, and make it slower."""

    def __init__(self, context: Any, builder: Any, signature: Any, values: Any) -> None:
        self.builder, self._values = builder, values
        kinds = {at: kind for at, kind in enumerate(signature.args) if isinstance(kind, types.Array)}
        self._arrays = {at: context.make_array(kind)(context, builder, values[at]) for at, kind in kinds.items()}
        self.width = builder.extract_value(self._arrays[0].shape, 2)

    def __iter__(self) -> Iterator[tuple[ir.Type, Any]]:
        """The type of one piece, and where it begins: for a plain number, and for the loop over vectors."""
        builder, whole = self.builder, self.width.type
        with builder.if_else(builder.icmp_signed("==", self.width, whole(1))) as (plain, dual):
            with plain:
                yield ir.VectorType(ir.DoubleType(), 1), whole(0)
            with dual, cgutils.for_range_slice(builder, whole(0), self.width, whole(LANES)) as (first, _):
                yield ir.VectorType(ir.DoubleType(), LANES), first

    def pointer(self, argument: int, kind: ir.Type, lane: Any, shift: Any = None) -> Any:
        """Into the array that is this argument, at the row and column that are the next two, and `shift` entries on."""
        builder, array = self.builder, self._arrays[argument]
        row, column = self._values[argument + 1 : argument + 3]
        entry = builder.add(builder.mul(row, builder.extract_value(array.shape, 1)), column)
        entry = entry if shift is None else builder.add(entry, shift)
        return builder.bitcast(
            builder.gep(array.data, [builder.add(builder.mul(entry, self.width), lane)]), kind.as_pointer()
        )

    def load(self, argument: int, kind: ir.Type, lane: Any, shift: Any = None) -> Any:
        return self.builder.load(self.pointer(argument, kind, lane, shift), align=8, typ=kind)

    def times(self, number: Any, vector: Any) -> Any:
        kind, index = vector.type, ir.IntType(32)
        first = self.builder.insert_element(ir.Constant(kind, ir.Undefined), number, index(0))
        spread = self.builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(index, kind.count), None))
        return self.builder.fmul(spread, vector, flags=("contract",))

    def blend(self, keep: Any, factor: Any, vector: Any, lane: Any) -> None:
        """The first argument's entry = keep · itself + factor · vector. A factor of 0 also drops a NaN."""
        builder, zero = self.builder, ir.Constant(vector.type, None)
        parts = ((keep, self.load(0, vector.type, lane)), (factor, vector))
        own, other = (
            builder.select(builder.fcmp_ordered("==", x, x.type(0)), zero, self.times(x, v)) for x, v in parts
        )
        builder.store(builder.fadd(own, other), self.pointer(0, vector.type, lane), align=8)


@intrinsic
def _blend(typing: Any, out: Any, i: Any, j: Any, keep: Any, factor: Any, a: Any, p: Any, q: Any) -> Any:
    """out[i, j] = keep · out[i, j] + factor · a[p, q]."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        lanes = _Lanes(context, builder, signature, values)
        for kind, lane in lanes:
            lanes.blend(values[3], values[4], lanes.load(5, kind, lane), lane)

    return types.void(out, *_PLACE, types.float64, types.float64, a, *_PLACE), generate


@intrinsic
def _dot(
    typing: Any,
    out: Any,
    i: Any,
    j: Any,
    keep: Any,
    factor: Any,
    a: Any,
    p: Any,
    q: Any,
    b: Any,
    r: Any,
    s: Any,
    along: Any,
) -> Any:
    """out[i, j] = keep · out[i, j] + factor · Σ of products along a row of a from [p, q], and through b from [r, s].

    `along` is the number of products, and the entries from one factor in b to the next.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        lanes, (count, stride) = _Lanes(context, builder, signature, values), cgutils.unpack_tuple(builder, values[11])
        for kind, lane in lanes:
            total = cgutils.alloca_once_value(builder, ir.Constant(kind, None))
            with cgutils.for_range(builder, count) as loop:
                shifts, terms = {5: loop.index, 8: builder.mul(loop.index, stride)}, []
                for one, other in ((5, 8), (8, 5)):
                    value = lanes.load(one, ir.DoubleType(), lane.type(0), shifts[one])
                    terms.append(lanes.times(value, lanes.load(other, kind, lane, shifts[other])))
                builder.store(builder.fadd(builder.load(total), builder.fadd(*terms, flags=("contract",))), total)
            # The product rule has counted the value twice.
            shares = (ir.Constant(kind, [share, *[1.0] * (kind.count - 1)]) for share in (0.5, 1.0))
            share = builder.select(builder.icmp_signed("==", lane, lane.type(0)), *shares)
            lanes.blend(values[3], values[4], builder.fmul(share, builder.load(total)), lane)

    number, pair = types.float64, types.UniTuple(types.int64, 2)
    return types.void(out, *_PLACE, number, number, a, *_PLACE, b, *_PLACE, pair), generate


@_helper
def _product(out: Array, keep: float, factor: float, a: Array, b: Array, rows: int) -> None:
    """out = keep · out + factor · a b, on the first rows."""
    for i in range(rows):
        for j in range(b.shape[1]):
            _dot(out, i, j, keep, factor, a, i, 0, b, 0, j, (a.shape[1], b.shape[1]))


@_helper
def _symmetric(out: Array, keep: float, factor: float, a: Array, b: Array, rows: int) -> None:
    """out = keep · out + factor · a bᵀ on the first rows, for a product that is symmetric. It stays exactly so."""
    for i in range(rows):
        for j in range(i + 1):
            _dot(out, i, j, keep, factor, a, i, 0, b, j, 0, (a.shape[1], 1))
            _blend(out, j, i, 0.0, 1.0, out, i, j)


@_helper
def _mix(out: Array, keep: float, factor: float, other: Array) -> None:
    """out = keep · out + factor · other, on as many rows as `out` has."""
    for entry in range(out.shape[0] * out.shape[1]):
        _blend(out, 0, entry, keep, factor, other, 0, entry)


@_helper
def _expand(
    table: Array, row: int, point: Array, columns: Indices, x: Array, offset: Array, value: Array, slope: Array
) -> None:
    """An `Expansion`'s value and Jacobian at the dual state x. Direction w is the entry of θ in `columns[w − 1]`."""
    n, results, curved = len(x), table.shape[2], len(table) > 1
    _mix(offset, 0.0, 1.0, x)
    _mix(value, 0.0, 0.0, value)
    _mix(slope, 0.0, 0.0, slope)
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
    _product(value, 1.0, 1.0, slope, offset, results)
    for i in range(results if curved else 0):
        for j in range(n):
            for k in range(n):
                if table[1 + k, row, i, 1 + j]:
                    _blend(slope, i, j, 1.0, table[1 + k, row, i, 1 + j], x, k, 0)
            slope[i, j, 0] = table[0, row, i, 1 + j]


@_helper
def _join(x: Array, P: Array, C: Array, CP: Array, sensors: Array, profile: Array, mean: Array, joint: Array) -> None:
    """The lower triangle of the covariance of the outputs and the state together. `mean` already has the outputs."""
    n, ny = len(x), len(profile)
    _product(CP, 0.0, 1.0, C, P, ny)
    _symmetric(joint, 0.0, 1.0, CP, C, ny)
    for i in range(ny):
        for j in range(i + 1):
            _blend(joint, i, j, 1.0, profile[i] * profile[j], sensors, i, j)
    for i in range(n):
        _blend(mean, ny + i, 0, 0.0, 1.0, x, i, 0)
        for j in range(ny):
            _blend(joint, ny + i, j, 0.0, 1.0, CP, j, i)
        for j in range(i + 1):
            _blend(joint, ny + i, ny + j, 0.0, 1.0, P, i, j)
    for i in range(ny + n):
        joint[i, i, 0] *= 1 + ROUNDING


@_helper
def _condition(mean: Array, joint: Array, j: int, gate: float, innovations: Array, row: int, scalars: Array) -> None:
    """Condition what comes after entry j of the `mean` on its innovation."""
    innovation, variance = innovations[row, j, 0], joint[j, j, 0]
    size = abs(innovation) / math.sqrt(variance)
    # The weight is 1 / S, or else gate / (|e| √S).
    weight, gated = min(1.0, gate / size) / variance, size > gate
    _blend(scalars, 0, 0, 0.0, -weight / variance * (0.5 if gated else 1.0), joint, j, j)
    _blend(scalars, 0, 0, 1.0, -weight / innovation if gated else 0.0, innovations, row, j)
    scalars[0, 0, 0] = weight
    for i in range(j + 1, len(mean)):
        _dot(scalars, 1, 0, 0.0, 1.0, joint, i, j, scalars, 0, 0, (1, 1))
        _dot(mean, i, 0, 1.0, 1.0, scalars, 1, 0, innovations, row, j, (1, 1))
        for k in range(j + 1, i + 1):
            _dot(joint, i, k, 1.0, -1.0, scalars, 1, 0, joint, k, j, (1, 1))


@_helper
def _halvings(Z: Array, held: Mask, scale: Array) -> int:
    """How often a step must be halved to be short beside the fastest mode of the generator Z."""
    norm, halvings = 0.0, 0
    for i in range(len(scale)):
        total = 0.0
        for j in range(len(scale)):
            total += 0.0 if held[j] else abs(Z[i, j, 0]) * scale[j]
        norm = max(norm, total / scale[i])
    while norm > SHORT_INTERVAL and halvings < MOST_HALVINGS:
        norm, halvings = norm / 2, halvings + 1
    return halvings


@_helper
def _spread_noise(
    Z: Array, halvings: int, terms: Array, effects: Array, spread: Array, flow: Array, room: Array
) -> None:
    """From the generator Z = h ∂rates/∂x, the mean and covariance over s in [0, 1] of v(s) = e^(Zs) g.

    g, in terms[0], is what each noise adds to the rates, times √h. The noises add ∫ v vᵀ ds to the state's covariance:
    the square of the mean, left in effects[0], and the covariance, left in `spread`. Doubling builds up a long step.
    """
    n, share, mean, half_change = len(Z), 0.5**halvings, effects[0], effects[1]
    for k in range(1, len(terms)):
        _product(terms[k], 0.0, share, Z, terms[k - 1], n)
    for j in range(len(effects)):
        for k in range(j, len(terms)):
            _mix(effects[j], 1.0 if k > j else 0.0, LEGENDRE[j, k], terms[k])
        if j:
            _symmetric(spread, 1.0 if j > 1 else 0.0, 1.0, effects[j], effects[j], n)
    for k in range(SERIES + 2 if halvings else 0, 0, -1):
        _product(room, 0.0, share / k if k <= SERIES + 1 else 0.0, Z, flow, n)
        _mix(flow, 0.0, 1.0, room)
        for i in range(n):
            flow[i, i, 0] += 1
    for _ in range(halvings):
        _mix(half_change, 0.0, -0.5, mean)
        _product(half_change, 1.0, 0.5, flow, mean, n)
        _mix(mean, 1.0, 1.0, half_change)
        _product(room, 0.0, 1.0, flow, spread, n)
        _symmetric(spread, 0.5, 0.5, room, flow, n)
        _symmetric(spread, 1.0, 1.0, half_change, half_change, n)
        _product(room, 0.0, 1.0, flow, flow, n)
        _mix(flow, 0.0, 1.0, room)


@_helper
def _load(g: Array, Z: Array, loading: Array, held: Mask, span: float) -> None:
    """What each noise adds to the rates, times √h."""
    for i in range(len(g)):
        for c in range(g.shape[1]):
            _blend(g, i, c, 0.0, 0.0 if held[i] else math.sqrt(span), loading, i, c)
            for k in range(len(g)):
                if held[k] and loading[k, c, 0]:
                    _dot(g, i, c, 1.0, 1 / math.sqrt(span), Z, i, k, loading, k, c, (1, 1))


@_helper
def _redraw(x: Array, P: Array, i: int, loading: Array, span: float) -> None:
    """State i becomes the mean of its white noise over a new step."""
    _blend(x, i, 0, 0.0, 0.0, x, i, 0)
    for j in range(len(x)):
        _blend(P, i, j, 0.0, 0.0, P, i, j)
        _blend(P, j, i, 0.0, 0.0, P, i, j)
    _dot(P, i, i, 0.0, 1 / span, loading, i, 0, loading, i, 0, (loading.shape[1], 1))


@_helper
def _keep(out: Array, dual: Array) -> None:
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = dual[i, j, 0]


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
    mean, joint, offset, jacobian, product, scalars, generator, flow, spread, terms, effects = room
    loading, held, (n, m, _), ny = noises.loading, noises.held, noises.loading.shape, rows.measured.shape[1]
    window, stop = -1, 0
    for row in range(len(rows.span)):
        if row == stop:
            window += 1
            stop += count[window]
        x, P, span, keeps = means[window], covariances[window], rows.span[row], len(trace.means) > 0

        # The correction, by one measured output after another.
        _expand(rows.outputs.table, row, rows.outputs.points[row], columns, x, offset, mean, jacobian)
        _join(x, P, jacobian, product, noises.sensors, rows.profile[row], mean, joint)
        for j in range(ny):
            _blend(trace.variances, row, j, 0.0, 1.0, joint, j, j)
            _blend(trace.innovations, row, j, 0.0, -1.0, mean, j, 0)
            trace.innovations[row, j, 0] += rows.measured[row, j]
            if not (math.isnan(rows.measured[row, j]) or joint[j, j, 0] <= 0):
                _condition(mean, joint, j, noises.gate, trace.innovations, row, scalars)
        for i in range(n):
            if keeps:
                trace.means[row, 0, i], trace.means[row, 1, i] = x[i, 0, 0], mean[ny + i, 0, 0]
            _blend(x, i, 0, 0.0, 1.0, mean, ny + i, 0)
        if keeps:
            _keep(trace.covariances[row, 0], P)
        for i in range(n):
            for j in range(n):
                _blend(P, i, j, 0.0, 1.0, joint, ny + max(i, j), ny + min(i, j))
        if keeps:
            _keep(trace.covariances[row, 1], P)

        # What the noises add in the step.
        if span and rows.rates.table.shape[1]:
            _expand(rows.rates.table, row, rows.rates.points[row], columns, x, offset, mean, generator)
            _load(terms[0], generator, loading, held, span)
            _spread_noise(generator, _halvings(generator, held, noises.scale), terms, effects, spread, flow, product)
        else:
            _mix(spread, 0.0, 0.0, spread)
            _mix(effects[0], 0.0, span, loading)
        # The mean of a held disturbance is a state, and acts through the step's Jacobian.
        for i in range(n):
            for c in range(m):
                for k in range(n if held[i] and loading[i, c, 0] else 0):
                    _blend(effects[0], k, c, 0.0, 0.0, loading, k, c)
        _symmetric(spread, 1.0, 1.0, effects[0], effects[0], n)
        if keeps:
            _keep(trace.noise_effects[row], effects[0])

        # The prediction.
        _expand(rows.step.table, row, rows.step.points[row], columns, x, offset, mean, jacobian)
        _mix(x, 0.0, 1.0, mean)
        _product(product, 0.0, 1.0, jacobian, P, n)
        _mix(P, 0.0, 1.0, spread)
        _symmetric(P, 1.0, 1.0, product, jacobian, n)
        for i in range(n):
            for j in range(n):
                P[i, j, 0] += span * noises.added[i, j]
        for i in range(n):
            if held[i] and span:
                _redraw(x, P, i, loading, rows.next_span[row])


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
