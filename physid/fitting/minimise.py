"""Running a proposal on windows, and minimising its cost there."""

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
from physid.fitting.problem import Problem, Proposal, Status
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


def on_windows(problem: Problem, proposal: Proposal, horizon: int) -> Proposal:
    """The proposal run on windows of `horizon` rows, started from its states. They may have diverged."""
    data, windows = problem.data, problem.tile(horizon)
    starts = proposal.states[windows.first]
    objective = Objective.over(engine_for(problem, proposal, windows, starts), data, windows, proposal.movable)
    # A gap counts about as much as the same error would in all the samples of a window.
    samples = objective.seen.mean(axis=1).sum() / len(starts)
    balance = (1 - problem.options.alpha) / problem.options.alpha
    weight = math.sqrt(balance * samples) * problem.weighting.signal_to_noise(proposal.noise)
    objective.gap_weights = objective.continues[:, None] * weight / proposal.dynamics.state_spread
    if is_large(proposal.dynamics):
        objective.prior, objective.prior_weights = starts, 1 / starts_prior_width(proposal.states)
    problem.monitor.effort += _effort(objective) / 2
    return on_objective(problem, proposal, objective, starts)


def on_objective(problem: Problem, proposal: Proposal, objective: Objective, starts: Array) -> Proposal:
    objective.weights = problem.weighting.weights(proposal.noise, objective)
    return replace(proposal, stage=Stage(objective, objective.evaluate(Guess(proposal.dynamics.theta, starts))))


def error_of(problem: Problem, proposal: Proposal) -> float:
    """The size of its residuals, relative to the outputs' spread. Infinite if a window diverged."""
    objective, at = stage = proposal.run
    error = problem.weighting.error(at.residuals, objective.seen)
    return error if math.isfinite(error + stage.cost) else math.inf


def require_finite(problem: Problem, proposal: Proposal) -> Proposal:
    if math.isinf(error_of(problem, proposal)):
        objective, at = proposal.run
        reason = divergence(proposal.dynamics, problem.data.grid, objective.windows, at.run)
        raise FitError(f"The fit cannot start from these values. {reason}")
    return proposal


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
    problem: Problem, proposal: Proposal, goal: Goal, most: int | None = None, rival: float = math.inf
) -> Proposal:
    """Minimise on the proposal's windows as far as the `goal` needs, in at most `most` iterations.

    It gives up once it cannot hope to reach the deviance of a `rival`.
    """
    left = problem.iterations_left(proposal)
    return _Descent(problem, proposal, goal, rival).run(left if most is None else min(most, left))


def converge(problem: Problem, proposal: Proposal, rival: float = math.inf, goal: Goal = "answer") -> Proposal:
    """Minimise, and again with finer substeps for as long as they change the outcome."""
    proposal = minimise(problem, proposal, goal, rival=rival)
    for _ in range(_MOST_REFINEMENTS if is_adaptive(proposal.dynamics) else 0):
        if problem.monitor.effort >= problem.deadline:
            return replace(proposal, status="max_iterations")
        if goal == "comparison" and _is_decided(problem, proposal, rival):
            break
        if is_accurate(proposal.run, proposal.learns_nets, goal == "answer"):
            break
        finer = _with_finer_steps(problem, proposal)
        if math.isinf(error_of(problem, finer)):
            break
        proposal = finer if proposal.status == "stopped_early" else minimise(problem, finer, goal, rival=rival)
    return proposal


def _is_decided(problem: Problem, proposal: Proposal, rival: float) -> bool:
    """Whether it wins or loses whatever its substeps."""
    objective, at = proposal.run
    behind = problem.weighting.deviance(objective, at) - rival
    return error_of(problem, proposal) < stopping.EXACT or behind > _FAR_BEHIND * objective.count.sum()


def _with_finer_steps(problem: Problem, proposal: Proposal) -> Proposal:
    """With the substeps that the present θ and noise call for, and at least twice as many in all."""
    objective, at = copy.copy(proposal.run.objective), proposal.run.at
    before = objective.engine
    objective.engine = engine = engine_for(problem, proposal, objective.windows, at.guess.starts)
    if engine.solver == before.solver and engine.substeps.sum() < 2 * before.substeps.sum():
        engine.substeps[:] = 2 * np.maximum(engine.substeps, before.substeps)
    return replace(proposal, stage=Stage(objective, objective.evaluate(at.guess)))


class _Descent:
    """One minimisation, during which the noise, the decay and the substeps follow θ."""

    def __init__(self, problem: Problem, proposal: Proposal, goal: Goal, rival: float) -> None:
        self._problem, self._proposal, self._goal, self._rival = problem, proposal, goal, rival
        self._final = goal != "start"
        self._objective, self._at = copy.copy(proposal.run.objective), proposal.run.at
        self._objective.movable = proposal.movable
        self._noise, self._decay, self._damping = proposal.noise, proposal.decay, proposal.damping
        self._objective.centre, self._prior_precision = parameter_priors(proposal.dynamics)
        self._horizon, self._effort = proposal.run.horizon, _effort(self._objective)
        self._iterations, self._first_check = 0, len(problem.monitor.history)

    def run(self, most: int) -> Proposal:
        self._reweigh()
        optimizer = self._problem.optimizer
        first_order = {"adam": descent.adam, "lbfgs": descent.lbfgs}
        status = self._marquardt(most) if optimizer == "lm" else self._first_order(first_order[optimizer], most)
        states = self._proposal.states.copy()
        states[self._objective.windows.rows] = self._at.run.states
        return replace(self._current(), states=states, status=status)

    def _current(self) -> Proposal:
        return replace(
            self._proposal,
            dynamics=self._proposal.dynamics.with_theta(self._at.guess.theta),
            noise=self._noise,
            decay=self._decay,
            stage=Stage(self._objective, self._at),
            iterations=self._proposal.iterations + self._iterations,
            damping=self._damping,
        )

    def _reweigh(self) -> None:
        """Scale the objective to its residuals. The outputs change in weight against each other only at the end:
        before that, one that is fitted badly for the moment would be given up."""
        weighting, objective, before = self._problem.weighting, self._objective, self._noise
        self._noise = noise = weighting.noise_of(objective, self._at, None if self._final else 1 / before.sigma)
        objective.weights = weighting.weights(noise, objective, self._at)
        ratio = weighting.signal_to_noise(noise) / weighting.signal_to_noise(before)
        objective.gap_weights = objective.gap_weights * ratio
        # The cost counts each independent residual `redundancy` times, and windows with free starts are independent.
        redundancy = min(noise.redundancy, self._horizon)
        objective.decay = self._decay.precisions * redundancy + self._prior_precision

    def _record(self, at: Evaluation, iterations: int) -> bool:
        """Note the iterations that led to `at`. True if the validation error has stopped falling."""
        problem, objective, monitor = self._problem, self._objective, self._problem.monitor
        self._at, self._iterations = at, self._iterations + iterations
        error = problem.weighting.error(at.residuals, objective.seen)
        monitor.effort += iterations * self._effort
        monitor.record(self._proposal.dynamics, at.guess.theta, self._horizon, error, iterations)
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
        weights = int((self._decay.groups[objective.movable] >= 0).sum())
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
            self._proposal.is_black_box
            and self._noise.redundancy > stopping.WHITE
            and not objective.continues.any()
            and is_stable(Stage(objective, self._at))
        )

        def admits(trial: Evaluation) -> bool:
            return self._noise.redundancy <= stopping.WHITE or is_stable(Stage(objective, trial))

        return marquardt(objective, self._at, min(self._damping, 1.0), True, admits if guarded else None)

    def _steps_are_stale(self, theta: Array) -> bool:
        dynamics = self._proposal.dynamics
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
    width = engine.width(bool(objective.movable.any()))
    return _seconds(substeps * len(scheme.b) / 4, objective.free.shape[1], objective.seen.size, width)


def _seconds(substeps: float, states: int, residuals: int, width: int) -> float:
    stepping = substeps * states * (width + _VALUE_COLUMNS)
    return _ITERATION_EFFORT + _SUBSTEP_EFFORT * stepping + _PRODUCT_EFFORT * residuals * width**2
