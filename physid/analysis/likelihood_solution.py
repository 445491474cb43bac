"""The solution of the prediction criterion."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from physid.analysis.estimate import Estimate
from physid.analysis.information import Information
from physid.analysis.likelihood import Likelihood, standardised
from physid.analysis.noise import ResidualNoise
from physid.analysis.problem import MOST_ROWS, Problem
from physid.analysis.residuals import Diagnosis
from physid.analysis.solution import Solution
from physid.analysis.unavailable import Unavailable
from physid.analysis.uncertainty import Covariances
from physid.arrays import Array, Indices, Mask
from physid.data.record import Data
from physid.fitting.prediction import PredictionFit
from physid.observers.augmented import source_name

# Each alternative takes a few fits of the likelihood, to this many rows.
_ROWS_FOR_ALTERNATIVES = 4000
# The wide prior on the starts bounds a hidden state's scale, but not to this share.
_CLEAR_ERROR = 0.05


@dataclass(frozen=True, eq=False)
class LikelihoodSolution(Solution):
    fit: PredictionFit
    predicts = True
    cost_name = "prediction error"

    @cached_property
    def trajectories(self) -> list[Data]:
        """Smoothed, and with the disturbances."""
        runs = self._as_records(self.fit.states, self.fit.outputs)
        return [
            run.with_signals({name: values[rows] for name, values in self.fit.disturbances.items()})
            for run, rows in zip(runs, self._measurements().grid.samples, strict=True)
        ]

    @property
    def samples(self) -> Indices:
        return np.count_nonzero(self._measurements().seen & self._counted.any(axis=0), axis=0)

    @cached_property
    def noise(self) -> dict[str, Estimate]:
        return {
            name: Estimate(size.value, size.stderr if math.isfinite(size.stderr) else None, self._unit(name))
            for name, size in self.fit.noise.items()
        }

    @property
    def added_drifts(self) -> list[str]:
        system, noises = self.dynamics.system, self.fit.dynamics.noise_model
        sources = noises.sources if noises and not system.disturbances else ()
        return [source_name(system, source) for source in sources if source.kind == "drift"]

    def deviance(self) -> tuple[float, float]:
        """The first samples, which only fix the starts, count as average ones. Left out, they would make the difference
        between two models depend on the outputs' units."""
        fit, counts = self.fit, self._counted.sum(axis=0)
        terms = np.nansum(np.log(2 * np.pi * fit.variances) + standardised(fit) ** 2, axis=0)
        noises = fit.unknowns - len(fit.gradient)
        return fit.cost + float((self.samples - counts) @ (terms / np.maximum(counts, 1))), self._unknowns + noises

    def problem(self) -> Likelihood:
        return Likelihood(self.fit, self.records, MOST_ROWS)

    def _tried_on(self) -> tuple[Problem, Diagnosis]:
        """In an open loop, a simulation tells the same at a fraction of the cost."""
        if self.fed_back or self.dynamics.horizon:
            return Likelihood(self.fit, self.records, _ROWS_FOR_ALTERNATIVES), self.diagnosis
        return super()._tried_on()

    def _shocks(self) -> Array:
        return self.fit.shocks

    def _may_fail_locally(self) -> bool:
        return True

    def curvature(self) -> Information:
        fit, free_theta = self.fit, self.fit.settings["free_theta"]
        decay = fit.precision[free_theta]
        gradient = fit.gradient + decay * (fit.theta - fit.settings["prior_mean"])[free_theta]
        hessian = fit.information + np.diag(decay)
        return Information(
            self.dynamics, free_theta, hessian, gradient, decay, np.sqrt(np.maximum(np.diag(hessian), 0))
        )

    def covariances(self, curvature: Information, combinations: Array) -> Covariances:
        """The inverse of the information, widened as for least squares if the innovations are not white."""
        fit, colours = self.fit, self.diagnosis.colours
        if (freedom := fit.count - (fit.unknowns - len(fit.gradient)) - curvature.unknowns + 1) < 0.5:
            raise Unavailable(f"{fit.count} samples are too few to fit {fit.unknowns} unknowns")
        # The likelihood's variances are those of the innovations that are left after the fit.
        white = combinations @ combinations.T * (1 + curvature.unknowns / freedom * self._noise_is_fitted)
        freedoms = np.full(len(white), freedom if self._noise_is_fitted else math.inf)
        if not any(colour.order for colour in colours):
            return Covariances(white, white, freedoms)
        linearised = self.problem().linearised()
        noise = ResidualNoise.of(linearised.errors, np.ones(len(colours)), colours)
        effects = linearised.slopes @ (curvature.root @ combinations.T)
        independent, coloured, _ = noise.covariances([(slice(None), effects)], len(white))
        factors = np.sqrt(np.fmax(np.diag(coloured) / np.diag(independent), 1))
        freedoms = np.minimum(freedoms, np.maximum(noise.seen.sum() / (2 * (noise.order + factors**2)), 3))
        return Covariances(white, white * np.outer(factors, factors), freedoms)

    def determined(self, curvature: Information) -> Mask:
        errors = np.linalg.norm(curvature.root, axis=1)
        return curvature.clear & (errors < _CLEAR_ERROR * np.abs(curvature.theta))[: curvature.physical]

    def _profile_scale(self) -> tuple[float, float]:
        return 1.0, math.inf

    @property
    def _noise_is_fitted(self) -> bool:
        return self.fit.unknowns > len(self.fit.gradient)

    @property
    def _counted(self) -> Mask:
        return ~np.isnan(self.fit.innovations)

    @property
    def _unknowns(self) -> float:
        return self._curvature_unknowns() if len(self.fit.gradient) else 0.0
