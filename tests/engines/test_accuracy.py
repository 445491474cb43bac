"""Simulations against scipy, and each scheme against its order."""

from itertools import pairwise

import numpy as np
import pytest
from engines.examples import declare, random_record, robertson
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline
from scipy.signal import lfilter

from physid.data.record import Data
from physid.engines.grid import Grid
from physid.engines.schemes import SCHEMES
from physid.engines.simulation import make_engine, simulate, with_solver
from physid.errors import SimulationError

ENGINES = ("compiled", "torch")
START = np.array([1.0, 0.5])


def pendulum():
    return declare("x'' = u + cos(3*t) - a*sin(x) - 0.3*x'", ["x"], ["u"], {"a": 4.0})


def by_scipy(record):
    time, u = record.time, record["u"]
    held = {"linear": lambda t: np.interp(t, time, u), "cubic": CubicSpline(time, u)}.get(record.hold)

    def rates(t, x, sample):
        return [x[1], (held(t) if held else sample) + np.cos(3 * t) - 4 * np.sin(x[0]) - 0.3 * x[1]]

    states = [START]
    for span, sample in zip(pairwise(time), u, strict=False):
        states.append(solve_ivp(rates, span, states[-1], "DOP853", args=(sample,), rtol=1e-13, atol=1e-13).y[:, -1])
    return np.array(states)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("solver", SCHEMES)
def test_order_of_convergence(engine, solver):
    dynamics = pendulum()
    record = random_record(dynamics, 5, "cubic", dt=0.2)
    grid, truth = Grid.of(dynamics.system, [record]), by_scipy(record)
    stepper, errors = make_engine(dynamics, grid, solver, engine), []
    stepper.substeps *= 4
    for _ in range(2):
        stepper.substeps *= 2
        errors.append(np.abs(stepper.simulate(dynamics.theta, grid.records, START[None]).states - truth).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(SCHEMES[solver].order, abs=0.15)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("hold", ["zero", "linear", "cubic"])
def test_the_default_simulation_matches_scipy(engine, hold):
    record = random_record(pendulum(), 20, hold, dt=0.1)
    run = simulate(pendulum(), record, START, engine)
    assert_allclose(np.column_stack([run["x"], run["x'"]]), by_scipy(record), atol=3e-7)


def test_semi_implicit_euler_keeps_an_oscillators_energy():
    dynamics = with_solver(declare("x'' = -x", ["x"]), "semi_implicit", None)
    run = simulate(dynamics, Data({"unused": np.zeros(5000)}, dt=0.1), np.array([1.0, 0.0]))
    assert_allclose(run["x"] ** 2 + run["x'"] ** 2, 1, atol=0.06)


@pytest.mark.parametrize(
    ("engine", "solver", "substeps", "tolerance"), [("compiled", "auto", None, 1e-6), ("torch", "implicit", 2, 1e-3)]
)
def test_robertsons_kinetics_match_scipy(engine, solver, substeps, tolerance):
    def rates(t, y):
        slow, back, fast = 0.04 * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return [back - slow, slow - back - fast, fast]

    time = np.append(0, np.geomspace(1e-4, 1e4, 41))
    truth = solve_ivp(rates, (0, 1e4), [1, 0, 0], "Radau", time, rtol=1e-10, atol=1e-16).y
    record = Data({"unused": time}, time=time)
    run = simulate(with_solver(robertson(), solver, substeps), record, np.array([1.0, 0, 0]), engine)
    for name, values in zip("abc", truth, strict=True):
        assert_allclose(run[name], values, atol=tolerance * values.max())


@pytest.mark.parametrize("engine", ENGINES)
def test_a_discrete_model_follows_its_recursion(engine):
    dynamics = declare("y[k] = 0.5*y[k-1] - 0.2*y[k-2] + u[k] + 0.3*u[k-1]", ["y"], ["u"])
    record = random_record(dynamics, 30)
    assert_allclose(
        simulate(dynamics, record, np.zeros(3), engine)["y"], lfilter([1, 0.3], [1, -0.5, 0.2], record["u"])
    )


@pytest.mark.parametrize("engine", ENGINES)
def test_a_simulation_that_diverges_names_the_state(engine):
    dynamics = with_solver(declare("calm' = -calm\nwild' = wild^2", ["calm"]), "rk4", 2)
    with pytest.raises(SimulationError, match="wild"):
        simulate(dynamics, Data({"unused": np.zeros(30)}, dt=0.1), np.ones(2), engine)
