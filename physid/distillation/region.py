"""The region in which the data exercised a net, and how much the equations feel the net there."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from physid.analysis.visited import points_along
from physid.arrays import Array, Mask
from physid.engines.dynamics import Dynamics
from physid.engines.pointwise import Points, as_columns, jacobians, run_program
from physid.errors import ModelError
from physid.fitting.initialisation.scaling import with_network
from physid.result import Result
from physid.solvers.measurements import spread_of, thin

_MOST_POINTS = 800
_NEAR_ZERO = 0.1  # of an argument's spread
# A column that loses all but this share of its length to others is a combination of them.
DEPENDENT = 1e-6


@dataclass(frozen=True, eq=False)
class Region:
    """A net's calls at N points of the fitted trajectories.

    A formula F in place of the net f moves the E rates and outputs, each relative to its spread, by
    Σ_calls gains · (F − f). Formulas are fitted to make that small, so they are exact where the data is dense and the
    net matters. The part that `additive` parameters can take over is left out.
    """

    arguments: Array  # (calls, N, arguments)
    values: Array  # (outputs, calls, N)
    gains: Array  # (outputs, calls, N, E)
    additive: tuple[str, ...]  # free parameters whose effect is linear, and independent of the net
    physics: Array  # (N · E, additive): that effect
    basis: Array  # the same columns, orthonormal

    @classmethod
    def of(cls, fitted: Result, net: str) -> Region:
        dynamics = fitted.model.dynamics
        points = _representative(dynamics, net, points_along(dynamics.system, fitted.records, fitted.trajectories))
        sides, calls = _equations(dynamics, net, points)
        gains = _gains(dynamics, net, points, calls) / spread_of(sides) if calls else np.zeros(0)
        if not gains.any():
            raise ModelError(f"The net {net!r} changes no state or output in these records, so they say nothing of it.")
        felt = np.asarray(gains.any(axis=(0, 1, 2)))
        slopes = {name: slope / spread_of(sides) for name, slope in _additive(dynamics, net, points, felt).items()}
        felt = np.any([felt, *(slope.any(axis=0) for slope in slopes.values())], axis=0)
        additive: list[str] = []
        physics = basis = np.zeros((len(sides) * felt.sum(), 0))
        for name, slope in slopes.items():
            column = slope[:, felt].ravel()
            if np.linalg.norm(column - basis @ (basis.T @ column)) > DEPENDENT * np.linalg.norm(column):
                additive.append(name)
                physics = np.column_stack([physics, column])
                basis = np.linalg.qr(physics)[0]
        values = np.moveaxis(dynamics.networks[net](np.array(calls)), 2, 0)
        return cls(np.array(calls), values, gains[..., felt], tuple(additive), physics, basis)

    @property
    def visited(self) -> Array:
        """(calls · N, arguments)."""
        return self.arguments.reshape(-1, self.arguments.shape[2])

    def away_from_zero(self) -> Region | None:
        """Without the points at which an argument changes sign, where a net rounds off a jump. None if it has none."""
        crosses = (self.visited.min(axis=0) < 0) & (self.visited.max(axis=0) > 0)
        near = crosses & (np.abs(self.arguments) < _NEAR_ZERO * spread_of(self.visited))
        kept = np.flatnonzero(~near.any(axis=(0, 2)))
        count, equations = self.gains.shape[2:]
        if not count / 10 < len(kept) < count:
            return None
        physics = self.physics[(kept[:, None] * equations + np.arange(equations)).ravel()]
        parts = self.arguments[:, kept], self.values[..., kept], self.gains[:, :, kept]
        return Region(*parts, self.additive, physics, np.linalg.qr(physics)[0])

    def effect(self, values: Array) -> Array:
        """(..., outputs, calls, N) -> (..., N · E): what these values of the net add to the equations."""
        with np.errstate(all="ignore"):
            moved = np.einsum("...ocn,ocne->...ne", values, self.gains)
        return moved.reshape(*moved.shape[:-2], len(self.basis))

    def novel(self, values: Array) -> Array:
        """The effect that no additive parameter can have. Zero, and not rounding noise, if there is none."""
        whole = self.effect(values)
        with np.errstate(all="ignore"):
            rest = whole - whole @ self.basis @ self.basis.T
            return rest * (np.abs(rest).max(axis=-1) > DEPENDENT * np.abs(whole).max(axis=-1))[..., None]

    def shifts(self, values: Array) -> dict[str, float]:
        """The change of each additive parameter that best makes up for `values` in place of the net's."""
        lengths = np.linalg.norm(self.physics, axis=0) + np.finfo(float).tiny
        steps = np.linalg.lstsq(self.physics / lengths, self.effect(self.values - values), rcond=None)[0] / lengths
        return dict(zip(self.additive, steps.tolist(), strict=True))


def _representative(dynamics: Dynamics, net: str, points: Points) -> Points:
    """An even share of the points at which the equations are defined, and those with each argument's extremes."""
    sides, calls = _equations(dynamics, net, points)
    rows = np.flatnonzero(np.isfinite(sides).all(axis=1))
    extremes = [rows[find(arguments[rows], axis=0)] for arguments in calls for find in (np.argmin, np.argmax)]
    return points.part(np.unique(np.concatenate([thin(rows, _MOST_POINTS), *extremes])))


def _equations(
    dynamics: Dynamics, net: str, points: Points, nudged: int = -1, nudge: Array | float = 0.0
) -> tuple[Array, list[Array]]:
    """The rates and outputs (N, nx + ny) with `nudge` added to one call of the net, and the arguments of each call."""
    calls: list[Array] = []

    def call(name: str, arguments: Array) -> tuple[Array]:
        calls.extend([arguments] * (name == net))
        return (dynamics.networks[name](arguments) + (nudge if name == net and len(calls) - 1 == nudged else 0),)

    programs = dynamics.system.rates, dynamics.system.observations
    sides = [side for program in programs for side in run_program(program, points, dynamics.theta, call)]
    return as_columns(sides, len(points.time)), calls


def _gains(dynamics: Dynamics, net: str, points: Points, calls: list[Array]) -> Array:
    """By central differences, since the exact Jacobians only give the sum over the calls."""
    network, gains = dynamics.networks[net], []
    for output, unit in enumerate(np.eye(len(network.scale))):
        for index, arguments in enumerate(calls):
            size = np.abs(network(arguments)[:, [output]])
            step = 1e-4 * (size if network.net.positive else size.mean() or network.scale[output])
            above, below = (_equations(dynamics, net, points, index, sign * step * unit)[0] for sign in (1, -1))
            gains.append(np.nan_to_num((above - below) / (2 * step), posinf=0, neginf=0))
    return np.reshape(gains, (len(network.scale), len(calls), *gains[0].shape))


def _additive(dynamics: Dynamics, net: str, points: Points, felt: Mask) -> dict[str, Array]:
    """The slopes (N, nx + ny) of those free parameters in the `felt` equations that neither they nor the net alter."""

    def slopes(at: Dynamics) -> Array:
        programs = at.system.rates, at.system.observations
        return np.concatenate([jacobians(at, program, points).params for program in programs], axis=1)

    network, before, found = dynamics.networks[net], slopes(dynamics), {}
    other = with_network(dynamics, net, replace(network, scale=1.1 * network.scale, offset=1.2 * network.offset))
    for index, (name, param) in enumerate(dynamics.params.items()):
        slope = before[..., index]
        if not param.fixed and slope[:, felt].any():
            moved = replace(param, value=1.1 * param.value or 0.1, min=-np.inf, max=np.inf)
            after = slopes(replace(other, params={**other.params, name: moved}))[..., index]
            if (np.abs(after - slope).max(axis=0) <= 1e-9 * np.abs(slope).max(axis=0)).all():
                found[name] = slope
    return found
