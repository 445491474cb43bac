"""Scaling each net to the data, so that its weights are of order one whatever the units."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from physid.arrays import Array
from physid.engines.dynamics import Dynamics
from physid.engines.network import Network
from physid.engines.pointwise import Points, jacobians, net_arguments
from physid.fitting.initialisation.gradient_matching import GradientMatching
from physid.solvers.measurements import spread_of


def untrained(dynamics: Dynamics) -> list[str]:
    """The nets that are yet to be scaled. A frozen module is a known function, and stays as it is."""
    return [
        name
        for name, network in dynamics.networks.items()
        if (network.trained_range is None or network.is_idle) and network.net.normalise and network.weights.size
    ]


def with_network(dynamics: Dynamics, name: str, network: Network) -> Dynamics:
    return replace(dynamics, networks={**dynamics.networks, name: network})


def reseed(dynamics: Dynamics, rng: np.random.Generator) -> Dynamics:
    """Draw the hidden layers of the untrained nets."""
    for name in untrained(dynamics):
        dynamics = with_network(
            dynamics, name, Network.start(dynamics.networks[name].net, dynamics.system.nets[name], rng)
        )
    return dynamics


def lift_from_zero(dynamics: Dynamics, matching: GradientMatching) -> Dynamics:
    """Start a net at its scale instead of at zero, where zero would divide or leave it without a gradient."""
    for name in untrained(dynamics):
        network = dynamics.networks[name]
        lifted = with_network(dynamics, name, replace(network, offset=network.scale))
        everything = lifted
        for other in untrained(dynamics):
            everything = with_network(
                everything, other, replace(dynamics.networks[other], offset=dynamics.networks[other].scale)
            )
        alone = with_network(everything, name, network)
        finite = [np.isfinite(matching.errors(trial)).mean() for trial in (alone, everything)]
        if finite[0] < finite[1] and not network.net.positive:
            dynamics = lifted
    return dynamics


def scale_nets(dynamics: Dynamics, matching: GradientMatching) -> Dynamics:
    """Center and spread from the arguments that the data give each net, and the scale from what it has to explain."""
    names = untrained(dynamics)
    for name in names:
        network = dynamics.networks[name]
        if network.net.scale is None and (network.net.positive or network.offset.any()):
            dynamics = _find_level(dynamics, name, matching)
    return scale_outputs(centre_nets(dynamics, matching, names), matching, names)


def centre_nets(dynamics: Dynamics, matching: GradientMatching, names: list[str]) -> Dynamics:
    for name in names:
        arguments = net_arguments(dynamics, matching.points)[name]
        center = np.where(np.isfinite(arguments), arguments, 0).mean(axis=0)
        dynamics = with_network(
            dynamics, name, replace(dynamics.networks[name], center=center, spread=spread_of(arguments))
        )
    return dynamics


def scale_outputs(dynamics: Dynamics, matching: GradientMatching, names: list[str]) -> Dynamics:
    """Make a raw output of 1 as large as the error of the equation that feels it most."""
    names = [
        name for name in names if dynamics.networks[name].net.scale is None and not dynamics.networks[name].net.positive
    ]
    if not names:
        return dynamics
    system = dynamics.system
    found = [jacobians(dynamics, program, matching.points) for program in (system.rates, system.observations)]
    errors = np.nan_to_num(matching.errors(dynamics), posinf=0, neginf=0).std(axis=0)
    sizes = matching.sizes * np.clip(errors, 0.1, np.maximum(spread_of(matching.targets) / matching.sizes, 1))
    for name in names:
        network = dynamics.networks[name]
        felt = np.sqrt(np.mean(np.concatenate([part.nets[name] for part in found], axis=1) ** 2, axis=0))
        scale = (sizes[:, None] / felt).min(axis=0)
        scale = np.where(np.isfinite(scale) & (scale > 0), scale, network.scale)
        weights, offset = network.weights, network.offset
        if network.net.module is None:
            # The net is still a constant, which moves into its offset.
            weights, offset = np.where(network.affine_weights, 0, weights), network(network.center)
        else:
            # A module starts at random rather than at zero, and should not swamp the physics.
            scale = scale / max(
                np.abs(network(net_arguments(dynamics, matching.points)[name]) / network.scale).max(), 1
            )
        dynamics = with_network(dynamics, name, replace(network, weights=weights, offset=offset, scale=scale))
    return dynamics


def _find_level(dynamics: Dynamics, name: str, matching: GradientMatching) -> Dynamics:
    """The constant, over thirty decades, at which a net that cannot be zero fits the equations best."""
    levels = 10.0 ** np.arange(-15, 15.1, 0.5)
    few = matching.thinned(200)
    for j in range(len(dynamics.networks[name].scale)):
        network, trials = dynamics.networks[name], []
        for level in levels:
            scale = np.where(np.arange(len(network.scale)) == j, level, network.scale)
            trials.append(
                with_network(dynamics, name, replace(network, scale=scale, offset=scale * (network.offset != 0)))
            )
        errors = np.nan_to_num([few.errors(trial) for trial in trials], nan=1e50, posinf=1e50, neginf=-1e50)
        cost: Array = (errors**2).mean(axis=1).sum(axis=1)
        # On a plateau, take the end where the net matters.
        influence = (np.gradient(errors, axis=0) ** 2).mean(axis=(1, 2))
        dynamics = trials[int(np.argmax(np.where(cost <= 1.02 * cost.min() + 0.02, influence, -1)))]
    return dynamics


def note_trained_ranges(dynamics: Dynamics, points: Points) -> Dynamics:
    for name, arguments in net_arguments(dynamics, points).items():
        finite = arguments[np.isfinite(arguments).all(axis=1)]
        seen = (
            np.array([finite.min(axis=0), finite.max(axis=0)])
            if len(finite)
            else np.tile(dynamics.networks[name].center, (2, 1))
        )
        dynamics = with_network(dynamics, name, replace(dynamics.networks[name], trained_range=seen))
    return dynamics
