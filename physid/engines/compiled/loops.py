"""The loops over windows, rows, substeps and stages. They are compiled once, and call each model through pointers.

Everything that they call is in this file, because the disk cache only notices changes to the files that it is told of.
"""

from __future__ import annotations

import inspect
import math
from pathlib import Path
from typing import Any, NamedTuple

from llvmlite import ir
from numba import int64, njit, types
from numba.extending import intrinsic

from physid.arrays import Array, Indices
from physid.engines.compiled.cache import cached
from physid.engines.schemes import NEWTON_ITERATIONS, NEWTON_TOLERANCE

# No reference counting, and so no allocation: the caller brings all the room.
OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "_nrt": False, "no_cfunc_wrapper": True}
_inner = njit(no_cpython_wrapper=True, forceinline=True, **OPTIONS)


def kernel(function: Any, *sources: Any) -> Any:
    """`sources` are things in the other files whose code or constants it compiles in."""
    dispatcher = cached(njit(nogil=True, **OPTIONS)(function))
    if hasattr(getattr(dispatcher, "_cache", None), "_stamp"):
        dispatcher._cache._stamp += b"".join(Path(inspect.getfile(source)).read_bytes() for source in sources)
    return dispatcher


class Functions(NamedTuple):
    """Addresses of a model's functions, and what they read and scribble on. See `printer`."""

    rates: int
    observations: int
    numbers: Array
    point: Array
    rates_work: Array
    observations_work: Array


class Stepping(NamedTuple):
    """A Butcher table and a grid. A discrete-time system is Euler's table with `keep` = 0 and steps of 1."""

    a: Array
    b: Array
    c: Array
    keep: float
    time: Array
    step: Array
    inputs: Array
    substeps: Indices


class Newton(NamedTuple):
    """For implicit stages: the address of the rates' state tangent, its argument and result, and room."""

    tangent: int
    seed: Array  # (nx, width): a guess, and then the identity
    slope: Array  # (nx, width): the rates, and then their Jacobian
    matrix: Array  # (nx, nx)
    change: Array  # (nx,)
    tolerance: float = NEWTON_TOLERANCE
    iterations: int = NEWTON_ITERATIONS


class Doubling(NamedTuple):
    """An `Accuracy`, and room for two states."""

    tolerance: float
    scale: Array
    relative: float
    most: int
    rough_tolerance: float
    budget: float
    before: Array
    coarse: Array


@intrinsic
def call(typing: Any, address: Any, state: Any, point: Any, numbers: Any, out: Any, row: Any, work: Any) -> Any:
    """Call the function at `address`, with its `out` moved on by `row` doubles."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointers = [context.make_array(signature.args[i])(context, builder, values[i]).data for i in (1, 2, 3, 4, 6)]
        pointers[3] = builder.gep(pointers[3], [values[5]])
        kind = ir.FunctionType(ir.VoidType(), [pointer.type for pointer in pointers])
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), pointers)

    return types.void(address, state, point, numbers, out, types.int64, work), generate


@_inner
def _move_point(point: Array, stepping: Stepping, row: int, fraction: float) -> None:
    inputs = stepping.inputs
    for i in range(inputs.shape[2]):
        value = 0.0
        for degree in range(inputs.shape[1] - 1, -1, -1):
            value = value * fraction + inputs[row, degree, i]
        point[i] = value
    point[inputs.shape[2]] = stepping.time[row] + fraction * stepping.step[row]


@_inner
def _pull_inputs(inputs_bar: Array, row: int, fraction: float, cotangents: Array, start: int) -> None:
    """The reverse of `_move_point`, from the inputs' cotangents at cotangents[start:]."""
    for i in range(inputs_bar.shape[2]):
        value = cotangents[start + i]
        for degree in range(inputs_bar.shape[1]):
            inputs_bar[row, degree, i] += value
            value *= fraction


@_inner
def _solve_shifted(newton: Newton, shift: float, transpose: bool, right: Array, start: int, width: int) -> None:
    """Overwrite the (nx, width) table at right[start:] with (I − shift · J)⁻¹ times it, by elimination with pivots."""
    matrix, n = newton.matrix, len(newton.change)
    for i in range(n):
        for j in range(n):
            matrix[i, j] = (i == j) - shift * (newton.slope[j, 1 + i] if transpose else newton.slope[i, 1 + j])
    for i in range(n):
        best = i
        for j in range(i + 1, n):
            if abs(matrix[j, i]) > abs(matrix[best, i]):
                best = j
        inverse, here, there = 1 / matrix[best, i], start + i * width, start + best * width
        for m in range(n):
            matrix[best, m], matrix[i, m] = matrix[i, m], matrix[best, m] * inverse
        for m in range(width):
            right[there + m], right[here + m] = right[here + m], right[there + m] * inverse
        for j in range(n):
            factor = matrix[j, i]
            if j != i and factor != 0:
                for m in range(i, n):
                    matrix[j, m] -= factor * matrix[i, m]
                for m in range(width):
                    right[start + j * width + m] -= factor * right[here + m]


@_inner
def _implicit_stage(
    functions: Functions, newton: Newton, shift: float, stage: Array, slopes: Array, start: int
) -> None:
    """Solve z = stage + shift · f(z), from the guess in the seed. Leave z in `stage` and f(z) in `slopes`."""
    n = len(newton.change)
    width, settled = len(stage) // n, False
    for _ in range(newton.iterations):
        call(newton.tangent, newton.seed, functions.point, functions.numbers, newton.slope, 0, functions.rates_work)
        largest = 0.0
        for i in range(n):
            newton.change[i] = stage[i * width] + shift * newton.slope[i, 0] - newton.seed[i, 0]
            largest = max(largest, abs(newton.seed[i, 0]))
        _solve_shifted(newton, shift, False, newton.change, 0, 1)
        settled = True
        for i in range(n):
            newton.seed[i, 0] += newton.change[i]
            size = abs(newton.seed[i, 0]) + abs(stage[i * width]) + 1e-6 * largest
            settled = settled and abs(newton.change[i]) <= newton.tolerance * size
        if settled or not abs(newton.seed[0, 0]) < math.inf:
            break
    for i in range(n):
        # Evaluating f(z) instead would magnify what is left of Newton's error by the stiffness.
        newton.change[i] = (newton.seed[i, 0] - stage[i * width]) / shift if settled else math.nan
        stage[i * width] = newton.seed[i, 0]
    if width > 1:
        call(functions.rates, stage, functions.point, functions.numbers, slopes, start, functions.rates_work)
        _solve_shifted(newton, shift, False, slopes, start, width)
    for i in range(n):
        slopes[start + i * width] = newton.change[i]


@_inner
def advance(
    functions: Functions,
    stepping: Stepping,
    newton: Any,
    row: int,
    substeps: int,
    searching: bool,
    room: Array,
    tape: Array,
    taped: int,
) -> int:
    """Take the state in room[0] over one row. Room[1] is a stage's state, and the rest are the stages' slopes.

    While `searching` for the number of substeps, a trial ends as soon as it is not finite.
    """
    state, stage, stages, size = room[0], room[1], len(stepping.b), room.shape[1]
    share = 1 / max(substeps, 1)
    h = stepping.step[row] * share if stepping.keep else 1.0
    functions.point[-1] = h
    for substep in range(substeps):
        for s in range(stages):
            _move_point(functions.point, stepping, row, (substep + stepping.c[s]) * share)
            if s:
                factor = h * stepping.a[s, s - 1]
                for i in range(size):
                    stage[i] = state[i] + factor * room[1 + s, i]
            for r in range(s - 1):
                factor = h * stepping.a[s, r]
                if factor:
                    for i in range(size):
                        stage[i] += factor * room[2 + r, i]
            if newton is None:
                argument = stage if s else state
                call(
                    functions.rates,
                    argument,
                    functions.point,
                    functions.numbers,
                    room,
                    (2 + s) * size,
                    functions.rates_work,
                )
            else:
                argument = stage
                if not s:
                    for i in range(size):
                        stage[i] = state[i]
                    for i in range(len(newton.change)):
                        newton.seed[i, 0] = state[i * (size // len(newton.change))]
                _implicit_stage(functions, newton, h * stepping.a[s, s], stage, room[2 + s], 0)
            if len(tape):
                for i in range(size):
                    tape[taped, i] = argument[i]
                taped += 1
        if stages == 4:
            b0, b1, b2, b3 = h * stepping.b[0], h * stepping.b[1], h * stepping.b[2], h * stepping.b[3]
            for i in range(size):
                state[i] += b0 * room[2, i] + b1 * room[3, i] + b2 * room[4, i] + b3 * room[5, i]
        else:
            for s in range(stages):
                factor, keep = h * stepping.b[s], 1.0 if s else stepping.keep
                for i in range(size):
                    state[i] = keep * state[i] + factor * room[2 + s, i]
        for i in range(size if searching else 0):
            if not abs(state[i]) < math.inf:
                return taped
    return taped


@_inner
def doubling_error(doubling: Doubling, fine: Array) -> float:
    largest, worst = 0.0, 0.0
    for i in range(len(fine)):
        largest = max(largest, abs(fine[i]))
    for i in range(len(fine)):
        size = doubling.scale[i] + max(abs(doubling.before[i]), abs(fine[i])) * doubling.relative + 1e-6 * largest
        error = abs(fine[i] - doubling.coarse[i])
        if not error < math.inf:
            return math.inf
        if error > worst * size:
            worst = error / size
    return worst


@kernel
def forward(
    functions: Functions,
    stepping: Stepping,
    newton: Any,
    doubling: Doubling,
    first: Indices,
    count: Indices,
    carried: Array,
    states: Array,
    outputs: Array,
    room: Array,
    tape: Array,
) -> None:
    """Advance each window's `carried` (W, nx · width) in place, and fill `outputs` (n, ny · width).

    `states` (n, nx) and `tape` (the state at every stage) are filled unless they are empty.
    """
    # As a literal 0, `taped` would have `advance` compiled twice.
    state, size, packed, taped, spent = room[0], room.shape[1], 0, int64(0), 0
    for window in range(len(first)):
        for i in range(size):
            state[i] = carried[window, i]
        for row in range(first[window], first[window] + count[window]):
            for i in range(states.shape[1]):
                states[packed, i] = state[i]
            _move_point(functions.point, stepping, row, 0.0)
            start = packed * outputs.shape[1]
            call(
                functions.observations,
                state,
                functions.point,
                functions.numbers,
                outputs,
                start,
                functions.observations_work,
            )
            packed += 1
            substeps, previous_error = stepping.substeps[row], math.inf
            searching = doubling.tolerance > 0 and substeps > 0
            if searching:
                substeps = 1
                for i in range(size):
                    if spent > doubling.budget:
                        state[i] = math.nan
                    doubling.before[i] = state[i]
                    searching = searching and abs(state[i]) < math.inf
            while True:
                taped = advance(functions, stepping, newton, row, substeps, searching, room, tape, taped)
                if not searching:
                    break
                if substeps > 1:
                    error = doubling_error(doubling, state)
                    rough = previous_error < 3 * error and error <= doubling.rough_tolerance
                    if error <= doubling.tolerance or rough or substeps > doubling.most:
                        for i in range(size):
                            state[i] = doubling.coarse[i]
                        stepping.substeps[row] = substeps // 2
                        spent += substeps // 2
                        if newton is not None and substeps > doubling.most and doubling.budget < math.inf:
                            # The implicit scheme was on trial, and has met a pole.
                            spent += int(doubling.budget)
                        break
                    previous_error = error
                for i in range(size):
                    doubling.coarse[i], state[i] = state[i], doubling.before[i]
                substeps *= 2
        for i in range(size):
            carried[window, i] = state[i]


@kernel
def backward(
    functions: Functions,
    stepping: Stepping,
    newton: Any,
    first: Indices,
    count: Indices,
    states: Array,
    tape: Array,
    states_bar: Array,
    outputs_bar: Array,
    inputs_bar: Array,
    carried: Array,
    room: Array,
) -> None:
    """The reverse of `forward`, with the model's pullbacks as `functions` and θ's gradient as their work.

    `carried` (W, nx) goes from the gradient at each window's end to that at its start.
    `room` is (stages, max(nx + nu, ny)). `inputs_bar`, shaped like the grid's inputs, is added to unless it is empty.
    """
    stages, nx, packed, taped = len(stepping.b), states.shape[1], len(states), len(tape)
    point, numbers, gradient = functions.point, functions.numbers, functions.rates_work
    for window in range(len(first) - 1, -1, -1):
        for row in range(first[window] + count[window] - 1, first[window] - 1, -1):
            substeps = stepping.substeps[row]
            share = 1 / max(substeps, 1)
            h = stepping.step[row] * share if stepping.keep else 1.0
            point[-1] = h
            for substep in range(substeps - 1, -1, -1):
                for s in range(stages - 1, -1, -1):
                    taped -= 1
                    _move_point(point, stepping, row, (substep + stepping.c[s]) * share)
                    for i in range(nx):
                        total = stepping.b[s] * carried[window, i]
                        for r in range(s + 1, stages):
                            total += stepping.a[r, s] * room[r, i]
                        room[s, i] = h * total
                    if newton is not None:
                        for i in range(nx):
                            newton.seed[i, 0] = tape[taped, i]
                        call(newton.tangent, newton.seed, point, numbers, newton.slope, 0, gradient)
                        _solve_shifted(newton, h * stepping.a[s, s], True, room[s], 0, 1)
                    call(functions.rates, tape[taped], point, numbers, room, s * room.shape[1], gradient)
                    _pull_inputs(inputs_bar, row, (substep + stepping.c[s]) * share, room[s], nx)
                for i in range(nx):
                    total = stepping.keep * carried[window, i]
                    for s in range(stages):
                        total += room[s, i]
                    carried[window, i] = total
            packed -= 1
            _move_point(point, stepping, row, 0.0)
            for j in range(outputs_bar.shape[1]):
                room[0, j] = outputs_bar[packed, j]
            call(functions.observations, states[packed], point, numbers, room, 0, gradient)
            _pull_inputs(inputs_bar, row, 0.0, room[0], nx)
            for i in range(nx):
                carried[window, i] += room[0, i] + states_bar[packed, i]
