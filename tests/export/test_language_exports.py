"""Each part of the language in C, CasADi and python-control, against our simulation."""

from dataclasses import replace

import numpy as np
import pytest
from engines.language import DELAYED, EXAMPLES, SMOOTH, STARTS, dynamics_of
from export.compiler import needs_compiler
from numpy.testing import assert_allclose
from scipy.special import erfc

from physid import Model, ModelError, OptionError
from physid.data.hold import hold_polynomials
from physid.engines.simulation import simulate, with_solver
from physid.export.c import to_c

ROOM = 20_000  # doubles, for any x here
QUICK = ["-O0"]


def assert_c_reproduces(call, dynamics, record, x0):
    u, x, y = record.input_matrix(["u", "w"]), np.zeros(ROOM), np.zeros((len(record), 1))
    polynomials = hold_polynomials(record.time, u, record.holds(["u", "w"]))
    polynomials[:, 0], degree, x[: len(x0)] = u, polynomials.shape[1] - 1, x0
    for k, (t, dt) in enumerate(zip(record.time, np.diff(record.time), strict=False)):
        if any(order for _, order in dynamics.system.observations.uses("delayed")):
            call("observe", x, polynomials[k], degree, t, dt, y[k])
        else:
            call("output", x, u[k], t, y[k])
        assert call("advance", x, polynomials[k], degree, t, dt, dynamics.substeps or 0) == 0
    assert_allclose(y[:-1, 0], simulate(dynamics, record, np.array(x0))["y"][:-1], rtol=0, atol=1e-9)


@needs_compiler
@pytest.mark.parametrize(
    ("name", "solver", "substeps"),
    [
        *((name, None, None) for name in EXAMPLES),
        ("fitted table", "implicit", 2),
        ("net", "implicit", 2),
        ("ball", "semi_implicit", 3),
        ("friction", "rk4", 3),
    ],
)
def test_c(build, name, solver, substeps):
    example = EXAMPLES[name]
    dynamics = with_solver(dynamics_of(example), solver, substeps)
    call = build(to_c(dynamics, hold=example.hold), ["-O2"] if name == "net" else QUICK)
    for even in (False, True):
        assert_c_reproduces(call, dynamics, example.record(60, even), example.x0)


@needs_compiler
@pytest.mark.parametrize(("relation", "at_the_time"), [(">", 0), (">=", 1)])
def test_an_event_on_a_sample_fires_once_in_c_however_the_times_round(build, relation, at_the_time):
    model = Model(f"n' = 0\nwhen t {relation} {0.1 * 6!r}: n := n + 1", outputs=["n"])
    call, x, counts = build(to_c(model.dynamics), QUICK), np.zeros(ROOM), np.zeros((9, 1))
    for k in range(9):
        call("output", x, None, 0.1 * k, counts[k])
        call("step", x, None, 0.1 * k, 0.1)
    assert counts.ravel().tolist() == [0] * 6 + [at_the_time, 1, 1]


@needs_compiler
def test_a_dead_times_history_wraps_round_and_says_when_it_is_full(build):
    example = EXAMPLES["dead time"]
    dynamics = replace(dynamics_of(example), dt=0.25)
    call = build(to_c(dynamics), QUICK)
    assert_c_reproduces(call, dynamics, example.record(100), example.x0)
    x = np.zeros(ROOM)
    statuses = [call("step", x, np.full(2, float(k)), 0.01 * k, 0.01) for k in range(17)]
    assert statuses == [0] * 16 + [2]
    call("initial", x, np.zeros(2))
    assert call("step", x, np.ones(2), 0.0, 0.01) == 0


@needs_compiler
def test_declared_starts_in_c(build):
    call, x = build(to_c(STARTS.model.dynamics), QUICK), np.array([0, 0, 0, 3.0])
    call("initial", x, np.array([2.0, 1.0]))
    assert_allclose(x, [16, 16, 7, 3])
    call("initial", x, np.array([-2.0, 1.0]))
    assert np.isnan(x[:2]).all()


def test_c_offers_no_held_step_where_a_derivative_is_needed():
    header = to_c(EXAMPLES["input derivative"].model.dynamics)["model.h"]
    assert "model_step_linear(" in header and "model_step(" not in header and "model_rates(" not in header


@pytest.mark.parametrize("name", SMOOTH | DELAYED)
def test_casadi(name):
    pytest.importorskip("casadi")
    example = EXAMPLES[name]
    model, record = example.model, example.record(10, even=True)
    step, u = model.to_casadi().discretize(0.25, "rk4", 8, example.hold), record.input_matrix(["u", "w"])
    before = u[0] * [hold != "impulse" for hold in record.holds(["u", "w"])]
    past, path = [before] * (step.size2_in("past") if "past" in step.name_in() else 0), [example.x0]
    for k in range(9):
        given = {"x": path[-1], "u": u[k], "u_next": u[k + 1], "past": np.transpose(past)}
        path.append(step(*(given[argument] for argument in step.name_in())).full().ravel())
        past = [u[k], *past][: len(past)]
    run = model.simulate(record, example.x0, solver="rk4", substeps=8)
    assert_allclose(path, run.output_matrix(model.states), atol=1e-8)


def test_delayed_inputs_are_an_argument_of_casadis_equations():
    pytest.importorskip("casadi")
    exported = EXAMPLES["dead time"].model.to_casadi()
    assert exported.signals == ("w(t - L)", "u(t - 0.5)")
    assert float(exported.rates(1, [0, 0], [10, 100])) == 109 and float(exported.observe(1, [0, 0], [10, 100])) == 11
    with pytest.raises(OptionError, match="cubic"):
        EXAMPLES["spline"].model.to_casadi().discretize(0.1, hold="cubic")
    assert_allclose(STARTS.model.to_casadi().initial([9, 0, 0, 3], [2, 1]).full().ravel(), [16, 16, 7, 3])


@pytest.mark.parametrize(
    ("formula", "points", "exact"),
    [
        ("log2(u)", [8.0, 2.0**-29, 3.0], np.log2),
        ("erfc(u)", [-1.0, 1.9, 2.0, 6.0, 20.0], erfc),
        ("mod(u, 0.1)", [1.0, -0.25], lambda u: u % 0.1),
    ],
)
def test_functions_that_casadi_lacks_are_as_accurate_as_libms(formula, points, exact):
    pytest.importorskip("casadi")
    observe = Model(f"x' = 0; y = {formula}", inputs=["u"], outputs=["y"]).to_casadi().observe
    assert_allclose([float(observe(0, u)) for u in points], exact(np.array(points)), rtol=1e-13)


@pytest.mark.parametrize("name", SMOOTH)
def test_python_control(name):
    control = pytest.importorskip("control")
    example = EXAMPLES[name]._replace(hold="linear")
    record, accurate = example.record(4, even=True), {"rtol": 1e-8, "atol": 1e-10}
    response = control.input_output_response(
        example.model.to_control(), record.time, [record["u"], record["w"]], example.x0, solve_ivp_kwargs=accurate
    )
    assert_allclose(response.y[0], example.model.simulate(record, example.x0)["y"], atol=1e-5)


@pytest.mark.parametrize("order", [1, 4])
def test_python_control_gets_a_pade_filter_and_an_input_for_a_derivative(order):
    control = pytest.importorskip("control")
    model = Model("x' = u(t - L) + 2*u' - x", inputs=["u"], outputs=["x"], params={"L": 0.7})
    system = model.to_control(pade=order)
    assert system.input_labels == ["u", "u'"]
    linear = control.linearize(system, np.zeros(1 + order), [0, 0], params={"L": 0.4})
    assert_allclose(linear(3j)[0], np.array([control.tf(*control.pade(0.4, order))(3j), 2]) / (3j + 1), rtol=1e-6)
    with pytest.raises(ModelError, match="dead times.*pade"):
        model.to_control()


@pytest.mark.parametrize(("library", "method"), [("casadi", Model.to_casadi), ("control", Model.to_control)])
def test_events_are_refused_by_name(library, method):
    pytest.importorskip(library)
    with pytest.raises(ModelError, match="events"):
        method(EXAMPLES["ball"].model)
