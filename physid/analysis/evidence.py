"""Which of several fits to the same samples to prefer."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from physid.arrays import Array
from physid.solvers.measurements import spread_of
from physid.stats.autoregression import autocorrelation_time
from physid.stats.levels import STRONG_EVIDENCE

# Errors below this share of an output's spread are those of the solver.
_EXACT = 1e-5
# An error that is larger by this factor matters, however little evidence correlated residuals give.
_WORSE = 1.1


def relative_error(residuals: Array, measured: Array) -> float:
    """The root mean square of residuals (N, ny), each relative to its output's spread. NaN marks unscored samples."""
    return float(np.sqrt(np.nanmean((residuals / spread_of(measured)) ** 2)))


def bic_above_best(residuals: Sequence[Array], coefficients: Sequence[int], measured: Array) -> Array:
    """For each fit, its deviance + coefficients · log(independent samples), less the lowest such value."""
    deviances, samples = _deviances(residuals, measured)
    bic = deviances + np.array(coefficients) * np.log(max(samples, np.e**2))
    return bic - bic.min()


def falls_short(formula: Array, net: Array, weights: int, measured: Array) -> bool:
    """Whether a net's residuals are much smaller than a formula's, or smaller than its weights explain by AIC."""
    own, nets = _deviances([formula, net], measured)[0]
    much_worse = relative_error(formula, measured) > _WORSE * relative_error(net, measured) + _EXACT
    return bool(much_worse or own - nets > 2 * weights + STRONG_EVIDENCE)


def _deviances(residuals: Sequence[Array], measured: Array) -> tuple[Array, float]:
    """Σ_outputs n log(mean e²) for each fit, and Σ n.

    n is the number of independent samples in the residuals of the closest fit, but at least 10. It is the same for all
    fits, since otherwise their values could not be compared.
    """
    relative = np.array(residuals) / spread_of(measured)
    scored = np.asarray(~np.isnan(relative).any(axis=0))
    columns = [relative[:, rows, j] for j, rows in enumerate(scored.T) if rows.any()]
    logarithms = np.log([np.mean(column**2, axis=1) + _EXACT**2 for column in columns])
    closest = logarithms.sum(axis=0).argmin()
    times = [autocorrelation_time(column[closest, :, None], np.zeros(column.shape[1], int)) for column in columns]
    counts = np.array(
        [max(len(column.T) / time, min(10, len(column.T))) for column, time in zip(columns, times, strict=True)]
    )
    return counts @ logarithms, counts.sum()
