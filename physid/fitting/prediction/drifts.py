"""When the default disturbances need a drift.

Under integral control a slow load looks like a property of the plant, so it must be modelled. But a drift can also
swallow slow physics. It is therefore kept only if the innovations are too slow without it, and it is what they lacked.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from physid.arrays import Array
from physid.engines.noise_model import Source
from physid.fitting.prediction.likelihood import Likelihood, Point
from physid.fitting.prediction.rounds import ROUND, Solution, from_excerpt, is_long, solve
from physid.fitting.prediction.scoring import Scoring
from physid.fitting.prediction.setup import DRIFT_SAMPLES, Setup
from physid.fitting.prediction.whiteness import FALSE_ALARM, correlation, too_slow

# A drift is kept if it gains this much in −2 log L, and leaves at most this share of the innovations' correlation.
_LEAST_GAIN, _MOST_LEFT = 10.0, 0.25
# To tell that, a search may end when a step gains less than this.
_DECISIVE = 0.5


def with_drift(setup: Setup, plain: Solution, scoring: Scoring) -> Solution:
    """The solution with the most likely drift that explains its innovations, if they need one."""
    innovations = plain.likelihood.standardised(plain.outcome.at)
    if scoring.steps >= scoring.most or not too_slow(innovations):
        return plain
    best, least = None, plain.outcome.at.cost - _LEAST_GAIN
    for added in _candidates(plain.likelihood.layout.sources, setup.dynamics.system.outputs):
        likelihood, at = _with_sources(setup, plain, added)
        if not math.isfinite(at.cost):
            continue
        trial = scoring.aside(most=min(ROUND, scoring.most - scoring.steps))
        if is_long(likelihood):
            at = from_excerpt(likelihood, at, trial, _DECISIVE)
            if not _explains(innovations, likelihood.standardised(at)):
                continue
        at = trial.minimise(likelihood, at, _DECISIVE, ROUND).at
        if at.cost < least and _explains(innovations, likelihood.standardised(at)):
            best, least = (likelihood, at, trial), at.cost
    if best is None:
        return plain
    likelihood, at, trial = best
    scoring.prior, scoring.gains = trial.prior, scoring.gains + trial.gains
    return solve(replace(likelihood, free_theta=setup.free_theta), at, scoring)


def _with_sources(setup: Setup, plain: Solution, added: tuple[Source, ...]) -> tuple[Likelihood, Point]:
    """The likelihood with these drifts as well, at the `plain` solution and with drifts of a first, small size."""
    start, states = plain.outcome.at, plain.likelihood.states
    noise = plain.likelihood.layout.model(start.phi)
    age = float(np.median(plain.likelihood.kalman.hold)) * DRIFT_SAMPLES
    if added[0].place == "output":
        variances = np.median(start.track.trace.variances[:, :, 0], axis=0) / age
    else:
        variances = np.diag(noise.covariance) / age**2
    kalman, layout, guess = setup.filter(noise.sources + added, start.theta, states)
    phi = layout.pack(block_diag(noise.covariance, np.diag(variances)), noise.sensors)
    # The nets' weights would make the trial many times dearer, and follow only if the drift is kept.
    parameters = setup.free_theta & (np.arange(len(start.theta)) < len(setup.dynamics.params))
    likelihood = Likelihood(kalman, layout, setup.loss, parameters, states, phi, slack=plain.likelihood.slack)
    kalman.refine(start.theta, guess[:, 1], likelihood.scale)
    return likelihood, likelihood.evaluate(start.theta, phi, guess)


def _explains(before: Array, after: Array) -> bool:
    """Whether a drift accounts for the pattern that the innovations (N, ny) had without it."""
    excess, chance = correlation(after)
    return chance > FALSE_ALARM or excess < _MOST_LEFT * correlation(before)[0]


def _candidates(sources: tuple[Source, ...], outputs: tuple[str, ...]) -> list[tuple[Source, ...]]:
    """The drifts to try: wherever white noise acts, and on the outputs."""
    beside_white = tuple(source._replace(kind="drift") for source in sources)
    return [beside_white, tuple(Source("drift", "output", name) for name in outputs)]
