"""Standard errors and identifiability, from the information of any criterion and the covariance that goes with it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from physid.analysis.covariance import covariances
from physid.analysis.criterion import Criterion
from physid.analysis.identifiability import Group, symmetries
from physid.analysis.information import Information
from physid.analysis.residuals import Diagnosis
from physid.analysis.unavailable import Unavailable, linear_algebra
from physid.arrays import Array
from physid.engines.dynamics import Dynamics


@dataclass(frozen=True, eq=False)
class ParameterErrors:
    groups: list[Group] = field(default_factory=list)
    on_bound: list[str] = field(default_factory=list)
    stderrs: dict[str, float] = field(default_factory=dict)
    correlations: dict[str, dict[str, float]] = field(default_factory=dict)
    freedoms: dict[str, float] = field(default_factory=dict)
    # By what factor correlated residuals widened each error.
    widening: dict[str, float] = field(default_factory=dict)
    # For parameters that are not at the least cost, about where that is.
    optimum: dict[str, float] = field(default_factory=dict)
    # By how much the least cost rises when a parameter is held one standard error away.
    cost_scales: dict[str, float] = field(default_factory=dict)
    # Whether these data leave more open than the structure does.
    open_by_data: bool = False
    vague: list[str] = field(default_factory=list)  # those whose error is larger than their value
    failure: str = ""  # why there are no errors


class Spread(NamedTuple):
    """Each of the `roots` (θ, k) has root @ root.T as a covariance of θ. Whichever gives the larger error counts."""

    roots: list[Array]
    freedom: float
    noise: Array  # (ny,) the standard deviation of a measurement


def parameter_errors(dynamics: Dynamics, criterion: Criterion, diagnosis: Diagnosis) -> ParameterErrors:
    """Of the free parameters."""
    free = {name: param for name, param in dynamics.params.items() if not param.fixed}
    groups: list[Group] = []
    on_bound = [name for name, param in free.items() if param.value in (param.min, param.max)]
    try:
        with linear_algebra():
            # The weight decay, and the net's size, would hide from the Hessian what a net can absorb.
            groups = symmetries(dynamics)
            information = criterion.information
            if any(not group.nets for group in groups):
                # The structure is judged on a stand-in. Without a net to hide it, a true symmetry shows in the data.
                clear = set(compress(information.names, information.clear))
                groups = [group for group in groups if group.nets or not clear.issuperset(group.params)]
            on_bound = [*compress(information.names, information.on_bound)]
            # At its bound, as in c² or √c at 0, a parameter can have no slope and still matter.
            observed = [
                group for group in information.groups if len(group.params) > 1 or group.params[0] not in on_bound
            ]
            structural, groups = groups, _merged(groups, observed, list(free))
            return _errors(criterion, diagnosis, ParameterErrors(groups, on_bound, open_by_data=groups != structural))
    except Unavailable as reason:
        return ParameterErrors(groups, on_bound, failure=str(reason))


def _merged(structural: list[Group], observed: list[Group], order: list[str]) -> list[Group]:
    groups, known = list(structural), {name for group in structural for name in group.params}
    for new in observed:
        joined = [new, *(group for group in groups if set(group.params) & set(new.params))]
        fixes = [name for group in joined[1:] for name in group.to_fix]
        if not known.issuperset(new.params) or len(new.to_fix) > len(fixes):
            params = [name for name in order if any(name in group.params for group in joined)]
            nets = list(dict.fromkeys(net for group in joined for net in group.nets))
            # The data see the symmetries of the structure too, unless a net takes part.
            fixes = max(new.to_fix, fixes, key=len)
            groups = [*(group for group in groups if group not in joined), Group(params, nets, fixes)]
    return sorted(groups, key=lambda group: order.index(group.params[0]))


def _errors(criterion: Criterion, diagnosis: Diagnosis, known: ParameterErrors) -> ParameterErrors:
    information = criterion.information
    without = {*known.on_bound, *(name for group in known.groups for name in group.params)}
    rows = [i for i, name in enumerate(information.names) if name not in without]
    if not rows:
        return known
    names, values = [information.names[i] for i in rows], information.theta[rows]
    units = np.linalg.norm(information.root[rows], axis=1)
    combinations = information.root[rows] / units[:, None]
    white, actual, freedoms = covariances(criterion, diagnosis, combinations)
    # A perfect fit has no variance, but its parameters are still correlated.
    shape = actual if np.diag(actual).all() else combinations @ combinations.T
    correlation = np.clip(shape / np.sqrt(np.outer(np.diag(shape), np.diag(shape))), -1, 1)
    np.fill_diagonal(correlation, 1)
    cost_scales = np.maximum(np.diag(actual), np.diag(white))
    stderrs = units * np.sqrt(cost_scales)
    widening = np.fmax(np.sqrt(np.diag(actual) / np.diag(white)), 1)
    step = units * (combinations @ _step_to_optimum(information))
    away = (np.abs(step) > stderrs) & (np.abs(step) > 1e-5 * np.abs(values))
    if away.any():
        stderrs = np.hypot(stderrs, step)
    if not (np.isfinite(stderrs).all() and np.isfinite(correlation).all()):
        raise Unavailable("the derivatives at the fitted values are too badly scaled")

    def by_name(numbers: Array) -> dict[str, float]:
        return dict(zip(names, numbers.tolist(), strict=True))

    return replace(
        known,
        stderrs=by_name(stderrs),
        correlations={name: by_name(row) for name, row in zip(names, correlation, strict=True)},
        freedoms=by_name(freedoms),
        widening=by_name(widening),
        optimum={names[i]: float(values[i] + step[i]) for i in np.flatnonzero(away)},
        cost_scales=by_name(cost_scales),
        vague=[*compress(names, stderrs > np.abs(values))],
    )


def covariance_roots(criterion: Criterion, diagnosis: Diagnosis) -> tuple[list[Array], float]:
    """`Spread.roots` for the free entries of θ, and their degrees of freedom."""
    # What the training data could not see may show in another experiment.
    information = criterion.information
    unseen, rank = information.open_directions, information.root.shape[1]
    if not rank:
        return [np.pad(unseen, ((0, 0), (0, 1)))], math.inf
    white, actual, freedoms = covariances(criterion, diagnosis, np.eye(rank))
    step = _step_to_optimum(information)
    # As for the parameters, a θ that is clearly not the optimum is uncertain by its distance from it.
    if step @ step > np.trace(actual):
        actual = actual + np.outer(step, step)
    roots = []
    for covariance in (white,) if actual is white else (white, actual):
        variances, axes = np.linalg.eigh(covariance)
        roots.append(np.hstack([information.root @ (axes * np.sqrt(np.maximum(variances, 0))), unseen]))
    return roots, 1 / max(float(np.mean(1 / freedoms)), 1e-300)


def _step_to_optimum(information: Information) -> Array:
    """The Gauss-Newton step that leaves parameters on their bounds, as a combination of the columns of `root`."""
    step = -information.root.T @ information.gradient
    held = information.root[np.flatnonzero(information.on_bound)].T
    held = held / np.maximum(np.linalg.norm(held, axis=0), 1e-300)
    return step - held @ np.linalg.lstsq(held, step)[0] if held.size else step
