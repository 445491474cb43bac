"""The equation error: how far the equations miss the slopes of the estimated states.

Noise biases it, but it needs no simulation and has few false minima, so it makes a good start.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from physid.arrays import Array, Indices, Mask
from physid.engines.dynamics import Dynamics
from physid.engines.grid import Grid, Windows
from physid.engines.pointwise import Points, evaluate
from physid.engines.simulation import make_engine
from physid.solvers.measurements import Measurements, spread_of, thin
from physid.solvers.objective import Objective

# The errors are taken to be about a tenth of what they explain, which sets them against the weight decay.
_WEIGHT = 10.0


@dataclass(frozen=True, eq=False)
class GradientMatching:
    points: Points  # between two samples, or at a sample in discrete time
    step: Array  # (n,) the time between those samples; 1 in discrete time
    targets: Array  # (n, nx + ny): what the rates and then the observations should be
    sizes: Array  # (nx + ny,): the spread of the changes that each has to explain

    @classmethod
    def of(cls, dynamics: Dynamics, data: Measurements, states: Array, most: int = 1000) -> GradientMatching:
        grid = data.grid
        # An impulse is no slope.
        rows = thin(np.flatnonzero((grid.step > 0) & (grid.areas is None or ~grid.areas.any(axis=1))), most)
        change = states[rows + 1] - states[rows]
        if dynamics.system.discrete:
            outputs = np.where(data.seen, data.outputs, data.smoothed)[rows]
            targets, sizes = np.hstack([states[rows + 1], outputs]), np.append(spread_of(change), data.output_spread)
            return cls(data.points(states, rows), np.ones(len(rows)), targets, sizes)
        step = grid.step[rows]
        inputs = 0.5 ** np.arange(grid.inputs.shape[1]) @ grid.inputs[rows]
        targets = np.hstack([change / step[:, None], (data.smoothed[rows] + data.smoothed[rows + 1]) / 2])
        return cls(
            Points(states[rows] + change / 2, inputs, grid.time[rows] + step / 2), step, targets, spread_of(targets)
        )

    def thinned(self, most: int) -> GradientMatching:
        return self.part(thin(np.arange(len(self.step)), most))

    def part(self, rows: Indices) -> GradientMatching:
        return replace(self, points=self.points.part(rows), step=self.step[rows], targets=self.targets[rows])

    def errors(self, dynamics: Dynamics) -> Array:
        """(n, nx + ny), in units of `sizes`."""
        values = [
            evaluate(dynamics, program, self.points)
            for program in (dynamics.system.rates, dynamics.system.observations)
        ]
        return (np.hstack(values) - self.targets) / self.sizes

    def refined(self, dynamics: Dynamics) -> GradientMatching:
        """Equations that are nearly met take their error as their size, or a net for the rest would be silenced."""
        errors = self.errors(dynamics).std(axis=0)
        return replace(self, sizes=self.sizes * np.where(errors < 1 / _WEIGHT, np.maximum(errors, 1e-3), 1))

    def objective(self, dynamics: Dynamics, free_theta: Mask, engine: str) -> Objective:
        """One Euler step from each point: its defect is the error of the rates. The starts are `points.states`."""
        states, inputs, time = self.points
        rows, nx = states.shape
        windows = Windows.single(np.arange(rows))
        grid = Grid(time, self.step, np.ascontiguousarray(inputs[:, None]), windows, ())
        changes = self.targets[:, :nx] * self.step[:, None]
        discrete = dynamics.system.discrete
        sizes = self.sizes[:nx] if discrete else spread_of(changes) * self.sizes[:nx] / spread_of(self.targets[:, :nx])
        objective = Objective(
            make_engine(
                replace(dynamics, system=replace(dynamics.system, events=()), substeps=1), grid, "euler", engine
            ),
            windows,
            self.targets[:, nx:],
            free_theta,
            free_starts=np.zeros(states.shape, bool),
            defect_weights=np.tile(_WEIGHT / sizes, (rows, 1)),
            end_targets=changes if discrete else states + changes,
        )
        objective.weights *= _WEIGHT / self.sizes[nx:]
        return objective
