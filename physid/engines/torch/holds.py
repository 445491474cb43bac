"""Held inputs, differentiable in the samples."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from physid.arrays import Array
from physid.data.hold import HOLDS, IMPULSE, hold_polynomials
from physid.errors import OptionError

# How many samples around an interval shape its spline, which forgets at least half with every knot.
_REACH = 112


def held_inputs(time: Array | None, u: Tensor, hold: str | Sequence[str]) -> Tensor:
    """`hold_polynomials` for a batch: (batch, time, nu) -> (batch, time, degree + 1, nu).

    `hold` is one for all inputs, or one for each. An impulse keeps its area. Only a cubic hold needs the times.
    """
    if not isinstance(hold, str):
        if len(set(hold)) < 2:
            return held_inputs(time, u, next(iter(hold), "zero"))
        terms = 1 + max(HOLDS.get(kind, 0) for kind in hold)
        columns = [held_inputs(time, u[..., i : i + 1], kind) for i, kind in enumerate(hold)]
        return torch.cat([torch.nn.functional.pad(part, (0, 0, 0, terms - part.shape[2])) for part in columns], -1)
    if hold in ("zero", IMPULSE):
        return u[:, :, None]
    if hold == "linear":
        return torch.stack([u, u.diff(dim=1, append=u[:, -1:])], 2)
    if time is None:
        raise OptionError('To export a simulation with hold="cubic", give t as a numpy array, which stays constant.')
    return _spline(time, u)


def _spline(time: Array, u: Tensor) -> Tensor:
    """It is linear in the samples. Combs of unit samples, too far apart to overlap, reveal their weights."""
    samples = len(time)
    period = min(_REACH, samples)
    combs = np.eye(period)[np.arange(samples) % period]
    weights = torch.from_numpy(hold_polynomials(time, combs, "cubic")).to(u)
    first = np.clip(np.arange(samples) - (period - 1) // 2, 0, samples - period)
    total = u.new_zeros(())
    for comb in range(period):
        total = total + weights[:, :, comb, None] * u[:, first + (comb - first) % period, None]
    return total
