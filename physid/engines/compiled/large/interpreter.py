"""The loops that work through a `Listing`, as a function with the arguments of those in `compiled.printer`.

Their length does not grow with the model, so neither does the time to compile them.

value:     out (results,) from state (nx,).
tangent:   the same, but each array has a row of `lanes` directions for every entry, before the entries themselves.
pullback:  out holds a row of cotangents for each result, and is overwritten by those of the states and the inputs.
"""

from __future__ import annotations

import math

from llvmlite import ir

from physid.arrays import Indices
from physid.engines.compiled.code import DOUBLE, INTEGER, Code, Value
from physid.engines.compiled.large.linear import slopes_of_output, trained_weights
from physid.engines.compiled.large.listing import Listing, Operation, Rows
from physid.engines.compiled.nets import NetCall
from physid.engines.compiled.printer import Layout
from physid.engines.schemes import NEWTON_ITERATIONS, NEWTON_TOLERANCE

# Effects fade along a chain until they are subnormal, and arithmetic on those is a hundred times slower. What is
# below this becomes zero, so that even its square stays clear of them.
_NEGLIGIBLE = 1e-120
_ENTRY = ir.IntType(32)


class Interpreter:
    """Prints one function. `diagonal` is that of the scheme, if the listing is of an implicit stage."""

    def __init__(
        self, module: ir.Module, name: str, listing: Listing, layout: Layout, lanes: int, diagonal: float = 0
    ) -> None:
        self._code = Code(module, name, ("state", "point", "numbers", "out", "work"))
        self._listing, self._layout, self._lanes, self._diagonal = listing, layout, lanes, diagonal
        self._state, self._point, self._slots, self._out, self._work = self._code.pointers

    def print(self, kind: str) -> None:
        code, listing, nx = self._code, self._listing, self._layout.states
        before = self._lanes * (kind == "tangent")
        state, out = code.at(self._state, nx * before), code.at(self._out, len(listing.results) * before)
        self._copy(self._point, code.at(self._slots, listing.point), self._layout.inputs + 2)
        self._copy(state, code.at(self._slots, listing.state), nx)
        if listing.base is None:
            self._instructions()
        else:
            self._copy(state, code.at(self._slots, listing.base), nx)
            shift = self._newton(listing.base)
        for i in code.loop(0, len(listing.results) if kind in ("value", "tangent") else 0):
            if listing.base is None:
                value = self._slot(listing.results, i)
            else:
                # Evaluating f(z) instead would magnify what is left of Newton's error by the stiffness.
                value = code.div(
                    code.sub(code.load(code.at(self._slots, listing.state), i), code.load(state, i)), shift
                )
            code.store(self._flushed(value), out, i)
        if listing.rows:
            self._rows(listing.rows, self._state if kind == "tangent" else self._out)
        code.finish()

    def _entry(self, table: Indices, index: Value, column: int = 0) -> Value:
        code, builder = self._code, self._code.builder
        stride = 1 if table.ndim == 1 else table.shape[1]
        place = builder.add(builder.mul(index, INTEGER(stride)), INTEGER(column))
        pointer = builder.bitcast(code.constant(table.astype("=i4").tobytes()), _ENTRY.as_pointer())
        return builder.sext(builder.load(builder.gep(pointer, [place], source_etype=_ENTRY), typ=_ENTRY), INTEGER)

    def _slot(self, table: Indices, index: Value, column: int = 0) -> Value:
        return self._code.load(self._slots, self._entry(table, index, column))

    def _copy(self, source: Value, target: Value, count: int) -> None:
        code, whole = self._code, count - count % 8
        for start, stop, lanes in ((0, whole, 8), (whole, count, 1)):
            for i in code.loop(start, stop, lanes):
                code.store(code.load(source, i, lanes), target, i)

    def _flushed(self, value: Value) -> Value:
        code = self._code
        return code.where(code.compare("<", code.call("abs", value), _NEGLIGIBLE), 0, value)

    def _instructions(self) -> None:
        code, builder, table = self._code, self._code.builder, self._listing.instructions
        for i in code.loop(0, len(table)):
            target, done = code.at(self._slots, self._entry(table, i, 1)), builder.append_basic_block("done")
            switch = builder.switch(self._entry(table, i), done)
            for number, operation in enumerate(self._listing.operations):
                switch.add_case(INTEGER(number), case := builder.append_basic_block(operation.op))
                builder.position_at_end(case)
                self._perform(operation, [self._slot(table, i, 2 + j) for j in range(operation.arity)], target)
                builder.branch(done)
            builder.position_at_end(done)

    def _perform(self, operation: Operation, arguments: list[Value], target: Value) -> None:
        """A slot holds a truth value as 0 or 1."""
        code, (op, value, arity) = self._code, operation
        if op == "net":
            return self._call_net(value, arguments, target)
        for i in range(arity if op in ("and", "or", "not") else op == "where"):
            arguments[i] = code.compare("!=", arguments[i], 0)
        table = code.operations() | {
            "finite": code.finite_or_zero,
            "flush": self._flushed,
            "param_at": lambda place, i: code.load(code.at(self._slots, place[0]), code.index(i)),
        }
        result = table[op](*arguments) if value is None else table[op](value, *arguments)
        return code.store(result if result.type == DOUBLE else code.builder.uitofp(result, DOUBLE), target)

    def _call_net(self, name: str, arguments: list[Value], target: Value) -> None:
        code, shape = self._code, dict(self._layout.nets)[name]
        call, listing = NetCall(code, shape, self._slots, arguments), self._listing
        for j, output in enumerate(call.outputs):
            code.store(output, target, j)
            if listing.rows or listing.base is not None:
                slopes = code.at(target, slopes_of_output(shape, j))
                like_theta = code.builder.gep(
                    slopes, [INTEGER(len(arguments) - trained_weights(shape).start)], source_etype=DOUBLE
                )
                for i, slope in enumerate(call.backward({j: 1}, code.store if listing.rows else None, like_theta)):
                    code.store(slope, slopes, i)

    def _newton(self, base: int) -> Value:
        """Solve z = base + shift · f(z), with the test of `loops`. Returns the shift, or NaN if z did not settle."""
        code, builder, listing, nx = self._code, self._code.builder, self._listing, self._layout.states
        z, bases, (largest, unsettled) = (
            code.at(self._slots, listing.state),
            code.at(self._slots, base),
            (code.array(1), code.array(1)),
        )
        solved = builder.append_basic_block("solved")
        for _ in code.loop(0, NEWTON_ITERATIONS):
            self._instructions()
            code.store(0, largest)
            code.store(0, unsettled)
            for i in code.loop(0, nx):
                size = code.call("abs", code.load(z, i))
                code.store(code.where(code.compare(">", size, code.load(largest)), size, code.load(largest)), largest)
            for i in code.loop(0, nx):
                change = self._slot(listing.results, i)
                code.accumulate(change, z, i)
                sizes = [code.call("abs", code.load(numbers, i)) for numbers in (z, bases)]
                allowed = code.mul(code.sum([*sizes, code.mul(code.load(largest), 1e-6)]), NEWTON_TOLERANCE)
                # The second is NaN if the change is not finite, and that ends the iteration as well.
                late = code.where(code.compare("<=", code.call("abs", change), allowed), 0, 1)
                code.accumulate(code.add(late, code.mul(change, 0)), unsettled)
            again = builder.append_basic_block("again")
            builder.cbranch(code.compare(">", code.load(unsettled), 0), again, solved)
            builder.position_at_end(again)
        builder.branch(solved)
        builder.position_at_end(solved)
        shift = code.mul(code.load(self._point, self._layout.inputs + 1), self._diagonal)
        return code.where(code.compare("==", code.load(unsettled), 0), shift, math.nan)

    def _rows(self, rows: Rows, given: Value) -> None:
        code, lanes, work = self._code, self._lanes, self._work
        self._copy(given, code.at(work, rows.given.start * lanes), len(rows.given) * lanes)
        total = code.array(lanes)
        for i in code.loop(0, len(rows.targets)):
            code.store(code.broadcast(0, ir.VectorType(DOUBLE, lanes)), total)
            for term in code.loop(self._entry(rows.edges, i), self._entry(rows.edges, i, 1)):
                source = code.load(code.at(work, self._entry(rows.terms, term, 1), lanes), 0, lanes)
                code.accumulate(code.mul(source, self._slot(rows.terms, term)), total)
            code.store(self._flushed(code.load(total, 0, lanes)), code.at(work, self._entry(rows.targets, i), lanes))
        for i in code.loop(0, len(rows.results)):
            result = code.load(code.at(work, self._entry(rows.results, i), lanes), 0, lanes)
            code.store(result, code.at(self._out, i, lanes))
