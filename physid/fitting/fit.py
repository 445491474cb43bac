"""One fit from start to end: prepare, minimise a criterion, and let the validation data have their say."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from physid.arrays import Array, Mask
from physid.data.record import Data
from physid.engines.dynamics import Dynamics
from physid.engines.memory import explaining_memory_errors
from physid.engines.records import for_records
from physid.engines.simulation import make_engine, with_solver
from physid.engines.threads import keep_freed_memory, one_blas_thread
from physid.errors import DataError, FitError
from physid.fitting.criteria.registry import REGISTRY
from physid.fitting.empty_rows import on_every_row, without_empty_rows
from physid.fitting.initialisation.first import held
from physid.fitting.initialisation.scaling import note_trained_ranges
from physid.fitting.initialisation.scatter import each_start
from physid.fitting.minimise import NUMERICAL_FAILURES, numerical_failure
from physid.fitting.monitor import Iteration, Monitor
from physid.fitting.noise import ROUNDING, Weighting
from physid.fitting.options import Options
from physid.fitting.outcome import Outcome, simulated
from physid.fitting.prediction import PredictionFit
from physid.fitting.problem import Problem, Status
from physid.fitting.selection.assessment import assess
from physid.fitting.selection.decay_choice import DecayChoice
from physid.fitting.selection.validation import best_validated, validation_error
from physid.fitting.sigma import with_sigma
from physid.fitting.size import check_size
from physid.solvers.measurements import Measurements, spread_of
from physid.solvers.objective import Stage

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
    data: Measurements
    options: Options
    # The last windows, which tile the records, at the fitted θ. Its objective has the final weights and decay.
    stage: Stage
    sigma: Array  # (ny,) or (N, ny): the noise that those weights divide by, before a robust loss lowers them
    sigma_known: Mask  # (ny,)
    criterion: str
    why: str
    decay: DecayChoice | None
    minimised: Stage | None
    likelihood: PredictionFit | None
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
    compiled_before = COMPILE_CLOCK.seconds
    with COMPILE_CLOCK.running():
        engine = make_engine(dynamics, problem.data.grid, dynamics.scheme_name, options.engine)
        engine.prepare(reverse=problem.optimizer != "lm")
    monitor = Monitor(progress, partial(validation_error, problem, validation) if validation else None)
    problem = replace(problem, monitor=monitor)
    keep_freed_memory()
    # Our own threads fill the cores, and a diverging trial is an ordinary event.
    with one_blas_thread(), np.errstate(all="ignore"):
        try:
            measured, rows = without_empty_rows(problem, dynamics, records)
            outcome = best_validated(measured, REGISTRY[options.criterion].fit(measured, dynamics))
            outcome = outcome if rows is None else on_every_row(problem, outcome, rows)
        except KeyboardInterrupt:
            if (best := monitor.best_so_far) is None:
                raise
            candidate = replace(held(problem, best), free_theta=best.trainable, status="interrupted")
            outcome = Outcome(options.criterion.replace("auto", "shooting"), simulated(problem, candidate))
        except NUMERICAL_FAILURES as error:
            raise numerical_failure(error) from error
        finally:
            monitor.close()
        return _as_fit(problem, records, outcome, COMPILE_CLOCK.seconds - compiled_before)


def prepare(dynamics: Dynamics, records: list[Data], options: Options) -> tuple[Problem, Dynamics]:
    """Refuse what cannot be fitted. Returns the problem, and the dynamics as it will step."""
    dynamics = replace(with_solver(dynamics, options.solver, options.substeps), horizon=None, noise_model=None)
    if not (dynamics.system.discrete and dynamics.dt):
        dynamics = replace(dynamics, dt=max(records, key=len).dt)
    dynamics = dynamics.with_units_of(records[0])
    data, outputs = Measurements.of(dynamics, records), dynamics.system.outputs
    _check_enough(dynamics, data)
    loss = options.loss if isinstance(options.loss, str) else "squared"
    weighting = Weighting(data.output_spread, options.output_weights(outputs), loss, np.full(len(outputs), np.nan))
    problem = Problem(
        data,
        options,
        options.optimizer_for(int(dynamics.trainable.sum())),
        with_sigma(weighting, options.sigma, outputs, records, data),
        Monitor(),
        data.grid.records,
        np.random.default_rng(options.seed),
    )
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
    candidate, monitor, weighting = outcome.candidate, problem.monitor, problem.weighting
    dynamics = _fitted_dynamics(problem, outcome)
    reason = _REASONS[candidate.status].format(monitor.iterations)
    if dynamics.horizon:
        reason += f"; windows stopped growing at {dynamics.horizon} samples"
        if problem.options.horizon is None or dynamics.horizon < problem.options.horizon / 2:
            reason += ", because longer simulations are unstable or chaotic"
    return Fit(
        dynamics,
        records,
        problem.data,
        problem.options,
        candidate.run,
        candidate.noise.sigma * (1 if weighting.shape is None else weighting.shape),
        ~np.isnan(weighting.known),
        outcome.criterion,
        outcome.why,
        outcome.decay,
        outcome.minimised,
        outcome.likelihood,
        candidate.status,
        reason,
        tuple(monitor.history),
        compile_seconds,
        _rank(problem, outcome, dynamics),
    )


def _rank(problem: Problem, outcome: Outcome, dynamics: Dynamics) -> tuple[int, float]:
    """By the validation error, or else by the criterion. White residuals beat the disturbances of a false minimum."""
    if problem.monitor.validate:
        return 0, problem.monitor.validate(dynamics)
    if outcome.likelihood:
        return 1, outcome.likelihood.cost + outcome.likelihood.penalty
    assessment = assess(problem, outcome.candidate)
    return 3 if not assessment.admissible else 0 if assessment.white else 2, assessment.deviance


def _fitted_dynamics(problem: Problem, outcome: Outcome) -> Dynamics:
    data, stage = problem.data, outcome.candidate.run
    states = stage.at.run.states
    noise = np.sqrt((stage.at.residuals**2).sum(axis=0) / data.seen.sum(axis=0))
    return replace(
        note_trained_ranges(outcome.candidate.dynamics, data.points(states)),
        state_center=states.mean(axis=0),
        state_spread=spread_of(states),
        noise=np.maximum(noise, ROUNDING * data.output_spread),
        # Exported code has no way to find out for itself that the system is stiff.
        solver="implicit" if stage.objective.engine.scheme.implicit else outcome.candidate.dynamics.solver,
        weight_decay=outcome.decay.weight_decay if outcome.decay else None,
        horizon=stage.horizon if stage.horizon < data.longest else None,
    )
