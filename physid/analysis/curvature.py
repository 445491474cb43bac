"""What the data determine about θ: the Gauss-Newton Hessian of a fit, with the windows' starts eliminated."""

from __future__ import annotations

import copy
from collections.abc import Iterator

import numpy as np
from scipy.linalg.lapack import dtbtrs

from physid.analysis.information import Information
from physid.analysis.unavailable import Unavailable
from physid.arrays import Array, Mask
from physid.solvers.objective import Stage
from physid.solvers.swept import lineariser_for

_MOST_UNKNOWNS = 2000
# An engine without threads takes the Jacobian in one batch.
_MOST_BATCH_ENTRIES = 50_000_000


class Curvature(Information):
    def __init__(self, stage: Stage) -> None:
        objective, at = self.stage = stage
        dynamics, free_theta = objective.engine.dynamics.with_theta(at.guess.theta), objective.free_theta
        theta, decay = at.guess.theta[free_theta], objective.decay[free_theta]
        if len(theta) > _MOST_UNKNOWNS:
            raise Unavailable(f"the model has {len(theta)} unknowns, and the limit is {_MOST_UNKNOWNS}")
        if not objective.engine.threads and objective.seen.size * len(theta) > _MOST_BATCH_ENTRIES:
            raise Unavailable("the torch engine would need too much memory for so many samples and weights")
        self._lineariser = lineariser_for(objective)
        normal, jacobian = self._lineariser.normal(at)
        self._origins = jacobian.origins
        if not all(np.isfinite(part).all() for part in (normal.gram, normal.border, normal.blocks)):
            raise Unavailable("the outputs have no finite derivatives at the fitted values")
        reduced = normal.reduce(0)
        self._unknown_starts = float(objective.free_starts.sum())
        if self._unknown_starts and (weight := float(np.max(objective.prior_weights))):
            self._unknown_starts = normal.determined_starts(weight**2)
        hessian = reduced.hessian + np.diag(decay)
        # How the best starts (W · nx, n) move with θ.
        self._starts = np.zeros((objective.free_starts.size, len(theta)))
        if len(normal.blocks) and self._starts.size:
            self._starts = -dtbtrs(reduced.factor, reduced.solved[:, 1:], uplo="L", trans="T")[0]
            # The least damping of the starts would pass for information.
            hessian -= self._starts.T @ (reduced.damping[:, None] * self._starts)
        gradient = reduced.gradient + decay * (theta - objective.centre[free_theta])
        sizes = np.sqrt(np.maximum(np.diag(normal.gram)[1:], 0) + decay)
        super().__init__(dynamics, free_theta, hessian, gradient, decay, sizes)

    @property
    def clear(self) -> Mask:
        """A prior on the starts, or a weight on the defects, would pass for information on a hidden state's scale."""
        objective = copy.copy(self.stage.objective)
        if not (np.any(objective.prior_weights) or objective.defect_weights.any()):
            return self._clear
        objective.prior_weights, objective.defect_weights = 0.0, np.zeros_like(objective.defect_weights)
        return Curvature(Stage(objective, self.stage.at)).clear

    @property
    def unknowns(self) -> float:
        """The starts count too, as far as the data outweigh any prior on them."""
        return super().unknowns + self._unknown_starts

    def effects(self, directions: Array) -> Iterator[tuple[slice, Array]]:
        """How the weighted residuals (rows, ny, k) change along directions (n, k), in runs from the last row back."""
        (objective, at), lineariser = self.stage, self._lineariser
        (windows, nx), columns = objective.free_starts.shape, lineariser.columns[1:]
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
