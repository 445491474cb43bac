"""What the data determine about θ: the Gauss-Newton Hessian of a fit, with the windows' starts eliminated."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.linalg.lapack import dtbtrs

from physid.analysis.identifiability import Group, linked
from physid.analysis.unavailable import Unavailable
from physid.arrays import Array, Mask
from physid.solvers.normal import Lineariser
from physid.solvers.objective import Guess, Stage

# The Hessian is scaled as if each unknown alone had a curvature of 1, so that neither units nor the number of samples
# matter. An eigenvalue is then zero if it is near rounding. Up to `_FAINT`, which an integrator's error can lend to a
# direction that has none, it is zero if the data also leave a parameter open by more than its own size.
_ROUNDING, _ZERO, _FAINT = 1e-14, 1e-12, 1e-9
_MOST_UNKNOWNS = 2000
# An engine without threads takes the Jacobian in one batch.
_MOST_BATCH_ENTRIES = 50_000_000


class Curvature:
    """For the n movable entries of θ, of which the first `physical` are parameters.

    `root` (n, rank) has root @ root.T as the inverse of the Hessian, weight decay included, on what is determined.
    """

    def __init__(self, stage: Stage) -> None:
        objective, at = self.stage = stage
        self._dynamics, movable = objective.engine.dynamics, objective.movable
        self.names = [name for name, free in zip(self._dynamics.params, movable, strict=False) if free]
        self.physical, self.theta, self.decay = len(self.names), at.guess.theta[movable], objective.decay[movable]
        if len(self.theta) > _MOST_UNKNOWNS:
            raise Unavailable(f"the model has {len(self.theta)} unknowns, and the limit is {_MOST_UNKNOWNS}")
        if not objective.engine.threads and objective.seen.size * len(self.theta) > _MOST_BATCH_ENTRIES:
            raise Unavailable("the torch engine would need too much memory for so many samples and weights")
        self._lineariser = Lineariser(objective)
        normal, jacobian = self._lineariser.normal(at)
        self._origins = jacobian.origins
        if not all(np.isfinite(part).all() for part in (normal.gram, normal.border, normal.blocks)):
            raise Unavailable("the outputs have no finite derivatives at the fitted values")
        reduced = normal.reduce(0)
        hessian = reduced.hessian + np.diag(self.decay)
        # How the best starts (W · nx, n) move with θ.
        self._starts = np.zeros((objective.free.size, len(self.theta)))
        if len(normal.blocks) and self._starts.size:
            self._starts = -dtbtrs(reduced.factor, reduced.solved[:, 1:], uplo="L", trans="T")[0]
            # The least damping of the starts would pass for information.
            hessian -= self._starts.T @ (reduced.damping[:, None] * self._starts)
        self.gradient = reduced.gradient + self.decay * self.theta
        self._sizes = np.sqrt(np.maximum(np.diag(normal.gram)[1:], 0) + self.decay)
        self._sizes[: self.physical] *= self._matter()
        self._factorise(hessian)

    def _matter(self) -> Mask:
        """False for a parameter whose derivatives are only rounding errors, as are those of m in m x'' = −m g."""
        objective, at = self.stage
        outputs, sizes = np.linalg.norm(objective.weights * at.run.outputs), self._sizes[: self.physical]
        matter = sizes > 0
        for i in np.flatnonzero(matter & (sizes * np.abs(self.theta[: self.physical]) < 1e-9 * outputs)):
            theta = at.guess.theta.copy()
            theta[np.flatnonzero(objective.movable)[i]] += 1e-6 * outputs / sizes[i]
            change = objective.evaluate(Guess(theta, at.guess.starts)).residuals - at.residuals
            matter[i] = 1e-8 < np.linalg.norm(objective.weights * change) / outputs < 1e-4
        return matter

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

    @property
    def groups(self) -> list[Group]:
        """The parameters that these data cannot tell apart."""
        place = np.cumsum(self.stage.objective.movable) - 1
        groups = []
        for members in linked(self._null[: self.physical], np.flatnonzero(self._open).tolist()):
            moves = self._null @ self._null[members].T
            nets = [
                name
                for name, at in self._dynamics.weight_slices.items()
                if np.linalg.norm(moves[place[at]]) > 1e-3 * np.linalg.norm(moves)
            ]
            groups.append(Group([self.names[i] for i in members], nets))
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
        """How many numbers the data determine, starts included. A weight counts as far as they outweigh its decay."""
        held = self.decay @ np.einsum("ij,ij->i", self.root, self.root)
        return float(self.root.shape[1] - held + self.stage.objective.free.sum())

    @property
    def on_bound(self) -> Mask:
        """(physical,): at a bound, or pressed towards one that is too near to make a difference."""
        low, high = (bound[self.stage.objective.movable] for bound in self._dynamics.bounds)
        distance = np.where(self.gradient > 0, self.theta - low, high - self.theta) * self._sizes
        pressed = (distance < 0.1) & (distance * self._sizes < np.abs(self.gradient)) & (self._sizes > 0)
        return (pressed | (self.theta <= low) | (self.theta >= high))[: self.physical]

    def effects(self, directions: Array) -> Iterator[tuple[slice, Array]]:
        """How the weighted residuals (rows, ny, k) change along directions (n, k), in runs from the last row back."""
        (objective, at), lineariser = self.stage, self._lineariser
        (windows, nx), columns = objective.free.shape, lineariser.columns[1:]
        origins = self._origins
        starts = (self._starts @ directions).reshape(windows, nx, directions.shape[1])
        stops = np.cumsum(lineariser.pieces.count)
        for batch in reversed(lineariser.batches):
            tables, _ = lineariser.rows(at, batch)
            moved = origins[batch, :, 1 : 1 + nx] @ starts[lineariser.owner[batch]]
            moved += origins[batch][:, :, columns] @ directions
            effects = tables[:, :, 1 : 1 + nx] @ moved + tables[:, :, columns] @ directions
            effects = effects.reshape(-1, objective.seen.shape[1], directions.shape[1])
            yield slice(stops[batch][-1] - len(effects), stops[batch][-1]), effects
