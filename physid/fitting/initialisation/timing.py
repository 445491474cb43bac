"""A scan for dead times, switching times and thresholds.

No gradient leads to these from afar: a threshold that the state never reaches has no effect at all, and a dead time
that is off by a period fits almost as well as the right one. So each is tried at values that the data suggest, with a
few steps for the other parameters at each.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from physid.arrays import Array, Indices, Mask
from physid.engines.dynamics import Dynamics
from physid.engines.points import Points
from physid.engines.pointwise import evaluate, jacobians
from physid.errors import FitError
from physid.fitting.initialisation.first import first_candidate, lower_equation_error
from physid.fitting.initialisation.gradient_matching import GradientMatching
from physid.fitting.initialisation.methods import PLAIN, Method, allowance
from physid.fitting.initialisation.windows import first_horizon, first_windows
from physid.fitting.minimise import minimise, on_objective, on_windows
from physid.fitting.problem import Candidate, Problem
from physid.observers.hidden import StateEstimate
from physid.solvers.measurements import Measurements, spread_of, thin
from physid.symbolic.timing import Timer, set_by_events_alone, switches_on_states, timers

# A guard is tried with these shares of the samples below its zero.
_SHARES = (0.02, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.98)
# An event usually turns the state round, so its threshold has few of them beyond it.
_SHARES_BEYOND = (0.03, 0.1, 0.2, 0.3)
# A dead time is tried at these multiples of its guess, and at so many peaks of the cross-correlation.
_MULTIPLES, _PEAKS = (0.25, 0.5, 0.7, 1.4, 2, 2.8, 4), 3
_POINTS_PER_RECORD, _NEWTON_STEPS = 200, 4
# Most of what a trial can gain comes in its first steps.
_TRIAL_STEPS, _SETTLING_STEPS, _SWEEPS, _MOST_SUBSTEPS = 4, 8, 3, 64
_ON_WINDOWS, _ON_FIRST_ROWS = Method(match=False, course="windows", radians=2), Method(match=False, course="first rows")
# Another sweep follows only one that has cut the residuals by this share.
_WORTH_A_SWEEP = 0.05

_Starts = Iterator[tuple[Method, Dynamics]]


class _Timing(NamedTuple):
    """A timer in some records. Its setting is the dead time, or the share of the points below the guard's zero."""

    timer: Timer
    points: Points
    records: list[Indices]  # the rows of each
    params: Mask  # (params,): those that turn it

    def miss(self, dynamics: Dynamics, setting: float) -> tuple[float, Array]:
        """What is zero at that setting, and its slopes (params,)."""
        found = jacobians(dynamics, self.timer.program, self.points)
        values, slopes = found.values[:, 0], found.params[:, 0] * self.params
        if self.timer.input is not None:
            return values[0] - setting, slopes[0]
        # Between two points, so that no sample lies on the guard.
        rank = min(int(setting * (len(values) - 1)), len(values) - 2)
        pair = np.argsort(values)[rank : rank + 2]
        return float(values[pair].mean()), slopes[pair].mean(axis=0)

    def setting(self, dynamics: Dynamics) -> float:
        values = evaluate(dynamics, self.timer.program, self.points)[:, 0]
        return float(np.mean(values < 0) if self.timer.input is None else values[0])


def with_timed_starts(problem: Problem, guess: Dynamics, free_theta: Mask, first: Method) -> _Starts:
    """The guess with its `first` method, and if a fitted parameter decides a timing, starts with better ones."""
    yield first, guess
    if timings := _timings(problem, guess, free_theta):
        scan = _of_limit_cycle if any(timing.timer.is_threshold for timing in timings) else _of_driven_plant
        # If the guess cannot be run, its own method tells why.
        with contextlib.suppress(FitError):
            for method, scanned in scan(problem, guess, free_theta, timings):
                yield method, replace(guess, params=scanned.params)
    if switches_on_states(guess.system):
        # One wrong switch, as a slide that breaks away too soon, spoils all that follows it.
        yield _ON_FIRST_ROWS, guess


def _of_driven_plant(problem: Problem, guess: Dynamics, free_theta: Mask, timings: Sequence[_Timing]) -> _Starts:
    """A free run feels a jump long after it. Short windows serve where it loses the data, as of an unstable plant."""
    for method in (PLAIN, _ON_WINDOWS):
        yield method, _scan(problem, _opened(problem, _within_reach(guess, timings), free_theta, method), timings)


def _of_limit_cycle(problem: Problem, guess: Dynamics, free_theta: Mask, timings: Sequence[_Timing]) -> _Starts:
    """Only short windows can correct a wrong period. One of the thresholds' usual places is often near enough."""
    placed = [_within_reach(guess, timings, beyond) for beyond in _SHARES_BEYOND]
    if set_by_events_alone(guess.system):
        placed = [
            _matched_between_events(problem, each, free_theta & ~_timing_entries(guess, timings)) for each in placed
        ]
    start = _opened(problem, placed[-1], free_theta, _ON_WINDOWS)
    trials = [_trial(problem, start, replace(start.dynamics, params=each.params), _SETTLING_STEPS) for each in placed]
    best = min(trials, key=lambda trial: trial[0])[1]
    yield PLAIN, best
    yield _ON_FIRST_ROWS, best
    scanned = _scan(problem, start, timings)
    yield PLAIN, scanned
    yield _ON_FIRST_ROWS, scanned


def _matched_between_events(problem: Problem, guess: Dynamics, free_theta: Mask) -> Dynamics:
    """With the least equation error, for the positions that the measured states give a relay.

    A guess that is too fast would switch many times in each window, and find no way from there.
    """
    states = StateEstimate(guess, problem.data, problem.options.engine).complete().states
    smooth = replace(guess, system=replace(guess.system, events=()))
    slopes = GradientMatching.of(smooth, problem.data, states)
    return replace(guess, params=lower_equation_error(problem, smooth, slopes, free_theta).params)


def _timing_entries(dynamics: Dynamics, timings: Sequence[_Timing]) -> Mask:
    """The entries of θ that turn some timing."""
    return np.pad(
        np.any([timing.params for timing in timings], axis=0), (0, len(dynamics.theta) - len(dynamics.params))
    )


def _timings(problem: Problem, guess: Dynamics, free_theta: Mask) -> list[_Timing]:
    """One for each timer and each set of records in which the same fitted parameters turn it."""
    found = [timer for timer in timers(guess.system) if free_theta[list(timer.program.uses("param"))].any()]
    if not found:
        return []
    start = first_candidate(problem, guess, free_theta, match=False)
    data, rows, timings = problem.data, problem.spans.rows, []
    records = [part for part in np.split(rows, np.searchsorted(rows, data.grid.records.first[1:])) if len(part) > 1]
    for timer in found:
        groups: dict[tuple[bool, ...], list[Indices]] = {}
        for record in records:
            points = data.points(start.states, thin(record, _POINTS_PER_RECORD))
            slopes = np.nan_to_num(jacobians(start.dynamics, timer.program, points).params[:, 0])
            groups.setdefault(tuple(slopes.any(axis=0) & start.free_theta[: slopes.shape[1]]), []).append(record)
        for params, members in groups.items():
            points = data.points(start.states, np.concatenate([thin(each, _POINTS_PER_RECORD) for each in members]))
            timings += [_Timing(timer, points, members, np.array(params))] if any(params) else []
    return timings


def _within_reach(guess: Dynamics, timings: Sequence[_Timing], beyond: float = 0.5) -> Dynamics:
    """With that share of the data beyond each threshold, and other guards that they never cross in their middle."""
    guards, shares = [timing for timing in timings if timing.timer.input is None], []
    for timing in guards:
        if timing.timer.is_threshold:
            shares.append(1 - beyond if timing.timer.side > 0 else beyond)
        else:
            shares.append(share if 0 < (share := timing.setting(guess)) < 1 else 0.5)
    return _turned(guess, guards, shares) if guards else guess


def _turned(dynamics: Dynamics, timings: Sequence[_Timing], settings: Sequence[float]) -> Dynamics:
    """With the least relative change of the parameters that gives these settings, as far as the bounds allow."""
    theta, count = dynamics.theta, len(dynamics.params)
    sizes = np.where(theta[:count] != 0, np.abs(theta[:count]), 1)
    for _ in range(_NEWTON_STEPS):
        misses = [timing.miss(dynamics, setting) for timing, setting in zip(timings, settings, strict=True)]
        values, slopes = np.array([miss[0] for miss in misses]), np.array([miss[1] for miss in misses])
        if not (np.isfinite(values).all() and np.isfinite(slopes).all()):
            break
        change = sizes * np.linalg.lstsq(slopes * sizes, values, rcond=None)[0]
        if (np.abs(change) <= 1e-6 * sizes).all():
            break
        theta[:count] -= change
        dynamics = dynamics.with_theta(theta := np.clip(theta, *dynamics.bounds))
    return dynamics


def _opened(problem: Problem, guess: Dynamics, free_theta: Mask, method: Method) -> Candidate:
    """On the method's first windows, with its substeps fixed: a trial that strays to stiff equations then fails."""
    start = first_candidate(problem, guess, free_theta, match=False)
    horizon = problem.longest if method == PLAIN else first_horizon(problem, start, method.radians)
    start = first_windows(problem, start, horizon)
    engine = start.run.objective.engine
    substeps = start.dynamics.substeps or min(2 * int(engine.substeps.max()), _MOST_SUBSTEPS)
    fixed = replace(start.dynamics, solver=engine.solver, substeps=substeps)
    return on_windows(problem, replace(start, dynamics=fixed), start.run.horizon)


def _scan(problem: Problem, start: Candidate, timings: Sequence[_Timing]) -> Dynamics:
    """Turn one timing at a time, and keep the best trial."""
    guess = start.dynamics
    problem = problem.within(2 * allowance(problem, guess))
    # Both ends of a pulse may hang on one parameter, which need not be tried twice.
    distinct = {
        tuple(timing.params) if timing.params.sum() == 1 else n: timing for n, timing in enumerate(timings)
    }.values()
    least, best = _trial(problem, start, guess)
    for _ in range(_SWEEPS):
        before = least
        for timing in distinct:
            # With the wrong timing a gain runs to zero, so the other parameters start from the guess again.
            centre = guess.with_theta(np.where(_timing_entries(guess, timings), best.theta, guess.theta))
            for setting in _settings(problem.data, timing, guess, lambda: best):  # noqa: B023
                if problem.budget.left <= 0 or problem.out_of_iterations:
                    return best
                error, found = _trial(problem, start, _turned(centre, [timing], [setting]))
                if error < least:
                    least, best = error, found
        if len(distinct) == 1 or not least < (1 - _WORTH_A_SWEEP) * before:
            break
    return best


def _settings(data: Measurements, timing: _Timing, guess: Dynamics, best: Callable[[], Dynamics]) -> Iterator[float]:
    """Those to try. In discrete time no gradient can refine a threshold, so the scan closes in on the `best` so far."""
    yield from _SHARES if timing.timer.input is None else _dead_times(data, timing, guess)
    for step in _SHARES[1] / 2 ** np.arange(1, 6) if guess.system.discrete else ():
        yield from np.clip(timing.setting(best()) + np.array([-step, step]), 0, 1).tolist()


def _trial(problem: Problem, start: Candidate, dynamics: Dynamics, steps: int = _TRIAL_STEPS) -> tuple[float, Dynamics]:
    """Where a few steps lead, and the size of the residuals there, with the defects between windows counted in."""
    # The engine of the start gives up on a trial that chatters.
    objective, states = start.run.objective, start.states
    if len(objective.free_starts) > len(problem.spans.first) and (held := set_by_events_alone(dynamics.system)):
        # A window that could choose a relay's position for itself would fit with any thresholds.
        objective.free_starts[:, held], objective.defect_weights[:, held] = False, 0
        states = first_candidate(problem, dynamics, start.free_theta, match=False).states
    trial = on_objective(replace(start, dynamics=dynamics), objective, states[objective.windows.first])
    if math.isinf(trial.error):
        return math.inf, dynamics
    trial = minimise(problem, trial, "start", steps)
    return trial.error * math.sqrt(1 + trial.run.defect_share), trial.dynamics


def _dead_times(data: Measurements, timing: _Timing, guess: Dynamics) -> list[float]:
    """Multiples of the guess, and the lags at which changes of the outputs most resemble those of the input."""
    grid, longest = data.grid, max(timing.records, key=len)
    step = np.ptp(grid.time[longest]) / (len(longest) - 1)
    likeness = np.zeros((len(longest) // 2 + 1, data.outputs.shape[1]))
    for rows in timing.records if step else ():
        times = grid.time[rows[0]] + step * np.arange(len(longest))
        pushes = grid.u[rows, timing.timer.input]
        if grid.areas is not None:
            pushes = pushes + np.cumsum(grid.areas[rows, timing.timer.input])
        signals = [np.interp(times, grid.time[rows], signal) for signal in (pushes, *data.smoothed[rows].T)]
        changes = np.diff(np.transpose(signals), axis=0)
        # Padded, so that the correlation does not wrap round.
        spectra = np.fft.rfft((changes - changes.mean(axis=0)) / spread_of(changes), 2 * len(times), axis=0)
        likeness += np.fft.irfft(spectra[:, :1].conj() * spectra[:, 1:], axis=0)[: len(likeness)]
    strength = np.pad((likeness**2).sum(axis=1), 1)
    peaks = np.flatnonzero((strength[1:-1] > strength[:-2]) & (strength[1:-1] >= strength[2:]))
    lags = peaks[np.argsort(-strength[1 + peaks])[:_PEAKS]]
    multiples = timing.setting(guess) * np.array(_MULTIPLES)
    return list(dict.fromkeys([*(step * (lags + 0.5)), *multiples[multiples > 0]]))
