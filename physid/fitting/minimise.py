"""Running a candidate on windows, and minimising its cost there."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from physid.arrays import Array
from physid.engines.diagnosis import divergence
from physid.engines.dynamics import Dynamics
from physid.engines.sweeps import is_large
from physid.errors import FitError
from physid.fitting import stopping
from physid.fitting.growth import is_stable
from physid.fitting.priors import parameter_priors
from physid.fitting.problem import Candidate, Problem, Status
from physid.fitting.size import starts_prior_width
from physid.fitting.stepping import engine_for, is_accurate, is_adaptive
from physid.fitting.stopping import Goal
from physid.solvers import descent
from physid.solvers.marquardt import Step, marquardt
from physid.solvers.objective import Evaluation, Guess, Objective, OutputLoss, Stage

# Substeps were chosen for one θ, and are chosen again once a parameter has changed by this factor.
_STEPS_HOLD_FOR = 2
_MOST_REFINEMENTS = 4
# In deviance for each residual. Residuals a tenth larger than a rival's are not the fault of the substeps.
_FAR_BEHIND = 0.2
# Seconds, for `Monitor.effort`: an iteration as such, one column of one state in a substep, and one product in JᵀJ.
_ITERATION_EFFORT, _SUBSTEP_EFFORT, _PRODUCT_EFFORT = 1e-3, 1.2e-8, 5e-11
# An evaluation of the rates costs as much as this many columns, and an implicit substep as many explicit ones.
_VALUE_COLUMNS, _IMPLICIT_COST = 16, 8
# How LAPACK and Python's own floats end on numbers that have overflowed.
NUMERICAL_FAILURES = (np.linalg.LinAlgError, OverflowError)


def on_windows(problem: Problem, candidate: Candidate, horizon: int) -> Candidate:
    """The candidate run on windows of `horizon` rows, started from its states. They may have diverged."""
    data, windows = problem.data, problem.tile(horizon)
    starts = candidate.states[windows.first]
    objective = Objective.over(engine_for(problem, candidate, windows, starts), data, windows, candidate.free_theta)
    # A defect counts about as much as the same error would in all the samples of a window.
    samples = objective.seen.mean(axis=1).sum() / len(starts)
    balance = (1 - problem.options.alpha) / problem.options.alpha
    weight = math.sqrt(balance * samples) * problem.weighting.signal_to_noise(candidate.noise)
    objective.defect_weights = objective.continues[:, None] * weight / candidate.dynamics.state_spread
    if is_large(candidate.dynamics):
        objective.prior, objective.prior_weights = starts, 1 / starts_prior_width(candidate.states)
    problem.monitor.effort += _effort(objective) / 2
    return on_objective(problem, candidate, objective, starts)


def on_objective(problem: Problem, candidate: Candidate, objective: Objective, starts: Array) -> Candidate:
    objective.weights = problem.weighting.weights(candidate.noise, objective)
    return replace(candidate, stage=Stage(objective, objective.evaluate(Guess(candidate.dynamics.theta, starts))))


def error_of(problem: Problem, candidate: Candidate) -> float:
    """The size of its residuals, relative to the outputs' spread. Infinite if a window diverged."""
    objective, at = stage = candidate.run
    error = problem.weighting.error(at.residuals, objective.seen)
    return error if math.isfinite(error + stage.cost) else math.inf


def require_finite(problem: Problem, candidate: Candidate) -> Candidate:
    if math.isinf(error_of(problem, candidate)):
        objective, at = candidate.run
        reason = divergence(candidate.dynamics, problem.data.grid, objective.windows, at.run)
        raise FitError(f"The fit cannot start from these values. {reason}")
    return candidate


def numerical_failure(error: Exception) -> FitError:
    return FitError(
        f"The fit left the range of floating-point numbers ({error}). Guess the right order of magnitude for each "
        "parameter, bound them, and use units in which the signals are neither tiny nor huge."
    )


def own_loss(problem: Problem) -> OutputLoss | None:
    if not callable(problem.options.loss):
        return None
    from physid.fitting.custom_loss import output_loss

    return output_loss(problem.options.loss)


def minimise(
    problem: Problem, candidate: Candidate, goal: Goal, most: int | None = None, rival: float = math.inf
) -> Candidate:
    """Minimise on the candidate's windows as far as the `goal` needs, in at most `most` iterations.

    It gives up once it cannot hope to reach the deviance of a `rival`.
    """
    left = problem.iterations_left(candidate)
    return _Descent(problem, candidate, goal, rival).run(left if most is None else min(most, left))


def converge(problem: Problem, candidate: Candidate, rival: float = math.inf, goal: Goal = "answer") -> Candidate:
    """Minimise, and again with finer substeps for as long as they change the outcome."""
    candidate = minimise(problem, candidate, goal, rival=rival)
    for _ in range(_MOST_REFINEMENTS if is_adaptive(candidate.dynamics) else 0):
        if problem.monitor.effort >= problem.deadline:
            return replace(candidate, status="max_iterations")
        if goal == "comparison" and _is_decided(problem, candidate, rival):
            break
        if is_accurate(candidate.run, candidate.learns_nets, goal == "answer"):
            break
        finer = _with_finer_steps(problem, candidate)
        if math.isinf(error_of(problem, finer)):
            break
        candidate = finer if candidate.status == "stopped_early" else minimise(problem, finer, goal, rival=rival)
    return candidate


def _is_decided(problem: Problem, candidate: Candidate, rival: float) -> bool:
    """Whether it wins or loses whatever its substeps."""
    objective, at = candidate.run
    behind = problem.weighting.deviance(objective, at) - rival
    return error_of(problem, candidate) < stopping.EXACT or behind > _FAR_BEHIND * objective.count.sum()


def _with_finer_steps(problem: Problem, candidate: Candidate) -> Candidate:
    """With the substeps that the present θ and noise call for, and at least twice as many in all."""
    objective, at = copy.copy(candidate.run.objective), candidate.run.at
    before = objective.engine
    objective.engine = engine = engine_for(problem, candidate, objective.windows, at.guess.starts)
    if engine.solver == before.solver and engine.substeps.sum() < 2 * before.substeps.sum():
        engine.substeps[:] = 2 * np.maximum(engine.substeps, before.substeps)
    return replace(candidate, stage=Stage(objective, objective.evaluate(at.guess)))


class _Descent:
    """One minimisation, during which the noise, the decay and the substeps follow θ."""

    def __init__(self, problem: Problem, candidate: Candidate, goal: Goal, rival: float) -> None:
        self._problem, self._candidate, self._goal, self._rival = problem, candidate, goal, rival
        self._final = goal != "start"
        self._objective, self._at = copy.copy(candidate.run.objective), candidate.run.at
        self._objective.free_theta = candidate.free_theta
        self._noise, self._decay, self._damping = candidate.noise, candidate.decay, candidate.damping
        self._objective.centre, self._prior_precision = parameter_priors(candidate.dynamics)
        self._horizon, self._effort = candidate.run.horizon, _effort(self._objective)
        self._iterations, self._first_check = 0, len(problem.monitor.history)

    def run(self, most: int) -> Candidate:
        self._reweigh()
        optimizer = self._problem.optimizer
        first_order = {"adam": descent.adam, "lbfgs": descent.lbfgs}
        status = self._marquardt(most) if optimizer == "lm" else self._first_order(first_order[optimizer], most)
        states = self._candidate.states.copy()
        states[self._objective.windows.rows] = self._at.run.states
        return replace(self._current(), states=states, status=status)

    def _current(self) -> Candidate:
        return replace(
            self._candidate,
            dynamics=self._candidate.dynamics.with_theta(self._at.guess.theta),
            noise=self._noise,
            decay=self._decay,
            stage=Stage(self._objective, self._at),
            iterations=self._candidate.iterations + self._iterations,
            damping=self._damping,
        )

    def _reweigh(self) -> None:
        """Scale the objective to its residuals. The outputs change in weight against each other only at the end:
        before that, one that is fitted badly for the moment would be given up."""
        weighting, objective, before = self._problem.weighting, self._objective, self._noise
        self._noise = noise = weighting.noise_of(objective, self._at, None if self._final else 1 / before.sigma)
        objective.weights = weighting.weights(noise, objective, self._at)
        ratio = weighting.signal_to_noise(noise) / weighting.signal_to_noise(before)
        objective.defect_weights = objective.defect_weights * ratio
        # The cost counts each independent residual `redundancy` times, and windows with free starts are independent.
        redundancy = min(noise.redundancy, self._horizon)
        objective.decay = self._decay.precisions * redundancy + self._prior_precision

    def _record(self, at: Evaluation, iterations: int) -> bool:
        """Note the iterations that led to `at`. True if the validation error has stopped falling."""
        problem, objective, monitor = self._problem, self._objective, self._problem.monitor
        self._at, self._iterations = at, self._iterations + iterations
        error = problem.weighting.error(at.residuals, objective.seen)
        monitor.effort += iterations * self._effort
        monitor.record(self._candidate.dynamics, at.guess.theta, self._horizon, error, iterations)
        return self._final and monitor.lost_patience(self._first_check, problem.options.patience or stopping.PATIENCE)

    def _first_order(self, method: Callable[..., tuple[Evaluation, bool]], most: int) -> Status:
        stopped = False

        def record(at: Evaluation, iterations: int) -> bool:
            nonlocal stopped
            return (stopped := self._record(at, iterations) or stopped)

        plan = descent.Plan(most, self._final, self._problem.options.lr, own_loss(self._problem), record)
        self._at, converged = method(self._objective, self._at, plan)
        self._reweigh()
        return "stopped_early" if stopped else "converged" if converged else "max_iterations"

    def _marquardt(self, most: int) -> Status:
        objective, problem = self._objective, self._problem
        weights = int((self._decay.groups[objective.free_theta] >= 0).sum())
        progress = stopping.Progress(int(objective.count.sum()), weights, self._decay.fixed is None, self._goal)
        steps = self._steps()
        stepped_for = self._at.guess.theta
        while self._iterations < most and problem.monitor.effort < problem.deadline:
            if (step := next(steps, None)) is None:
                return "converged"
            self._damping = step.damping
            if self._record(step.at, 1):
                return "stopped_early"
            self._decay = self._decay.updated(objective, step.at.guess.theta, step.hessian)
            self._reweigh()
            if progress.is_over(step, self._noise, problem.monitor.history[-1].error):
                return "converged"
            if self._rival < math.inf and progress.is_hopeless(
                problem.weighting.deviance(objective, step.at, self._noise), self._rival
            ):
                return "max_iterations"
            if self._steps_are_stale(stepped_for):
                stepped_for = step.at.guess.theta
                steps = self._steps() if self._restep() else steps
        return "max_iterations"

    def _steps(self) -> Iterator[Step]:
        """A black box that is stable stays so, while its residuals have a pattern. It could follow that pattern with
        a growing mode that the fitted start just cancels, and would diverge from any other start."""
        objective = self._objective
        guarded = (
            self._candidate.is_black_box
            and self._noise.redundancy > stopping.WHITE
            and not objective.continues.any()
            and is_stable(Stage(objective, self._at))
        )

        def admits(trial: Evaluation) -> bool:
            return self._noise.redundancy <= stopping.WHITE or is_stable(Stage(objective, trial))

        return marquardt(objective, self._at, min(self._damping, 1.0), True, admits if guarded else None)

    def _steps_are_stale(self, theta: Array) -> bool:
        dynamics = self._candidate.dynamics
        if not is_adaptive(dynamics):
            return False
        before, now = (np.abs(values[: len(dynamics.params)]) for values in (theta, self._at.guess.theta))
        return bool((np.maximum(now, before) > _STEPS_HOLD_FOR * np.minimum(now, before)).any())

    def _restep(self) -> bool:
        """Choose the substeps anew. False if they stay, because they are the same or the new ones diverge."""
        objective, before = self._objective, self._objective.engine
        engine = engine_for(self._problem, self._current(), objective.windows, self._at.guess.starts)
        self._problem.monitor.effort += self._effort
        if engine.solver == before.solver and np.array_equal(engine.substeps, before.substeps):
            return False
        objective.engine = engine
        if math.isinf(objective.cost(at := objective.evaluate(self._at.guess))):
            objective.engine = before
            return False
        self._at, self._effort = at, _effort(objective)
        self._reweigh()
        return True


def iteration_effort(problem: Problem, dynamics: Dynamics) -> float:
    """Roughly the seconds that an iteration takes on one core, at two substeps a row."""
    system, rows = dynamics.system, int(problem.spans.count.sum())
    width = 1 + len(system.states) + len(dynamics.theta)
    return _seconds(2 * rows, len(system.states), rows * len(system.outputs), width)


def _effort(objective: Objective) -> float:
    engine, scheme = objective.engine, objective.engine.scheme
    substeps = engine.substeps.mean() * len(objective.measured) * (_IMPLICIT_COST if scheme.implicit else 1)
    width = engine.width(bool(objective.free_theta.any()))
    return _seconds(substeps * len(scheme.b) / 4, objective.free_starts.shape[1], objective.seen.size, width)


def _seconds(substeps: float, states: int, residuals: int, width: int) -> float:
    stepping = substeps * states * (width + _VALUE_COLUMNS)
    return _ITERATION_EFFORT + _SUBSTEP_EFFORT * stepping + _PRODUCT_EFFORT * residuals * width**2
