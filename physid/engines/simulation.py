"""Choosing an engine, a scheme and its substeps, and simulating a record."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from physid.arrays import Array
from physid.data.record import Data
from physid.engines.choice import ENGINES as ENGINES
from physid.engines.choice import make_engine
from physid.engines.diagnosis import divergence
from physid.engines.dynamics import Dynamics
from physid.engines.engine import Accuracy, Engine, Trajectory
from physid.engines.grid import Grid, Windows
from physid.engines.pointwise import evaluate
from physid.engines.schemes import SCHEMES
from physid.engines.starts import declared_starts, follows_free_states
from physid.engines.sweeps import SweepingEngine, is_large
from physid.errors import DataError, OptionError, PhysidWarning, SimulationError, check_choice
from physid.symbolic.graph import Graph
from physid.symbolic.signals import as_inputs
from physid.symbolic.timing import JUMPS

SOLVERS = ("auto", *SCHEMES)
# An implicit substep costs about as much as this many explicit ones.
_IMPLICIT_COST = 8
_MOST_SUBSTEPS = 4096
# From this tolerance on, the implicit scheme's lower order costs it few substeps.
_LOOSE = 1e-6


def simulation_accuracy(dynamics: Dynamics) -> Accuracy:
    """How finely a simulation steps when the model has no fixed number of substeps."""
    return Accuracy(1e-8, dynamics.state_spread, relative=1, most=_MOST_SUBSTEPS, rough_tolerance=1e-4)


def with_solver(dynamics: Dynamics, solver: str | None, substeps: int | None) -> Dynamics:
    """The dynamics with the user's choice of stepping. A scheme of low order, when named, takes one step a sample."""
    if substeps is not None and (
        isinstance(substeps, bool) or not isinstance(substeps, Integral) or not 1 <= substeps <= _MOST_SUBSTEPS
    ):
        raise OptionError(f"substeps must be a whole number from 1 to {_MOST_SUBSTEPS}, not {substeps!r}.")
    if solver is None:
        return dynamics if substeps is None else replace(dynamics, substeps=int(substeps))
    check_choice("solver", solver, SOLVERS)
    if substeps is None and solver in SCHEMES and SCHEMES[solver].order < 3:
        substeps = 1
    return replace(dynamics, solver=solver, substeps=substeps and int(substeps))


def choose_stepping(
    dynamics: Dynamics, grid: Grid, windows: Windows, starts: Array, accuracy: Accuracy, engine: str = "auto"
) -> tuple[Engine, Trajectory]:
    """An engine whose scheme and substeps suit these windows, and what it simulated.

    The solver "auto" is RK4, unless that fails or takes many substeps and the implicit scheme does better.
    """
    theta = dynamics.theta
    first = make_engine(dynamics, grid, dynamics.scheme_name, engine)
    if dynamics.system.discrete or dynamics.substeps:
        first.substeps *= 1 if dynamics.system.discrete else dynamics.substeps or 1
        return first, first.simulate(theta, windows, starts)
    if dynamics.solver != "auto":
        return first, first.simulate(theta, windows, starts, accuracy)

    def attempt(stepper: Engine, budget: float) -> tuple[Trajectory, bool]:
        run = stepper.simulate(theta, windows, starts, accuracy._replace(budget=budget))
        return run, bool(np.isfinite(run.ends).all() and stepper.substeps.max() < accuracy.most)

    budget = 32 * int(windows.count.sum()) + 4 * accuracy.most
    # With many states the steps are dear, so a sparse implicit scheme is tried as soon as it could be the cheaper.
    sparse = is_large(dynamics) and accuracy.tolerance >= _LOOSE
    sparse = sparse and isinstance(make_engine(dynamics, grid, "implicit", engine), SweepingEngine)
    patience = _IMPLICIT_COST * int(windows.count.sum()) if sparse else budget
    run, done = attempt(first, patience)
    if done or ((trouble := first.trouble()) and trouble[1]):
        return first, run
    spent = int(first.substeps.sum())
    implicit = make_engine(dynamics, grid, "implicit", engine)
    implicit_run, done = attempt(implicit, budget)
    if spent > patience:
        run, explicit_done = attempt(first, _IMPLICIT_COST * implicit.substeps.sum() if done else np.inf)
        done = done and not explicit_done
    return (implicit, implicit_run) if done else (first, run)


def grid_for(dynamics: Dynamics, records: list[Data]) -> Grid:
    """The grid of records that this model can run on."""
    for record in records:
        if dynamics.system.discrete and dynamics.dt and len(record) > 1 and abs(record.dt / dynamics.dt - 1) > 0.01:
            raise DataError(
                f"This discrete-time model steps by {dynamics.dt:g}, but {record.name or 'the record'} is sampled "
                f"every {record.dt:g}. Resample it with `resample = {dynamics.dt:g}`."
            )
    return Grid.of(dynamics.system, records)


def given_state(dynamics: Dynamics, x0: Any) -> dict[str, float]:
    """The user's initial state by name: from a mapping, which may leave states out, a sequence, or one number."""
    states = dynamics.system.states
    if x0 is None:
        return {}
    try:
        if isinstance(x0, Mapping):
            given = {
                member: float(number)
                for name, value in x0.items()
                for member, number in _by_member(dynamics.system.members(name), value)
            }
        else:
            values = np.asarray(x0, dtype=float)
            given = dict(
                zip(states, values.ravel().tolist() if values.ndim else [float(values)] * len(states), strict=True)
            )
    except (TypeError, ValueError) as error:
        raise OptionError(
            f"x0 must map states to numbers and vectors to lists, or list one number for each of {states}, not {x0!r}."
        ) from error
    for name, value in given.items():
        check_choice("state in x0:", name, states)
        if not np.isfinite(value):
            raise OptionError(f"x0 gives {name} = {value}. An initial state must be finite.")
    return given


def _by_member(members: Sequence[str], value: Any) -> Iterable[tuple[str, Any]]:
    return (
        zip(members, np.broadcast_to(value, len(members)), strict=True)
        if members[1:]
        else [(members[0], np.asarray(value).item())]
    )


def declared_state(dynamics: Dynamics, grid: Grid) -> Array:
    """(records, nx): the declared initial states, and NaN for the others and for those that depend on them."""
    system, first = dynamics.system, grid.records.first
    unknown = np.full((len(first), len(system.states)), np.nan)
    starts = declared_starts(dynamics, dynamics.theta, grid.points(unknown, first), slopes=False).values
    for name in system.initial:
        if not np.isfinite(starts[:, system.states.index(name)]).all() and not follows_free_states(system, name):
            raise SimulationError(
                f"No single equilibrium was found for {name} at the first inputs. Declare the states that have none, "
                'such as one part of a conserved total, as in initial = {"A": 1, "B": "steady"}; or leave them free.'
                if name in system.steady
                else f"The initial value of {name} is not finite. Change the values that it depends on."
            )
    return starts


def simulate(dynamics: Dynamics, record: Data, x0: Array, engine: str = "auto") -> Data:
    """The outputs, states and named quantities at the record's times, from the full initial state (nx,)."""
    grid = grid_for(dynamics, [record])
    _check_dead_times(dynamics, grid)
    accuracy = simulation_accuracy(dynamics)
    stepper, run = choose_stepping(dynamics, grid, grid.records, x0[None], accuracy, engine)
    trouble = stepper.trouble()
    if not (np.isfinite(run.states).all() and np.isfinite(run.outputs).all()):
        raise SimulationError(trouble[0] if trouble and trouble[1] else divergence(dynamics, grid, grid.records, run))
    if not dynamics.substeps and stepper.substeps.max() >= accuracy.most:
        warnings.warn(
            f"From t = {grid.time[stepper.substeps.argmax()]:g}, {accuracy.most} substeps a sample did not reach full "
            "accuracy. Simulate on a finer time grid, or smooth the jumps in the equations.",
            PhysidWarning,
            stacklevel=3,
        )
    if trouble:
        warnings.warn(trouble[0], PhysidWarning, stacklevel=3)
    states, outputs, system = run.states[grid.samples[0]], run.outputs[grid.samples[0]], dynamics.system
    simulated = as_record(dynamics, record, states, outputs)
    if hasattr(stepper, "hybrid") and any(switch.slides for switch in stepper.hybrid.switches):
        simulated = simulated.with_signals(_while_sliding(stepper, x0, set(simulated.names) - set(system.outputs)))
    return simulated


def _check_dead_times(dynamics: Dynamics, grid: Grid) -> None:
    """A fit may pass through a negative one, for which the engines look ahead, but no plant has one."""
    system = dynamics.system
    for signal in as_inputs(system)[1] if "dead times" in system.features else ():
        delay = evaluate(dynamics, signal.delay, grid.points(np.zeros((1, len(system.states))), slice(1)))[0, 0]
        if not 0 <= delay < np.inf:
            raise SimulationError(
                f"The dead time of {system.inputs[signal.input]!r} is {delay:g}, but it must be zero or more. "
                "Change the parameters in it, or bound them."
            )


def _while_sliding(stepper: Engine, x0: Array, wanted: Collection[str]) -> dict[str, Array]:
    """Named quantities by the engine. The states alone do not tell the force of friction that sticks."""
    system, grid, graph = stepper.dynamics.system, stepper.grid, Graph()
    names = [
        name
        for name, program in system.quantities.items()
        if name in wanted and any(n.op in JUMPS for n in program.nodes)
    ]
    if not names:
        return {}
    observations = graph.program([graph.include(system.quantities[name])[0] for name in names])
    watched = replace(stepper.dynamics, system=replace(system, outputs=tuple(names), observations=observations))
    engine = make_engine(watched, grid, stepper.solver)
    engine.substeps[:] = stepper.substeps
    return dict(
        zip(names, engine.simulate(watched.theta, grid.records, x0[None]).outputs[grid.samples[0]].T, strict=True)
    )


def as_record(dynamics: Dynamics, record: Data, states: Array, outputs: Array) -> Data:
    """Outputs and states (samples, ...) by name, with the named quantities that are finite along them."""
    system = dynamics.system
    signals = dict(zip(system.states, states.T, strict=True)) | dict(zip(system.outputs, outputs.T, strict=True))
    signals = {name: signals[name] for name in (*system.outputs, *system.states)}
    grid = Grid.of(system, [record]) if system.quantities.keys() - signals.keys() else None
    for name, program in system.quantities.items():
        if grid and name not in signals:
            values = evaluate(dynamics, program, grid.points(states, grid.samples[0]))[:, 0]
            signals |= {name: values} if np.isfinite(values).all() else {}
    return Data(signals, time=record.time, name=record.name)
