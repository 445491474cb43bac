"""The schemes, applied to a batch of states. Everything here is differentiable by autograd."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from physid.arrays import Indices
from physid.engines.engine import Accuracy
from physid.engines.schemes import NEWTON_ITERATIONS, NEWTON_TOLERANCE, Scheme
from physid.engines.torch.programs import BoundProgram
from physid.engines.torch.tensors import inspect_values, is_symbolic, linearised, to_numpy
from physid.errors import OptionError


class Interval(NamedTuple):
    """From one sample to the next, for each member of a batch."""

    time: Tensor  # (batch,)
    step: Tensor  # (batch,)
    inputs: Tensor  # (batch, degree + 1, nu), as in `Grid.inputs`

    def part(self, which: Indices) -> Interval:
        return Interval(self.time[which], self.step[which], self.inputs[which])

    def at(self, fraction: float | Tensor, with_time: bool) -> tuple[Tensor, Tensor]:
        """The inputs and, if asked for, the time at a fraction of the interval."""
        *lower, u = self.inputs.unbind(1)
        for coefficient in reversed(lower):
            u = u * fraction + coefficient
        return u, self.time + fraction * self.step if with_time else self.time


@dataclass(frozen=True)
class Stepper:
    """Takes states (batch, nx) across an interval. Without a scheme, `rates` gives the next state itself."""

    rates: BoundProgram
    scheme: Scheme | None
    derivatives: int = 1  # the order up to which those of an implicit stage are exact

    def advance(self, x: Tensor, interval: Interval, substeps: Indices) -> Tensor:
        """Each member of the batch takes its own number of `substeps`, which may be 0."""
        counts = set(substeps.tolist())
        if len(counts) == 1:
            return self.advance_equally(x, interval, counts.pop())
        for count in sorted(counts - {0}):
            which = np.flatnonzero(substeps == count)
            moved = self.advance_equally(x[which], interval.part(which), count)
            x = x.index_put((torch.as_tensor(which, device=x.device),), moved)
        return x

    def advance_equally(self, x: Tensor, interval: Interval, substeps: int) -> Tensor:
        if substeps == 0:
            return x
        if self.scheme is None:
            return self.rates(x, interval.inputs[:, 0], interval.time)
        step = interval.step / substeps
        h, stages = step[:, None], list(zip(self.scheme.a, self.scheme.c, strict=True))
        for substep in range(substeps):
            slopes: list[Tensor] = []
            root = x
            for (*row, diagonal), c in stages:
                base = _combine(x, h, row, slopes)
                u, time = interval.at((substep + c) / substeps, self.rates.uses_time)
                if diagonal:
                    root = self._solve(root, base, diagonal * h, u, time)
                    slopes.append((root - base) / (diagonal * h))
                else:
                    slopes.append(self.rates(base, u, time, step))
            x = _combine(x, h, list(self.scheme.b), slopes)
        return x

    def _solve(self, guess: Tensor, base: Tensor, gain: Tensor, u: Tensor, time: Tensor) -> Tensor:
        """z = base + gain · rates(z) by Newton's method; NaN where that fails."""
        if is_symbolic():
            raise OptionError("torch.export cannot follow Newton's method. Export an explicit solver, such as rk4.")
        tolerance, floor = (NEWTON_TOLERANCE, 1e-6) if base.dtype == torch.float64 else (1e-4, 1e-3)
        identity = torch.eye(base.shape[1]).to(base)
        z, start, share = guess.detach(), base.detach(), gain.detach()
        for _ in range(NEWTON_ITERATIONS):
            rates, jacobian = linearised(lambda point: self.rates(point, u, time), z)
            matrix = identity - share[..., None] * jacobian
            change = _solution(matrix, z - start - share * rates)
            largest, z = z.abs().amax(1, keepdim=True), z - change
            unsettled = (change.abs() > tolerance * (z.abs() + start.abs() + floor * largest)).any(1, keepdim=True)
            if not any(inspect_values(bool, unsettled.any())):
                break
        z = z.masked_fill(unsettled, torch.nan)
        # Each further iteration leaves the root where it is, and gives it one more derivative of the implicit function.
        for _ in range(self.derivatives if torch.is_grad_enabled() else 0):
            z = z - _solution(matrix, z - base - gain * self.rates(z, u, time))
        return z

    @torch.no_grad()
    def search(self, x: Tensor, interval: Interval, accuracy: Accuracy) -> tuple[Tensor, Indices]:
        """The end of the interval, and the substeps that step doubling chooses."""
        count, open_rows = 1, np.arange(len(x))
        substeps, start = np.ones(len(x), dtype=np.int64), np.abs(to_numpy(x))
        ends = self.advance_equally(x, interval, count)
        coarse, previous = to_numpy(ends), np.full(len(x), np.inf)
        while 2 * count <= accuracy.most:
            count *= 2
            finer = self.advance_equally(x, interval, count)
            fine = to_numpy(finer)
            with np.errstate(all="ignore"):
                size = np.abs(fine)
                floor = 1e-6 * size.max(1, keepdims=True, initial=0) + np.finfo(float).tiny
                allowed = accuracy.scale + np.maximum(start, size) * accuracy.relative + floor
                error = (np.abs(coarse - fine) / allowed).max(1, initial=0)
                rough = (error <= accuracy.rough_tolerance) & (3 * error > previous)
            again = np.flatnonzero(~((error <= accuracy.tolerance) | rough))
            if not len(again):
                break
            open_rows, x, interval = open_rows[again], x[again], interval.part(again)
            start, coarse, previous = start[again], fine[again], error[again]
            ends[open_rows], substeps[open_rows] = finer[again], count
        return ends, substeps


def _solution(matrix: Tensor, right: Tensor) -> Tensor:
    return torch.linalg.solve_ex(matrix, right[..., None])[0][..., 0]


def _combine(x: Tensor, h: Tensor, weights: list[float], slopes: list[Tensor]) -> Tensor:
    for weight, slope in zip(weights, slopes, strict=True):
        if weight:
            x = torch.addcmul(x, h, slope, value=weight)
    return x
