"""The least error of predictions 1 to k samples ahead (the multi-step prediction-error method).

    cost = Σ_t Σ_{j=1..k} ρ((ŷ[t + j | t] − y[t + j]) / σ)

Each window of k rows starts from the state that the Kalman filter predicts from the rows before it. With the filter's
gains fixed, these starts are functions of θ alone, and the cost is an ordinary sum of squares. Steps in θ alternate
with fits of the filter's noises to the same horizon.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from physid.engines.grid import Windows
from physid.errors import FitError
from physid.fitting.minimise import converge, on_objective, require_finite
from physid.fitting.prediction.first_noises import filter_rows, likelihood_of
from physid.fitting.prediction.scoring import maximise
from physid.fitting.problem import Candidate, Problem
from physid.fitting.stepping import engine_for
from physid.fitting.stopping import Goal
from physid.observers.fixed_gain import FixedGainObserver
from physid.solvers.objective import Objective
from physid.stats.levels import MUCH

# So many windows hold each sample, unless their starts' slopes would then have more than so many entries.
_OVERLAP, _MOST_SLOPES = 4, 2_000_000
# The steps for the noises in a turn, and how often at most the noises and θ are fitted in turn.
NOISE_STEPS, _TURNS = 8, {"start": 1, "answer": 2}
# What the noises may cost in a turn that is not for the answer.
_NOISE_EVALUATIONS = 6e7
# The patience of a fit over a horizon, for which the validation error of a free run is no reason to stop.
NEVER = 2**31


def predicting(problem: Problem, start: Candidate, horizon: int, tiling: bool = False) -> Candidate:
    """The candidate with a noise model, and run on windows that start from its filter's predictions. They overlap, or
    else are `tiling` the spans from their first rows. Its stage has the disturbances as further states."""
    likelihood, at = likelihood_of(problem, for_filter(problem, start), rough=True)
    kalman, theta, n = likelihood.kalman, at.theta, likelihood.kalman.model.n
    stride = max(math.ceil(horizon / _OVERLAP), len(kalman.rows) * n * (n + len(theta)) // _MOST_SLOPES)
    windows = problem.tile(horizon) if tiling else _windows(problem.spans, likelihood.settling_rows, horizon, stride)
    observer = FixedGainObserver(
        kalman, theta, likelihood.noises(at.phi), at.track, np.searchsorted(kalman.rows, windows.first)
    )
    starts, rows = observer.starts(theta), windows.rows
    engine = engine_for(
        problem, replace(kalman.model.dynamics, state_spread=likelihood.scale), start.noise, windows, starts
    )
    objective = Objective(
        engine,
        windows,
        problem.data.outputs[rows],
        start.free_theta,
        free_starts=np.zeros(starts.shape, bool),
        defect_weights=np.zeros(starts.shape),
        opening=np.arange(len(starts)),
        observer=observer,
        overlap=len(rows) / len(np.unique(rows)),
    )
    # The errors of a prediction are larger than its sensor's noise, whether that is known or not.
    noise = replace(start.noise, known=np.zeros_like(start.noise.known))
    dynamics = replace(start.dynamics, noise_model=likelihood.layout.model(at.phi))
    found = require_finite(
        problem, on_objective(replace(start, dynamics=dynamics, noise=noise, iterations=0), objective, starts)
    )
    return replace(found, noise=noise.estimated(found.run))


def _windows(spans: Windows, settling: np.ndarray, horizon: int, stride: int) -> Windows:
    """One every `stride` rows, once the filter has seen as much of a span as it is to predict, or a fifth of it."""
    begins = np.where(settling > 0, np.maximum(settling, np.minimum(horizon, spans.count // 5)), 0)
    ends = spans.first + spans.count
    first = [
        np.arange(begin, max(end - horizon, begin) + stride, stride)
        for begin, end in zip(spans.first + begins, ends, strict=True)
    ]
    last = np.repeat(ends, [len(each) for each in first])
    count = np.minimum(horizon, last - np.concatenate(first))
    return Windows(np.concatenate(first)[count > 0], count[count > 0])


def for_filter(problem: Problem, candidate: Candidate) -> Candidate:
    """With the sensors' noise as far as it is known, in place of that of its predictions."""
    known, noise = problem.noise.known, candidate.noise
    return replace(
        candidate,
        noise=replace(noise, known=known, sigma=np.where(known, problem.noise.sigma, noise.sigma)),
        stage=None,
    )


def _with_noises(problem: Problem, candidate: Candidate, horizon: int, goal: Goal) -> Candidate:
    """With the noises under which its errors up to this horizon are likeliest.

    A fast drift takes the place of slow physics, so drifts start as all but constants. For the answer they are also
    tried as fast as the likelihood has them, and stay so if that removes much of the errors.
    """
    # Noises are fitted only to a θ that has been, and on the way to the answer only if they cost little.
    limit = 0 if candidate.stage is None else math.inf if goal == "answer" else _NOISE_EVALUATIONS
    part = problem.aside().within(limit).excerpt(filter_rows(candidate.dynamics, horizon))
    start = for_filter(problem, candidate).with_theta_fixed()
    found = maximise(part, start, "start", NOISE_STEPS, horizon)
    if goal == "answer" and "drift" in candidate.dynamics.system.disturbances.values():
        with suppress(FitError):
            start = replace(start, dynamics=replace(start.dynamics, noise_model=None))
            likely = maximise(part.within(5 * _NOISE_EVALUATIONS), start, "start", NOISE_STEPS).candidate
            fast = maximise(part.within(5 * _NOISE_EVALUATIONS), likely, "start", NOISE_STEPS, horizon)
            found = fast if found.cost - fast.cost > MUCH * fast.likelihood.counted.sum() else found
    dynamics = replace(candidate.dynamics, noise_model=found.candidate.dynamics.noise_model)
    return replace(candidate, dynamics=dynamics, states=found.candidate.states)


def fit_horizon(problem: Problem, candidate: Candidate, horizon: int, goal: Goal) -> Candidate:
    """From the candidate's θ, states and noise model. It ends when new noises move θ by less than chance does."""
    problem = problem.with_options(patience=NEVER)
    for _ in range(_TURNS[goal]):
        start = predicting(problem, _with_noises(problem, candidate, horizon, goal), horizon)
        candidate = converge(problem, start, goal=goal)
        gain = deviance_of(start) - deviance_of(candidate)
        if gain < candidate.noise.autocorrelation_time or problem.out_of_iterations:
            break
    return candidate


def deviance_of(candidate: Candidate) -> float:
    return candidate.noise.estimated(candidate.run).deviance(candidate.run)
