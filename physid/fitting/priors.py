"""The Gaussian prior on θ: the user's priors on parameters, and the decay of net weights."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg.lapack import dtrtri

from physid.arrays import Array, Indices, Mask
from physid.engines.dynamics import Dynamics
from physid.solvers.marquardt import cholesky

# Where the evidence starts: weights of about 3, which hardly holds back a net of unit scale.
_FIRST_PRECISION = 0.1
# A weak hyperprior, as a count of weights and their sum of squares. It keeps a group that has not yet learned
# anything from being shut for good.
_HYPER_COUNT, _HYPER_SQUARES = 0.1, 0.001
# The precision changes by at most this factor in a step, since it is estimated from weights that still move.
_MOST_CHANGE = 2


def parameter_priors(dynamics: Dynamics) -> tuple[Array, Array]:
    """The mean and the precision for each entry of θ; zero where the user gave no prior."""
    mean, precision = np.zeros((2, len(dynamics.theta)))
    for i, param in enumerate(dynamics.params.values()):
        if (prior := param.prior) is not None and not param.fixed:
            mean[i], precision[i] = prior[0], prior[1] ** -2
    return mean, precision


@dataclass(frozen=True, eq=False)
class Decay:
    """The precision α of each group of weights. Unless it is `fixed`, it maximises the evidence (MacKay).

    The weights from each argument of a net are a group, so that an argument that explains nothing is switched off.
    """

    groups: Indices  # of each entry of θ, or −1 for those that do not decay: parameters and affine weights
    alpha: Array
    fixed: float | None
    determined: Array  # (θ,): how far the data, rather than the decay, set each entry; from 0 to 1

    @classmethod
    def of(cls, dynamics: Dynamics, fixed: float | None) -> Decay:
        groups = _weight_groups(dynamics)
        alpha = np.full(groups.max(initial=-1) + 1, _FIRST_PRECISION if fixed is None else fixed, float)
        return cls(groups, alpha, fixed, np.ones(len(groups)))

    @property
    def precisions(self) -> Array:
        """For each entry of θ."""
        return np.append(self.alpha, 0.0)[self.groups]

    def weights(self, free_theta: Mask) -> int:
        """How many of the free entries decay."""
        return int(np.count_nonzero(self.groups[free_theta] >= 0))

    def updated(self, theta: Array, free_theta: Mask, hessian: Array, precision: Array) -> Decay:
        """After one fixed-point step α = γ / |w|², where γ counts the weights that the data determine. The data have
        the `hessian` in the free θ, and the whole prior has the `precision` (θ,)."""
        if self.fixed is not None or not self.weights(free_theta):
            return self
        # The slight ridge stands in for the decay that parameters lack, if they are not identifiable.
        if (factor := cholesky(hessian, precision[free_theta] + 1e-10 * hessian.diagonal() + 1e-300)) is None:
            return self
        inverse, determined = dtrtri(factor, lower=1, overwrite_c=1)[0], np.zeros(len(theta))
        determined[free_theta] = 1 - precision[free_theta] * np.einsum("ij,ij->j", inverse, inverse)
        gamma, squares = (np.bincount(self.groups + 1, values)[1:] for values in (determined, theta**2 * free_theta))
        wanted = (gamma + _HYPER_COUNT) / (squares + _HYPER_SQUARES)
        alpha = np.clip(wanted, self.alpha / _MOST_CHANGE, self.alpha * _MOST_CHANGE)
        return replace(self, alpha=alpha, determined=determined)


def _weight_groups(dynamics: Dynamics) -> Indices:
    labels, fresh = np.zeros(len(dynamics.theta)), itertools.count(1)
    for name, at in dynamics.weight_slices.items():
        network = replace(dynamics.networks[name], weights=labels[at])
        labels[at] = next(fresh)  # the hidden biases, or all of a module
        for depth, (matrix, _) in enumerate(network.layers if network.net.module is None else ()):
            matrix[:] = next(fresh) if depth else [next(fresh) for _ in matrix.T]
        labels[at][network.affine_weights] = 0
    return np.unique(np.append(labels, 0), return_inverse=True)[1][:-1] - 1
