"""The gradient to the inputs of a model whose switches are located.

The driver for such models has derivatives only to the start and to θ. So each input gets further terms, whose
coefficients are parameters at zero: u + Σ_d δ[row, d] · s^d in the share s of a row, or u + δ[row] · a unit impulse.
The row, s^d and the impulse are further inputs, and so pass through dead times and derivatives as u does.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from physid.arrays import Array, Indices
from physid.engines.engine import Engine, Trajectory
from physid.engines.grid import Grid
from physid.engines.simulation import make_engine
from physid.symbolic.declarations import Param
from physid.symbolic.graph import Graph, Node, Program, Term

# The rows that have parameters in one run. One more set of them takes all the other rows, and is ignored.
_ROWS = 31
# The further inputs: the row's number; that of the row whose slopes count, which at the end is the one before; a ramp
# through the numbers; a unit impulse in every row; and then each s^d.
_ROW, _SLOPES_ROW, _RAMP, _UNIT_IMPULSE, _POWERS = range(5)


def input_gradients(engine: Engine, starts: Array, bar: Trajectory, impulses: Sequence[int]) -> Array:
    """Shaped like `grid.inputs`, with an impulse's gradient in place of its value's. The records are equally long."""
    dynamics, grid, system = engine.dynamics, engine.grid, engine.dynamics.system
    samples, (terms, inputs) = int(grid.records.count[0]), grid.inputs.shape[1:]
    shape, first = (inputs, terms, _ROWS + 1), len(system.params)
    deltas = [f"δ {i}" for i in range(int(np.prod(shape)))]
    changed = system.with_programs(lambda program: _with_deltas(program, first, shape, tuple(impulses)))
    further = [f"basis {i}" for i in range(_POWERS + terms)]
    changed = replace(changed, params=(*system.params, *deltas), inputs=(*system.inputs, *further))
    dynamics = replace(dynamics, system=changed, params={**dynamics.params, **dict.fromkeys(deltas, Param(0.0))})
    gradient, theta = np.zeros(grid.inputs.shape), dynamics.theta
    for start in range(0, samples, _ROWS):
        runner = make_engine(
            dynamics, _with_bases(grid, np.arange(len(grid)) % samples - start, impulses), engine.solver
        )
        runner.substeps = engine.substeps
        for member in range(len(starts)):
            own, rows = slice(member, member + 1), slice(member * samples, (member + 1) * samples)
            pullback = runner.simulate_with_pullback(theta, grid.records.part(own), starts[own])[1]
            found = pullback(Trajectory(bar.states[rows], bar.outputs[rows], bar.ends[own]))[0]
            gradient[rows][start : start + _ROWS] = (
                found[first:][: len(deltas)].reshape(shape).T[:-1][: samples - start]
            )
    return gradient


def _with_bases(grid: Grid, number: Indices, impulses: Sequence[int]) -> Grid:
    """The grid with the further inputs, for rows that have these numbers."""
    rows, terms, inputs = grid.inputs.shape
    polynomials = np.pad(grid.inputs, ((0, 0), (0, int(bool(impulses) and terms == 1)), (0, _POWERS + terms)))
    bases = polynomials[:, :, inputs:]
    bases[:, :terms, _POWERS:] = np.eye(terms)
    for column, row in ((_ROW, number), (_SLOPES_ROW, number - grid.last)):
        bases[:, 0, column] = np.where((row >= 0) & (row < _ROWS), row, _ROWS)
    if not impulses:
        return replace(grid, inputs=polynomials)
    bases[:, 0, _RAMP], bases[:, 1, _RAMP] = number, 1
    areas = np.zeros((rows, polynomials.shape[2]))
    areas[:, :inputs], areas[:, inputs + _UNIT_IMPULSE] = 0 if grid.areas is None else grid.areas, 1
    return replace(grid, inputs=polynomials, areas=areas)


@lru_cache(maxsize=64)
def _with_deltas(program: Program, first: int, shape: tuple[int, int, int], impulses: tuple[int, ...]) -> Program:
    inputs, terms, places = shape

    def change(graph: Graph, node: Node) -> int | None:
        if node.op not in ("input", "delayed"):
            return None
        signal, order = (node.value, 0) if node.op == "input" else node.value

        def read(column: int, order: int = 0) -> Term:
            value = column if node.op == "input" else (column, order)
            return Term(graph, graph.add(node.op, *node.args, value=value))

        def delta(row: Term, power: int) -> Term:
            return row("param_at", value=(first + (signal * terms + power) * places, places))

        if signal in impulses:
            # A stair would jump at the very instant of the impulse.
            cell = read(inputs + _RAMP)("cell", value=tuple(np.arange(-1.5, _ROWS + 1).tolist()))
            row = cell("eq", 0)("where", _ROWS, cell - 1)
            return (read(signal) + delta(row, 0) * read(inputs + _UNIT_IMPULSE)).node
        row = read(inputs + (_SLOPES_ROW if order else _ROW))
        parts = (delta(row, power) * read(inputs + _POWERS + power, order) for power in range(order, terms))
        return sum(parts, read(signal, order)).node

    return program.rewritten(change)
