"""The way to one likelihood's maximum: on an excerpt first, and then in rounds of scoring."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from physid.fitting.criteria.prediction.likelihood import Likelihood, Point
from physid.fitting.criteria.prediction.scoring import Outcome, Scoring
from physid.observers.smoother import Smoothed, smooth

# In −2 log L, where 1 is a move of one standard error: the gain at which a rough search ends, and the last one.
ROUGH, _FINE = 0.1, 1e-3
# The steps after which the substeps and the prior of the starts are brought up to date.
ROUND = 20
# The first steps on long records use so many rows.
EXCERPT_ROWS = 5000


class Solution(NamedTuple):
    likelihood: Likelihood
    outcome: Outcome
    smoothed: Smoothed


def from_excerpt(likelihood: Likelihood, at: Point, scoring: Scoring) -> Point:
    """Where the first rows alone lead, if that is better for all rows."""
    excerpt, prior = replace(likelihood, rows=EXCERPT_ROWS), scoring.prior
    quiet = replace(scoring, on_step=None, gains=[], prior=replace(prior, precision=prior.precision.copy()))
    found = quiet.minimise(excerpt, excerpt.evaluate(at.theta, at.phi, at.track.points), ROUGH, 2 * ROUND).at
    whole = likelihood.evaluate(found.theta, found.phi, at.track.points)
    if not whole.cost + quiet.prior.cost(whole.theta) < at.cost + quiet.prior.cost(at.theta):
        return at
    scoring.prior = quiet.prior
    return whole


def solve(likelihood: Likelihood, at: Point, scoring: Scoring) -> Solution:
    """Rounds of scoring, between which the likelihood is set up anew around the smoothed states."""
    kalman, tolerance = likelihood.kalman, ROUGH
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
        likelihood, tolerance = replace(likelihood, states=states, phi=at.phi), _FINE
        kalman.refine(at.theta, at.track.points[:, 1], likelihood.scale)
        if not math.isfinite((at := likelihood.evaluate(at.theta, at.phi, at.track.points)).cost):
            return solution
