"""The covariance of a fit's θ, from its curvature and its noise.

With H the Hessian, J the Jacobian of the weighted residuals, Σ their covariance and Λ the weight decay, it is the
sandwich H⁻¹ (JᵀΣJ + Λ) H⁻¹, which for independent residuals of variance 1 is H⁻¹.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from physid.analysis.curvature import Curvature
from physid.analysis.identifiability import Group, symmetries
from physid.analysis.noise import NoiseModel, weighted_residuals
from physid.analysis.unavailable import Unavailable, linear_algebra
from physid.arrays import Array, Mask
from physid.solvers.objective import Stage


class Covariances(NamedTuple):
    white: Array  # if the residuals were independent
    actual: Array
    freedoms: Array  # of Student's t, for each row


@dataclass(frozen=True, eq=False)
class ParameterErrors:
    groups: list[Group] = field(default_factory=list)
    on_bound: list[str] = field(default_factory=list)
    stderrs: dict[str, float] = field(default_factory=dict)
    correlations: dict[str, dict[str, float]] = field(default_factory=dict)
    freedoms: dict[str, float] = field(default_factory=dict)
    # By what factor correlated residuals widened each error.
    widening: dict[str, float] = field(default_factory=dict)
    # For parameters that are not at the least simulation error, about where that is.
    optimum: dict[str, float] = field(default_factory=dict)
    unknowns: float | None = None  # the effective number
    failure: str = ""  # why there are no errors


class Spread(NamedTuple):
    """Each of the `roots` (θ, k) has root @ root.T as a covariance of θ. Whichever gives the larger error counts."""

    roots: list[Array]
    freedom: float
    noise: Array  # (ny,) the standard deviation of a measurement


def parameter_errors(stage: Stage, coloured: Mask) -> ParameterErrors:
    """Of the free parameters. `coloured` (ny,) marks the outputs whose residuals are not white."""
    dynamics = stage.objective.engine.dynamics
    free = {name: param for name, param in dynamics.params.items() if not param.fixed}
    groups: list[Group] = []
    on_bound, unknowns = [name for name, param in free.items() if param.value in (param.min, param.max)], None
    try:
        with linear_algebra():
            # The weight decay, and the net's size, would hide from the Hessian what a net can absorb.
            groups = symmetries(dynamics)
            curvature = Curvature(stage)
            on_bound = [name for name, held in zip(free, curvature.on_bound, strict=True) if held]
            # At its bound, as in c² or √c at 0, a parameter can have no slope and still matter.
            observed = [group for group in curvature.groups if len(group.params) > 1 or group.params[0] not in on_bound]
            groups, unknowns = _merged(groups, observed, curvature.names), curvature.unknowns
            return _errors(curvature, coloured, ParameterErrors(groups, on_bound, unknowns=unknowns))
    except Unavailable as reason:
        return ParameterErrors(groups, on_bound, unknowns=unknowns, failure=str(reason))


def _merged(structural: list[Group], observed: list[Group], order: list[str]) -> list[Group]:
    groups, known = list(structural), {name for group in structural for name in group.params}
    for new in observed:
        if not known.issuperset(new.params):
            joined = [new, *(group for group in groups if set(group.params) & set(new.params))]
            params = [name for name in order if any(name in group.params for group in joined)]
            nets = list(dict.fromkeys(net for group in joined for net in group.nets))
            groups = [*(group for group in groups if group not in joined), Group(params, nets)]
    return sorted(groups, key=lambda group: order.index(group.params[0]))


def _errors(curvature: Curvature, coloured: Mask, known: ParameterErrors) -> ParameterErrors:
    without = {*known.on_bound, *(name for group in known.groups for name in group.params)}
    rows = [i for i, name in enumerate(curvature.names) if name not in without]
    if not rows:
        return known
    names, values = [curvature.names[i] for i in rows], curvature.theta[rows]
    units = np.linalg.norm(curvature.root[rows], axis=1)
    combinations = curvature.root[rows] / units[:, None]
    white, actual, freedoms = covariances(curvature, coloured, combinations)
    # A perfect fit has no variance, but its parameters are still correlated.
    shape = actual if np.diag(actual).all() else combinations @ combinations.T
    correlation = np.clip(shape / np.sqrt(np.outer(np.diag(shape), np.diag(shape))), -1, 1)
    np.fill_diagonal(correlation, 1)
    stderrs = units * np.sqrt(np.maximum(np.diag(actual), np.diag(white)))
    widening = np.fmax(np.sqrt(np.diag(actual) / np.diag(white)), 1)
    step = units * (combinations @ _step_to_optimum(curvature))
    away = (np.abs(step) > stderrs) & (np.abs(step) > 1e-5 * np.abs(values))
    if away.any():
        stderrs = np.hypot(stderrs, step)
    if not (np.isfinite(stderrs).all() and np.isfinite(correlation).all()):
        raise Unavailable("the derivatives at the fitted values are too badly scaled")

    def by_name(numbers: Array) -> dict[str, float]:
        return dict(zip(names, numbers.tolist(), strict=True))

    return ParameterErrors(
        known.groups,
        known.on_bound,
        by_name(stderrs),
        {name: by_name(row) for name, row in zip(names, correlation, strict=True)},
        by_name(freedoms),
        by_name(widening),
        {names[i]: float(values[i] + step[i]) for i in np.flatnonzero(away)},
        known.unknowns,
    )


def covariance_roots(curvature: Curvature, coloured: Mask) -> tuple[list[Array], float]:
    """`Spread.roots` for the movable entries of θ, and their degrees of freedom."""
    # What the training data could not see may show in another experiment.
    unseen, rank = curvature.open_directions, curvature.root.shape[1]
    if not rank:
        return [unseen], math.inf
    white, actual, freedoms = covariances(curvature, coloured, np.eye(rank))
    step = _step_to_optimum(curvature)
    # As for the parameters, a θ that is clearly not the optimum is uncertain by its distance from it.
    if step @ step > np.trace(actual):
        actual = actual + np.outer(step, step)
    roots = []
    for covariance in (white,) if actual is white else (white, actual):
        variances, axes = np.linalg.eigh(covariance)
        roots.append(np.hstack([curvature.root @ (axes * np.sqrt(np.maximum(variances, 0))), unseen]))
    return roots, 1 / float(np.mean(1 / freedoms))


def _step_to_optimum(curvature: Curvature) -> Array:
    """The Gauss-Newton step that leaves parameters on their bounds, as a combination of the columns of `root`."""
    step = -curvature.root.T @ curvature.gradient
    held = curvature.root[np.flatnonzero(curvature.on_bound)].T
    held = held / np.maximum(np.linalg.norm(held, axis=0), 1e-300)
    return step - held @ np.linalg.lstsq(held, step)[0] if held.size else step


def covariances(curvature: Curvature, coloured: Mask, combinations: Array) -> Covariances:
    """The covariances (k, k) of `combinations` (k, rank) @ z, where θ = `curvature.root` @ z."""
    objective, at = curvature.stage
    samples, unknowns = int(np.count_nonzero(objective.weights)), curvature.unknowns
    freedom = samples - unknowns
    if freedom < 0.5:
        raise Unavailable(f"{samples} samples are too few to fit {unknowns:.0f} unknowns and also measure the noise")
    noise = NoiseModel.of(weighted_residuals(at.residuals, objective.weights), coloured, freedom)
    directions, freedoms = curvature.root @ combinations.T, np.full(len(combinations), freedom)
    prior = directions.T @ (curvature.decay[:, None] * directions)
    # The gaps between windows add to the curvature, but carry no noise.
    if noise.common_variance is not None and not objective.gap_weights.any():
        white = noise.common_variance * (combinations @ combinations.T - prior) + prior
        return Covariances(white, white, freedoms)
    white, actual = noise.covariances(curvature.effects(directions), len(combinations))
    order = max(len(polynomial) for polynomial in noise.polynomials) - 1
    if order:
        # Each unknown has taken about `excess` samples' worth of noise out of the residuals, just where it matters,
        # and a spectrum is less well known than a variance.
        excess = np.fmax(np.diag(actual) / np.diag(white), 1)
        restored = np.sqrt(1 + np.minimum(unknowns * (excess - 1) / samples, 3))
        actual = actual * np.outer(restored, restored)
        freedoms = np.minimum(freedoms, np.maximum(samples / (2 * (order + excess)), 3))
    # The fit strengthened the decay by the residuals' redundancy, without narrowing the prior that it stands for.
    return Covariances(white + prior, actual + noise.redundancy * prior, freedoms)
