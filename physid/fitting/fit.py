"""One fit from start to end: prepare, minimise a criterion, and let the validation data have their say."""

from __future__ import annotations

from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from physid.data.record import Data
from physid.engines.dynamics import Dynamics
from physid.engines.memory import explaining_memory_errors
from physid.engines.records import for_records
from physid.engines.simulation import make_engine, with_solver
from physid.engines.threads import keep_freed_memory, one_blas_thread
from physid.errors import DataError, FitError
from physid.fitting.criteria.registry import REGISTRY
from physid.fitting.empty_rows import on_every_row, without_empty_rows
from physid.fitting.initialisation.scaling import note_trained_ranges
from physid.fitting.initialisation.scatter import each_start
from physid.fitting.minimise import NUMERICAL_FAILURES, numerical_failure
from physid.fitting.monitor import Iterate, Iteration, Monitor
from physid.fitting.options import Options
from physid.fitting.outcome import Outcome, simulated
from physid.fitting.problem import Candidate, Problem, Status
from physid.fitting.selection.assessment import assess
from physid.fitting.selection.held_out import validated
from physid.fitting.sigma import first_noise
from physid.fitting.size import check_size
from physid.solvers.measurements import Measurements, spread_of
from physid.stats.levels import ROUNDING, SLIGHT

_REASONS = {
    "converged": "the cost stopped falling after {} iterations",
    "max_iterations": "the cost was still falling after {} iterations",
    "stopped_early": "the validation error stopped improving; this is the best model of {} iterations",
    "interrupted": "interrupted after {} iterations; this is the best model so far",
}


@dataclass(frozen=True, eq=False)
class Fit:
    dynamics: Dynamics  # with a parameter for each record, where the model asks for that; see `engines.records`
    records: list[Data]  # to go with it
    outcome: Outcome
    status: Status
    reason: str
    history: tuple[Iteration, ...]
    compile_seconds: float
    rank: tuple[int, float]  # the lowest is the best of several starts


@explaining_memory_errors()
def run_fit(
    dynamics: Dynamics, records: list[Data], options: Options, validation: list[Data], progress: bool | None
) -> Fit:
    """The best of `options.starts` fits."""
    dynamics, records = for_records(dynamics, records)
    fits: list[Fit] = []
    failure, interrupted = None, False
    for start, its_options in each_start(dynamics, options):
        try:
            fits.append(_fit_once(start, records, its_options, validation, progress))
        except FitError as error:
            failure = failure or error
            continue
        except KeyboardInterrupt:
            if not fits:
                raise
            interrupted = True
        if interrupted := interrupted or fits[-1].status == "interrupted":
            break
    if not fits:
        raise failure or FitError("The fit could not start.")
    best = replace(min(fits, key=lambda fit: fit.rank), compile_seconds=sum(fit.compile_seconds for fit in fits))
    if interrupted and best.status != "interrupted":
        return replace(best, status="interrupted", reason="interrupted; this is the best start so far")
    return best


def _fit_once(
    dynamics: Dynamics, records: list[Data], options: Options, validation: list[Data], progress: bool | None
) -> Fit:
    # Loading numba takes a while, and declaring or exporting a model needs none of it.
    from physid.engines.compile_clock import COMPILE_CLOCK

    problem, dynamics = prepare(dynamics, records, options)
    problem = replace(problem, validation=validation)
    monitor = Monitor(progress, partial(_validation_error, problem) if validation else None)
    problem, compiled_before = replace(problem, monitor=monitor), COMPILE_CLOCK.seconds
    keep_freed_memory()
    # Our own threads fill the cores, and a diverging trial is an ordinary event.
    with (
        closing(monitor),
        COMPILE_CLOCK.watched_by(monitor.show_compiling),
        one_blas_thread(),
        np.errstate(all="ignore"),
    ):
        with COMPILE_CLOCK.running():
            engine = make_engine(dynamics, problem.data.grid, dynamics.scheme_name, options.engine)
            engine.prepare(reverse=problem.optimizer != "lm")
        try:
            measured, rows = without_empty_rows(problem, dynamics, records)
            outcome = _outcome(measured, dynamics)
            outcome = outcome if rows is None else on_every_row(problem, outcome, rows)
        except NUMERICAL_FAILURES as error:
            raise numerical_failure(error) from error
        return _as_fit(problem, records, outcome, COMPILE_CLOCK.seconds - compiled_before)


def _outcome(problem: Problem, dynamics: Dynamics) -> Outcome:
    """The criterion's, or in its place the best iterate: if it is interrupted, or by the validation data."""
    monitor, criterion = problem.monitor, problem.options.criterion
    try:
        outcome = REGISTRY[criterion].fit(problem, dynamics)
    except KeyboardInterrupt:
        if (best := monitor.best_so_far) is None:
            raise
        return Outcome(criterion.replace("auto", "shooting"), _as_candidate(problem, best, "interrupted"))
    candidate = outcome.candidate
    # The error of a free run says nothing where none can follow the data, and is biased where they are disturbed.
    if (
        outcome.filtered
        or candidate.run.horizon < problem.longest / 2
        or not (monitor.validate and monitor.best_validated)
    ):
        return outcome
    share = 1 if candidate.status == "stopped_early" else 1 - SLIGHT
    if monitor.least_validation_error >= share * monitor.validate(candidate.dynamics):
        return outcome
    return replace(outcome, candidate=_as_candidate(problem, monitor.best_validated(), "stopped_early"), minimised=None)


def _as_candidate(problem: Problem, iterate: Iterate, status: Status) -> Candidate:
    candidate = Candidate.of(problem, *iterate, iterate.dynamics.trainable)
    return simulated(problem, replace(candidate, status=status))


def _validation_error(problem: Problem, dynamics: Dynamics) -> float:
    horizon = problem.options.horizon if problem.options.criterion != "multistep" else None
    return validated(problem, dynamics, dynamics.horizon or horizon).error


def prepare(dynamics: Dynamics, records: list[Data], options: Options) -> tuple[Problem, Dynamics]:
    """Refuse what cannot be fitted. Returns the problem, and the dynamics as it will step."""
    dynamics = replace(with_solver(dynamics, options.solver, options.substeps), horizon=None, noise_model=None)
    if not (dynamics.system.discrete and dynamics.dt):
        dynamics = replace(dynamics, dt=max(records, key=len).dt)
    dynamics = dynamics.with_units_of(records[0])
    data = Measurements.of(dynamics, records)
    _check_enough(dynamics, data)
    noise, optimizer = (
        first_noise(options, dynamics.system.outputs, records, data),
        options.optimizer_for(int(dynamics.trainable.sum())),
    )
    problem = Problem(data, data.grid.records, noise, options, optimizer).reseeded()
    REGISTRY[options.criterion].check(problem, dynamics)
    check_size(problem, dynamics)
    return problem, dynamics


def _check_enough(dynamics: Dynamics, data: Measurements) -> None:
    for name, seen in zip(dynamics.system.outputs, data.seen.T, strict=True):
        if not seen.any():
            raise DataError(
                f"The output {name!r} has no sample in the training data. Measure it, or drop it from outputs."
            )
    if not (data.grid.step > 0).any():
        raise DataError("A fit needs a record of two samples or more, at different times.")


def _as_fit(problem: Problem, records: list[Data], outcome: Outcome, compile_seconds: float) -> Fit:
    status, monitor, dynamics = outcome.candidate.status, problem.monitor, _fitted_dynamics(problem, outcome)
    reason = _REASONS[status].format(monitor.iterations)
    if dynamics.horizon and dynamics.horizon != outcome.horizon:
        reason += f"; windows stopped growing at {dynamics.horizon} samples"
        if problem.options.horizon is None or dynamics.horizon < problem.options.horizon / 2:
            reason += ", because longer simulations are unstable or chaotic"
    rank = _rank(problem, outcome, dynamics) if problem.options.starts > 1 else (0, 0.0)
    return Fit(dynamics, records, outcome, status, reason, tuple(monitor.history), compile_seconds, rank)


def _rank(problem: Problem, outcome: Outcome, dynamics: Dynamics) -> tuple[int, float]:
    """By the validation error, or else by the criterion. White residuals beat the disturbances of a false minimum, and
    fits at different horizons compare by their held-out errors."""
    if problem.monitor.validate:
        return 0, problem.monitor.validate(dynamics)
    if trial := outcome.by_horizon.get(outcome.horizon):
        return 2, (trial.error or 0.0) / (trial.judged_at or 1)
    if outcome.cost is not None:
        return 1, outcome.cost
    found = assess(problem, outcome.candidate)
    return 4 if not found.admissible else 0 if found.white else 3, found.deviance


def _fitted_dynamics(problem: Problem, outcome: Outcome) -> Dynamics:
    data, stage, dynamics = problem.data, outcome.candidate.run, (outcome.filtered or outcome.candidate).dynamics
    states = stage.at.run.states[:, : len(dynamics.system.states)]
    noise = np.sqrt((stage.at.residuals**2).sum(axis=0) / data.seen.sum(axis=0))
    horizon = outcome.horizon if outcome.minimised and stage.objective.observer else stage.horizon
    return replace(
        note_trained_ranges(dynamics, data.points(states)),
        state_center=states.mean(axis=0),
        state_spread=spread_of(states),
        noise=np.maximum(noise, ROUNDING * data.output_spread),
        # Exported code has no way to find out for itself that the system is stiff.
        solver="implicit" if stage.objective.engine.scheme.implicit else dynamics.solver,
        weight_decay=outcome.decay.weight_decay if outcome.decay else None,
        horizon=horizon if horizon != data.longest else None,
    )
