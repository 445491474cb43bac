"""The selection criterion that every output-error candidate meets: the likelihood of its run over all the rows."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from physid.arrays import Array
from physid.fitting.growth import growth_per_row, is_stable
from physid.fitting.initialisation.windows import informative_rows, is_unstable, spans_all
from physid.fitting.minimise import own_loss
from physid.fitting.priors import parameter_priors
from physid.fitting.problem import Candidate, Problem
from physid.stats.levels import EXACT, POOR, same_deviance

# Free initial states overfit an unstable model. Unless its residuals are white, they must be this many times smaller.
_UNSTABLE_HANDICAP = 3


class Assessment(NamedTuple):
    candidate: Candidate
    # False for windows that stopped growing without cause, or are so short that their starts explain the data.
    admissible: bool
    deviance: float  # lower is better
    error: float  # the residuals' size, relative to the outputs' spread
    white: bool  # or too small to have a pattern of their own
    unstable: bool
    rivals: tuple[Array, ...] = ()  # of the best of a search: other θ at which it ended about as well

    @property
    def is_fair(self) -> bool:
        return self.admissible and self.error < POOR

    @property
    def passes(self) -> bool:
        """Whether the model passes its own test: it explains the record but for white noise."""
        return self.is_fair and self.white

    def equals(self, other: Assessment) -> bool:
        margin = same_deviance(int(self.candidate.run.objective.count.sum()))
        return self.admissible == other.admissible and abs(self.deviance - other.deviance) <= margin


def assess(problem: Problem, candidate: Candidate) -> Assessment:
    """Of a candidate whose substeps are accurate."""
    objective, at = stage = candidate.run
    if math.isinf(candidate.error):
        return Assessment(candidate, False, math.inf, math.inf, False, True)
    noise, count = candidate.noise.estimated(stage), int(objective.count.sum())
    mean, precision = parameter_priors(candidate.dynamics)
    deviance = noise.deviance(stage) + float(precision @ (at.guess.theta - mean) ** 2)
    if loss := own_loss(problem):
        deviance = loss(at.run.outputs, objective.measured)[0]
    error, admissible = noise.unexplained(stage), True
    white = error < EXACT or all(each.white for each in noise.whiteness(stage))
    if len(at.defects) > len(problem.spans.first):
        deviance += count * math.log1p(stage.defect_share)
    if unstable := not spans_all(problem, candidate):
        informative = stage.horizon > informative_rows(problem, at.defects.shape[1]) / 2
        admissible = informative and is_unstable(problem, growth_per_row(stage))
        # As in Schwarz's criterion, the further starts must earn their place against a free run.
        deviance += objective.free_starts[1:][objective.continues[:-1]].sum() * math.log(count)
    elif candidate.is_black_box and not white:
        unstable = not is_stable(stage)
    if unstable and not white:
        deviance += 2 * count * math.log(_UNSTABLE_HANDICAP)
    return Assessment(candidate, admissible, deviance, error, white, unstable)


def best_of(assessments: Sequence[Assessment]) -> Assessment:
    """Of candidates that are equally good, the first is the nearest to what the user declared."""
    best = min(assessments, key=lambda each: (not each.admissible, each.deviance))
    return next((each for each in assessments if each.equals(best) and each.candidate.status == "converged"), best)
