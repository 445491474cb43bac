"""Running a candidate on windows, and minimising its sum of squares there."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from physid.arrays import Array
from physid.engines.diagnosis import divergence
from physid.engines.sweeps import is_large
from physid.errors import FitError
from physid.fitting.budget import evaluations_of
from physid.fitting.growth import is_stable
from physid.fitting.priors import parameter_priors
from physid.fitting.problem import Candidate, Problem, Status
from physid.fitting.size import starts_prior_width
from physid.fitting.stepping import engine_for, is_accurate
from physid.fitting.stopping import Goal, Progress
from physid.solvers import descent
from physid.solvers.marquardt import Step, marquardt
from physid.solvers.objective import Evaluation, Guess, Objective, OutputLoss, Stage
from physid.solvers.stepping import is_adaptive
from physid.stats.autoregression import autocorrelation_time
from physid.stats.levels import EXACT, MUCH, SLIGHT, same_deviance

_MOST_REFINEMENTS = 4
# After so many rows without a measurement the start may be forgotten, and a free one could take any absurd value.
_SPIN_UP = 50
# How LAPACK and Python's own floats end on numbers that have overflowed.
NUMERICAL_FAILURES = (np.linalg.LinAlgError, OverflowError)


def on_windows(problem: Problem, candidate: Candidate, horizon: int) -> Candidate:
    """The candidate run on windows of `horizon` rows, started from its states (multiple shooting). They may diverge."""
    data, windows = problem.data, problem.tile(horizon)
    starts = candidate.states[windows.first]
    objective = Objective.over(
        engine_for(problem, candidate.dynamics, candidate.noise, windows, starts), data, windows, candidate.free_theta
    )
    # A continuity defect counts about as much as the same error would in all the samples of a window.
    samples = objective.seen.mean(axis=1).sum() / len(starts)
    balance = (1 - problem.options.alpha) / problem.options.alpha
    weight = math.sqrt(balance * samples) * candidate.noise.signal_to_noise
    objective.defect_weights = objective.continues[:, None] * weight / candidate.dynamics.state_spread
    if is_large(candidate.dynamics) or data.spin_up > _SPIN_UP:
        objective.prior, objective.prior_weights = starts, 1 / starts_prior_width(candidate.states)
    problem.budget.spend(step_evaluations(objective) / 2)
    return on_objective(candidate, objective, starts)


def on_objective(candidate: Candidate, objective: Objective, starts: Array) -> Candidate:
    objective.weights = candidate.noise.weights(objective)
    return replace(candidate, stage=Stage(objective, objective.evaluate(Guess(candidate.dynamics.theta, starts))))


def require_finite(problem: Problem, candidate: Candidate) -> Candidate:
    if math.isinf(candidate.error):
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


def minimise(problem: Problem, candidate: Candidate, goal: Goal, most: int | None = None) -> Candidate:
    """Minimise on the candidate's windows as far as the `goal` needs, in at most `most` iterations."""
    left = problem.iterations_left(candidate.iterations)
    return _Descent(problem, candidate, goal).run(left if most is None else min(most, left))


def converge(problem: Problem, candidate: Candidate, rival: float = math.inf, goal: Goal = "answer") -> Candidate:
    """Minimise, and again with finer substeps while they change the outcome and it may yet beat a `rival` deviance."""
    candidate = minimise(problem, candidate, goal)
    for _ in range(_MOST_REFINEMENTS if is_adaptive(candidate.dynamics) else 0):
        if problem.budget.left <= 0:
            return replace(candidate, status="max_iterations")
        # No choice of substeps makes up for squares that are much larger than the rival's.
        behind = candidate.noise.deviance(candidate.run) - rival > 2 * MUCH * candidate.run.objective.count.sum()
        if (goal == "comparison" and (behind or candidate.error < EXACT)) or is_accurate(candidate, goal == "answer"):
            break
        finer = _with_finer_steps(problem, candidate)
        if math.isinf(finer.error):
            break
        candidate = finer if candidate.status == "stopped_early" else minimise(problem, finer, goal)
    return candidate


def _with_finer_steps(problem: Problem, candidate: Candidate) -> Candidate:
    """With the substeps that the present θ and noise call for, and at least twice as many in all."""
    objective, at = copy.copy(candidate.run.objective), candidate.run.at
    before = objective.engine
    dynamics = before.dynamics.with_theta(at.guess.theta)
    objective.engine = engine = engine_for(problem, dynamics, candidate.noise, objective.windows, at.guess.starts)
    if engine.solver == before.solver and engine.substeps.sum() < 2 * before.substeps.sum():
        engine.substeps[:] = 2 * np.maximum(engine.substeps, before.substeps)
    return replace(candidate, stage=Stage(objective, objective.evaluate(at.guess)))


def step_evaluations(objective: Objective) -> float:
    """Of one iteration."""
    columns = objective.engine.width(bool(objective.free_theta.any()))
    return evaluations_of(objective.engine, len(objective.measured), columns)


class _Descent:
    """One minimisation, during which the noise and the decay follow θ."""

    def __init__(self, problem: Problem, candidate: Candidate, goal: Goal) -> None:
        self._problem, self._start, self._goal = problem, candidate, goal
        self._objective, self._at = copy.copy(candidate.run.objective), candidate.run.at
        self._objective.free_theta = candidate.free_theta
        self._noise, self._decay, self._damping = candidate.noise, candidate.decay, candidate.damping
        self._objective.centre, self._prior_precision = parameter_priors(candidate.dynamics)
        self._iterations, self._first_check, self._stopped = 0, len(problem.monitor.history), False
        # The residuals' error, and what it was when their autocorrelation time was last estimated.
        self._error, self._timed_at = candidate.error, math.inf

    def run(self, most: int) -> Candidate:
        self._reweigh()
        if (optimizer := self._problem.optimizer) == "lm":
            converged = self._marquardt(most)
        else:
            options, loss = self._problem.options, own_loss(self._problem)
            plan = descent.Plan(most, self._goal != "start", options.lr, loss, self._record)
            self._at, converged = {"adam": descent.adam, "lbfgs": descent.lbfgs}[optimizer](
                self._objective, self._at, plan
            )
            self._reweigh()
        status: Status = "stopped_early" if self._stopped else "converged" if converged else "max_iterations"
        dynamics, states = self._start.iterate(self._at.guess.theta, self._objective.windows, self._at.run.states)
        return replace(
            self._start,
            dynamics=dynamics,
            states=states,
            noise=self._noise,
            decay=self._decay,
            stage=Stage(self._objective, self._at),
            iterations=self._start.iterations + self._iterations,
            damping=self._damping,
            status=status,
        )

    def _reweigh(self, ending: bool = False) -> None:
        """Scale the objective to its residuals. Their autocorrelation time matters to the decay and the `ending`."""
        objective, before = self._objective, self._noise
        noise = before.estimated(stage := Stage(objective, self._at), final=self._goal != "start")
        if (ending or self._start.learns_nets) and not math.isclose(self._error, self._timed_at, rel_tol=2 * SLIGHT):
            # Windows that are not continuous are independent, unless they overlap.
            time = min(autocorrelation_time(noise.influences(stage), stage.runs), stage.horizon) * objective.overlap
            noise, self._timed_at = replace(noise, autocorrelation_time=time), self._error
        self._noise, objective.weights = noise, noise.weights(objective, self._at.residuals)
        objective.defect_weights = objective.defect_weights * (noise.signal_to_noise / before.signal_to_noise)
        # The cost counts each independent residual once for each sample of that time.
        objective.decay = self._decay.precisions * noise.autocorrelation_time + self._prior_precision

    def _record(self, at: Evaluation, iterations: int) -> bool:
        """Note the iterations that led to `at`. True if the validation error has stopped falling."""
        problem, objective, monitor = self._problem, self._objective, self._problem.monitor
        self._at, self._iterations = at, self._iterations + iterations
        self._error = self._noise.error(at.residuals, objective.seen)
        problem.budget.spend(iterations * step_evaluations(objective))
        iterate = partial(self._start.iterate, at.guess.theta, objective.windows, at.run.states)
        monitor.record(iterate, Stage(objective, at).horizon, self._error, iterations)
        self._stopped |= self._goal != "start" and monitor.lost_patience(self._first_check, problem.options.patience)
        return self._stopped

    def _marquardt(self, most: int) -> bool:
        """Whether it converged."""
        objective, count = self._objective, int(self._objective.count.sum())
        progress = Progress(count, self._decay.weights(objective.free_theta), self._goal)
        steps = self._steps()
        while self._iterations < most and self._problem.budget.left > 0:
            if (step := next(steps, None)) is None or self._record(step.at, 1):
                return True
            theta, self._damping = step.at.guess.theta, step.damping
            self._decay = self._decay.updated(theta, objective.free_theta, step.hessian, objective.decay)
            self._reweigh(ending=self._goal != "start" and step.gain < same_deviance(count))
            if progress.is_over(step, self._noise.autocorrelation_time, self._error):
                return True
        return False

    def _steps(self) -> Iterator[Step[Evaluation]]:
        """A black box that is stable stays so, while its residuals have a pattern. It could follow that pattern with
        a growing mode that the fitted start just cancels, and would diverge from any other start."""
        objective = self._objective
        guarded = self._start.is_black_box and not (objective.continues.any() or objective.observer)

        def admits(trial: Evaluation) -> bool:
            stage = Stage(objective, trial)
            return is_stable(stage) or all(each.white for each in self._noise.whiteness(stage))

        guarded = guarded and is_stable(Stage(objective, self._at))
        return marquardt(objective, self._at, min(self._damping, 1.0), True, admits if guarded else None)
