"""The responses of a linear model to sines and to steps, with its dead times."""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import expm

from physid.arrays import Array, Complex
from physid.linear.linearisation import LinearModel

# A pole this far below the fastest is an integrator, and a sampled one this near to 0 is a delay of one sample.
_ROUNDING = 1e-10
_BATCH_ENTRIES = 1_000_000


def continuous_poles(model: LinearModel) -> Complex:
    """The poles s, for which a sampled model has z = exp(s dt), without its pure delays. Slowest first."""
    poles = model.poles
    if model.discrete:
        poles = np.log(poles[abs(poles) > _ROUNDING])
    poles[abs(poles) < _ROUNDING * abs(poles).max(initial=model.discrete)] = 0
    return poles[np.argsort(abs(poles), kind="stable")] / (model.dt or 1)


def transfer(model: LinearModel, s: Complex) -> Complex:
    """(len(s), outputs, inputs): G(s) = (C (s I − A)⁻¹ B + D) exp(−s L), with exp(s dt) for s if it is sampled."""
    points, identity = np.exp(s * (model.dt or 1)) if model.discrete else s, np.eye(len(model.A))
    batches = np.array_split(points, len(points) * identity.size // _BATCH_ENTRIES + 1)
    states = np.concatenate([np.linalg.solve(at[:, None, None] * identity - model.A, model.B[None]) for at in batches])
    total = np.zeros((len(s), len(model.outputs), len(model.sources)), complex)
    for column, channel in zip(np.moveaxis(model.C @ states + model.D, 2, 0), model.channels, strict=True):
        factor = s**channel.order * np.exp(-s * channel.delay)
        total[:, :, model.sources.index(channel.input)] += column * factor[:, None]
    return total


def static_gains(model: LinearModel) -> Array:
    """(outputs, inputs): G(0), which is infinite where an integrator lies between the two."""
    speeds = abs(continuous_poles(model))
    if speeds.all():
        return transfer(model, np.zeros(1, complex))[0].real
    # Far below every other pole, only an integrator still makes the gain depend on s.
    slow = 1e-6 * speeds[speeds > 0].min(initial=1 / (model.dt or 1))
    near, further = transfer(model, np.array([slow, 2 * slow], complex)).real
    steady = np.where(1.5 * abs(near) < abs(further), 0, 2 * near - further)
    return np.where(abs(near) > 1.5 * abs(further), np.copysign(math.inf, near), steady)


def step_response(model: LinearModel, step: float, count: int) -> Array:
    """(count, outputs, inputs): from rest, at the times 0, step, 2 step, ... after an input has risen by 1.

    For a sampled model, `step` is a multiple of its sample time. Impulses, as from an input's derivative, are left out.
    """
    nx, total = len(model.A), np.zeros((count, len(model.outputs), len(model.sources)))
    for column, channel in enumerate(model.channels):
        # The input is one more state, which stays at 1.
        joint = np.block([[model.A, model.B[:, [column]]], [np.zeros((1, nx)), np.full((1, 1), model.discrete)]])
        first = math.ceil(channel.delay / step - 1e-9)
        if model.discrete:
            states, advance = np.eye(nx + 1)[:, -1:], np.linalg.matrix_power(joint, round(step / (model.dt or 1)))
        else:
            states, advance = expm(joint * (first * step - channel.delay))[:, -1:], expm(joint * step)
        while states.shape[1] < count - first:
            states, advance = np.hstack([states, advance @ states]), advance @ advance
        read = np.column_stack([model.C, model.D[:, column]]) @ np.linalg.matrix_power(joint, channel.order)
        total[first:, :, model.sources.index(channel.input)] += (read @ states[:, : max(count - first, 0)]).T
    return total
