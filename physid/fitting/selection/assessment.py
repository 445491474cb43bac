"""The selection criterion that every output-error candidate meets: the likelihood of its run over all the rows."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from physid.arrays import Array
from physid.engines.simulation import simulation_accuracy
from physid.engines.sweeps import is_large
from physid.fitting.growth import STABLE_GROWTH, growth_per_row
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

    @property
    def rank(self) -> int:
        """The lowest go first, whatever their deviance. A black box has no physics to say that the plant is unstable,
        so one that runs free and is fair goes before any that needs windows and still leaves a pattern."""
        if not self.admissible:
            return 2
        return int(self.candidate.is_black_box and not (self.passes or (self.is_fair and not self.unstable)))

    def equals(self, other: Assessment) -> bool:
        margin = same_deviance(int(self.candidate.run.objective.count.sum()))
        return self.rank == other.rank and abs(self.deviance - other.deviance) <= margin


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
    error = noise.unexplained(stage)
    white = error < EXACT or all(each.white for each in noise.whiteness(stage))
    if len(at.defects) > len(problem.spans.first):
        deviance += count * math.log1p(stage.defect_share)
    is_whole = spans_all(problem, candidate)
    growth = 0.0 if is_large(candidate.dynamics) and is_whole else growth_per_row(stage)
    unstable = is_unstable(problem, growth)
    if is_whole:
        # No other integrator could repeat a run that magnifies the error of a step beyond the outputs' size.
        admissible = growth * stage.horizon < -math.log(simulation_accuracy(candidate.dynamics).tolerance)
        unstable |= candidate.is_black_box and not white and growth * stage.horizon > STABLE_GROWTH
    else:
        admissible, unstable = unstable and stage.horizon > informative_rows(problem, at.defects.shape[1]) / 2, True
        # As in Schwarz's criterion, the further starts must earn their place against a free run.
        deviance += math.log(count) * objective.free_starts[1:][objective.continues[:-1]].sum()
    if unstable and not white:
        deviance += 2 * count * math.log(_UNSTABLE_HANDICAP)
    return Assessment(candidate, admissible, deviance, error, white, unstable)


def best_of(assessments: Sequence[Assessment]) -> Assessment:
    """Of candidates that are equally good, the first is the nearest to what the user declared."""
    best = min(assessments, key=lambda each: (each.rank, each.deviance))
    return next((each for each in assessments if each.equals(best) and each.candidate.status == "converged"), best)
