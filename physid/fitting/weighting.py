"""How much each residual and each net weight counts. Both are estimated as the fit goes."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from physid.arrays import Array, Indices, Mask
from physid.engines.dynamics import Dynamics
from physid.solvers.objective import Evaluation, Objective

# In standard deviations. Each keeps 95 % of the efficiency of least squares on Gaussian noise.
_HUBER, _CAUCHY = 1.345, 2.385


@dataclass(eq=False)
class Noise:
    """The scale σ of each output's residuals. Dividing by it makes the cost a χ², whatever the units."""

    sigma: Array  # (ny,)
    spread: Array  # (ny,) of the measured outputs
    ratios: Array | None  # the user's weights; None weighs each output by its own residuals
    loss: str
    # How many neighbouring residuals carry the information of one independent residual.
    redundancy: float = 1.0

    @property
    def signal_to_noise(self) -> float:
        return float(np.exp(np.mean(np.log(self.spread / self.sigma)[np.isfinite(self.sigma)])))

    def settle(self, sigma: Array, count: Array, keep_ratios: bool = False) -> None:
        """Take the residuals' sizes, from `count` samples of each output."""
        ratios = 1 / self.sigma if keep_ratios else self.ratios
        if ratios is None:
            # One output that happens to be fitted exactly must not silence the others.
            relative = sigma / self.spread
            self.sigma = np.maximum(relative, max(1e-3 * relative.max(), 1e-12)) * self.spread
        else:
            common = np.sqrt(count @ (ratios * sigma) ** 2 / (count @ (ratios > 0)))
            self.sigma = max(common, 1e-12 * (ratios * self.spread).max()) / ratios

    def update(self, objective: Objective, at: Evaluation, keep_ratios: bool) -> None:
        """Estimate σ from the residuals, or with `keep_ratios` only its common factor, and reweigh the objective."""
        count = objective.count
        if self.loss == "squared":
            sigma = np.sqrt(np.einsum("nj,nj->j", at.residuals, at.residuals) / np.maximum(count, 1))
        else:
            # The median absolute residual; a quantile above it, in case most are exactly zero.
            sizes = [
                np.abs(r[seen]) if seen.any() else [0] for r, seen in zip(at.residuals.T, objective.seen.T, strict=True)
            ]
            sigma = np.array([max(np.quantile(size, [0.5, 0.8]) / [0.6745, 4]) for size in sizes])
        self.settle(sigma, count, keep_ratios)
        self.redundancy = 1 / float(np.mean(1 / redundancies(at.residuals, objective.seen)))
        self.weigh(objective, at)

    def weigh(self, objective: Objective, at: Evaluation | None = None) -> None:
        objective.weights = objective.seen / self.sigma
        if self.loss != "squared" and at is not None:
            size = np.abs(objective.weights * at.residuals)
            share = _HUBER / np.maximum(size, _HUBER) if self.loss == "huber" else 1 / (1 + (size / _CAUCHY) ** 2)
            objective.weights *= np.sqrt(share)


def redundancies(residuals: Array, seen: Mask) -> Array:
    """(1 + ρ) / (1 − ρ) for the lag-one correlation ρ of each output's residuals (n, ny), from 1 to their number."""
    factors = []
    for column, present in zip(residuals.T, seen.T, strict=True):
        r = column if present.all() else column[present]
        rho = min(max(r[1:] @ r[:-1] / max(r @ r, 1e-300), 0), 1)
        factors.append(min((1 - rho) / (1 + rho) + 1 / max(len(r), 1), 1))
    return 1 / np.array(factors)


class Decay:
    """Weight decay as a Gaussian prior, whose precision α for each group of weights maximises the evidence (MacKay).

    The weights from each argument of a net are a group, so that an argument that explains nothing is switched off.
    """

    def __init__(self, dynamics: Dynamics, fixed: float | None) -> None:
        self._groups = _weight_groups(dynamics)
        self._fixed = fixed
        self.alpha = np.full(self._groups.max(initial=-1) + 1, 0.1 if fixed is None else fixed)

    @property
    def precisions(self) -> Array:
        """For each entry of θ."""
        return np.append(self.alpha, 0.0)[self._groups]

    def against(self, noise: Noise, objective: Objective) -> Array:
        """The precisions beside a cost that counts each independent residual `noise.redundancy` times."""
        # Windows with free starts are independent, however alike the residuals of a model that has yet to learn.
        redundancy = min(noise.redundancy, objective.windows.count.max())
        # A net also absorbs slow disturbances, after which its residuals look more independent than those were.
        absorbed = np.clip(redundancy / 2, 1, 2) if self._fixed is None else 1
        return self.precisions * redundancy * absorbed

    def applies(self, movable: Mask) -> bool:
        return bool((self._groups[movable] >= 0).any())

    def update(self, objective: Objective, theta: Array, hessian: Array, noise: Noise) -> None:
        """One fixed-point step α = γ / |w|², where γ counts the weights that the data determine."""
        if self._fixed is not None or not len(self.alpha):
            return
        groups, decay = self._groups[objective.movable], objective.decay[objective.movable]
        matrix = hessian + np.diag(decay + 1e-10 * np.diag(hessian) + 1e-300)
        factor, failed = dpotrf(matrix, lower=1)
        if failed:
            return
        inverse = dtrtri(factor, lower=1)[0]
        determined = 1 - decay * np.einsum("ij,ij->j", inverse, inverse)
        size = len(self.alpha) + 1
        gamma = np.bincount(groups + 1, determined, size)[1:]
        squares = np.bincount(groups + 1, theta[objective.movable] ** 2, size)[1:]
        # A weak hyperprior keeps a group that has not yet learned anything from being shut for good.
        wanted = (gamma + 0.1) / (squares + 0.001)
        self.alpha = np.clip(wanted, self.alpha / 2, self.alpha * 2)


def _weight_groups(dynamics: Dynamics) -> Indices:
    """The group of each entry of θ, or −1 for those that do not decay: parameters and affine weights."""
    labels, fresh = np.zeros(len(dynamics.theta)), itertools.count(1)
    for name, at in dynamics.weight_slices.items():
        network = replace(dynamics.networks[name], weights=labels[at])
        labels[at] = next(fresh)  # the hidden biases, or all of a module
        for depth, (matrix, _) in enumerate(network.layers if network.net.module is None else ()):
            matrix[:] = next(fresh) if depth else [next(fresh) for _ in matrix.T]
        labels[at][network.affine_weights] = 0
    return np.unique(np.append(labels, 0), return_inverse=True)[1][:-1] - 1
