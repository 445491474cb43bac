"""Arithmetic on scalars and short vectors of doubles, printed as LLVM instructions."""

from __future__ import annotations

import hashlib
import math
from array import array
from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

from llvmlite import ir

from physid.symbolic.graph import UNARY

DOUBLE, INTEGER = ir.DoubleType(), ir.IntType(64)
Value = Any  # an llvmlite value: a double, a vector of doubles, a truth value, an index or a pointer

_INTRINSICS = {"abs": "fabs", "floor": "floor", "ceil": "ceil", "sqrt": "sqrt", "exp": "exp", "log": "log"}
_INTRINSICS |= {"sin": "sin", "cos": "cos", "pow": "pow"}
# Fusing a product into a sum is the only liberty taken, so NaN and infinity keep their meaning.
_FUSE = ("contract",)
_LONGEST_UNROLLED = 8
_BUCKETS_PER_KNOT = 2  # so that evenly spaced knots never share one


class Code:
    """The body of `void name(double *...)`. Python numbers and scalars are broadcast where a vector is needed."""

    def __init__(self, module: ir.Module, name: str, pointers: Sequence[str]) -> None:
        function = ir.Function(module, ir.FunctionType(ir.VoidType(), [DOUBLE.as_pointer()] * len(pointers)), name)
        function.attributes.add("nounwind")
        for argument, label in zip(function.args, pointers, strict=True):
            argument.name = label
            argument.add_attribute("noalias")
        self.pointers = function.args
        self._entry = ir.IRBuilder(function.append_basic_block("entry"))
        self._body = function.append_basic_block("body")
        self.builder = ir.IRBuilder(self._body)

    def finish(self) -> None:
        self._entry.branch(self._body)
        self.builder.ret_void()

    def array(self, size: int) -> Value:
        """Room for `size` doubles on the stack."""
        return self._entry.bitcast(self._entry.alloca(ir.ArrayType(DOUBLE, size)), DOUBLE.as_pointer())

    def at(self, pointer: Value, index: Value, stride: int = 1) -> Value:
        """pointer + index · stride."""
        offset = INTEGER(index * stride) if isinstance(index, int) else self.builder.mul(index, INTEGER(stride))
        return self.builder.gep(pointer, [offset], inbounds=True, source_etype=DOUBLE)

    def load(self, pointer: Value, index: Value = 0, lanes: int | None = None) -> Value:
        kind = DOUBLE if lanes is None else ir.VectorType(DOUBLE, lanes)
        return self.builder.load(self.builder.bitcast(self.at(pointer, index), kind.as_pointer()), align=8, typ=kind)

    def store(self, value: Value, pointer: Value, index: Value = 0) -> None:
        (value,) = self._alike(value)
        self.builder.store(value, self.builder.bitcast(self.at(pointer, index), value.type.as_pointer()), align=8)

    def accumulate(self, value: Value, pointer: Value, index: Value = 0) -> None:
        self.store(self.add(self.load(pointer, index, getattr(value.type, "count", None)), value), pointer, index)

    def range(self, start: int, stop: int, step: int = 1, unroll: bool = True) -> Iterator[Value]:
        """The index of a loop whose body is what the caller prints meanwhile."""
        indices = range(start, stop, step)
        if len(indices) <= (_LONGEST_UNROLLED if unroll else 1):
            yield from indices
        else:
            yield from self.loop(start, stop, step)

    def loop(self, start: Value, stop: Value, step: int = 1) -> Iterator[Value]:
        """As `range`, but never unrolled. Bounds that are not Python's numbers must allow one turn at least."""
        if isinstance(stop, int):
            if stop <= start:
                return
            start, stop = INTEGER(start), INTEGER(stop)
        before, loop = self.builder.block, self.builder.append_basic_block("loop")
        self.builder.branch(loop)
        self.builder.position_at_end(loop)
        index = self.builder.phi(INTEGER)
        index.add_incoming(start, before)
        yield index
        following, after = self.builder.add(index, INTEGER(step)), self.builder.append_basic_block("after")
        index.add_incoming(following, self.builder.block)
        self.builder.cbranch(self.builder.icmp_signed("<", following, stop), loop, after)
        self.builder.position_at_end(after)

    def broadcast(self, value: Value, kind: ir.Type) -> Value:
        if isinstance(value, int | float):
            return ir.Constant(kind, [float(value)] * kind.count if isinstance(kind, ir.VectorType) else float(value))
        if value.type == kind:
            return value
        lane = ir.IntType(32)
        first = self.builder.insert_element(ir.Constant(kind, ir.Undefined), value, lane(0))
        return self.builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(lane, kind.count), None))

    def _alike(self, *values: Value) -> list[Value]:
        kinds = [value.type for value in values if isinstance(getattr(value, "type", None), ir.VectorType)]
        return [self.broadcast(value, kinds[0] if kinds else DOUBLE) for value in values]

    def add(self, a: Value, b: Value) -> Value:
        return self.builder.fadd(*self._alike(a, b), flags=_FUSE)

    def sub(self, a: Value, b: Value) -> Value:
        return self.builder.fsub(*self._alike(a, b), flags=_FUSE)

    def mul(self, a: Value, b: Value) -> Value:
        return self.builder.fmul(*self._alike(a, b), flags=_FUSE)

    def div(self, a: Value, b: Value) -> Value:
        return self.builder.fdiv(*self._alike(a, b))

    def sum(self, values: Sequence[Value]) -> Value:
        total = values[0] if values else DOUBLE(0)
        for value in values[1:]:
            total = self.add(total, value)
        return total

    def sum_lanes(self, vector: Value) -> Value:
        reduce = self._declare(f"llvm.vector.reduce.fadd.v{vector.type.count}f64", DOUBLE, [DOUBLE, vector.type])
        return self.builder.call(reduce, [DOUBLE(-0.0), vector], fastmath=("reassoc",))

    def compare(self, relation: str, a: Value, b: Value) -> Value:
        return self.builder.fcmp_ordered(relation, *self._alike(a, b))

    def where(self, condition: Value, then: Value, otherwise: Value) -> Value:
        lanes = getattr(condition.type, "count", None)
        if lanes:
            then = self.broadcast(then, ir.VectorType(DOUBLE, lanes))
        return self.builder.select(condition, *self._alike(then, otherwise))

    def finite_or_zero(self, value: Value) -> Value:
        return self.where(self.compare("<", self.call("abs", value), math.inf), value, 0)

    def call(self, op: str, *arguments: Value) -> Value:
        """An LLVM intrinsic, or else the function of that name in the C library."""
        kind, name = arguments[0].type, op
        if op in _INTRINSICS:
            name = f"llvm.{_INTRINSICS[op]}.{f'v{kind.count}' if isinstance(kind, ir.VectorType) else ''}f64"
        return self.builder.call(self._declare(name, kind, [kind] * len(arguments)), arguments)

    def _declare(self, name: str, returns: ir.Type, takes: list[ir.Type]) -> ir.Function:
        module = self.builder.module
        return module.globals.get(name) or ir.Function(module, ir.FunctionType(returns, takes), name)

    def mod(self, a: Value, b: Value) -> Value:
        """With the sign of b. The C library's remainder is exact, and has the sign of a."""
        rest = self.call("fmod", a, b)
        opposed = self.compare("<", self.where(self.compare("<", b, 0), self.builder.fneg(rest), rest), 0)
        return self.where(opposed, self.add(rest, b), rest)

    def index(self, number: Value) -> Value:
        return self.builder.fptosi(number, INTEGER)

    def constant(self, content: bytes) -> Value:
        """A pointer to these bytes."""
        module, name = self.builder.module, f"table.{hashlib.sha256(content).hexdigest()[:32]}"
        if name not in module.globals:
            kind = ir.ArrayType(ir.IntType(8), len(content))
            table = ir.GlobalVariable(module, kind, name)
            table.initializer = ir.Constant(kind, bytearray(content))
            table.global_constant, table.linkage, table.align = True, "private", 8
        return self.builder.bitcast(module.globals[name], DOUBLE.as_pointer())

    def entry(self, numbers: Sequence[float], index: Value) -> Value:
        """numbers[index], from a constant array."""
        return self.load(self.constant(array("d", numbers).tobytes()), index)

    def cell(self, knots: Sequence[float], x: Value) -> Value:
        """The cell of x. Equal buckets tell the first that it can be in, and bisection does what little is left."""
        count, inner = _BUCKETS_PER_KNOT * len(knots), knots[1:-1]
        scale = count / (knots[-1] - knots[0])
        edges = [min(int((knot - knots[0]) * scale), count - 1) for knot in inner]
        guide = [bisect_left(edges, bucket) for bucket in range(count)]
        depth = max(Counter(edges).values(), default=0).bit_length()
        position = self.mul(self.sub(x, knots[0]), scale)
        position = self.where(self.compare(">", position, 0), position, 0)
        position = self.where(self.compare("<", position, count - 1), position, count - 1)
        found = self.index(self.entry(guide, self.index(position)))
        # No x is at or above NaN.
        bounds = [knots[0], *inner, *[math.nan] * 2**depth]
        for power in reversed(range(depth)):
            further = self.builder.add(found, INTEGER(2**power))
            found = self.builder.select(self.compare(">=", x, self.entry(bounds, further)), further, found)
        return self.builder.sitofp(found, DOUBLE)

    def tanh(self, x: Value) -> Value:
        """tanh to rounding error, without a branch or a call, so that it stays in vector registers.

        With 2x = n ln 2 + r, Padé's e^r = (even + odd) / (even − odd) of degree 6 leaves a single division.
        """
        x = self.where(self.compare("<", 20, x), 20, x)
        x = self.where(self.compare("<", x, -20), -20, x)
        # Adding 1.5 · 2^52 rounds to a whole number, and leaves it in the low bits with the exponent's bias.
        shift = 1.5 * 2**52 + 1023
        shifted = self.add(self.mul(x, 2 / math.log(2)), shift)
        r = self.sub(self.add(x, x), self.mul(self.sub(shifted, shift), math.log(2)))
        square = self.mul(r, r)
        fourth = self.mul(square, square)
        c = [math.comb(6, k) / math.perm(12, k) for k in range(7)]
        low, high, inner = (self.add(self.mul(square, c[k + 2]), c[k]) for k in (0, 4, 1))
        even = self.add(self.mul(fourth, high), low)
        odd = self.mul(r, self.add(self.mul(fourth, c[5]), inner))
        lanes = getattr(x.type, "count", None)
        whole = ir.VectorType(INTEGER, lanes) if lanes else INTEGER
        bits = self.builder.shl(self.builder.bitcast(shifted, whole), ir.Constant(whole, [52] * lanes if lanes else 52))
        power = self.builder.bitcast(bits, x.type)
        below, above = self.sub(power, 1), self.add(power, 1)
        return self.div(
            self.add(self.mul(below, even), self.mul(above, odd)), self.add(self.mul(above, even), self.mul(below, odd))
        )

    def operations(self) -> dict[str, Callable[..., Value]]:
        """The table for `Program.run`, without the leaves and nets."""

        def extreme(relation: str, a: Value, b: Value) -> Value:
            keep = self.builder.or_(self.compare(relation, a, b), self.builder.fcmp_unordered("uno", a, a))
            return self.where(keep, a, b)

        table: dict[str, Callable[..., Value]] = {op: partial(self.call, op) for op in (*UNARY, "pow", "atan2")}
        return table | {
            "const": DOUBLE,
            "add": self.add,
            "sub": self.sub,
            "mul": self.mul,
            "div": self.div,
            "mod": self.mod,
            "cell": self.cell,
            "entry": lambda numbers, i: self.entry(numbers, self.index(i)),
            "neg": self.builder.fneg,
            "tanh": self.tanh,
            "sign": lambda a: self.where(self.compare(">", a, 0), 1, self.where(self.compare("<", a, 0), -1, a)),
            "min": partial(extreme, "<="),
            "max": partial(extreme, ">="),
            "lt": partial(self.compare, "<"),
            "le": partial(self.compare, "<="),
            "eq": partial(self.compare, "=="),
            "and": self.builder.and_,
            "or": self.builder.or_,
            "not": self.builder.not_,
            "where": self.where,
        }
