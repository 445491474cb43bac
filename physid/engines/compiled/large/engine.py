"""The engine interface over listings. Nothing in it grows with the square of the states, unless it is asked for."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from llvmlite import ir

from physid.arrays import Array
from physid.engines.compile_clock import COMPILE_CLOCK
from physid.engines.compiled import loops
from physid.engines.compiled.engine import LOADING, CompiledEngine, aligned
from physid.engines.compiled.large.elimination import pivot_order
from physid.engines.compiled.large.interpreter import Interpreter
from physid.engines.compiled.large.listing import as_listing
from physid.engines.compiled.large.reverse import pull_back
from physid.engines.compiled.machine import MachineCode
from physid.engines.compiled.printer import Kind, Layout
from physid.engines.dynamics import Dynamics
from physid.engines.grid import Grid, Windows
from physid.engines.schemes import SCHEMES
from physid.engines.sweeps import LANES, SweepingEngine
from physid.symbolic.graph import Program

# Each sweep works out the slope in every weight of every call anew. With more than this many for each state, the
# nets are the model, and straight-line code suits them better.
_MOST_WEIGHTS_PER_STATE = 200
# A reverse sweep keeps about this many numbers of the stages, and simulates a longer window again part by part.
_MOST_TAPED = 2**22
_NOTHING = np.empty((0, 0))


class _Loaded(NamedTuple):
    code: MachineCode
    memory: Array  # what follows θ and the nets' scaling in `numbers`
    rows: int


@lru_cache(maxsize=32)
def _load(
    rates: Program, observations: Program, layout: Layout, kind: Kind, lanes: int, first_slot: int, diagonal: float
) -> _Loaded:
    module, memory, rows = ir.Module(), np.empty(0), 0
    for name, program, its_diagonal in (("rates", rates, diagonal), ("observations", observations, 0)):
        listing = as_listing(program, layout, kind, first_slot + len(memory), its_diagonal)
        Interpreter(module, name, listing, layout, lanes, its_diagonal).print(kind)
        memory, rows = np.append(memory, listing.memory), max(rows, listing.rows.size if listing.rows else 0)
    return _Loaded(MachineCode(str(module)), memory, rows)


def suits(dynamics: Dynamics, solver: str) -> bool:
    """Whether the derivative is sparse enough to be listed."""
    system, weights = dynamics.system, 0
    for op, _, value in (*system.rates.nodes, *system.observations.nodes):
        if op == "net":
            weights += dynamics.networks[value].weights.size * system.nets[value].outputs
        weights += value[1] if op == "param_at" else 0
    if weights > _MOST_WEIGHTS_PER_STATE * len(system.states):
        return False
    return system.discrete or not SCHEMES[solver].implicit or pivot_order(system.rates) is not None


class LargeEngine(CompiledEngine, SweepingEngine):
    """Its functions solve an implicit stage themselves, so the loops step every scheme as if it were explicit."""

    def __init__(self, dynamics: Dynamics, grid: Grid, solver: str) -> None:
        super().__init__(dynamics, grid, solver)
        (self._diagonal,) = {float(row[-1]) for row in self.scheme.a}
        self._listed: dict[tuple[Kind, int], _Loaded] = {}

    def prepare(self, reverse: bool) -> None:
        theta, nx, ny = self.dynamics.theta, self._layout.states, len(self.dynamics.system.outputs)
        self._run_nowhere(reverse)
        if not reverse:
            self._functions(theta, "tangent", LANES)
            self.sweep_back(theta, 0, np.zeros((1, nx)), np.zeros((1, ny, 1)))

    def _functions(self, theta: Array, kind: Kind, lanes: int) -> loops.Functions:
        if (kind, lanes) not in self._listed:
            with COMPILE_CLOCK.running(), LOADING:
                first = len(theta) + len(self._scaling)
                self._listed[kind, lanes] = _load(*self._programs, self._layout, kind, lanes, first, self._diagonal)
        code, memory, rows = self._listed[kind, lanes]
        numbers, work = np.concatenate([theta, self._scaling, memory]), aligned(rows, lanes).ravel()
        work[:] = 0
        point = np.zeros(self._layout.inputs + 2)
        return loops.Functions(code.address("rates"), code.address("observations"), numbers, point, work, work)

    def _arguments(self, theta: Array, kind: Kind) -> tuple[loops.Functions, loops.Stepping, None]:
        return self._functions(theta, kind, 1), self._stepping(), None

    def sweep_forward(
        self, theta: Array, windows: Windows, starts: Array, of_starts: Array, of_theta: Array
    ) -> tuple[Array, Array]:
        outputs, ends = self._sweep(theta, windows, starts, of_starts, of_theta)
        return outputs[:, :, 1:], ends[:, :, 1:]

    def sensitivities(self, theta: Array, windows: Windows, state: Array, with_theta: bool) -> Array:
        of_theta = np.eye(len(theta), state.shape[2] - 1, self._layout.states) * with_theta
        outputs, state[:] = self._sweep(theta, windows, state[:, :, 0], state[:, :, 1:], of_theta)
        return outputs

    def _sweep(
        self, theta: Array, windows: Windows, starts: Array, of_starts: Array, of_theta: Array
    ) -> tuple[Array, Array]:
        """As `sweep_forward`, with the values in a column before the others."""
        (count, nx), ny, k = starts.shape, len(self.dynamics.system.outputs), of_theta.shape[1]
        functions, rows = self._functions(theta, "tangent", LANES), int(windows.count.sum())
        # Padded, so that each row of the room starts on a cache line.
        size = nx * LANES + -(-nx // 8) * 8
        room, raw = aligned(2 + len(self.scheme.b), size), np.empty((rows, ny * (LANES + 1)))
        room[:] = 0
        outputs, ends = np.zeros((rows, ny, 1 + k)), np.zeros((count, nx, 1 + k))
        stepping, places = self._stepping(), [np.ascontiguousarray(part) for part in windows]
        for first in range(0, max(k, 1), LANES):
            own, block = slice(min(LANES, k - first)), slice(first, first + LANES)
            seeds, carried = np.zeros((len(theta), LANES)), np.zeros((count, size))
            seeds[:, own] = of_theta[:, block]
            functions.rates_work[: seeds.size] = seeds.ravel()
            tangents, values = carried[:, : nx * LANES].reshape(count, nx, LANES), carried[:, nx * LANES :][:, :nx]
            tangents[:, :, own], values[:] = of_starts[:, :, block], starts
            loops.forward(functions, stepping, None, self._no_doubling, *places, carried, _NOTHING, raw, room, _NOTHING)
            outputs[:, :, 1:][:, :, block] = raw[:, : ny * LANES].reshape(rows, ny, LANES)[:, :, own]
            ends[:, :, 1:][:, :, block] = tangents[:, :, own]
        outputs[:, :, 0], ends[:, :, 0] = raw[:, ny * LANES :], values
        return outputs, ends

    def sweep_back(self, theta: Array, first: int, states: Array, cotangents: Array) -> tuple[Array, Array]:
        (rows, nx), (_, ny, k), stages = states.shape, cotangents.shape, len(self.scheme.b)
        blocks = -(-k // LANES)
        cotangents = np.pad(cotangents, ((0, 0), (0, 0), (0, blocks * LANES - k)))
        sweeps = [self._functions(theta, "pullback", LANES) for _ in range(blocks)]
        # The function of the outputs reads theirs from where it writes those of the states.
        rooms = [aligned(1 + stages, max(nx, ny) * LANES) for _ in range(blocks)]
        for room in rooms:
            room[:] = 0
        taped = stages * np.cumsum(self.substeps[first : first + rows])
        edges = np.flatnonzero(np.diff(taped * nx // _MOST_TAPED)) + 1
        for part in reversed(np.split(np.arange(rows), edges)):
            window = Windows(first + part[:1], np.array([len(part)]))
            tape = np.empty((stages * self.substeps[first + part].sum(), nx))
            run = self._forward(theta, "value", window, np.array(states[part[:1]], order="C"), None, tape)
            for block, (functions, room) in enumerate(zip(sweeps, rooms, strict=True)):
                own = np.ascontiguousarray(cotangents[part, :, block * LANES : (block + 1) * LANES])
                pull_back(
                    functions,
                    self._stepping(),
                    first + int(part[0]),
                    run.states,
                    tape,
                    own.reshape(len(part), -1),
                    room,
                )
        of_start = np.hstack([room[0].reshape(-1, LANES)[:nx] for room in rooms])
        of_theta = np.hstack([functions.rates_work.reshape(-1, LANES)[: len(theta)] for functions in sweeps])
        return of_start[:, :k], of_theta[:, :k]
