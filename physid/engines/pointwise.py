"""Programs and their exact Jacobians at many points at once, in numpy."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache, partial
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from physid.arrays import Array, Indices
from physid.engines.dynamics import Dynamics
from physid.engines.points import Points
from physid.errors import ModelError
from physid.symbolic.derivatives import Linearisation, Sum, Variable, linearise
from physid.symbolic.graph import UNARY, Program


class Jacobians(NamedTuple):
    """Values (N, results) and their derivatives (N, results, ...)."""

    values: Array
    states: Array
    inputs: Array
    params: Array
    nets: dict[str, Array]  # with respect to a shift of each of the net's outputs, in all its calls


def _special(name: str, x: Array) -> Array:
    from scipy import special

    return getattr(special, name)(x)


def _indices(numbers: Array) -> Indices:
    return np.asarray(numbers).astype(np.int64)


_NUMPY_NAMES = {"neg": "negative", "sub": "subtract", "mul": "multiply", "div": "divide", "min": "minimum"}
_NUMPY_NAMES |= {"max": "maximum", "lt": "less", "le": "less_equal", "eq": "equal", "and": "logical_and"}
_NUMPY_NAMES |= {"or": "logical_or", "not": "logical_not"}
_OPERATIONS: dict[str, Callable[..., Any]] = {
    op: partial(_special, op) if op in ("erf", "erfc") else getattr(np, _NUMPY_NAMES.get(op, op))
    for op in (*UNARY, *_NUMPY_NAMES, "add", "pow", "atan2", "mod", "where")
}
_OPERATIONS["cell"] = lambda knots, x: np.searchsorted(knots[1:-1], x, "right").astype(float)
_OPERATIONS["entry"] = lambda numbers, i: np.asarray(numbers)[_indices(i)]


def run_program(
    program: Program, points: Points, params: Array, call: Callable[[str, Array], Any] | None = None
) -> list[Any]:
    """Each result, as an array (N,) or a scalar. `call(name, arguments (N, n))` returns a net's outputs first."""

    def net(name: str, *arguments: Array) -> Any:
        assert call is not None
        return call(name, as_columns(list(arguments), len(points.time)))

    leaves: dict[str, Callable[..., Any]] = {
        "const": np.float64,
        "state": lambda i: points.states[:, i],
        "input": lambda i: points.inputs[:, i],
        "param": lambda i: params[i],
        "param_at": lambda place, i: params[place[0] + _indices(i)],
        "delayed": lambda signal, delay: points.delayed(signal[0], signal[1], delay),
        "time": lambda: points.time,
        "net": net,
        "result": lambda j, called: called[0][:, j],
    }
    with np.errstate(all="ignore"):
        return program.run(_OPERATIONS | leaves)


def as_columns(values: list[Any], rows: int) -> Array:
    """Arrays (rows,) and scalars side by side."""
    table = np.empty((rows, len(values)))
    for column, value in enumerate(values):
        table[:, column] = value
    return table


def evaluate(dynamics: Dynamics, program: Program, points: Points, params: Array | None = None) -> Array:
    """(N, results). `params` stand in for the parameter values of `dynamics`."""
    params = dynamics.theta if params is None else params
    values = run_program(program, points, params, lambda name, args: (dynamics.networks[name](args),))
    return as_columns(values, len(points.time))


def net_arguments(dynamics: Dynamics, points: Points) -> dict[str, Array]:
    """What each net is called with at the points: (calls · N, arguments), its first call first."""
    seen: dict[str, list[Array]] = {}

    def call(name: str, arguments: Array) -> tuple[Array]:
        seen.setdefault(name, []).append(arguments)
        return (dynamics.networks[name](arguments),)

    system = dynamics.system
    for program in (system.rates, system.observations):
        if program.uses("net"):
            run_program(program, points, dynamics.theta, call)
    for program in system.programs[2:]:
        if program.uses("net") - set(seen):
            run_program(program, points, dynamics.theta, call)
    if unused := [name for name in system.nets if name not in seen]:
        raise ModelError(f"The net {unused[0]} has no effect, since its term cancels or is multiplied by 0. Remove it.")
    return {name: np.concatenate(seen[name]) for name in system.nets}


@lru_cache(maxsize=256)
def _linearised(program: Program) -> Linearisation:
    return linearise(program, ("state", "input", "param"))


def jacobians(dynamics: Dynamics, program: Program, points: Points, params: Array | None = None) -> Jacobians:
    params = dynamics.theta if params is None else params
    linear = _linearised(program)
    values = run_program(
        linear.program, points, params, lambda name, args: (*dynamics.networks[name].with_slopes(args), name)
    )
    system, rows = dynamics.system, len(points.time)
    sizes = {"state": len(system.states), "input": len(system.inputs), "param": len(system.params)}
    sizes |= {f"net {name}": signature.outputs for name, signature in system.nets.items()}
    starts = dict(zip(sizes, accumulate(sizes.values(), initial=0), strict=False))
    width = sum(sizes.values())
    tangents: dict[Variable | None, Array] = {None: np.zeros((1, width))}

    def tangent(variable: Variable | None) -> Array:
        if variable is None or variable in tangents:
            return tangents[variable]
        if variable[0] == "param_at":
            return 1.0 * (np.arange(width) == starts["param"] + variable[1] + np.reshape(values[variable[2]], (-1, 1)))
        return np.eye(1, width, starts[variable[0]] + variable[1])

    for index, step in enumerate(linear.steps):
        if isinstance(step, Sum):
            factors = as_columns([values[at] for _, at in step.terms], rows)
            factors[~np.isfinite(factors)] = 0
            tangents["sum", index] = total = np.zeros((rows, width))
            for factor, (variable, _) in zip(factors.T, step.terms, strict=True):
                if variable[0] in starts:
                    total[:, starts[variable[0]] + variable[1]] += factor
                else:
                    total += factor[:, None] * tangent(variable)
        else:
            _, slopes, name = values[step.position]
            slopes = np.nan_to_num(slopes, posinf=0, neginf=0)
            for j in range(slopes.shape[1]):
                through = (slopes[:, j, [i]] * tangent(variable) for i, variable in enumerate(step.arguments))
                tangents["call", index, j] = sum(through, tangent((f"net {name}", j)))
    table = np.zeros((rows, len(linear.results), width))
    for row, result in enumerate(linear.results):
        table[:, row] = tangent(result)
    states, inputs, of_params, *nets = (table[:, :, start : start + sizes[kind]] for kind, start in starts.items())
    results = as_columns(values[: len(linear.results)], rows)
    return Jacobians(results, states, inputs, of_params, dict(zip(system.nets, nets, strict=True)))
