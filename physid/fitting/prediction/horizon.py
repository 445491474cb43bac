"""The least error of predictions 1 to k samples ahead (the multi-step prediction-error method).

    cost = Σ_t Σ_{j=1..k} ρ((ŷ[t + j | t] − y[t + j]) / σ)

Each window of k rows starts from the state that the Kalman filter predicts from the rows before it. With the filter's
gains held, these starts are functions of θ alone, and the cost is an ordinary sum of squares. Steps in θ alternate
with fits of the filter's noises to the same horizon.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from physid.engines.grid import Windows
from physid.errors import FitError
from physid.fitting.minimise import minimise, on_objective, require_finite
from physid.fitting.prediction.first_noises import likelihood_of
from physid.fitting.prediction.scoring import maximise
from physid.fitting.problem import Candidate, Problem
from physid.fitting.stepping import engine_for
from physid.fitting.stopping import Goal
from physid.observers.fixed_gain import prediction_slopes
from physid.observers.starts import span_starts
from physid.solvers.objective import Objective, ObservedStarts
from physid.stats.levels import SLIGHT

# So many windows hold each sample, unless their starts' slopes would then have more than so many entries.
_OVERLAP, _MOST_SLOPES = 4, 10_000_000
# The noises are fitted on so many rows, or on so many windows if that is more, in so many steps at a time.
NOISE_ROWS, _NOISE_WINDOWS, NOISE_STEPS = 2000, 40, 8
# How often the noises and θ are fitted in turn, at most, and the filter's runs and the steps between them in a turn.
_TURNS, _RUNS, _STEPS = {"start": 1, "comparison": 2, "answer": 6}, 10, 4


class Predictor(NamedTuple):
    filtered: Candidate  # with the noise model and the filtered states
    windows: Candidate  # the same θ on the predictions' windows, with the disturbances as further states

    @property
    def deviance(self) -> float:
        return self.windows.noise.estimated(self.windows.run).deviance(self.windows.run)


def predictor(problem: Problem, start: Candidate, horizon: int, tiling: bool = False) -> Predictor:
    """The candidate's predictions over windows that overlap, or else are `tiling` the spans from their first rows."""
    likelihood, at = likelihood_of(problem, start)
    kalman, theta, spans = likelihood.kalman, at.theta, problem.spans
    model, nx = kalman.model, kalman.model.nx
    dynamics, states = start.iterate(theta, spans, at.track.points[:, 1])
    filtered = replace(start, dynamics=replace(dynamics, noise_model=likelihood.layout.model(at.phi)), states=states)
    stride = max(math.ceil(horizon / _OVERLAP), len(kalman.rows) * model.n * (model.n + len(theta)) // _MOST_SLOPES)
    windows = problem.tile(horizon) if tiling else _windows(spans, likelihood.settling_rows, horizon, stride)
    packed = np.searchsorted(kalman.rows, windows.first)
    first = span_starts(kalman, theta, likelihood.states[kalman.openings]).of_theta
    slopes = prediction_slopes(kalman, theta, likelihood.noises(at.phi), at.track, first, packed)
    observed = ObservedStarts(theta, at.track.points[packed, 0], np.nan_to_num(slopes, posinf=0, neginf=0))
    # The errors of a prediction are larger than its sensor's noise, whether that is known or not.
    noise = replace(start.noise, known=np.zeros_like(start.noise.known))
    augmented = replace(model.dynamics, state_spread=likelihood.scale)
    ahead = replace(filtered, dynamics=augmented, states=np.pad(states, ((0, 0), (0, model.n - nx))), noise=noise)
    fixed, rows = np.zeros(observed.values.shape, bool), windows.rows
    objective = Objective(
        engine_for(problem, ahead, windows, observed.values),
        windows,
        problem.data.outputs[rows],
        start.free_theta,
        free_starts=fixed,
        defect_weights=fixed * 0.0,
        opening=np.arange(len(packed)),
        observed=observed,
        overlap=len(rows) / len(np.unique(rows)),
    )
    ahead = require_finite(problem, on_objective(replace(ahead, iterations=0), objective, observed.values))
    return Predictor(filtered, replace(ahead, noise=noise.estimated(ahead.run)))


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


def fit_horizon(problem: Problem, start: Candidate, horizon: int, goal: Goal) -> Predictor:
    """From the candidate's θ, states and noise model."""
    few_rows = problem.aside().excerpt(max(NOISE_ROWS, _NOISE_WINDOWS * horizon))
    for _ in range(_TURNS[goal]):
        noises = maximise(few_rows, start.with_theta_fixed(), "start", NOISE_STEPS, horizon).candidate
        found, gain = _descended(
            problem, predictor(problem, replace(noises, free_theta=start.free_theta), horizon), goal
        )
        start = found.filtered
        if gain < 1 or problem.out_of_iterations:
            break
    return found


def _descended(problem: Problem, current: Predictor, goal: Goal) -> tuple[Predictor, float]:
    """With the noises fixed. Also what was gained, in independent samples' χ²."""
    horizon, total, converged = current.windows.run.horizon, 0.0, False
    for _ in range(_RUNS):
        moved = minimise(problem.aside(), current.windows, goal, min(_STEPS, problem.iterations_left()))
        gain = (current.deviance - Predictor(current.filtered, moved).deviance) / moved.noise.autocorrelation_time
        if (following := _refiltered(problem, current, moved)) is None:
            converged = True
            break
        current, total = following, total + gain
        iterate = partial(
            current.filtered.iterate,
            current.filtered.dynamics.theta,
            Windows.single(np.arange(0)),
            np.empty((0, len(current.filtered.states.T))),
        )
        problem.monitor.record(iterate, horizon, current.windows.error, moved.iterations)
        if (
            converged := moved.status == "converged"
            and gain < (SLIGHT if goal == "answer" and not moved.learns_nets else 1)
        ) or problem.out_of_iterations:
            break
    return current._replace(
        filtered=replace(current.filtered, status="converged" if converged else "max_iterations")
    ), total


def _refiltered(problem: Problem, current: Predictor, moved: Candidate) -> Predictor | None:
    """At the θ that was `moved` to, or part of the way there if its starts are far from their first-order guess. The
    gains change with θ too, so a slight rise of the cost is no sign of that."""
    before, after = current.filtered.dynamics.theta, moved.dynamics.theta
    allowed = current.deviance + SLIGHT * current.windows.run.objective.count.sum()
    for share in (1, 1 / 3, 1 / 10):
        trial = replace(
            current.filtered,
            dynamics=current.filtered.dynamics.with_theta(before + share * (after - before)),
            decay=moved.decay,
        )
        try:
            found = predictor(problem, trial, current.windows.run.horizon)
        except FitError:
            continue
        if found.deviance < allowed:
            time = moved.noise.autocorrelation_time
            return found._replace(
                windows=replace(
                    found.windows, noise=replace(found.windows.noise, autocorrelation_time=time), damping=moved.damping
                )
            )
    return None
