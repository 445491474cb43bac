"""The general engine: eager torch, batched over windows, with any module as a net."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from physid.arrays import Array, Indices
from physid.engines.dynamics import Dynamics
from physid.engines.engine import Accuracy, Engine, Pullback, Trajectory
from physid.engines.grid import Grid, Windows
from physid.engines.guards import with_guards
from physid.engines.torch.nets import NetModule, flat_theta
from physid.engines.torch.programs import BoundProgram
from physid.engines.torch.stepping import Interval, Stepper
from physid.engines.torch.tensors import row_jacobians, to_numpy

Nets = Mapping[str, Callable[[Tensor], Tensor]]

# How many numbers the Jacobians of one chunk of rows may hold, and how many substeps autograd may record for it.
_CHUNK_NUMBERS, _CHUNK_SUBSTEPS = 2**22, 2**15


class TorchEngine(Engine):
    def __init__(self, dynamics: Dynamics, grid: Grid, solver: str) -> None:
        super().__init__(dynamics, grid, solver)
        self._rates = with_guards(self.scheme.rates(dynamics.system))
        self._observations = with_guards(dynamics.system.observations)
        self._intervals = Interval(torch.tensor(grid.time), torch.tensor(grid.step), torch.tensor(grid.inputs))

    def width(self, with_theta: bool) -> int:
        return 1 + len(self.dynamics.system.states) + (self.dynamics.theta.size if with_theta else 0)

    def simulate(self, theta: Array, windows: Windows, starts: Array, accuracy: Accuracy | None = None) -> Trajectory:
        with torch.no_grad():
            return Trajectory(*map(to_numpy, self._run(*self._load(theta), windows, _tensor(starts), accuracy)))

    def simulate_with_pullback(self, theta: Array, windows: Windows, starts: Array) -> tuple[Trajectory, Pullback]:
        params, nets = self._load(theta)
        x = _tensor(starts).requires_grad_()
        leaves = [x, params.requires_grad_(), *(weight for net in nets.values() for weight in net.weights)]
        with torch.enable_grad():
            results = self._run(params, nets, windows, x, None)

        def pullback(gradient: Trajectory) -> tuple[Array, Array]:
            with torch.enable_grad():
                total = torch.stack([(a * _tensor(b)).sum() for a, b in zip(results, gradient, strict=True)]).sum()
            of_starts, *of_theta = torch.autograd.grad(total, leaves, retain_graph=True, materialize_grads=True)
            return flat_theta(nets, of_theta), to_numpy(of_starts)

        return Trajectory(*map(to_numpy, results)), pullback

    def sensitivities(self, theta: Array, windows: Windows, state: Array, with_theta: bool) -> Array:
        """Simulate, differentiate all rows at once, and chain their Jacobians in numpy."""
        params, nets = self._load(theta)
        with torch.no_grad():
            states, outputs, ends = self._run(params, nets, windows, _tensor(state[:, :, 0]), None)
        nx, ny, width = states.shape[1], outputs.shape[1], self.width(with_theta)
        result = np.zeros((len(states), ny, state.shape[2]))
        # In order of depth into their windows, the rows of a chunk need only those of earlier chunks.
        owner = windows.owner
        rows = windows.rows
        depth = rows - windows.first[owner]
        order = np.argsort(depth, kind="stable")
        cost = np.maximum(self.substeps[rows[order]] / _CHUNK_SUBSTEPS, (nx + ny) * width / _CHUNK_NUMBERS)
        for chunk in np.split(order, _changes(np.cumsum(cost) // 1)):
            step, observe = self._jacobians(params, nets, states[chunk], rows[chunk], with_theta)
            tangents = np.empty((len(chunk), nx, width - 1))
            with np.errstate(all="ignore"):
                for at in np.split(np.arange(len(chunk)), _changes(depth[chunk])):
                    tangents[at] = state[owner[chunk[at]], :, 1:width]
                    state[owner[chunk[at]], :, 1:width] = _chain(step[at], tangents[at])
                result[chunk, :, 1:width] = _chain(observe, tangents)
        result[:, :, 0], state[:, :, 0] = outputs.numpy(), ends.numpy()
        return result

    def _load(self, theta: Array) -> tuple[Tensor, dict[str, NetModule]]:
        networks, slices = self.dynamics.networks, self.dynamics.weight_slices
        nets = {name: NetModule(replace(networks[name], weights=theta[at])) for name, at in slices.items()}
        return _tensor(theta[: len(self.dynamics.params)]), nets

    def _stepper(self, params: Tensor, nets: Nets) -> Stepper:
        return Stepper(BoundProgram(self._rates, params, nets), None if self.dynamics.system.discrete else self.scheme)

    def _observe(self, params: Tensor, nets: Nets, x: Tensor, rows: Indices) -> Tensor:
        interval = self._intervals.part(rows)
        return BoundProgram(self._observations, params, nets)(x, interval.inputs[:, 0], interval.time)

    def _run(
        self, params: Tensor, nets: Nets, windows: Windows, starts: Tensor, accuracy: Accuracy | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The fields of a `Trajectory`."""
        stepper = self._stepper(params, nets)
        # Longest first, so that the windows that still run are always the first of the batch.
        order = np.argsort(-windows.count, kind="stable")
        first, count = windows.part(order)
        packed = (np.cumsum(windows.count) - windows.count)[order]
        x, spent = starts[order], 0
        states, places, ends = [x[:0]], [packed[:0]], []
        for depth in range(count.max(initial=0)):
            running = int((count > depth).sum())
            if running < len(x):
                ends.append(x[running:])
                x = x[:running]
            rows = first[:running] + depth
            states.append(x)
            places.append(packed[:running] + depth)
            if accuracy is None or stepper.scheme is None:
                x = stepper.advance(x, self._intervals.part(rows), self.substeps[rows])
            elif spent > accuracy.budget:
                x = torch.full_like(x, torch.nan)
            else:
                x = self._search(stepper, x, rows, accuracy)
                spent += self.substeps[rows].sum()
        in_rows = torch.cat(states)[np.argsort(np.concatenate(places))]
        outputs = self._observe(params, nets, in_rows, windows.rows)
        return in_rows, outputs, torch.cat([x, *reversed(ends)])[np.argsort(order)]

    def _search(self, stepper: Stepper, x: Tensor, rows: Indices, accuracy: Accuracy) -> Tensor:
        live = np.flatnonzero((self.grid.step[rows] > 0) & np.isfinite(x.numpy()).all(1))
        ends = x.clone()
        if len(live):
            ends[live], self.substeps[rows[live]] = stepper.search(x[live], self._intervals.part(rows[live]), accuracy)
        return ends

    def _jacobians(
        self, params: Tensor, nets: Mapping[str, NetModule], states: Tensor, rows: Indices, with_theta: bool
    ) -> tuple[Array, Array]:
        """Of each row's next state and outputs, with respect to its state and then θ: (rows, nx | ny, width − 1)."""
        nx = states.shape[1]
        table = np.empty((len(rows), nx + len(self.dynamics.system.outputs), self.width(with_theta) - 1))
        for substeps in np.unique(self.substeps[rows]):
            at = np.flatnonzero(self.substeps[rows] == substeps)
            x = states[at].requires_grad_()
            own_params, own_weights, calls = params, [], dict[str, Callable[[Tensor], Tensor]](nets)
            if with_theta:
                own_params = _for_each_row(params, len(at))
                for name, net in nets.items():
                    weights = [_for_each_row(weight, len(at)) for weight in net.weights]
                    own_weights += weights
                    calls[name] = partial(net.row_by_row, weights)
            leaves = [x, own_params, *own_weights] if with_theta else [x]
            with torch.enable_grad():
                ends = self._stepper(own_params, calls).advance_equally(
                    x, self._intervals.part(rows[at]), int(substeps)
                )
                outputs = self._observe(own_params, calls, x, rows[at])
            for results, part in ((ends, slice(nx)), (outputs, slice(nx, None))):
                of_states, *of_theta = row_jacobians(results, leaves)
                table[at, part, :nx] = of_states.numpy()
                if with_theta:
                    table[at, part, nx:] = flat_theta(nets, of_theta)
        return table[:, :nx], table[:, nx:]


def _tensor(array: Array) -> Tensor:
    return torch.from_numpy(np.array(array, dtype=np.float64))


def _for_each_row(tensor: Tensor, rows: int) -> Tensor:
    return tensor.detach().expand(rows, *tensor.shape).requires_grad_()


def _changes(values: Array | Indices) -> Indices:
    return np.flatnonzero(np.diff(values)) + 1


def _chain(jacobians: Array, tangents: Array) -> Array:
    nx = tangents.shape[1]
    result = jacobians[:, :, :nx] @ tangents
    result[:, :, nx:] += jacobians[:, :, nx:]
    return result
