"""The covariance of a least-squares fit's θ, from its curvature and its noise.

With H the Hessian, J the Jacobian of the weighted residuals, Σ their covariance and Λ the precision of the priors and
the weight decay, it is H⁻¹ (JᵀΣJ + Λ) H⁻¹, which for independent residuals of variance 1 is H⁻¹.
"""

from __future__ import annotations

import numpy as np

from physid.analysis.curvature import Curvature
from physid.analysis.noise import ResidualNoise, Weighting, output_variances, weighted_residuals
from physid.analysis.residuals import Diagnosis
from physid.analysis.unavailable import Unavailable
from physid.analysis.uncertainty import Covariances
from physid.arrays import Array, Indices

# Records this short say little about the colour of their noise. If there are many, their scatter is used instead.
_SHORT_RECORD, _MANY_RECORDS = 300, 10
# With this many degrees of freedom in each output, it does not matter that its weight came from its own residuals.
_AMPLE_FREEDOM = 100


def sandwich(curvature: Curvature, diagnosis: Diagnosis, weighting: Weighting, combinations: Array) -> Covariances:
    """The covariances (k, k) of `combinations` (k, rank) @ z, where θ = `curvature.root` @ z."""
    objective, at = curvature.stage
    counts, unknowns, known = np.count_nonzero(objective.weights, axis=0), curvature.unknowns, weighting.known
    samples = int(counts.sum())
    if samples - unknowns < 0.5 and not known.all():
        raise Unavailable(f"{samples} samples are too few to fit {unknowns:.0f} unknowns and also measure the noise")
    rows = objective.windows.rows
    record = np.searchsorted(objective.engine.grid.records.first, rows, "right") - 1
    sigma = weighting.sigma_in(rows)
    weighted = weighted_residuals(at.residuals / sigma, objective.weights * sigma)
    shares = diagnosis.absorbed * (counts > 0) + 1e-9 * counts
    own_freedoms = np.maximum(counts - unknowns * shares / shares.sum(), 0)
    pool = not weighting.estimated or own_freedoms[counts > 0].min() > _AMPLE_FREEDOM
    variances, output_freedoms = output_variances(weighted, own_freedoms, objective.measured * objective.weights, pool)
    variances, output_freedoms = np.where(known, 1, variances), np.where(known, np.inf, output_freedoms)
    noise = ResidualNoise.of(weighted, variances, diagnosis.colours)

    directions, physical = curvature.root @ combinations.T, slice(curvature.physical)
    held = curvature.decay[:, None] * directions
    prior, of_params = directions.T @ held, directions[physical].T @ held[physical]
    alike = len({*zip(variances[counts > 0], output_freedoms[counts > 0], strict=True)}) == 1
    # The defects between windows add to the curvature, but carry no noise.
    if alike and not noise.correlated and not objective.defect_weights.any():
        white = variances[counts > 0][0] * (combinations @ combinations.T - prior) + prior
        return Covariances(white, white, np.full(len(combinations), output_freedoms[counts > 0][0]))

    white, actual, by_output = noise.covariances(curvature.effects(directions), len(combinations))
    if alike:
        freedoms = np.full(len(combinations), output_freedoms[counts > 0][0])
    else:
        freedoms = _satterthwaite(by_output, output_freedoms)
    if noise.order and _many_and_short(np.bincount(record)):
        actual, freedoms = _between_records(curvature, directions, np.nan_to_num(weighted), record)
    elif noise.order:
        # Each unknown has taken about `excess` samples' worth of noise out of the residuals, just where it matters,
        # and a spectrum is less well known than a variance.
        excess = np.fmax(np.diag(actual) / np.diag(white), 1)
        restored = np.sqrt(1 + np.minimum(unknowns * (excess - 1) / samples, 3))
        actual = actual * np.outer(restored, restored)
        freedoms = np.minimum(freedoms, np.maximum(samples / (2 * (noise.order + excess)), 3))
    # The fit strengthened the decay by the residuals' redundancy, without narrowing the prior that it stands for.
    return Covariances(white + prior, actual + of_params + noise.redundancy * (prior - of_params), freedoms)


def _satterthwaite(parts: Array, freedoms: Array) -> Array:
    """The degrees of freedom of sums of independent variances (parts, k), each with its own."""
    shares = parts / np.maximum(parts.sum(axis=0), 1e-300)
    return 1 / np.maximum((1 / freedoms) @ shares**2, 1e-300)


def _many_and_short(lengths: Indices) -> bool:
    return bool(lengths.max() <= _SHORT_RECORD and lengths.sum() >= _MANY_RECORDS * lengths.max())


def _between_records(curvature: Curvature, directions: Array, weighted: Array, record: Indices) -> tuple[Array, Array]:
    """The covariance from how far each record pulls the estimate, which holds for any noise within a record."""
    pulls, weights = np.zeros((2, record[-1] + 1, directions.shape[1]))
    for rows, effects in curvature.effects(directions):
        np.add.at(pulls, record[rows], np.einsum("njk,nj->nk", effects, weighted[rows]))
        np.add.at(weights, record[rows], np.sum(effects**2, axis=1))
    # A record that determines much draws the estimate towards itself, and so seems to pull less.
    pulls /= np.sqrt(np.maximum(1 - weights / np.maximum(weights.sum(axis=0), 1e-300), 0.1))
    return pulls.T @ pulls, np.maximum(_satterthwaite(weights, np.ones(len(weights))) - 1, 1)
