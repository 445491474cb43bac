"""python-control systems against our simulation and our Jacobians."""

from dataclasses import replace

import numpy as np
import pytest
from engines.examples import cartpole, declare, random_record, rlc
from numpy.testing import assert_allclose

from physid.data.record import Data
from physid.engines.simulation import simulate
from physid.errors import OptionError
from physid.export.control import to_control
from physid.linear.linearisation import linearize

control = pytest.importorskip("control")


def test_a_response_with_a_net_equals_our_simulation():
    dynamics = declare("x'' = u - a*x - f(x') + sin(t)\ny = x + u", ["y"], ["u"], {"a": 2.0}, {"f": {"hidden": [3]}})
    record, system = Data({"u": np.sin(np.arange(20))}, dt=0.1, hold="linear"), to_control(dynamics)
    assert (system.state_labels, system.input_labels, system.output_labels) == (["x", "x'"], ["u"], ["y"])
    response = control.input_output_response(
        system, record.time, record["u"], [1, 0], solve_ivp_kwargs={"rtol": 1e-9, "atol": 1e-11}
    )
    assert_allclose(response.outputs, simulate(dynamics, record, np.array([1.0, 0]))["y"], atol=1e-6)


def test_a_discrete_model_keeps_its_lags_and_sample_time():
    dynamics = replace(declare("y[k] = tanh(y[k-1]) - 0.3*y[k-2] + u[k]", ["y"], ["u"]), dt=0.05)
    record, system = random_record(dynamics, 20), to_control(dynamics)
    assert system.dt == 0.05 and system.state_labels == ["y[k-1]", "y[k-2]"]
    response = control.input_output_response(system, 0.05 * np.arange(20), record["u"], [1, 0])
    assert_allclose(response.outputs, simulate(dynamics, record, np.array([1.0, 0]))["y"], atol=1e-12)
    assert linearize(dynamics, [0, 0], [0]).to_control().dt == 0.05


def test_its_linearisation_is_ours():
    x = [0.1, 0.2, 0.3, 0.4]
    theirs, ours = control.linearize(to_control(cartpole()), x, [1.0]), linearize(cartpole(), x, [1.0]).to_control()
    assert ours.state_labels == ["p", "p'", "a", "a'"] and ours.isctime(strict=True)
    assert_allclose(np.hstack([theirs.A, theirs.B]), np.hstack([ours.A, ours.B]), rtol=1e-4, atol=1e-6)


def test_parameters_can_be_overridden():
    assert to_control(rlc()).dynamics(0, [0, 1], [0], params={"R": 5.0})[1] == pytest.approx(-5 / 50e-6)


def test_a_model_without_inputs():
    dynamics = declare("x' = -2*x", ["x"])
    response = control.input_output_response(to_control(dynamics), [0, 0.5, 1], initial_state=[1])
    assert np.ravel(response.outputs)[-1] == pytest.approx(np.exp(-2), rel=1e-2)
    assert linearize(declare("x'' = -4*x", ["x", "x'"]), [0, 0]).to_control().poles() == pytest.approx([2j, -2j])
    with pytest.raises(OptionError, match="matrices A and C"):
        linearize(dynamics, [0]).to_control()


def lag(rate, source, target):
    return to_control(declare(f"{target}' = g*{source} - k*{target}", [target], [source], {"k": rate, "g": 1.0}))


def poles(system, **options):
    return sorted(control.linearize(system, np.zeros(system.nstates), [0.0], **options).poles().real)


def test_joined_systems_keep_their_own_values_of_a_shared_name():
    a, b, c = lag(1.0, "u", "x"), lag(10.0, "x", "z"), lag(3.0, "z", "w")
    foreign = control.nlsys(lambda t, x, u, params: u - params["k"] * x, states=1, inputs=1, params={"k": 7.0})
    assert poles(control.series(a, b)) == pytest.approx([-10, -1])
    assert poles(control.interconnect([a, b.copy()], inputs="u", outputs="z")) == pytest.approx([-10, -1])
    assert poles(control.series(control.parallel(a, b), c)) == pytest.approx([-10, -3, -1])
    assert poles(control.series(a, foreign)) == poles(control.series(foreign, a)) == pytest.approx([-7, -1])
    assert sum(poles(control.feedback(a, b))) == pytest.approx(-11)


def test_the_parameters_of_joined_systems_can_still_be_set():
    a, b = lag(1.0, "u", "x"), lag(10.0, "x", "z")
    assert a.params | {"k": 2.0} == {"k": 2.0, "g": 1.0} and (a * b).params == {"g": 1.0}
    assert poles(a * b, params={"k": 5.0}) == pytest.approx([-5, -5], abs=1e-3)
    b.params["k"] = 4.0
    assert poles(a * b) == pytest.approx([-4, -1])
