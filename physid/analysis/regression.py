"""Score tests: how much of a fit's errors one more term would explain, if all the unknowns were fitted again.

The errors e and a candidate term v are whitened by an autoregression of e, and cleared of all that the unknowns' slopes
can explain. What is left of them has the t statistic of that term in a generalised least-squares fit. Without the
first step, slow signals would agree by chance. Without the second, a fault that the parameters absorb in part would
look smaller than it is.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from physid.analysis.criterion import Linearised
from physid.arrays import Array
from physid.stats.autoregression import Autoregression, places

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# A direction whose share of a Gram matrix with a unit diagonal is below this is rounding.
_ROUNDING = 1e-11


class Regression:
    """Vectors have the measured samples of the first output, then those of the second, and so on."""

    def __init__(self, linearised: Linearised, colours: Sequence[Autoregression] | None = None) -> None:
        self.linearised, self.seen = linearised, ~np.isnan(linearised.errors)
        stops = np.cumsum(self.seen.sum(axis=0))
        self.parts = [slice(stop - count, stop) for stop, count in zip(stops, self.seen.sum(axis=0), strict=True)]
        self.runs = [linearised.run[seen] for seen in self.seen.T]
        self._colours = colours or [Autoregression.white()] * len(stops)
        self._whiteners = [
            colour.whitener(run) if colour.order else None for colour, run in zip(self._colours, self.runs, strict=True)
        ]
        self._scales = np.ones(len(stops))
        if colours is not None:
            # Outputs of unlike noise must not drown each other in the projection.
            squares = [np.sum(self.stacked(linearised.errors)[part] ** 2) for part in self.parts]
            self._scales = np.sqrt(self.seen.sum(axis=0) / np.maximum(squares, 1e-12 * max(*squares, 1e-280)))
        self.of_starts = self._basis_of_starts()
        self.of_shared = _orthonormal(self.stacked(linearised.slopes), self.of_starts)
        self.errors = self.cleared(self.stacked(linearised.errors))

    def whitened(self, j: int, values: Array) -> Array:
        """Of `values` (n, ...), the samples at which output j was measured, through that output's filter."""
        whitener, samples = self._whiteners[j], self._scales[j] * values[self.seen[:, j]]
        return samples if whitener is None else whitener @ samples

    def stacked(self, table: Array) -> Array:
        """A table (n, ny, ...) as whitened vectors."""
        return np.concatenate([self.whitened(j, table[:, j]) for j in range(len(self.parts))])

    def cleared(self, vectors: Array) -> Array:
        """What the unknowns cannot explain."""
        vectors = vectors - self.of_starts @ (self.of_starts.T @ vectors)
        return vectors - self.of_shared @ (self.of_shared.T @ vectors)

    @cached_property
    def absorbed(self) -> Array:
        """(ny,): how many unknowns each output determines, which is the sum of its leverages."""
        leverages = self.of_starts.power(2).sum(axis=1) + (self.of_shared**2).sum(axis=1)
        return np.array([leverages[part].sum() for part in self.parts])

    @property
    def freedoms(self) -> Array:
        return self.seen.sum(axis=0) - self.absorbed

    @property
    def aic(self) -> float:
        """Akaike's criterion for the cleared errors under their autoregressions, but for a constant."""
        total = 0.0
        for part, run, colour, scale in zip(self.parts, self.runs, self._colours, self._scales, strict=True):
            if squares := np.sum(self.errors[part] ** 2):
                shares = colour.shares[np.minimum(places(run), colour.order)]
                total += np.log(shares * squares / scale**2).sum() + 2 * colour.order
        return total

    def correlations(self, j: int, terms: Array) -> Array:
        """The partial correlation of output j's errors with each of the terms (samples, k), which are in its rows."""
        part = self.parts[j]
        squares = np.einsum("nk,nk->k", terms, terms)
        left = squares - sum(np.sum((basis[part].T @ terms) ** 2, axis=0) for basis in (self.of_starts, self.of_shared))
        # A term that the unknowns can imitate says nothing.
        left = np.where(left > 1e-8 * squares, left, np.inf)
        errors = self.errors[part]
        return np.clip(errors @ terms / np.sqrt(left * max(float(errors @ errors), 1e-300)), -1, 1)

    def _basis_of_starts(self) -> csr_array:
        """Orthonormal columns that span the starts' slopes, each within one run."""
        from scipy.sparse import csr_array

        slopes = self.stacked(self.linearised.start_slopes)
        labels, run = np.unique(np.concatenate(self.runs), return_inverse=True)
        count, k = slopes.shape
        members = csr_array((np.ones(count), (run, np.arange(count))), shape=(len(labels), count))
        slopes = slopes / np.maximum(np.sqrt(members @ slopes**2), 1e-300)[run]
        grams = np.zeros((len(labels), k, k))
        for i in range(k):
            grams[:, i] = members @ (slopes * slopes[:, [i]])
        values, vectors = np.linalg.eigh(grams)
        roots = vectors / np.sqrt(np.where(values > _ROUNDING, values, np.inf))[:, None, :]
        basis = sum((slopes[:, [i]] * roots[run, i] for i in range(k)), np.zeros((count, k)))
        columns = run[:, None] * k + np.arange(k)
        return csr_array((basis.ravel(), columns.ravel(), np.arange(count + 1) * k), shape=(count, len(labels) * k))


def _orthonormal(columns: Array, beside: csr_array) -> Array:
    """A basis of what the columns add to the orthonormal ones `beside` them."""
    columns = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    columns = columns - beside @ (beside.T @ columns)
    values, vectors = np.linalg.eigh(columns.T @ columns)
    return columns @ (vectors[:, values > _ROUNDING] / np.sqrt(values[values > _ROUNDING]))
