"""One fit from start to end."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from physid.arrays import Array
from physid.data.record import Data
from physid.engines.dynamics import Dynamics
from physid.engines.simulation import make_engine, simulate, with_solver
from physid.engines.threads import keep_freed_memory, one_blas_thread
from physid.errors import DataError, FitError, SimulationError
from physid.fitting.criteria.multistep import fit_fixed_windows, fit_multistep
from physid.fitting.criteria.one_step import fit_one_step, sampled_states
from physid.fitting.drift import resist_drift
from physid.fitting.monitor import Halt, Iteration, Monitor
from physid.fitting.options import Options
from physid.fitting.search import Search
from physid.fitting.session import Session
from physid.fitting.shooting import finish, first_horizon, first_stage, grow, misfit
from physid.fitting.start import new_session, scattered
from physid.fitting.starts.scaling import note_trained_ranges
from physid.observers.warmup import initial_state, predict
from physid.solvers.measurements import Measurements, spread_of
from physid.solvers.objective import Stage

_PATIENCE = 10


@dataclass(frozen=True, eq=False)
class Fit:
    dynamics: Dynamics
    data: Measurements
    # The last windows, which tile the records, at the fitted θ. Its objective has the final weights and decay.
    stage: Stage
    status: str
    reason: str
    history: tuple[Iteration, ...]
    compile_seconds: float
    error: float  # what one start is chosen over another by: on the validation data, if there is any


def run_fit(
    dynamics: Dynamics, records: list[Data], options: Options, validation: list[Data], progress: bool | None
) -> Fit:
    """The best of `options.starts` fits. All but the first start from scattered parameters."""
    best: Fit | None = None
    failure, compile_seconds = None, 0.0
    for seed in range(options.seed, options.seed + options.starts):
        start = dynamics if seed == options.seed else scattered(dynamics, seed)
        try:
            found = _fit_once(start, records, replace(options, seed=seed), validation, progress)
        except FitError as error:
            failure = failure or error
            continue
        except KeyboardInterrupt:
            if best is None:
                raise
            return replace(best, status="interrupted", reason="interrupted; this is the best start so far")
        compile_seconds += found.compile_seconds
        if best is None or found.error < best.error:
            best = found
        if found.status == "interrupted":
            return replace(best, status=found.status, reason=found.reason, compile_seconds=compile_seconds)
    if best is None:
        raise failure or FitError("The fit could not start.")
    return replace(best, compile_seconds=compile_seconds)


def _fit_once(
    dynamics: Dynamics, records: list[Data], options: Options, validation: list[Data], progress: bool | None
) -> Fit:
    dynamics, data, sampled = prepare(dynamics, records, options)

    began = time.perf_counter()
    engine = make_engine(dynamics, data.grid, dynamics.scheme_name, options.engine)
    engine.prepare(reverse=options.optimizer_for(int(dynamics.trainable.sum())) != "lm")
    compile_seconds = time.perf_counter() - began

    keep_freed_memory()
    search = Search(dynamics, data, options, Monitor(dynamics.theta, progress))
    # Our own threads fill the cores, and a diverging trial is an ordinary event.
    with one_blas_thread(), np.errstate(all="ignore"):
        stage, status, reason = _minimise(search, sampled, validation)
        session, monitor = search.session, search.monitor
        stage = stage or _follow(session, monitor.theta)
        dynamics = _fitted_dynamics(session, stage)
        session.spans = data.grid.records
        error = _validation_error(session, validation, dynamics.theta) if validation else misfit(session, stage)
    if dynamics.horizon:
        reason += f"; windows stopped growing at {dynamics.horizon} samples"
        if options.horizon is None or dynamics.horizon < options.horizon / 2:
            reason += ", because longer simulations are unstable or chaotic"
    return Fit(dynamics, data, stage, status, reason, tuple(monitor.history), compile_seconds, error)


def prepare(dynamics: Dynamics, records: list[Data], options: Options) -> tuple[Dynamics, Measurements, Array | None]:
    """Refuse what cannot be fitted. Returns the dynamics as it will step, the data, and `sampled_states`."""
    dynamics = replace(with_solver(dynamics, options.solver, options.substeps), horizon=None)
    if not (dynamics.system.discrete and dynamics.dt):
        dynamics = replace(dynamics, dt=max(records, key=len).dt)
    data = Measurements.of(dynamics, records)
    _check_enough(dynamics, data)
    return dynamics, data, sampled_states(dynamics, data, options)


def _check_enough(dynamics: Dynamics, data: Measurements) -> None:
    for name, seen in zip(dynamics.system.outputs, data.seen.T, strict=True):
        if not seen.any():
            raise DataError(
                f"The output {name!r} has no sample in the training data. Measure it, or drop it from outputs."
            )
    if data.longest < 2:
        raise DataError("A fit needs a record of two samples or more.")


def _minimise(search: Search, sampled: Array | None, validation: list[Data]) -> tuple[Stage | None, str, str]:
    """Apply the criterion. The stage is None unless it ended on windows that tile the records, at the best θ."""
    options, monitor = search.options, search.monitor
    try:
        stage, drifts = None, False
        if options.criterion == "shooting":
            stage = search.shoot()
        else:
            search.start()
        session = search.session
        if validation:
            monitor.stop_early(partial(_validation_error, session, validation), options.patience or _PATIENCE)
        if sampled is not None and options.criterion == "one_step":
            fit_one_step(session, sampled)
        elif options.criterion == "multistep" and session.optimizer == "adam":
            fit_multistep(session, sampled, search.rng)
        elif options.criterion == "multistep":
            fit_fixed_windows(session, sampled)
        else:
            whole = session.data.longest
            stage = finish(session, stage or first_stage(session, whole, shortest=whole))
            if options.criterion == "shooting" and not validation and not session.exhausted:
                drifts = (held := resist_drift(session, *stage)) is not stage.at
                stage, session.theta = Stage(stage.objective, held), held.guess.theta
    except Halt as halt:
        return None, halt.status, halt.reason
    except KeyboardInterrupt:
        if not search.fall_back():
            raise
        return None, "interrupted", f"interrupted after {monitor.iterations} iterations; this is the best model so far"
    finally:
        monitor.close()
    if not monitor.validates:
        monitor.theta = session.theta
    elif not np.array_equal(monitor.theta, session.theta):
        stage = None
    if session.exhausted:
        return stage, "max_iterations", f"the cost was still falling after {monitor.iterations} iterations"
    held_back = "; the simulation drifts, so the parameters are kept near those that fit the derivatives" * drifts
    return stage, "converged", f"the cost stopped falling after {monitor.iterations} iterations{held_back}"


def _follow(session: Session, theta: Array) -> Stage:
    """With θ held, fit the states alone, over windows as long as the model can be simulated."""
    dynamics, data = session.dynamics.with_theta(theta), session.data
    options = Options(weights=session.options.weights, engine=session.options.engine, iterations=40)
    follower = new_session(
        dynamics, data, options, Monitor(theta, False), session.states, np.zeros_like(session.movable)
    )
    stage = finish(follower, grow(follower, first_stage(follower, first_horizon(follower, 2))))
    stage.objective.movable = session.movable
    stage.objective.decay = session.decay.against(session.noise, stage.objective)
    return stage


def _fitted_dynamics(session: Session, stage: Stage) -> Dynamics:
    data, states = session.data, stage.at.run.states
    dynamics = note_trained_ranges(session.dynamics.with_theta(stage.at.guess.theta), data.points(states))
    noise = np.sqrt((stage.at.residuals**2).sum(axis=0) / data.seen.sum(axis=0))
    return replace(
        dynamics,
        state_center=states.mean(axis=0),
        state_spread=spread_of(states),
        noise=np.maximum(noise, 1e-12 * data.output_spread),
        # Exported code has no way to find out for itself that the system is stiff.
        solver="implicit" if stage.objective.engine.scheme.implicit else dynamics.solver,
        horizon=stage.horizon if stage.horizon < data.longest else None,
    )


def _validation_error(session: Session, records: list[Data], theta: Array) -> float:
    """The relative error of a free run, or of windows if the fit is limited to a `horizon`; infinite if it diverges."""
    noise = np.where(np.isfinite(session.noise.sigma), session.noise.sigma, session.data.output_spread)
    dynamics, system = replace(session.dynamics.with_theta(theta), noise=noise), session.dynamics.system
    residuals = []
    for record in records:
        try:
            if session.options.criterion == "shooting" and session.options.horizon:
                outputs, skipped = predict(dynamics, record, session.options.horizon), 0
            else:
                x0, skipped = initial_state(dynamics, record)
                outputs = simulate(dynamics, record, x0).output_matrix(system.outputs)
        except SimulationError:
            return math.inf
        residuals.append((outputs - record.output_matrix(system.outputs, beside=system.inputs))[skipped:])
    stacked = np.concatenate(residuals)
    return session.error(np.nan_to_num(stacked), ~np.isnan(stacked))
