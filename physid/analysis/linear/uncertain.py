"""A linear model together with the uncertainty of its fit."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from physid.analysis.solution import Solution
from physid.analysis.unavailable import Unavailable
from physid.arrays import Array
from physid.engines.dynamics import Dynamics
from physid.linear.linearisation import LinearModel, Values, linearize

# Of central differences, as a share of the size of θ: near the cube root of the rounding error.
_STEP = 1e-5


class _Pair(NamedTuple):
    """The models on either side of the fit along one direction of θ, `distance` standard errors apart."""

    above: LinearModel
    below: LinearModel
    distance: float


@dataclass(frozen=True, eq=False)
class UncertainLinear:
    """`model`, and for each of the fit's covariances its neighbours along the columns of that covariance's root."""

    model: LinearModel
    neighbours: tuple[list[_Pair], ...] = ()
    freedom: float = math.inf

    @classmethod
    def of(cls, source: Solution | Dynamics, x: Values | None = None, u: Values | None = None) -> UncertainLinear:
        """At the states `x` and inputs `u`, which count as exact. Only a `Solution` has errors."""
        if isinstance(source, Dynamics):
            return cls(linearize(source, x, u))
        dynamics, model = source.declared, linearize(source.declared, x, u)
        try:
            spread = source.spread
        except Unavailable:
            return cls(model)
        # A parameter near its bound is differentiated across it.
        unbounded = {name: replace(param, min=-math.inf, max=math.inf) for name, param in dynamics.params.items()}
        dynamics, theta = replace(dynamics, params=unbounded), dynamics.theta

        def pairs(root: Array) -> list[_Pair]:
            sizes, found = np.maximum(np.abs(theta), np.linalg.norm(root, axis=1)), []
            for direction in np.linalg.qr(root.T, mode="r"):
                if (moved := direction != 0).any():
                    step = _STEP / np.abs(direction[moved] / sizes[moved]).max()
                    above, below = (dynamics.with_theta(theta + sign * step * direction) for sign in (1, -1))
                    found.append(_Pair(linearize(above, x, u), linearize(below, x, u), 2 * step))
            return found

        return cls(model, tuple(map(pairs, spread.roots)), spread.freedom)

    def errors(self, figures: Callable[[LinearModel], Array]) -> Array | None:
        """The standard errors of any real figures of the model, to first order. None if they are not known."""
        if not any(self.neighbours):
            return None
        with np.errstate(all="ignore"):
            variances = [
                np.sum([((figures(one.above) - figures(one.below)) / one.distance) ** 2 for one in pairs], axis=0)
                for pairs in self.neighbours
                if pairs
            ]
        return np.sqrt(np.max(variances, axis=0))
