"""The solution of a criterion that is a sum of squares: the error of a simulation, or of one step."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np

from physid.analysis.curvature import Curvature
from physid.analysis.estimate import Estimate
from physid.analysis.information import Information
from physid.analysis.least_squares import KeptStage, LeastSquares
from physid.analysis.noise import FEW_FREEDOMS, Weighting
from physid.analysis.residuals import Diagnosis, chi_square_quantile
from physid.analysis.sandwich import sandwich
from physid.analysis.solution import Solution
from physid.analysis.unavailable import Unavailable
from physid.analysis.uncertainty import Covariances
from physid.arrays import Array, Indices, Mask

# A given noise is misstated if the residuals differ from it by this factor, and chance does so this rarely.
_MISSTATED, _RARE = 1.25, 0.005


@dataclass(frozen=True, eq=False)
class SquaresSolution(Solution):
    weighting: Weighting
    one_step: KeptStage | None = None  # if that is what was minimised

    @property
    def samples(self) -> Indices:
        return self._kept.samples

    @cached_property
    def noise(self) -> dict[str, Estimate]:
        """The root mean square of each output's errors, corrected for the unknowns that it determines."""
        kept, diagnosis, found = self._kept, self._kept_diagnosis, {}
        counts = kept.terms["count"]
        for j, name in enumerate(self.dynamics.system.outputs):
            freedom = max(counts[j] - diagnosis.absorbed[j], 1)
            size = math.sqrt(np.sum(kept.at.residuals[:, j] ** 2) / freedom)
            freedom = max(freedom / diagnosis.colours[j].square_memory, 1)
            found[name] = Estimate(size, size / math.sqrt(2 * freedom), self._unit(name), freedom=freedom)
        return found

    def deviance(self) -> tuple[float, float]:
        """Of independent Gaussian errors. Each output's variance counts as an unknown, unless it was given."""
        kept, known = self.one_step or self.simulation, self.weighting.known
        used, sigma = kept.terms["weights"] > 0, self.weighting.sigma_in(kept.terms["windows"].rows)
        samples, squares = kept.samples, np.sum(np.where(used, kept.at.residuals / sigma, 0) ** 2, axis=0)
        variances = np.where(known, 1, np.maximum(squares / np.maximum(samples, 1), 1e-24))
        deviance = (
            2 * np.log(sigma[used]).sum() + samples @ np.log(2 * math.pi * variances) + np.sum(squares / variances)
        )
        return float(deviance), self._unknowns + np.count_nonzero(samples * ~known)

    def problem(self) -> LeastSquares:
        return self._problem_of(self._kept)

    def _problem_of(self, kept: KeptStage) -> LeastSquares:
        return LeastSquares(kept.restore(self.dynamics, self.records), predicts=kept is self.one_step)

    @cached_property
    def diagnosis(self) -> Diagnosis:
        return self._diagnose(self._problem_of(self.one_step)) if self.one_step else self._simulation_diagnosis

    def curvature(self) -> Curvature:
        return Curvature(self._kept.restore(self.dynamics, self.records))

    def covariances(self, curvature: Information, combinations: Array) -> Covariances:
        assert isinstance(curvature, Curvature)
        return sandwich(curvature, self._kept_diagnosis, self.weighting, combinations)

    def determined(self, curvature: Information) -> Mask:
        """A prior on the starts, or a weight on the gaps, would pass for information about a hidden state's scale."""
        objective, _ = stage = self._kept.restore(self.dynamics, self.records)
        if np.any(objective.prior_weights) or objective.defect_weights.any():
            objective.prior_weights, objective.defect_weights = 0.0, np.zeros_like(objective.defect_weights)
            curvature = Curvature(stage)
        return curvature.clear

    @property
    def predicts(self) -> bool:
        return self.one_step is not None

    @property
    def cost_name(self) -> str:
        return "one-step error" if self._kept is self.one_step else "simulation error"

    @property
    def sparse_outputs(self) -> list[str]:
        few = self.samples - self.diagnosis.absorbed < FEW_FREEDOMS
        if few.all() or not self.weighting.estimated:
            return []
        return [*compress(self.dynamics.system.outputs, few & (self.samples > 0) & ~self.weighting.known)]

    @property
    def misstated_noise(self) -> dict[str, float]:
        kept, found = self._kept, {}
        squares = np.sum((kept.terms["weights"] * kept.at.residuals) ** 2, axis=0)
        for j in np.flatnonzero(self.weighting.known):
            if (freedom := self.samples[j] - self.diagnosis.absorbed[j]) >= 1:
                low, high = (chi_square_quantile(freedom, p) for p in (_RARE, 1 - _RARE))
                ratio = math.sqrt(squares[j] / freedom)
                if not low < squares[j] < high and not 1 / _MISSTATED < ratio < _MISSTATED:
                    found[self.dynamics.system.outputs[j]] = ratio
        return found

    @property
    def biased(self) -> bool:
        return self.one_step is not None and not all(found.white for found in self.diagnosis.residuals.values())

    @property
    def _kept(self) -> KeptStage:
        """The stage that the errors come from. Only a simulation can tell how far off a biased one-step fit is."""
        return self.simulation if self.one_step is None or self.biased else self.one_step

    @property
    def _kept_diagnosis(self) -> Diagnosis:
        return self._simulation_diagnosis if self.biased else self.diagnosis

    def _profile_scale(self) -> tuple[float, float]:
        if self.weighting.known.all():
            return 1.0, math.inf
        if (freedom := self.samples.sum() - self._unknowns) < 0.5:
            raise Unavailable("there are no more samples than unknowns")
        return float(np.sum((self._kept.terms["weights"] * self._kept.at.residuals) ** 2) / freedom), freedom

    @cached_property
    def _unknowns(self) -> float:
        if not self._kept.terms["free_theta"].any():
            return float(self._kept.terms["free_starts"].sum())
        return self._curvature_unknowns()
