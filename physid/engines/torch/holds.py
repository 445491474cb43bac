"""Held inputs, differentiable in the samples."""

import numpy as np
import torch
from torch import Tensor

from physid.arrays import Array
from physid.data.hold import hold_polynomials

# How many samples around an interval shape its polynomial. A spline forgets at least half with every knot.
_REACH = {"zero": 1, "linear": 2, "cubic": 112}


def held_inputs(time: Array, u: Tensor, hold: str) -> Tensor:
    """`hold_polynomials` for a batch: (batch, time, nu) -> (batch, time, degree + 1, nu).

    The polynomials are linear in the samples. Combs of unit samples, too far apart to overlap, reveal their weights.
    """
    samples = len(time)
    period = min(_REACH[hold], samples)
    combs = np.eye(period)[np.arange(samples) % period]
    weights = torch.from_numpy(hold_polynomials(time, combs, hold)).to(u)
    first = np.clip(np.arange(samples) - (period - 1) // 2, 0, samples - period)
    total = u.new_zeros(())
    for comb in range(period):
        total = total + weights[:, :, comb, None] * u[:, first + (comb - first) % period, None]
    return total
