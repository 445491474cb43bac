"""When the default disturbances need a drift.

Under integral control a slow load looks like a property of the plant, so it must be modelled. But a drift can also
swallow slow physics. It is therefore kept only if the innovations are too slow without it, and it is what they lacked.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from physid.arrays import Array
from physid.engines.noise_model import Source
from physid.fitting.criteria.prediction.likelihood import Likelihood
from physid.fitting.criteria.prediction.rounds import ROUGH, ROUND, Solution, solve
from physid.fitting.criteria.prediction.scoring import Scoring
from physid.fitting.criteria.prediction.setup import DRIFT_SAMPLES, Setup
from physid.fitting.criteria.prediction.whiteness import FALSE_ALARM, correlation, too_slow

# A drift is kept if it gains this much in −2 log L, and leaves at most this share of the innovations' correlation.
_LEAST_GAIN, _MOST_LEFT = 10.0, 0.25


def with_drift(setup: Setup, plain: Solution, scoring: Scoring) -> Solution:
    """The solution with the most likely drift that explains its innovations, if they need one."""
    start, layout = plain.outcome.at, plain.likelihood.layout
    innovations = plain.likelihood.standardised(start)
    if scoring.steps >= scoring.most or not too_slow(innovations):
        return plain
    noise, step = layout.model(start.phi), float(np.median(plain.likelihood.kalman.hold))
    states = plain.likelihood.states
    unexplained = np.median(start.track.trace.variances[:, :, 0], axis=0)
    best, best_scoring = plain, scoring
    for added in _candidates(layout.sources, setup.dynamics.system.outputs):
        kalman, wider, guess = setup.filter(layout.sources + added, start.theta, states)
        on_outputs = added[0].place == "output"
        sizes = (
            unexplained / (step * DRIFT_SAMPLES)
            if on_outputs
            else np.diag(noise.covariance) / (step * DRIFT_SAMPLES) ** 2
        )
        covariance = np.diag(np.append(np.zeros(len(layout.sources)), sizes))
        covariance[: len(layout.sources), : len(layout.sources)] = noise.covariance
        phi = wider.pack(covariance, noise.sensors)
        likelihood = Likelihood(kalman, wider, setup.loss, setup.movable, states, phi)
        kalman.refine(start.theta, guess[:, 1], likelihood.scale)
        if not math.isfinite((at := likelihood.evaluate(start.theta, phi, guess)).cost):
            continue
        prior = replace(scoring.prior, precision=scoring.prior.precision.copy())
        trial = replace(scoring, on_step=None, gains=[], prior=prior, most=min(ROUND, scoring.most - scoring.steps))
        found = trial.minimise(likelihood, at, ROUGH, ROUND)
        explained = _explains(start.cost - found.at.cost, innovations, likelihood.standardised(found.at))
        if explained and found.at.cost < best.outcome.at.cost:
            best, best_scoring = Solution(likelihood, found, plain.smoothed), trial
    if best is plain:
        return plain
    scoring.prior = best_scoring.prior
    scoring.gains += best_scoring.gains
    return solve(best.likelihood, best.outcome.at, scoring)


def _explains(gain: float, before: Array, after: Array) -> bool:
    """Whether a drift that lowered −2 log L by `gain` accounts for the innovations (N, ny) without it."""
    excess, chance = correlation(after)
    return gain > _LEAST_GAIN and (chance > FALSE_ALARM or excess < _MOST_LEFT * correlation(before)[0])


def _candidates(sources: tuple[Source, ...], outputs: tuple[str, ...]) -> list[tuple[Source, ...]]:
    """The drifts to try: wherever white noise acts, and on the outputs."""
    beside_white = tuple(source._replace(kind="drift") for source in sources)
    return [beside_white, tuple(Source("drift", "output", name) for name in outputs)]
