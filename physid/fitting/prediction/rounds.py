"""The way to one likelihood's maximum: on an excerpt first, and then in rounds of scoring."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from physid.fitting.prediction.likelihood import Likelihood, Point
from physid.fitting.prediction.noises import NoiseLayout
from physid.fitting.prediction.scoring import Outcome, Scoring
from physid.observers.smoother import Smoothed, smooth
from physid.observers.starts import START_WIDTH

# In −2 log L, where 1 is a move of one standard error: the gain at which a rough search ends, and the last one.
_ROUGH, _FINE = 0.1, 1e-3
# The steps after which the substeps and the prior of the starts are brought up to date.
ROUND = 20
# The first steps use an excerpt of so many rows, if the records have more than so many.
_EXCERPT_ROWS, _LONG_ROWS = 5000, 12_000


class Solution(NamedTuple):
    likelihood: Likelihood
    outcome: Outcome
    smoothed: Smoothed

    @property
    def layout(self) -> NoiseLayout:
        """With a prior for the drifts' starts that holds their smoothed ones."""
        kalman = self.likelihood.kalman
        starts = self.smoothed.means[kalman.grid.records.first][:, kalman.model.driven]
        variances = START_WIDTH**2 * np.mean(starts**2, axis=0)
        return self.likelihood.layout.aged(self.outcome.at.phi, variances, kalman.duration)


def is_long(likelihood: Likelihood) -> bool:
    """Whether steps on an excerpt save time."""
    return len(likelihood.states) > _LONG_ROWS


def from_excerpt(likelihood: Likelihood, at: Point, scoring: Scoring, tolerance: float = _ROUGH) -> Point:
    """Where the first rows alone lead, if that is better for all rows."""
    excerpt, quiet = replace(likelihood, rows=_EXCERPT_ROWS), scoring.aside(scoring.most)
    found = quiet.minimise(excerpt, excerpt.evaluate(at.theta, at.phi, at.track.points), tolerance, 2 * ROUND).at
    whole = likelihood.evaluate(found.theta, found.phi, at.track.points)
    if not whole.cost + quiet.prior.cost(whole.theta) < at.cost + quiet.prior.cost(at.theta):
        return at
    scoring.prior = quiet.prior
    return whole


def solve(likelihood: Likelihood, at: Point, scoring: Scoring) -> Solution:
    """Rounds of scoring, between which the likelihood is set up anew around the smoothed states."""
    kalman, tolerance = likelihood.kalman, _ROUGH
    while True:
        began = scoring.steps
        outcome = scoring.minimise(likelihood, at, tolerance, ROUND)
        at = outcome.at
        solution = Solution(likelihood, outcome, smooth(kalman, at.theta, at.track))
        settled = tolerance == _FINE and sum(scoring.gains[began:]) < max(1, likelihood.negligible)
        states = solution.smoothed.means[:, : kalman.model.nx]
        if settled and scoring.steps == began + ROUND:
            # A whole round has moved the estimate by less than a standard error.
            return solution._replace(outcome=outcome._replace(converged=True))
        if settled or scoring.steps >= scoring.most or not np.isfinite(states).all():
            return solution
        likelihood = replace(
            likelihood.with_slack(at), layout=solution.layout, states=states, phi=at.phi, shifted=False
        )
        tolerance = _FINE
        kalman.refine(at.theta, at.track.points[:, 1], likelihood.scale)
        if not math.isfinite((at := likelihood.evaluate(at.theta, at.phi, at.track.points)).cost):
            return solution
