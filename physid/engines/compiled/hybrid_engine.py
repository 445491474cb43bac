"""The engine interface over the loops for switches, events, dead times and impulses."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from physid.arrays import Array, Indices
from physid.engines.compile_clock import COMPILE_CLOCK
from physid.engines.compiled import loops
from physid.engines.compiled.engine import LOADING, CompiledEngine, aligned, as_doubling
from physid.engines.compiled.machine import MachineCode
from physid.engines.compiled.printer import Kind, Layout, print_module
from physid.engines.compiled.switching.constants import ENDLESS, FORCED_STEP, STATUS
from physid.engines.compiled.switching.machine import Machine
from physid.engines.compiled.switching.windows import forward
from physid.engines.dynamics import Dynamics
from physid.engines.engine import Accuracy, Pullback, Trajectory
from physid.engines.grid import Grid, Windows
from physid.symbolic.graph import Program
from physid.symbolic.hybrid import Hybrid, Switch
from physid.symbolic.switches import FIELDS, FIRST_SWITCH

_NOTHING = np.empty((0, 0))
# A few forced steps get a simulation past a graze, and do it no harm.
_MOST_FORCED_STEPS = 16
# A step of a fit may all but close a relay's hysteresis, and such a run would take minutes. So a run at another θ than
# the engine's own fails beyond so many crossings in all, plus for each row the more of a few and a multiple of its own.
_SPARE_CROSSINGS, _CROSSINGS_PER_ROW, _FASTER = 2000, 10, 4


def _programs(hybrid: Hybrid, kind: Kind) -> list[Program]:
    return [hybrid.rates, hybrid.observations, hybrid.guards if kind == "value" else hybrid.levels, *hybrid.maps]


@lru_cache(maxsize=256)
def _machine_code(hybrid: Hybrid, layout: Layout, kind: Kind) -> tuple[MachineCode, Indices, int]:
    """The code, the address of each function, and the most work that any of them needs."""
    programs = {f"function{i}": program for i, program in enumerate(_programs(hybrid, kind))}
    code = MachineCode(print_module(programs, layout, kind))
    return code, np.array([*map(code.address, programs)]), max(layout.work(p, kind) for p in programs.values())


class HybridEngine(CompiledEngine):
    """Its pullback weights the forward sensitivities, and so costs as much as they do."""

    def __init__(self, dynamics: Dynamics, grid: Grid, solver: str, hybrid: Hybrid) -> None:
        super().__init__(dynamics, grid, solver)
        self.hybrid = hybrid
        # The steps that were forced on each row by chattering, in the last run through it.
        self._forced = np.zeros(len(grid), np.int64)
        self._pace: float | None = None  # the most crossings for each row in a run at its own θ
        self._inner = self._layout._replace(states=self._layout.states + 2, inputs=hybrid.frame.size)
        self._codes: dict[Kind, tuple[MachineCode, Indices, int]] = {}
        self._switches = np.array(hybrid.switches, np.int64).reshape(-1, len(Switch._fields))
        signals = [switch.signal for switch in hybrid.switches[: hybrid.frame.delays]]
        self._following = np.array([_changes(grid, signal) for signal in signals], np.int64).reshape(-1, len(grid))
        self._scheme = loops.Stepping(*self._table, np.zeros(1), np.ones(1), np.zeros((1, 1, 0)), self.substeps)

    def trouble(self) -> tuple[str, bool] | None:
        endless, chattering = self._forced == ENDLESS, self._forced > _MOST_FORCED_STEPS
        if endless.any():
            lines = "".join(f"\n  {event.origin}" for event in self.dynamics.system.events[:10])
            return (
                f"Near t = {self.grid.time[endless.argmax()]:g}, events set each other off without end. Change their "
                f"resets, so that none makes the condition of another true.{lines}"
            ), True
        if chattering.any():
            return (
                f"From t = {self.grid.time[chattering.argmax()]:g} the equations switch back and forth too fast to "
                f"follow, so they were looked at only {1 / FORCED_STEP:g} times a sample. Give the switch "
                "some hysteresis, or write it with where or sign in place of events."
            ), False
        return None

    def prepare(self, reverse: bool) -> None:
        self._code("tangent")
        self.simulate(self.dynamics.theta, self.grid.records.part(slice(0)), np.empty((0, self._layout.states)))

    def _code(self, kind: Kind) -> tuple[MachineCode, Indices, int]:
        if kind not in self._codes:
            with COMPILE_CLOCK.running(), LOADING:
                self._codes[kind] = _machine_code(self.hybrid, self._inner, kind)
        return self._codes[kind]

    def _machine(self, theta: Array, kind: Kind) -> Machine:
        hybrid, frame, past, n = self.hybrid, self.hybrid.frame, self.grid.past, self._inner.states
        width, rows = self._inner.width(kind), 2 + len(self.scheme.b)
        _, tangents, work = self._code(kind)
        # The loops scribble on the last slot of a point, as on the first.
        point = np.zeros(frame.size + hybrid.events + 1)
        guards, near, far = np.zeros((3, len(hybrid.guards.results)))
        return Machine(
            self._code("value")[1],
            tangents,
            np.concatenate([theta, self._scaling]),
            np.zeros((len(tangents), work)),
            self._scheme,
            self._switches,
            hybrid.events,
            hybrid.kicks,
            hybrid.curved,
            frame.coefficient(0, 0),
            frame.offset(0),
            frame.area(0),
            past.time,
            self.grid.step,
            past.taylor,
            _NOTHING if self.grid.areas is None else self.grid.areas,
            self._following,
            past.slack,
            point,
            point[FIRST_SWITCH : frame.coefficient(0, 0)].reshape(-1, FIELDS),
            point[frame.size : -1],
            np.zeros(n),
            np.zeros(0 if kind == "value" else n * width),
            guards,
            near,
            far,
            aligned(rows, n),
            aligned(rows, n * width),
            np.zeros(max(n, frame.switches, len(hybrid.observations.results)) * width),
            np.zeros(STATUS),
            np.zeros(3, np.int64),
        )

    def _newton(self) -> loops.Newton | None:
        if not self.scheme.implicit:
            return None
        n = self._inner.states
        seed = np.eye(n, self._inner.width("state_tangent"), 1)
        return loops.Newton(int(self._code("state_tangent")[1][0]), seed, seed.copy(), np.empty((n, n)), np.empty(n))

    def _run(
        self, theta: Array, kind: Kind, windows: Windows, carried: Array, accuracy: Accuracy | None, bar: Array
    ) -> Trajectory:
        nx, rows, past = self._layout.states, int(windows.count.sum()), self.grid.past
        machine, width = self._machine(theta, kind), self._columns(kind)
        columns = np.delete(np.arange(width + 2), [nx + 1, nx + 2]) if kind != "value" else np.zeros(1, np.int64)
        states = np.empty((rows, nx)) if kind == "value" else _NOTHING
        ny = len(self.dynamics.system.outputs)
        outputs = np.zeros((len(carried), width)) if len(bar) else np.empty((rows, ny * width))
        places = np.stack([*windows, past.first[windows.first], past.stop[windows.first]], axis=1)
        saved = np.empty(len(machine.x) + len(machine.point))
        own, most = np.array_equal(theta, self.dynamics.theta), np.inf
        if self.hybrid.events and self._pace is not None and not own:
            most = _SPARE_CROSSINGS + rows * max(_CROSSINGS_PER_ROW, _FASTER * self._pace)
        crossings = forward(
            machine,
            self._newton(),
            as_doubling(accuracy, nx),
            places,
            self.substeps,
            columns,
            carried,
            states,
            outputs,
            bar,
            saved,
            self._forced,
            float(most),
        )
        if own and rows:
            self._pace = max(self._pace or 0, crossings / rows)
        return Trajectory(states, outputs, carried)

    def _columns(self, kind: Kind) -> int:
        return 1 if kind == "value" else self.width(kind == "tangent")

    def simulate(self, theta: Array, windows: Windows, starts: Array, accuracy: Accuracy | None = None) -> Trajectory:
        return self._run(theta, "value", windows, np.array(starts, float, order="C"), accuracy, _NOTHING)

    def simulate_with_pullback(self, theta: Array, windows: Windows, starts: Array) -> tuple[Trajectory, Pullback]:
        nx = self._layout.states

        def pullback(bar: Trajectory) -> tuple[Array, Array]:
            state, weights = self.seed(starts, with_theta=True), np.hstack([bar.states, bar.outputs])
            if not len(state):
                return np.zeros(len(theta)), np.zeros_like(starts)
            totals = self._run(theta, "tangent", windows, state.reshape(len(state), -1), None, weights).outputs
            totals += np.einsum("wi,wic->wc", bar.ends, state)
            return totals[:, 1 + nx :].sum(axis=0), totals[:, 1 : 1 + nx]

        return self.simulate(theta, windows, starts), pullback

    def width(self, with_theta: bool) -> int:
        return 1 + self._layout.states + self._layout.theta * with_theta

    def sensitivities(self, theta: Array, windows: Windows, state: Array, with_theta: bool) -> Array:
        carried = np.ascontiguousarray(state).reshape(len(state), -1)
        run = self._run(theta, "tangent" if with_theta else "state_tangent", windows, carried, None, _NOTHING)
        state[:] = carried.reshape(state.shape)
        return run.outputs.reshape(len(run.outputs), -1, self.width(with_theta))


def _changes(grid: Grid, signal: int) -> Indices:
    """(N,): the next row of the record at which an input's polynomial is another or an impulse comes, or −1."""
    taylor, rows = grid.past.taylor[:, :, signal], np.arange(len(grid))
    changes = (taylor[1:, 0] != taylor[:-1, 0]) | taylor[1:, 1:].any(axis=1) | taylor[:-1, 1:].any(axis=1)
    if grid.areas is not None:
        changes |= grid.areas[1:, signal] != 0
    found = np.minimum.accumulate(np.append(np.where(changes, rows[1:], len(grid)), len(grid))[::-1])[::-1]
    return np.where(found < grid.past.stop, found, -1)
