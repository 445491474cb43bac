"""Compiled arithmetic on dual matrices, which carry their derivatives along.

A dual matrix is (rows, columns, width), where [..., 0] is its value and the rest are its derivatives. The width is 1
for values alone, and otherwise a multiple of `LANES`.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic

from physid.arrays import Array

LANES = 4

# For functions that only compiled code calls.
helper = njit(error_model="numpy", _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)
_PLACE = (types.int64, types.int64)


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
def blend(typing: Any, out: Any, i: Any, j: Any, keep: Any, factor: Any, a: Any, p: Any, q: Any) -> Any:
    """out[i, j] = keep · out[i, j] + factor · a[p, q]."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        lanes = _Lanes(context, builder, signature, values)
        for kind, lane in lanes:
            lanes.blend(values[3], values[4], lanes.load(5, kind, lane), lane)

    return types.void(out, *_PLACE, types.float64, types.float64, a, *_PLACE), generate


@intrinsic
def dot(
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


@helper
def _is_constant(a: Array, i: int, j: int) -> bool:
    """Whether the entry's derivatives are all zero."""
    for lane in range(1, a.shape[2]):  # noqa: SIM110
        if a[i, j, lane]:
            return False
    return True


@helper
def product(out: Array, keep: float, factor: float, a: Array, b: Array, rows: int) -> None:
    """out = keep · out + factor · a b, on the first rows. Entries of a that are zero or constant cost less."""
    for i in range(rows):
        for j in range(b.shape[1]):
            blend(out, i, j, keep, 0.0, out, i, j)
        for k in range(a.shape[1] if factor else 0):
            value = factor * a[i, k, 0]
            if not _is_constant(a, i, k):
                for j in range(b.shape[1]):
                    dot(out, i, j, 1.0, factor, a, i, k, b, k, j, (1, 1))
            elif value:
                # A row's numbers lie side by side.
                target, source = out[i, 0], b[k, 0]
                for number in range(b.shape[1] * b.shape[2]):
                    target[number] += value * source[number]


@helper
def symmetric(out: Array, keep: float, factor: float, a: Array, b: Array, rows: int) -> None:
    """out = keep · out + factor · a bᵀ on the first rows, for a product that is symmetric. It stays exactly so. Entries
    of b that are zero or constant cost less."""
    for i in range(rows):
        for j in range(i + 1):
            blend(out, i, j, keep, 0.0, out, i, j)
        for k in range(b.shape[1]):
            value = factor * b[i, k, 0]
            if not _is_constant(b, i, k):
                for j in range(i + 1):
                    dot(out, i, j, 1.0, factor, b, i, k, a, j, k, (1, 1))
            elif value:
                for j in range(i + 1):
                    blend(out, i, j, 1.0, value, a, j, k)
        for j in range(i):
            blend(out, j, i, 0.0, 1.0, out, i, j)


@helper
def mix(out: Array, keep: float, factor: float, other: Array) -> None:
    """out = keep · out + factor · other, on as many rows as `out` has."""
    for entry in range(out.shape[0] * out.shape[1]):
        blend(out, 0, entry, keep, factor, other, 0, entry)


@helper
def is_close(a: Array, b: Array, share: float) -> bool:
    """Whether every number of a is within this share of b's."""
    for number in range(a.size):  # noqa: SIM110
        if not abs(a[0, 0, number] - b[0, 0, number]) <= share * abs(b[0, 0, number]):
            return False
    return True


@helper
def keep_values(out: Array, dual: Array) -> None:
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = dual[i, j, 0]
