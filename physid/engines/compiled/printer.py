"""A program as a function `void f(double *state, double *point, double *numbers, double *out, double *work)`.

`point` is (u..., t, h). `numbers` is θ followed by the nets' scaling. No name or number of the user's, other than the
constants in the equations, reaches the code, so a new start, seed or record never compiles again.
"""

from __future__ import annotations

from collections import defaultdict
from typing import Literal, NamedTuple

from llvmlite import ir

from physid.engines.compiled.code import DOUBLE, Code, Value
from physid.engines.compiled.nets import NetCall, NetShape
from physid.symbolic.derivatives import Call, Linearisation, Sum, Variable, linearise
from physid.symbolic.graph import Program

# value:     out (results,) from state (nx,).
# state_tangent, tangent:  out (results, width) from state (nx, width), with the columns of `Engine.sensitivities`,
#            without and with θ. `work` is zero at first, and has a row for each output of each call of a net.
# pullback:  out holds the results' cotangents, and is overwritten by the state's. θ's are added to `work`.
# input_pullback:  the same, with the inputs' cotangents after the state's.
Kind = Literal["value", "state_tangent", "tangent", "pullback", "input_pullback"]
_LEAVES = {"state_tangent": ("state",), "input_pullback": ("state", "param", "input")}


class Layout(NamedTuple):
    states: int
    inputs: int
    params: int
    theta: int
    nets: tuple[tuple[str, NetShape], ...]

    def width(self, kind: Kind) -> int:
        """Columns per state, padded to whole vectors."""
        if kind in ("value", "pullback", "input_pullback"):
            return 1
        return -(-(1 + self.states + (self.theta if kind == "tangent" else 0)) // 4) * 4

    def work(self, program: Program, kind: Kind) -> int:
        """The doubles of `work` that a function needs."""
        rows = sum(dict(self.nets)[node.value].sizes[-1] for node in program.nodes if node.op == "net")
        return rows * self.width(kind) if kind == "tangent" else 0


def print_module(programs: dict[str, Program], layout: Layout, kind: Kind) -> str:
    """LLVM text with one function for each program."""
    module = ir.Module()
    for name, program in programs.items():
        code = Code(module, name, ("state", "point", "numbers", "out", "work"))
        if kind == "value":
            for row, value in enumerate(_values(code, program, layout, 1)):
                code.store(value, code.pointers[3], row)
        else:
            linear = linearise(program, _LEAVES.get(kind, ("state", "param")))
            values = _values(code, linear.program, layout, layout.width(kind))
            factors = {
                at: code.finite_or_zero(values[at])
                for step in linear.steps
                if isinstance(step, Sum)
                for _, at in step.terms
            }
            if kind in ("pullback", "input_pullback"):
                _pullback(code, linear, values, factors, layout, kind)
            else:
                _tangent(code, linear, values, factors, layout, kind)
        code.finish()
    return str(module)


def _values(code: Code, program: Program, layout: Layout, width: int) -> list[Value]:
    state, point, numbers, _, _ = code.pointers
    return program.run(
        code.operations()
        | {
            "state": lambda i: code.load(state, i * width),
            "input": lambda i: code.load(point, i),
            "time": lambda: code.load(point, layout.inputs),
            "step": lambda: code.load(point, layout.inputs + 1),
            "param": lambda i: code.load(numbers, i),
            "param_at": lambda place, i: code.load(code.at(numbers, place[0]), code.index(i)),
            "net": lambda name, *arguments: NetCall(code, dict(layout.nets)[name], numbers, arguments),
            "result": lambda j, call: call.outputs[j],
        }
    )


def _tangent(
    code: Code, linear: Linearisation, values: list[Value], factors: dict[int, Value], layout: Layout, kind: Kind
) -> None:
    state, _, _, out, work = code.pointers
    width, first_theta, with_theta = layout.width(kind), 1 + layout.states, kind == "tangent"
    # Each net output's slopes, and the row of `work` that holds its derivative with respect to the weights.
    slopes: dict[Variable, tuple[list[Value], Value]] = {}
    calls = {index: values[step.position] for index, step in enumerate(linear.steps) if isinstance(step, Call)}
    for index, call in calls.items():
        for j in range(len(call.outputs)):
            row = code.at(work, len(slopes) * width)
            sink = code.store if with_theta else None
            slopes["call", index, j] = call.backward({j: 1}, sink, code.at(row, first_theta)), row

    def columns(column: Value, lanes: int, head: bool) -> None:
        """One vector of columns. Only the head of the table has the column of values and those of the parameters."""
        vector = ir.VectorType(DOUBLE, lanes)
        start = float(column) if isinstance(column, int) else code.builder.sitofp(column, DOUBLE)
        position = code.add(ir.Constant(vector, [float(lane) for lane in range(lanes)]), start)
        tangents: dict[Variable | None, Value] = {}

        def tangent(variable: Variable | None) -> Value | None:
            if variable is not None and variable[0] == "state":
                return code.load(code.at(state, variable[1] * width), column, lanes)
            if variable is not None and variable[0] == "param" and head:
                return code.where(code.compare("==", position, first_theta + variable[1]), 1, 0)
            if variable is not None and variable[0] == "param_at" and head:
                place = code.add(values[variable[2]], first_theta + variable[1])
                return code.where(code.compare("==", position, place), 1, 0)
            return tangents.get(variable)

        def combine(terms: list[tuple[Variable | None, Value]], extra: list[Value]) -> Value | None:
            parts = extra + [code.mul(known, factor) for term, factor in terms if (known := tangent(term)) is not None]
            return code.sum(parts) if parts else None

        for index, step in enumerate(linear.steps):
            if isinstance(step, Sum):
                tangents["sum", index] = combine([(variable, factors[at]) for variable, at in step.terms], [])
                continue
            for j in range(len(values[step.position].outputs)):
                gains, row = slopes["call", index, j]
                of_weights = [code.load(row, column, lanes)] if with_theta else []
                tangents["call", index, j] = combine(list(zip(step.arguments, gains, strict=True)), of_weights)
        for row, variable in enumerate(linear.results):
            result = tangent(variable) or code.broadcast(0, vector)
            if head:
                result = code.where(code.compare("==", position, 0), values[row], result)
            code.store(result, code.at(out, row * width), column)

    head_end = min(width, -(-(first_theta + layout.params) // 4) * 4)
    wide_end = width - (width - head_end) % 8
    for start, stop, lanes in ((0, head_end, 4), (head_end, wide_end, 8), (wide_end, width, 4)):
        for column in code.range(start, stop, lanes, unroll=False):
            columns(column, lanes, head=start == 0)


def _pullback(
    code: Code, linear: Linearisation, values: list[Value], factors: dict[int, Value], layout: Layout, kind: Kind
) -> None:
    _, _, _, out, gradient = code.pointers
    cotangents: dict[Variable | None, list[Value]] = defaultdict(list)
    for row, variable in enumerate(linear.results):
        cotangents[variable].append(code.load(out, row))
    for index, step in reversed(list(enumerate(linear.steps))):
        if isinstance(step, Sum):
            total = code.sum(cotangents["sum", index])
            for term, at in step.terms:
                cotangents[term].append(code.mul(total, factors[at]))
        else:
            call = values[step.position]
            outputs = {j: code.sum(cotangents["call", index, j]) for j in range(len(call.outputs))}
            for variable, value in zip(step.arguments, call.backward(outputs, code.accumulate, gradient), strict=True):
                cotangents[variable].append(value)
    for i in range(layout.states):
        code.store(code.sum(cotangents["state", i]), out, i)
    for i in range(layout.inputs if kind == "input_pullback" else 0):
        code.store(code.sum(cotangents["input", i]), out, layout.states + i)
    for i in range(layout.params):
        if cotangents["param", i]:
            code.accumulate(code.sum(cotangents["param", i]), gradient, i)
    for variable, parts in cotangents.items():
        if variable is not None and variable[0] == "param_at":
            code.accumulate(code.sum(parts), code.at(gradient, variable[1]), code.index(values[variable[2]]))
