"""The engine interface over the compiled loops."""

from __future__ import annotations

import threading
from functools import lru_cache

import numpy as np

from physid.arrays import Array
from physid.engines.compile_clock import COMPILE_CLOCK
from physid.engines.compiled import loops
from physid.engines.compiled.machine import MachineCode
from physid.engines.compiled.nets import net_shapes
from physid.engines.compiled.printer import Kind, Layout, print_module
from physid.engines.dynamics import Dynamics
from physid.engines.engine import Accuracy, Engine, Pullback, Trajectory
from physid.engines.grid import Grid, Windows
from physid.engines.memory import check_memory
from physid.symbolic.graph import Program

# A run holds its states and outputs, and whoever asked for it makes a copy or two.
_TRAJECTORIES = 3
_NOTHING = np.empty((0, 0))
# Two threads that each loaded a copy would free one of them while it runs.
LOADING = threading.Lock()


@lru_cache(maxsize=256)
def _machine_code(rates: Program, observations: Program, layout: Layout, kind: Kind) -> MachineCode:
    return MachineCode(print_module({"rates": rates, "observations": observations}, layout, kind))


def aligned(rows: int, columns: int) -> Array:
    """Room that starts on a cache line, so that no vector straddles two."""
    room = np.empty(rows * columns + 8)
    start = -room.ctypes.data % 64 // 8
    return room[start : start + rows * columns].reshape(rows, columns)


def as_doubling(accuracy: Accuracy | None, nx: int) -> loops.Doubling:
    tolerance, scale, relative, most, rough, budget = accuracy or Accuracy(0, np.zeros(nx), 0, 0)
    return loops.Doubling(
        float(tolerance),
        np.array(scale, float),
        float(relative),
        most,
        float(rough),
        float(budget),
        *np.empty((2, nx)),
    )


class CompiledEngine(Engine):
    """Its methods release the interpreter lock, and may be called from several threads at once."""

    threads = True

    def __init__(self, dynamics: Dynamics, grid: Grid, solver: str) -> None:
        super().__init__(dynamics, grid, solver)
        system, theta = dynamics.system, len(dynamics.theta)
        check_memory(
            _TRAJECTORIES * len(grid) * (len(system.states) + len(system.outputs)),
            f"A run of {len(system.states):,} states over {len(grid):,} samples",
            "Use fewer states, or fewer samples at a time.",
        )
        nets, self._scaling = net_shapes(dynamics)
        self._layout = Layout(len(system.states), len(system.inputs), len(system.params), theta, nets)
        self._programs = (self.scheme.rates(system), system.observations)
        self._loaded: dict[Kind, tuple[MachineCode, list[int], list[int]]] = {}
        # Room is kept for each thread, since on a short record it takes longer to make than the run does.
        self._rooms: dict[tuple[int, Kind], tuple[loops.Functions, loops.Newton | None, Array]] = {}
        self._no_doubling = as_doubling(None, len(system.states))
        stages = len(self.scheme.b)
        self._table = (
            np.array([[*row, *[0] * (stages - len(row))] for row in self.scheme.a], dtype=float),
            np.array(self.scheme.b, dtype=float),
            np.array(self.scheme.c, dtype=float),
            float(not system.discrete),
        )

    def prepare(self, reverse: bool) -> None:
        self._load(("value", "tangent", "pullback") if reverse else ("value", "tangent"))
        self._run_nowhere(reverse)

    def _run_nowhere(self, reverse: bool) -> None:
        """Which makes numba compile or load the loops."""
        nowhere, starts = self.grid.records.part(slice(0)), np.empty((0, self._layout.states))
        if reverse:
            run, pullback = self.simulate_with_pullback(self.dynamics.theta, nowhere, starts)
            pullback(run)
        else:
            self.simulate(self.dynamics.theta, nowhere, starts)

    def _load(self, kinds: tuple[Kind, ...]) -> None:
        for kind in kinds:
            if kind not in self._loaded:
                with COMPILE_CLOCK.running(), LOADING:
                    code = _machine_code(*self._programs, self._layout, kind)
                work = [self._layout.work(program, kind) for program in self._programs]
                self._loaded[kind] = code, [code.address("rates"), code.address("observations")], work

    def _room(self, kind: Kind) -> tuple[loops.Functions, loops.Newton | None, Array]:
        """This thread's, for the model's functions, for Newton's method and for the stages."""
        if (key := (threading.get_ident(), kind)) not in self._rooms:
            stages = aligned(2 + len(self.scheme.b), self._layout.states * self._layout.width(kind))
            self._rooms[key] = *self._new_call(kind), stages
        return self._rooms[key]

    def _arguments(self, theta: Array, kind: Kind) -> tuple[loops.Functions, loops.Stepping, loops.Newton | None]:
        functions, newton, _ = self._room(kind)
        functions.numbers[: self._layout.theta] = theta
        return functions, self._stepping(), newton

    def _new_call(self, kind: Kind) -> tuple[loops.Functions, loops.Newton | None]:
        self._load((kind, "state_tangent") if self.scheme.implicit else (kind,))
        _, addresses, work = self._loaded[kind]
        numbers, point = np.append(np.zeros(self._layout.theta), self._scaling), np.zeros(self._layout.inputs + 2)
        functions = loops.Functions(addresses[0], addresses[1], numbers, point, np.zeros(work[0]), np.zeros(work[1]))
        if not self.scheme.implicit:
            return functions, None
        nx, tangent = self._layout.states, self._loaded["state_tangent"][1][0]
        seed = self.seed(np.zeros((1, nx)), with_theta=False)[0]
        return functions, loops.Newton(tangent, seed, seed.copy(), np.empty((nx, nx)), np.empty(nx))

    def _stepping(self) -> loops.Stepping:
        return loops.Stepping(*self._table, self.grid.time, self.grid.step, self.grid.inputs, self.substeps)

    def _forward(
        self, theta: Array, kind: Kind, windows: Windows, carried: Array, accuracy: Accuracy | None, tape: Array
    ) -> Trajectory:
        nx, rows, width = self._layout.states, int(windows.count.sum()), self._layout.width(kind)
        states = np.empty((rows, nx)) if kind == "value" else _NOTHING
        outputs = np.empty((rows, len(self.dynamics.system.outputs) * width))
        doubling = self._no_doubling if accuracy is None else as_doubling(accuracy, nx)
        room, (first, count) = self._room(kind)[2], map(np.ascontiguousarray, windows)
        loops.forward(*self._arguments(theta, kind), doubling, first, count, carried, states, outputs, room, tape)
        return Trajectory(states, outputs, carried)

    def simulate(self, theta: Array, windows: Windows, starts: Array, accuracy: Accuracy | None = None) -> Trajectory:
        accuracy = None if self.dynamics.system.discrete else accuracy
        return self._forward(theta, "value", windows, np.array(starts, float, order="C"), accuracy, _NOTHING)

    def simulate_with_pullback(self, theta: Array, windows: Windows, starts: Array) -> tuple[Trajectory, Pullback]:
        stages, nx = len(self.scheme.b), self._layout.states
        done = np.concatenate([[0], np.cumsum(self.substeps)]) if self.substeps.max() > 1 else None
        ends = windows.first + windows.count
        steps = windows.count - (self.substeps[ends - 1] == 0) if done is None else done[ends] - done[windows.first]
        check_memory(
            stages * int(steps.sum()) * nx,
            "The stages that a reverse sweep keeps",
            'Use fewer samples at a time, as criterion = "multistep" does, or fewer `substeps`.',
        )
        tape = np.empty((stages * steps.sum(), nx))
        run = self._forward(theta, "value", windows, np.array(starts, float, order="C"), None, tape)

        def pullback(bar: Trajectory, inputs_bar: Array | None = None) -> tuple[Array, Array]:
            """The gradient with respect to `grid.inputs` is added to `inputs_bar`, if that is given."""
            functions, stepping, newton = self._arguments(theta, "pullback" if inputs_bar is None else "input_pullback")
            # The work begins with θ's gradient.
            work, carried = np.zeros(max(len(theta), len(functions.rates_work))), np.array(bar.ends, float, order="C")
            room = np.empty((stages, max(nx + self._layout.inputs, run.outputs.shape[1])))
            first, count, states_bar, outputs_bar = map(np.ascontiguousarray, (*windows, bar.states, bar.outputs))
            functions = functions._replace(rates_work=work)
            bars = states_bar, outputs_bar, np.empty((0, 0, 0)) if inputs_bar is None else inputs_bar
            loops.backward(functions, stepping, newton, first, count, run.states, tape, *bars, carried, room)
            return work[: len(theta)], carried

        return run, pullback

    def width(self, with_theta: bool) -> int:
        return self._layout.width("tangent" if with_theta else "state_tangent")

    def sensitivities(self, theta: Array, windows: Windows, state: Array, with_theta: bool) -> Array:
        carried = np.ascontiguousarray(state).reshape(len(state), -1)
        run = self._forward(theta, "tangent" if with_theta else "state_tangent", windows, carried, None, _NOTHING)
        state[:] = carried.reshape(state.shape)
        return run.outputs.reshape(len(run.outputs), -1, self.width(with_theta))
