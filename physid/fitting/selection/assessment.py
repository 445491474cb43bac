"""One judge for every candidate: the likelihood of its accurately integrated run over all the rows."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from physid.fitting.growth import growth_per_row, is_stable
from physid.fitting.initialisation.windows import informative_rows, is_unstable, spans_all
from physid.fitting.minimise import error_of, own_loss
from physid.fitting.noise import redundancies
from physid.fitting.priors import parameter_priors
from physid.fitting.problem import Candidate, Problem
from physid.fitting.stopping import same_deviance

# Residuals beyond this share of the outputs' spread may be white only because the model explains nothing.
POOR = 0.6
# An unstable run is flattered by its starts. Unless white, its residuals must be this many times smaller than others.
_UNSTABLE_HANDICAP = 3
# A lag-one correlation is chance below this many of its standard errors, and too small to matter below the other.
_CHANCE, _SLIGHT = 2.5, 0.05


class Assessment(NamedTuple):
    candidate: Candidate
    # False for windows that stopped growing without cause, or are so short that their starts explain the data.
    admissible: bool
    deviance: float  # lower is better
    error: float  # the residuals' size, relative to the outputs' spread
    white: bool
    unstable: bool

    @property
    def margin(self) -> float:
        """The difference in deviance that means nothing."""
        return same_deviance(int(self.candidate.run.objective.count.sum()))

    def equals(self, other: Assessment) -> bool:
        return self.admissible == other.admissible and abs(self.deviance - other.deviance) <= self.margin


def assess(problem: Problem, candidate: Candidate) -> Assessment:
    """Of a candidate whose substeps are accurate."""
    objective, at = stage = candidate.run
    if math.isinf(error_of(problem, candidate)):
        return Assessment(candidate, False, math.inf, math.inf, False, True)
    error = problem.weighting.unexplained(problem.weighting.tempered(candidate.noise, objective, at), objective.seen)
    mean, precision = parameter_priors(candidate.dynamics)
    deviance = problem.weighting.deviance(objective, at) + float(precision @ (at.guess.theta - mean) ** 2)
    if loss := own_loss(problem):
        deviance = loss(at.run.outputs, objective.measured)[0]
    white, admissible, count = is_white(problem, candidate), True, int(objective.count.sum())
    if len(at.defects) > len(problem.spans.first):
        deviance += count * math.log1p(stage.defect_share)
    if unstable := not spans_all(problem, candidate):
        informative = stage.horizon > informative_rows(problem, at.defects.shape[1]) / 2
        admissible = informative and is_unstable(problem, growth_per_row(stage))
    elif candidate.is_black_box and not white:
        unstable = not is_stable(stage)
    if unstable and not white:
        deviance += 2 * count * math.log(_UNSTABLE_HANDICAP)
    return Assessment(candidate, admissible, deviance, error, white, unstable)


def best_of(assessments: Sequence[Assessment]) -> Assessment:
    """Of candidates that are equally good, the first is the nearest to what the user declared."""
    best = min(assessments, key=lambda assessment: (not assessment.admissible, assessment.deviance))
    return next((each for each in assessments if each.equals(best) and each.candidate.status == "converged"), best)


def is_white(problem: Problem, candidate: Candidate) -> bool:
    objective, at = candidate.run
    factors = redundancies(problem.weighting.tempered(candidate.noise, objective, at), objective.seen)
    return all(
        (factor - 1) / (factor + 1) < max(_CHANCE / math.sqrt(count), _SLIGHT)
        for factor, count, sigma in zip(factors, objective.count, candidate.noise.sigma, strict=True)
        if count and math.isfinite(sigma)
    )
