"""The initial states that a model declares, and how they move with θ and with the states that it leaves free.

A program in `System.initial` reads parameters, first input samples and other states. One that is the single operation
"steady" stands for the value at which the state's rate is zero, with the inputs held at their first samples.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from physid.arrays import Array
from physid.engines.choice import make_engine
from physid.engines.dynamics import Dynamics
from physid.engines.grid import Grid, Windows
from physid.engines.points import Points
from physid.engines.pointwise import evaluate, jacobians
from physid.symbolic.graph import Graph, Node, Program
from physid.symbolic.signals import steady_inputs
from physid.symbolic.system import System

ITERATIONS, HALVINGS = 100, 30
TOLERANCE = 1e-12  # of Newton's change, as a share of the state
_SINGULAR = 1e-13  # the inverse of the largest condition number, once rows and columns are scaled
GUESSES = (1.0, 100.0, 0.01, -1.0)  # for all steady states, where the better informed guesses fail


class Starts(NamedTuple):
    values: Array  # (R, nx). A declared state is NaN where it has no value, as when no equilibrium is found
    of_theta: Array  # (R, nx, θ)
    of_states: Array  # (R, nx, nx): the identity's row for a free state, and a zero column for a declared one


def declared_starts(dynamics: Dynamics, theta: Array, points: Points, slopes: bool = True) -> Starts:
    """The states of `points`, which open R records, with the declared ones put in.

    A finite value that `points` has for a steady state is the first guess of it. Without `slopes` these may be empty.
    """
    system = dynamics.system
    if system.steady:
        return _with_equilibria(dynamics, theta, points)
    values, declared = points.states.copy(), list(map(system.states.index, system.initial))
    count, nx = values.shape
    if not slopes:
        values[:, declared] = evaluate(dynamics, system.starts, points, theta)
        return Starts(values, np.empty((count, nx, 0)), np.empty((count, nx, 0)))
    found = jacobians(dynamics, system.starts, points, theta)
    of_theta, of_states = np.zeros((count, nx, len(theta))), np.tile(np.eye(nx), (count, 1, 1))
    values[:, declared], of_states[:, declared] = found.values, found.states
    of_theta[:, declared, : len(system.params)] = found.params
    return Starts(values, of_theta, of_states)


def has_constant_starts(system: System) -> bool:
    """Whether no declared start depends on θ or on a free state."""
    return not any(node.op in ("param", "param_at", "state", "steady") for node in system.starts.nodes)


def _in_order(system: System) -> tuple[tuple[int, Program], ...]:
    return tuple((system.states.index(name), program) for name, program in system.initial_in_order)


def follows_free_states(system: System, name: str) -> bool:
    """Whether a declared start depends on a state that is not declared."""
    seen, waiting = set(), [name]
    while waiting:
        state = waiting.pop()
        if state not in system.initial:
            return True
        if state not in seen:
            seen.add(state)
            steady = state in system.steady
            program = system.rates.select([system.states.index(state)]) if steady else system.initial[state]
            waiting += [system.states[i] for i in program.uses("state")]
    return False


@lru_cache(maxsize=64)
def _balance(rates: Program, initial: tuple[tuple[int, Program], ...], discrete: bool) -> Program:
    """Every start, and then what must vanish for each steady one, from the free and the steady states."""
    graph = Graph()
    starts = [graph.add("state", value=i) for i in range(len(rates.results))]

    def declared(_: Graph, node: Node) -> int | None:
        return starts[node.value] if node.op == "state" else None

    steady = sorted(i for i, program in initial if program.uses("steady"))
    for i, program in initial:
        if i not in steady:
            (starts[i],) = graph.include(steady_inputs(program), declared)
    changes = graph.include(steady_inputs(rates), declared)
    return graph.program(
        [*starts, *(graph.add("sub", changes[i], starts[i]) if discrete else changes[i] for i in steady)]
    )


def _with_equilibria(dynamics: Dynamics, theta: Array, points: Points) -> Starts:
    """By the implicit function theorem. An engine does the evaluations, since it has the slopes in a net's weights."""
    system, (count, nx) = dynamics.system, points.states.shape
    balance = _balance(system.rates, _in_order(system), system.discrete)
    steady = sorted(map(system.states.index, system.steady))
    outputs = tuple(map(str, range(len(balance.results))))
    probe = replace(system, discrete=True, rates=balance.select(range(nx)), observations=balance, outputs=outputs)
    probe = replace(probe, events=(), quantities={}, initial={}, chains=())
    rows = Windows.single(np.arange(count))
    grid = Grid(np.array(points.time, float), np.zeros(count), np.array(points.inputs[:, None], order="C"), rows, ())
    engine = make_engine(replace(dynamics, system=probe), grid, "euler")
    table = np.full((count, nx, 1 + nx + len(theta)), np.nan)
    for record in range(count):
        state = points.states[record].copy()

        def at(values: Array, with_theta: bool = False, record: int = record, state: Array = state) -> Array:
            state[steady] = values
            seed = engine.seed(state[None], with_theta)
            return engine.sensitivities(theta, rows.part(slice(record, record + 1)), seed, with_theta)[0]

        def residual(values: Array) -> tuple[Array, Array]:
            found = at(values)[nx:]
            return found[:, 0], found[:, 1:][:, steady]

        guesses = [state[steady], dynamics.state_center[steady], *(np.full(len(steady), guess) for guess in GUESSES)]
        with np.errstate(all="ignore"):
            root = next((x for guess in guesses if (x := _newton(residual, guess)) is not None), None)
        found = at(np.full(len(steady), np.nan) if root is None else root, with_theta=True)[:, : table.shape[2]]
        table[record] = found[:nx]
        if root is not None:
            columns = [1 + i for i in steady]
            matrix = found[nx:, columns]
            inverse = np.linalg.inv(matrix) if _is_regular(matrix) else np.zeros_like(matrix)
            table[record, :, 1:] -= found[:nx, columns] @ inverse @ found[nx:, 1:]
            table[record][:, columns] = 0
    return Starts(table[:, :, 0], table[:, :, 1 + nx :], table[:, :, 1 : 1 + nx])


def _newton(residual: Callable[[Array], tuple[Array, Array]], x: Array) -> Array | None:
    """A root, with steps halved until the next correction would be smaller (Deuflhard's monotonicity test)."""
    values, matrix = residual(x)
    for _ in range(ITERATIONS):
        if not np.isfinite(values).all():
            return None
        if not _is_regular(matrix):
            # An empty tank is a true root at which the slope is lost. A conserved total has a whole line of them.
            return x if not values.any() and _is_regular(residual(x + 1e-6 * (1 + np.abs(x)))[1]) else None
        inverse = np.linalg.inv(matrix)
        change = -inverse @ values
        size = np.maximum(np.abs(x), np.abs(x + change))
        size += 1e-3 * size.max() + np.finfo(float).tiny
        if (np.abs(change) <= TOLERANCE * size).all():
            return x + change
        for share in 0.5 ** np.arange(HALVINGS):
            values, matrix = residual(x + share * change)
            if np.linalg.norm(inverse @ values / size) < np.linalg.norm(change / size):
                break
        else:
            # Rounding ends the descent before the tolerance where the equations are ill-conditioned.
            return x if (np.abs(change) <= np.sqrt(TOLERANCE) * size).all() else None
        x = x + share * change
    return None


def _is_regular(matrix: Array) -> bool:
    for axis in (1, 0):
        largest = np.abs(matrix).max(axis=axis, keepdims=True)
        if not (np.isfinite(largest) & (largest > 0)).all():
            return False
        matrix = matrix / largest
    singular_values = np.linalg.svd(matrix, compute_uv=False)
    return bool(singular_values[-1] > _SINGULAR * singular_values[0])


def balance(system: System) -> tuple[Program, Program]:
    """Every start, and what must vanish for each steady one, as programs of the free and the steady states."""
    both, nx = _balance(system.rates, _in_order(system), system.discrete), len(system.states)
    return both.select(range(nx)), both.select(range(nx, len(both.results)))
