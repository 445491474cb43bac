"""A first estimate of every state at every sample."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from physid.arrays import Array, Mask
from physid.data.differentiation import derivative
from physid.engines.dynamics import Dynamics
from physid.engines.engine import Accuracy
from physid.engines.pointwise import evaluate, jacobians
from physid.engines.simulation import choose_stepping
from physid.engines.starts import declared_starts
from physid.observers.driven import driven_by_states
from physid.observers.subspace import subspace_states
from physid.solvers.measurements import Measurements, spread_of, thin
from physid.symbolic.graph import Program
from physid.symbolic.system import System

# An error of the outputs, as a multiple of their spread, from which no fit finds back.
ABSURD_ERROR = 100
# Where shares and charges lie, and how far inside a range a state is put, since the range's ends may be flat.
_SHARE_RANGE, _MARGIN = (0.0, 1.0), 0.05
_FEW_POINTS = 200
# A first estimate needs only rough steps.
_TOLERANCE, _ROUGH, _MOST_SUBSTEPS = 1e-3, 0.1, 256
# A run is as calm as another up to this factor in spread, and has run away beyond the other times the outputs' size.
_AS_CALM, _RUNAWAY = 1.2, 1e12
# Newton's method has solved a row once it is within this share of the target's spread, and must solve this share.
_NEWTON_STEPS, _SOLVED, _ENOUGH_SOLVED = 12, 1e-3, 0.8
# A simulated state is out of scale if it makes a known state move this many times too fast or too slowly.
_OUT_OF_SCALE = 50


def measured_states(system: System) -> dict[int, int]:
    """State -> the output that is that very state."""
    nodes = [system.observations.nodes[result] for result in system.observations.results]
    return {node.value: j for j, node in enumerate(nodes) if node.op == "state"}


def has_measured_integrator(system: System) -> bool:
    """Whether a measured state is one that no rate reads, such as a position. It adds up every slow force."""
    return bool(set(measured_states(system)) - system.rates.uses("state"))


class StateEstimate:
    """`states` (N, nx), and which of them are `known` from the data rather than from simulating the first guess."""

    def __init__(self, dynamics: Dynamics, data: Measurements, engine: str = "auto") -> None:
        self._dynamics, self._data, self._system, self._engine = dynamics, data, dynamics.system, engine
        self.states = np.tile(dynamics.state_center, (len(data.grid), 1))
        self.known: Mask = np.zeros(len(dynamics.state_center), bool)

    def from_samples(self, outputs: Array) -> StateEstimate:
        """Take the states that are outputs (N, ny), or past values of outputs, inputs or such states."""
        system = self._system
        for i, j in measured_states(system).items():
            self._set(i, outputs[:, j])
        signals = dict(zip((*system.inputs, *system.outputs), (*self._data.grid.u.T, *outputs.T), strict=True))
        signals |= {system.states[i]: self.states[:, i] for i in np.flatnonzero(self.known).tolist()}
        first = np.repeat(*self._data.grid.records)
        for state, (signal, lag) in system.lags.items():
            if signal in signals:
                self._set(system.states.index(state), signals[signal][np.maximum(np.arange(len(first)) - lag, first)])
        return self

    def complete(self, invert: bool = False, memory: float | None = None) -> StateEstimate:
        """Estimate all states: from the outputs, down their chains, and the rest by simulation.

        With `invert`, a state is first solved for from the equation of a known one, where it can be. With `memory`,
        a simulation that gives nothing useful is replaced, if need be by `subspace_states`.
        """
        system, data = self._system, self._data
        # A discrete-time system may truly jump from one sample to the next, so its measurements are not smoothed.
        outputs = np.where(data.seen, data.outputs, data.smoothed) if system.discrete else data.smoothed
        self.from_samples(outputs)
        for j in range(len(system.outputs)):
            self._invert(system.observations.select([j]), outputs[:, j])
        self.follow_chains()
        for i in np.flatnonzero(self.known).tolist() if invert else ():
            self._invert(system.rates.select([i]), self._rate(i))
            self.follow_chains()
        if not self.known.all():
            simulated = self._simulate_others()
            if memory is not None:
                self._replace_lifeless(simulated, memory)
            self._bring_into_range()
        return self

    def _set(self, i: int, values: Array) -> None:
        self.states[:, i], self.known[i] = values, True

    def _rate(self, i: int) -> Array:
        """What the equation of state i should give."""
        time, values = self._data.grid.time, self.states[:, i]
        if self._system.discrete:
            return values[np.arange(len(values)) + ~self._data.grid.last]
        return np.concatenate([derivative(time[rows], values[rows]) for rows in self._data.record_rows])

    def follow_chains(self) -> None:
        for chain in self._system.chains:
            for lower, upper in pairwise(map(self._system.states.index, chain)):
                if self.known[lower] and not self.known[upper]:
                    self._set(upper, self._rate(lower))

    def _invert(self, program: Program, target: Array) -> None:
        """If the program reads one unknown state, solve program = target for it at every row, by Newton's method."""
        unknown = [i for i in program.uses("state") if not self.known[i]]
        if len(unknown) != 1 or program.uses("net"):
            return
        (i,), size = unknown, spread_of(target[:, None])[0]
        for start in (target, 1.0, 0.0):
            states = self.states.copy()
            states[:, i] = start
            for _ in range(_NEWTON_STEPS):
                found = jacobians(self._dynamics, program, self._data.points(states))
                error, slope = found.values[:, 0] - target, found.states[:, 0, i]
                solved = np.abs(error) < _SOLVED * size
                if not (slope[~solved] != 0).any():
                    break
                states[:, i] -= np.where(slope != 0, error / slope, 0)
            # Noise may put a few samples where the program never goes, as above a saturation.
            if (
                solved.mean() > _ENOUGH_SOLVED
                and (slope[solved] != 0).any()
                and slope[solved].min() * slope[solved].max() >= 0
            ):
                rows = np.arange(len(solved))
                self._set(i, np.interp(rows, rows[solved], states[solved, i]))
                return

    def _simulate_others(self) -> bool:
        """Simulate the unknown states with the known ones as inputs, which holds an unstable system on course."""
        dynamics, data, first = self._dynamics, self._data, self._data.grid.records.first
        others = np.flatnonzero(~self.known)
        part, grid = driven_by_states(dynamics, data.grid, self.states, self.known)
        declared = declared_starts(dynamics, dynamics.theta, data.points(self.states, first), False).values[:, others]
        declared[:, [self._system.states[i] not in self._system.initial for i in others]] = np.nan
        accuracy = Accuracy(_TOLERANCE, part.state_spread, relative=1, most=_MOST_SUBSTEPS, rough_tolerance=_ROUGH)

        def run(start: Array | float) -> Array:
            starts = np.where(np.isnan(declared), start, declared)
            return choose_stepping(part, grid, grid.records, starts, accuracy, self._engine)[1].states

        for start in (part.state_center, *data.smoothed.mean(axis=0), 1.0):
            states = run(start)
            if not np.isfinite(states).all():
                continue
            if not dynamics.fitted and np.isnan(declared).any():
                # Starting from where the states soon go removes most of the transient of an arbitrary start.
                early = [states[rows][: max((rows.stop - rows.start) // 4, 2)] for rows in data.record_rows]
                again = run(np.array([np.median(course, axis=0) for course in early]))
                if np.isfinite(again).all() and (again.std(axis=0) <= _AS_CALM * states.std(axis=0)).all():
                    states = again
            if np.abs(states).max() < _RUNAWAY * max(np.abs(data.smoothed).max(), 1):
                self.states[:, others] = states
                return True
        standing = np.where(np.isnan(declared), part.state_center, declared)
        self.states[:, others] = np.repeat(standing, grid.records.count, axis=0)
        return False

    def _bring_into_range(self) -> None:
        """Move simulated states whose outputs are far from the data, as those of a charge that has left its table."""
        data, rows = self._data, thin(np.arange(len(self.states)), _FEW_POINTS)
        points = data.points(self.states, rows)

        def error(states: Array) -> float:
            outputs = evaluate(self._dynamics, self._system.observations, points._replace(states=states))
            return float(np.nan_to_num(np.abs((outputs - data.smoothed[rows]) / data.output_spread).mean(), nan=np.inf))

        ranges = _table_ranges(self._system)
        for i, (low, high) in ranges.items():
            column, declared = self.states[:, i], self._system.states[i] in self._system.initial
            if not (self.known[i] or declared or self._dynamics.fitted) and not low < np.median(column) < high:
                self.states[:, i] = _courses_within(column, low, high)[0 if np.ptp(column) < high - low else 2]
        for i in sorted(i for i in self._system.observations.uses("state") if not self.known[i]):
            states = self.states[rows]
            if (least := error(states)) < 1:
                return
            if self._system.states[i] in self._system.initial and least < ABSURD_ERROR:
                continue
            for course in _courses_within(self.states[:, i].copy(), *ranges.get(i, _SHARE_RANGE)):
                states[:, i] = course[rows]
                if (found := error(states)) < least / 2:
                    self.states[:, i], least = course, found

    def _replace_lifeless(self, simulated: bool, memory: float) -> None:
        """Replace simulated states that are far out of scale, or that stand still because their net is still zero."""
        system, before = self._system, self.known.sum()
        for i in np.flatnonzero(self.known).tolist():
            program, target = system.rates.select([i]), self._rate(i)
            given = evaluate(self._dynamics, program, self._data.points(self.states))[:, 0]
            base = self.states[:, i] * system.discrete
            if not (simulated and 1 / _OUT_OF_SCALE < np.std(given - base) / np.std(target - base) < _OUT_OF_SCALE):
                self._invert(program, target)
        moving = np.array(
            [
                any(
                    np.ptp(self.states[rows][1:, i]) > 0
                    for rows in self._data.record_rows
                    if rows.stop > rows.start + 1
                )
                for i in range(len(self.known))
            ]
        )
        uppers = {state for chain in system.chains for state in chain[1:]}
        black = [
            i
            for i in np.flatnonzero(~self.known & ~moving).tolist()
            if system.states[i] not in uppers
            and (system.states[i] in {chain[0] for chain in system.chains} or system.rates.select([i]).uses("net"))
        ]
        if black:
            for i, values in zip(
                black, subspace_states(self._data, self.states[:, self.known], len(black), memory).T, strict=True
            ):
                self._set(i, values)
        self.follow_chains()
        if before < self.known.sum() < len(self.known):
            self._simulate_others()


def _courses_within(course: Array, low: float, high: float) -> list[Array]:
    """The course (N,) moved to the top and the bottom of a range, stretched over it, and standing still in it."""
    margin, span = (high - low) * _MARGIN, np.ptp(course) or 1
    low, high = low + margin, high - margin
    stretched = low + (course - course.min()) * (high - low) / span
    return [
        course - course.max() + high,
        course - course.min() + low,
        stretched,
        np.full(len(course), (low + high) / 2),
    ]


def _table_ranges(system: System) -> dict[int, tuple[float, float]]:
    """State -> the first and the last knot of a table whose argument it is."""
    return {
        node.value: (knots[0], knots[-1])
        for name, arguments in system.table_arguments.items()
        for result, knots in zip(arguments.results, system.tables[name].x, strict=True)
        if (node := arguments.nodes[result]).op == "state"
    }
