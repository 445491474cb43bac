"""What a Hessian says about θ: which directions the data determine, and how well."""

from __future__ import annotations

import numpy as np

from physid.analysis.identifiability import Group, linked, to_fix
from physid.arrays import Array, Mask
from physid.engines.dynamics import Dynamics

# The Hessian is scaled as if each unknown alone had a curvature of 1, so that neither units nor the number of samples
# matter. An eigenvalue is then zero if it is near rounding. Up to `_FAINT`, which an integrator's error can lend to a
# direction that has none, it is zero if the data also leave a parameter open by more than its own size. From `_CLEAR`
# on, it is beyond doubt.
_ROUNDING, _ZERO, _FAINT, _CLEAR = 1e-14, 1e-12, 1e-9, 1e-7


class Information:
    """For the n free entries of θ, of which the first `physical` are parameters.

    `hessian` (n, n) and `gradient` (n,) are those of half a χ², with the `decay` (n,) of weights and priors in them.
    `sizes` (n,) has the root of each entry's curvature before anything was eliminated, and 0 if it has no effect.
    `root` (n, rank) has root @ root.T as the inverse of the Hessian, on what is determined.
    """

    def __init__(
        self, dynamics: Dynamics, free_theta: Mask, hessian: Array, gradient: Array, decay: Array, sizes: Array
    ) -> None:
        self._dynamics, self.free_theta, self.gradient, self.decay, self._sizes = (
            dynamics,
            free_theta,
            gradient,
            decay,
            sizes,
        )
        self.names = [name for name, free in zip(dynamics.params, free_theta, strict=False) if free]
        self.physical, self.theta = len(self.names), dynamics.theta[free_theta]
        self._factorise(hessian)

    def _factorise(self, hessian: Array) -> None:
        """Eliminate the weights first, so that their own null directions cannot blur those of the parameters."""
        count = self.physical
        scale = np.divide(1, self._sizes, out=np.zeros(len(self._sizes)), where=self._sizes > 0)[:, None]
        hessian = scale * hessian * scale.T
        values, vectors = np.linalg.eigh(hessian[count:, count:])
        of_weights = vectors[:, values > _ZERO] / np.sqrt(values[values > _ZERO])
        coupling = of_weights.T @ hessian[count:, :count]
        values, vectors = np.linalg.eigh(hessian[:count, :count] - coupling.T @ coupling)
        directions = np.vstack([vectors, -of_weights @ (coupling @ vectors)])
        values = np.maximum(values, _ROUNDING)
        deviations = np.abs(vectors) / np.sqrt(values)
        own_sizes = np.abs(self.theta * self._sizes)[:count, None]
        zero = (values < _ZERO) | ((values < _FAINT) & ((deviations > own_sizes) & (vectors**2 > 0.01)).any(axis=0))
        self.root = scale * np.hstack(
            [directions[:, ~zero] / np.sqrt(values[~zero]), np.pad(of_weights, ((count, 0), (0, 0)))]
        )
        self._null = directions[:, zero]
        # Rounding gives every parameter a small part in a null direction. A real part dominates its variance.
        variances = deviations**2
        self._open = variances[:, zero].sum(axis=1) > 100 * np.maximum(variances[:, ~zero].sum(axis=1), 1)
        self._clear: Mask = variances.sum(axis=1) < 1 / _CLEAR

    @property
    def clear(self) -> Mask:
        """(physical,): the parameters that the data determine beyond doubt. A filter's wide prior on the starts bounds
        a hidden state's scale, but not to a twentieth."""
        return self._clear & (20 * np.linalg.norm(self.root, axis=1) < np.abs(self.theta))[: self.physical]

    @property
    def groups(self) -> list[Group]:
        """The parameters that these data cannot tell apart."""
        place = np.cumsum(self.free_theta) - 1
        groups = []
        for members in linked(self._null[: self.physical], np.flatnonzero(self._open).tolist()):
            moves = self._null @ self._null[members].T
            nets = [
                name
                for name, at in self._dynamics.weight_slices.items()
                if np.linalg.norm(moves[place[at]]) > 1e-3 * np.linalg.norm(moves)
            ]
            fixes = to_fix(self._null, members)
            groups.append(Group([self.names[i] for i in members], nets, [self.names[i] for i in fixes]))
        return groups

    @property
    def open_directions(self) -> Array:
        """(n, k): the changes of θ that these data cannot see, each as large as the parameters themselves."""
        count, live = self.physical, self._sizes > 0
        own = np.where(self.theta[:count] == 0, 1, np.abs(self.theta[:count]))
        _, shares, axes = np.linalg.svd(self._null[:count] * live[:count, None], full_matrices=False)
        joint = self._null @ axes[shares > 0.5].T / np.where(live, self._sizes, np.inf)[:, None]
        _, lengths, axes = np.linalg.svd(joint[:count] / own[:, None], full_matrices=False)
        alone = (np.eye(len(live), count) * own)[:, ~live[:count]]
        return np.hstack([joint @ axes.T / lengths, alone])

    @property
    def unknowns(self) -> float:
        """How many numbers the data determine. A weight counts as far as they outweigh its decay."""
        held = self.decay @ np.einsum("ij,ij->i", self.root, self.root)
        return float(self.root.shape[1] - held)

    @property
    def on_bound(self) -> Mask:
        """(physical,): at a bound, or pressed towards one that is too near to make a difference."""
        low, high = (bound[self.free_theta] for bound in self._dynamics.bounds)
        distance = np.where(self.gradient > 0, self.theta - low, high - self.theta) * self._sizes
        pressed = (distance < 0.1) & (distance * self._sizes < np.abs(self.gradient)) & (self._sizes > 0)
        return (pressed | (self.theta <= low) | (self.theta >= high))[: self.physical]
