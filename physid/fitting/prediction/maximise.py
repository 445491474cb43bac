"""Maximum likelihood over θ, the records' starts and the sizes of the noises."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from physid.arrays import Array, Indices, Mask
from physid.engines.dynamics import Dynamics
from physid.engines.threads import keep_freed_memory, one_blas_thread
from physid.errors import check_choice
from physid.fitting.prediction.drifts import with_drift
from physid.fitting.prediction.rounds import from_excerpt, is_long, solve
from physid.fitting.prediction.scoring import Prior, Scoring
from physid.fitting.prediction.setup import Setup
from physid.fitting.prediction.summary import PredictionFit, summarise
from physid.solvers.marquardt import Limits
from physid.solvers.measurements import Measurements


def maximise_likelihood(
    dynamics: Dynamics,
    data: Measurements,
    states: Array,
    *,
    free_theta: Mask | None = None,
    loss: str = "squared",
    ratios: Array | None = None,
    sigma: Array | None = None,
    known: Mask | None = None,
    prior_mean: Array | None = None,
    prior_precision: Array | None = None,
    decay_groups: Indices | None = None,
    drift: bool = True,
    engine: str = "auto",
    iterations: int = 200,
    on_step: Callable[[Array, float], object] | None = None,
) -> PredictionFit:
    """Fit from the θ of `dynamics`, from its `noise_model` if it has one, and from an estimate of the states (N, nx).

    free_theta: the entries of θ to fit; by default the trainable ones.
    ratios: (ny,) weights, which tie the outputs' noises to one common factor. A weight of 0 leaves an output out.
    sigma, known: (N, ny) each sample's noise, up to a fitted factor for each output that is not `known` (ny,).
    prior_mean, prior_precision: (θ,) a Gaussian prior.
    decay_groups: (θ,) the entries with the same number, from 0 up, share a precision that follows the evidence.
    drift: whether the default disturbances may gain a drift.
    on_step: is given θ and the cost after each step.
    """
    check_choice("loss for the prediction criterion:", loss, ("squared", "huber", "cauchy"))
    theta, free_theta = dynamics.theta, dynamics.trainable if free_theta is None else free_theta
    prior = Prior(
        np.zeros(len(theta)) if prior_mean is None else prior_mean,
        np.zeros(len(theta)) if prior_precision is None else np.array(prior_precision, float),
        np.full(len(theta), -1) if decay_groups is None else decay_groups,
    )
    setup = Setup.of(dynamics, data, free_theta, loss, ratios, sigma, known, engine)
    scoring = Scoring(prior, Limits(dynamics, free_theta, theta), iterations, on_step)
    keep_freed_memory()
    # A diverging trial is an ordinary event.
    with one_blas_thread(), np.errstate(all="ignore"):
        likelihood, at = setup.begin(theta, _finite(states, dynamics))
        if dynamics.noise_model is None and is_long(likelihood) and iterations:
            at = from_excerpt(likelihood, at, scoring)
        solution = solve(likelihood, at, scoring)
        if drift and dynamics.noise_model is None and not dynamics.system.disturbances:
            solution = with_drift(setup, solution, scoring)
        found = summarise(dynamics, solution, scoring)
    settings = {
        "free_theta": free_theta,
        "loss": loss,
        "ratios": ratios,
        "sigma": sigma,
        "known": known,
        "engine": engine,
    }
    return replace(found, settings=settings | {"prior_mean": prior.mean, "prior_precision": found.precision})


def innovation_slopes(fit: PredictionFit, data: Measurements, free_theta: Mask | None = None) -> Array:
    """(N, ny, p): the slopes of the innovations in θ, in their standard deviations; 0 where they are NaN."""
    dynamics = fit.dynamics
    settings = {name: fit.settings[name] for name in ("loss", "ratios", "sigma", "known", "engine")}
    free_theta = fit.settings["free_theta"] if free_theta is None else free_theta
    with np.errstate(all="ignore"):
        likelihood, at = Setup.of(dynamics, data, free_theta, **settings).begin(fit.theta, fit.states)
        slopes = np.zeros((*data.outputs.shape, len(likelihood.entries)))
        for rows, _, of_innovation, _ in likelihood.derivatives(at):
            slopes[rows][likelihood.counted[rows]] = of_innovation[:, : slopes.shape[2]]
    return slopes


def _finite(states: Array, dynamics: Dynamics) -> Array:
    return np.where(np.isfinite(states), states, dynamics.state_center)
