"""A model's physics or linear part without its nets, and the nets grown from zero on top of it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from physid.arrays import Array, Mask
from physid.engines.dynamics import Dynamics
from physid.engines.network import Network
from physid.fitting.initialisation.first import well_defined
from physid.fitting.initialisation.gradient_matching import GradientMatching
from physid.fitting.initialisation.scaling import centre_nets, reseed, scale_outputs, with_network
from physid.fitting.problem import Candidate, Problem


def curved_nets(dynamics: Dynamics) -> list[str]:
    """The nets whose weights decay."""
    return [name for name, network in dynamics.networks.items() if not network.affine_weights.all()]


def can_be_zero(dynamics: Dynamics) -> bool:
    """Whether `without_nets` can be had. A user's module cannot be made zero."""
    return all(dynamics.networks[name].net.module is None for name in curved_nets(dynamics))


def without_nets(problem: Problem, dynamics: Dynamics) -> tuple[Dynamics, Mask]:
    """Each curved net replaced by zero, or by a constant where zero will not do, and what is left to fit.

    The replacement is a small net, since derivatives cost as much for a weight that is held as for any other.
    """
    names = curved_nets(dynamics)
    for name in names:
        net = replace(dynamics.networks[name].net, hidden=())
        dynamics = with_network(dynamics, name, Network.start(net, dynamics.system.nets[name], problem.rng))
    free_theta, lifted = dynamics.trainable, well_defined(problem, dynamics)
    for name in names:
        free_theta[dynamics.weight_slices[name]] = level_weights(lifted.networks[name]) & _needs_level(
            lifted.networks[name]
        )
    return dynamics, free_theta


def level_weights(network: Network) -> Mask:
    """The output biases."""
    marked = replace(network, weights=np.zeros_like(network.weights))
    marked.layers[-1][1][:] = 1
    return marked.weights > 0


def flattened(dynamics: Dynamics, name: str) -> Dynamics:
    """With one net constant, at its value for the usual arguments."""
    network = dynamics.networks[name]
    usual, flat = network(network.center), replace(network, weights=network.weights.copy())
    matrix, bias = flat.layers[-1]
    matrix[:] = bias[:] = 0
    return with_network(dynamics, name, _at_level(flat, usual))


def _at_level(network: Network, level: Array) -> Network:
    """A net whose last layer is zero, with this as its value."""
    return replace(network, scale=level) if network.net.positive else replace(network, offset=level)


def _needs_level(network: Network) -> bool:
    return bool(network.net.positive or network.offset.any())


def with_fresh_nets(problem: Problem, base: Candidate, declared: Dynamics) -> Candidate:
    """A candidate that simulates as `base` does, with the declared nets scaled to its states and ready to learn."""
    names, dynamics, fresh = curved_nets(declared), base.dynamics, reseed(declared, problem.rng)
    for name in names:
        constant, network = dynamics.networks[name], fresh.networks[name]
        dynamics = with_network(dynamics, name, _at_level(network, constant(constant.center)))
    matching = GradientMatching.of(dynamics, problem.data, base.states)
    dynamics = scale_outputs(centre_nets(dynamics, matching, names), matching, names)
    return replace(Candidate.of(problem, dynamics, base.states, dynamics.trainable), noise=base.noise)
