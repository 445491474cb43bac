"""scipy's `trf` in the logarithms of the parameters, over LSODA and a right-hand side that numba compiles.

The Jacobian's forward differences are integrated side by side, as one banded system for each experiment. They then
share their steps, which keeps the solver's error out of them, and one call from Python serves them all. An experiment
is differenced only in the parameters that act on it.
"""

from functools import cache

import numba
import numpy as np
import track
from reactions import Reactions, integrate
from scipy.optimize import least_squares

LSODA = {"rtol": 1e-6, "atol": 1e-10, "mxstep": 2000}
DIFFERENCE = 1e-6  # of a logarithm
COST_TOLERANCE = 1e-6


def side_by_side(rates):
    one = numba.njit(rates, error_model="numpy")

    @numba.njit("float64[::1](float64, float64[::1], float64[:, ::1])", error_model="numpy")
    def all_rates(t, x, k):
        states, result = x.reshape(len(k), -1), np.empty_like(x)
        for copy in range(len(k)):
            for i, rate in enumerate(one(t, states[copy], k[copy])):
                result[copy * states.shape[1] + i] = rate
        return result

    return all_rates


class LeastSquares:
    """The unknowns are the logarithms of the parameters' magnitudes."""

    def __init__(self, path):
        self.reactions = Reactions(path)
        self._rates = side_by_side(self.reactions.rates)

    def residuals(self, logarithms):
        errors = [self._errors(experiment, logarithms[None]) for experiment in self.reactions.experiments]
        return self._weighted(np.concatenate(errors, axis=1))[0]

    def jacobian(self, logarithms):
        moved, errors = logarithms + DIFFERENCE * np.eye(1 + len(logarithms), len(logarithms), -1), []
        for experiment in self.reactions.experiments:
            copies = np.append(0, 1 + experiment.acting)
            found = self._errors(experiment, moved[copies])
            errors.append(np.repeat(found[:1], len(moved), axis=0))
            errors[-1][copies] = found
        residuals = self._weighted(np.concatenate(errors, axis=1))
        return np.nan_to_num((residuals[1:] - residuals[0]).T / DIFFERENCE, posinf=0, neginf=0)

    def _errors(self, experiment, logarithms):
        params = self.reactions.from_logarithms(logarithms)
        k = np.hstack([params, np.tile(experiment.conditions, (len(logarithms), 1))])
        x0 = np.array([self.reactions.initial(row) for row in k.tolist()], float)
        band = {"ml": x0.shape[1] - 1, "mu": x0.shape[1] - 1} if len(k) > 1 else {}
        states = integrate(self._rates, x0.ravel(), experiment.time, k, **band, **LSODA)
        return self.reactions.errors(experiment, states.reshape(-1, *x0.shape), k)

    def _weighted(self, errors):
        """Residuals (copies, N · ny). With unknown noise, their squares add up to N exp(cost / N) for N samples."""
        weights, counts = self.reactions.weights, self.reactions.counts
        if weights is None:
            sigma = np.sqrt((errors**2).sum(axis=1, keepdims=True) / counts)
            weights = np.exp(np.log(sigma) @ counts / counts.sum())[..., None] / sigma
        return (weights * errors).reshape(len(errors), -1)

    def fit(self, start, budget):
        """Each evaluation's best parameters so far. There are none if the start cannot be simulated."""
        best, path = (np.inf, None), []

        def residuals(logarithms):
            nonlocal best
            values = self.residuals(logarithms)
            if values @ values < best[0]:
                best = values @ values, self.reactions.from_logarithms(logarithms).tolist()
            path.append(best[1])
            return values

        # The first trust region is as large as the unknowns, so they are measured from the start.
        origin = self.reactions.to_logarithms(start)
        try:
            least_squares(
                lambda change: residuals(origin + change),
                np.zeros(len(origin)),
                lambda change: self.jacobian(origin + change),
                self.reactions.log_bounds - origin,
                "trf",
                ftol=COST_TOLERANCE,
                max_nfev=budget,
            )
        except ValueError:
            if path != [None]:
                raise
        return path


if __name__ == "__main__":
    track.serve(track.within_budget(cache(LeastSquares)))
