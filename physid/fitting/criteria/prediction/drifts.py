"""When the default disturbances need a drift.

Under integral control a slow load looks like a property of the plant, so it must be modelled. But a drift can also
swallow slow physics. It is therefore kept only if the innovations are too slow without it, and it is what they lacked.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from physid.arrays import Array
from physid.engines.noise_model import Source
from physid.fitting.criteria.prediction.likelihood import Likelihood
from physid.fitting.criteria.prediction.rounds import ROUGH, ROUND, Solution, solve
from physid.fitting.criteria.prediction.scoring import Scoring
from physid.fitting.criteria.prediction.setup import DRIFT_SAMPLES, Setup

# The chance of trying a drift on white innovations.
_FALSE_ALARM = 0.005
# A drift is kept if it gains this much in −2 log L, and leaves at most this share of the innovations' correlation.
_LEAST_GAIN, _MOST_LEFT = 10.0, 0.25
_LAGS = 20


def with_drift(setup: Setup, plain: Solution, scoring: Scoring) -> Solution:
    """The solution with the most likely drift that explains its innovations, if they need one."""
    start, layout = plain.outcome.at, plain.likelihood.layout
    innovations = plain.likelihood.standardised(start)
    if scoring.steps >= scoring.most or not _too_slow(innovations):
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


def _too_slow(innovations: Array) -> bool:
    """Whether standardised innovations (N, ny) have more power at the lowest frequencies than white noise has."""
    chances = []
    for z in _columns(innovations):
        power = np.cumsum(np.abs(np.fft.rfft(z)[1:]) ** 2) * 2 / (z @ z)
        bands = 4 ** np.arange(int(np.log2(len(z) / 16)) // 2 + 1)
        chances += list(chdtrc(2 * bands, power[bands - 1]))
    return bool(chances) and min(chances) * len(chances) < _FALSE_ALARM


def _explains(gain: float, before: Array, after: Array) -> bool:
    """Whether a drift that lowered −2 log L by `gain` accounts for the innovations (N, ny) without it."""
    excess, chance = _correlation(after)
    return gain > _LEAST_GAIN and (chance > _FALSE_ALARM or excess < _MOST_LEFT * _correlation(before)[0])


def _candidates(sources: tuple[Source, ...], outputs: tuple[str, ...]) -> list[tuple[Source, ...]]:
    """The drifts to try: wherever white noise acts, and on the outputs."""
    beside_white = tuple(source._replace(kind="drift") for source in sources)
    return [beside_white, tuple(Source("drift", "output", name) for name in outputs)]


def _correlation(innovations: Array) -> tuple[float, float]:
    """By how much Box and Pierce's statistic exceeds its mean for white noise, and the chance of that."""
    columns = _columns(innovations)
    statistic = sum(len(z) * (z[lag:] @ z[:-lag] / (z @ z)) ** 2 for z in columns for lag in range(1, _LAGS + 1))
    return float(statistic - _LAGS * len(columns)), float(chdtrc(_LAGS * len(columns), statistic))


def _columns(innovations: Array) -> list[Array]:
    """The samples of each output that has enough for a test."""
    return [z for column in innovations.T if len(z := column[~np.isnan(column)]) > 2 * _LAGS and z.any()]
