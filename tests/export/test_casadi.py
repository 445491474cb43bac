"""CasADi functions against our simulation and our Jacobians."""

from dataclasses import replace

import numpy as np
import pytest
from engines.examples import (
    SINGULAR_POINTS,
    declare,
    every_operation,
    generated_models,
    plain_modules,
    random_record,
    rlc,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from physid.data.record import Data
from physid.engines.schemes import SCHEMES
from physid.engines.simulation import simulate, with_solver
from physid.errors import ModelError, OptionError
from physid.export.casadi import to_casadi
from physid.linear.linearisation import linearize
from physid.symbolic.declarations import Net

casadi = pytest.importorskip("casadi")


def call(function, x, u, t):
    return function(*(x, u, t)[: function.n_in()])


def assert_same_steps_and_slopes(dynamics, solver):
    system, exported = dynamics.system, to_casadi(dynamics)
    record, x0 = random_record(dynamics, 2), np.linspace(-0.5, 0.6, len(system.states))
    run, u, t = simulate(with_solver(dynamics, solver, 2), record, x0), record.input_matrix(system.inputs), record.time
    x1 = call(exported.discretize(t[1] - t[0], solver, 2), x0, u[0], t[0])
    assert_allclose(x1.full().ravel(), [run[name][1] for name in system.states], atol=1e-11)
    assert_allclose(call(exported.observe, x1, u[1], t[1]).full().ravel(), [run[name][1] for name in system.outputs])
    x = casadi.MX.sym("x", len(x0))
    slopes = casadi.Function("A", [x], [casadi.jacobian(call(exported.rates, x, u[0], t[0]), x)])
    assert_allclose(slopes(x0).full(), linearize(dynamics, x0, u[0], t[0]).A, atol=1e-12)


@settings(max_examples=12)
@given(generated_models(), st.sampled_from(list(SCHEMES)))
def test_generated_models(dynamics, solver):
    assert_same_steps_and_slopes(dynamics, solver)


@pytest.mark.parametrize("solver", ["midpoint", "implicit"])
def test_every_operation_and_activation(solver):
    assert_same_steps_and_slopes(every_operation(), solver)


def test_users_plain_modules():
    assert_same_steps_and_slopes(plain_modules(), "euler")


@pytest.mark.parametrize(("expression", "point", "slope"), [case[:3] for case in SINGULAR_POINTS])
def test_gradients_at_singular_points(expression, point, slope):
    rates, x = to_casadi(declare(f"x' = {expression}", ["x"], params={"p": 2.0})).rates, casadi.SX.sym("x")
    value, gradient = casadi.Function("f", [x], [rates(x, []), casadi.gradient(rates(x, []), x)])(point)
    assert np.isfinite(float(value)) and float(gradient) == pytest.approx(slope)


def test_a_stiff_step_is_differentiable():
    step, x = to_casadi(declare("x' = 1e6*(u - x^3)", ["x"], ["u"])).discretize(1.0, "implicit"), casadi.MX.sym("u")
    value, slope = casadi.Function("f", [x], [step(1.5, x), casadi.jacobian(step(1.5, x), x)])(8.0)
    assert (float(value), float(slope)) == pytest.approx((2, 1 / 12))


@pytest.mark.parametrize("unit", [1e-14, 1e-9, 1, 1e6, 1e10])
@pytest.mark.parametrize("start", [(1, 2), (0, 0), (1e-13, 0)], ids=str)
def test_an_implicit_step_does_not_depend_on_the_units(unit, start):
    dynamics = declare("x' = 1e7*(y - x) - x^3/s^2; y' = s - y*abs(y)/s", ["x"], params={"s": unit})
    run = simulate(with_solver(dynamics, "implicit", 2), Data({}, time=[0, 0.1]), unit * np.array(start, float))
    step = to_casadi(dynamics).discretize(0.1, "implicit", 2)
    assert_allclose(step(unit * np.array(start, float), []).full().ravel(), [run["x"][1], run["y"][1]], rtol=1e-10)


def test_the_sample_time_comes_from_the_fit():
    with pytest.raises(OptionError, match="Give dt"):
        to_casadi(rlc()).discretize()
    assert float(to_casadi(replace(declare("x' = u", ["x"], ["u"]), dt=0.5)).discretize()(1, 4)) == pytest.approx(3)
    with pytest.raises(OptionError, match="steps by 0.5"):
        to_casadi(replace(declare("x[k+1] = x/2", ["x"]), dt=0.5)).discretize(0.1)


def test_a_users_module_is_refused():
    import torch

    with pytest.raises(ModelError, match="'f' is a torch module"):
        to_casadi(declare("x' = f(x)", ["x"], nets={"f": Net(module=torch.nn.PReLU())}))
