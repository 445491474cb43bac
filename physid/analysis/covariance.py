"""The covariance of a fit's θ, by the sandwich formula.

With H the information, J the Jacobian of the weighted errors, Σ their covariance and Λ the precision of the priors and
the weight decay, it is H⁻¹ (JᵀΣJ + Λ) H⁻¹, which for independent errors of variance 1 is H⁻¹.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from physid.analysis.criterion import Criterion, Errors
from physid.analysis.residual_noise import ResidualNoise
from physid.analysis.residuals import Diagnosis
from physid.arrays import Array, Indices

# Records this short say little about the colour of their noise. If there are many, their scatter is used instead.
_SHORT_RECORD, _MANY_RECORDS = 300, 10


class Covariances(NamedTuple):
    white: Array  # if the errors were independent
    actual: Array
    freedoms: Array  # of Student's t, for each row


def covariances(criterion: Criterion, diagnosis: Diagnosis, combinations: Array) -> Covariances:
    """The covariances (k, k) of `combinations` (k, rank) @ z, where θ = `criterion.information.root` @ z."""
    information, errors = criterion.information, criterion.errors(diagnosis.absorbed)
    noise, used = (
        ResidualNoise.of(errors.values, errors.variances, diagnosis.colours),
        ~np.isnan(errors.values).all(axis=0),
    )
    directions, physical = information.root @ combinations.T, slice(information.physical)
    pulled = information.decay[:, None] * directions
    prior, of_params = directions.T @ pulled, directions[physical].T @ pulled[physical]
    alike = len({*zip(errors.variances[used], errors.freedoms[used], strict=True)}) == 1
    white = errors.variances[used][0] * (combinations @ combinations.T - prior)
    freedoms, lengths, blocks = (
        np.full(len(combinations), errors.freedoms[used][0]),
        np.bincount(errors.record),
        errors.blocks,
    )
    if alike and errors.efficient and not noise.correlated and blocks is None:
        return Covariances(white := white + prior, white, freedoms)

    independent, actual, by_output = noise.covariances(errors.effects(directions), len(combinations))
    white = white if alike and errors.efficient else independent
    # A likelihood also learns from the errors' variances, which their colour leaves alone.
    actual += white - independent
    freedoms = freedoms if alike else _satterthwaite(by_output, errors.freedoms)
    if noise.order and lengths.max() <= _SHORT_RECORD and lengths.sum() >= _MANY_RECORDS * lengths.max():
        blocks = errors.record
    if blocks is not None:
        actual, freedoms = _between_blocks(errors, directions, blocks)
    elif noise.order:
        # Each unknown has taken about `excess` samples' worth of noise out of the residuals, just where it matters,
        # and a spectrum is less well known than a variance.
        excess, samples = np.fmax(np.diag(actual) / np.diag(white), 1), noise.seen.sum()
        restored = np.sqrt(1 + np.minimum(information.unknowns * (excess - 1) / samples, 3))
        actual = actual * np.outer(restored, restored)
        freedoms = np.minimum(freedoms, np.maximum(samples / (2 * (noise.order + excess)), 3))
    # The fit strengthened the decay by the residuals' autocorrelation time, without narrowing the prior it stands for.
    actual += of_params + criterion.noise.autocorrelation_time * (prior - of_params)
    return Covariances(white + prior, actual, freedoms)


def _satterthwaite(parts: Array, freedoms: Array) -> Array:
    """The degrees of freedom of sums of independent variances (parts, k), each with its own."""
    shares = parts / np.maximum(parts.sum(axis=0), 1e-300)
    return 1 / np.maximum((1 / freedoms) @ shares**2, 1e-300)


def _between_blocks(errors: Errors, directions: Array, block: Indices) -> tuple[Array, Array]:
    """The cluster-robust covariance, from how far each block pulls the estimate. It holds for any noise within one."""
    pulls, weights = np.zeros((2, block[-1] + 1, directions.shape[1]))
    for rows, effects in errors.effects(directions):
        np.add.at(pulls, block[rows], np.einsum("njk,nj->nk", effects, np.nan_to_num(errors.values[rows])))
        np.add.at(weights, block[rows], np.sum(effects**2, axis=1))
    # A block that determines much draws the estimate towards itself, and so seems to pull less.
    pulls /= np.sqrt(np.maximum(1 - weights / np.maximum(weights.sum(axis=0), 1e-300), 0.1))
    return pulls.T @ pulls, np.maximum(_satterthwaite(weights, np.ones(len(weights))) - 1, 1)
