"""The poles of a linear model, which say more to a reader than its matrices."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from physid.errors import OptionError
from physid.model import Model

_ROUNDING = 1e-10


class Pole(NamedTuple):
    """A real pole or a conjugate pair s, for which a sampled model has z = exp(s dt)."""

    frequency: float  # |s|, in radians per unit of time
    damping: float | None  # −Re s / |s|; None for an integrator
    time_constant: float | None  # −1 / Re s, if it decays


def poles(model: Model) -> list[Pole]:
    """Slowest first, without pure delays. Empty unless the model is linear and time-invariant."""
    if any(map(model.dynamics.system.rates.uses, ("time", "step"))):
        return []
    try:
        linear = model.linearize()
    except OptionError:
        return []
    roots = np.linalg.eigvals(linear.A).astype(complex)
    roots = roots[roots.imag >= 0]
    if linear.discrete:
        roots = np.log(roots[abs(roots) > _ROUNDING]) / (linear.dt or 1)
    roots[abs(roots) < _ROUNDING * abs(roots).max(initial=0)] = 0
    return [
        Pole(abs(s), -s.real / abs(s) + 0.0 if s else None, -1 / s.real if s.real < -_ROUNDING * abs(s) else None)
        for s in sorted(roots.tolist(), key=abs)
    ]
