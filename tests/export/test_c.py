"""Exported C, compiled strictly and held to our simulation."""

from dataclasses import replace

import numpy as np
import pytest
from engines.examples import (
    cartpole,
    declare,
    every_operation,
    generated_models,
    plain_modules,
    random_record,
    rlc,
    robertson,
)
from export.compiler import STRICT, as_c, needs_compiler  # noqa: F401
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from physid.data.hold import hold_polynomials
from physid.data.record import Data
from physid.engines.schemes import SCHEMES
from physid.engines.simulation import simulate, with_solver
from physid.errors import ModelError
from physid.export.c import to_c
from physid.symbolic.declarations import Net

pytestmark = needs_compiler


def assert_reproduces(call, dynamics, record, x0):
    system, x = dynamics.system, np.array(x0, dtype=float)
    run = simulate(dynamics, record, x.copy())
    u, states, outputs = record.input_matrix(system.inputs), [], np.zeros((len(record), len(system.outputs)))
    polynomials = hold_polynomials(record.time, u, record.hold)
    for k, t in enumerate(record.time):
        states.append(x.copy())
        call("output", x, u[k], t, outputs[k])
        if k + 1 == len(record):
            break
        dt = record.time[k + 1] - t
        if system.discrete:
            assert call("step", x, u[k], t) == 0
        elif record.hold == "zero":
            assert call("step", x, u[k], t, dt) == 0
        elif record.hold == "linear":
            assert call("step_linear", x, u[k], u[k + 1], t, dt) == 0
        else:
            assert call("advance", x, polynomials[k], 3, t, dt, dynamics.substeps or 0) == 0
    for names, values in ((system.states, states), (system.outputs, outputs)):
        for name, column in zip(names, np.transpose(values), strict=True):
            assert_allclose(column, run[name], rtol=0, atol=1e-10 * np.abs(run[name]).max(), err_msg=name)


@settings(max_examples=20)
@given(generated_models(), st.sampled_from([None, *SCHEMES]), st.sampled_from(["zero", "linear", "cubic"]))
def test_generated_models(build, dynamics, solver, hold):
    x0 = np.linspace(-0.5, 0.6, len(dynamics.system.states))
    call = build(to_c(dynamics, solver=solver))
    assert_reproduces(call, with_solver(dynamics, solver, None), random_record(dynamics, 10, hold), x0)


@pytest.mark.parametrize(("solver", "substeps"), [(None, None), ("implicit", 2)])
def test_every_operation_and_activation(build, solver, substeps):
    dynamics = with_solver(every_operation(), solver, substeps)
    assert_reproduces(build(to_c(dynamics), ["-O2"]), dynamics, random_record(dynamics, 10), [0.3, -0.4])


def test_users_plain_modules(build):
    dynamics = with_solver(plain_modules(), "implicit", 1)
    assert_reproduces(build(to_c(dynamics), ["-O0"]), dynamics, random_record(dynamics, 10), [0.3, -0.4])


def test_long_records_follow_the_same_step_doubling(build):
    fitted = replace(rlc(), state_spread=np.array([1.5, 0.1]), dt=5e-7)
    assert_reproduces(build(to_c(fitted)), fitted, random_record(fitted, 2000, dt=5e-7), [0, 0])
    assert_reproduces(build(to_c(cartpole())), cartpole(), random_record(cartpole(), 1000, dt=0.02), [0, 0, 2.5, 0])
    rubbing = declare("x'' = 3*u - x - 0.5*sign(x')", ["x"], ["u"])
    assert_reproduces(build(to_c(rubbing)), rubbing, random_record(rubbing, 8), [2, -0.05])


def test_robertsons_kinetics(build):
    dynamics, time = with_solver(robertson(), "implicit", None), np.append(0, np.geomspace(1e-4, 1e4, 40))
    assert_reproduces(build(to_c(dynamics)), dynamics, Data({"unused": time}, time=time), [1, 0, 0])


def test_a_step_of_fixed_cost(build):
    x, record = np.array([0, 0, 1.0, 0]), Data({"F": [2.0, 0]}, dt=0.3)
    run = simulate(with_solver(cartpole(), "rk4", 3), record, x.copy())
    assert build(to_c(cartpole()))("step_fixed", x, np.array([2.0]), 0.0, 0.3, 3) == 0
    assert_allclose(x, [run[name][1] for name in cartpole().system.states], rtol=1e-13)


def test_a_failed_step_says_so_and_keeps_the_state(build):
    call, x = build(to_c(declare("x' = max(sqrt(x), 0)", ["x"]))), np.array([-1.0])
    assert call("step", x, None, 0.0, 0.1) == 2 and x == -1
    x[0] = 1
    assert call("step_fixed", x, None, 0.0, 0.1, 0) == call("step", x, None, 0.0, -0.1) == 2 and x == 1


def test_declared_initial_states(build):
    dynamics = declare("A' = -A\nc' = A - c", ["c"], ["dose"], {"share": 0.5}, initial={"A": "share*dose"})
    x = np.array([7.0, 7.0])
    build(to_c(dynamics))("initial", x, np.array([4.0]))
    assert x.tolist() == [2, 7]


AWKWARD = [
    *("int", "double", "y0", "j1", "gamma", "NAN", "INFINITY", "M_PI", "errno", "x", "u", "h", "s1", "call1", "step"),
    *("θ", "theta", "Θ", "é", "e", "速度", "_a", "__a", "a_", "v_dot", "maximum_", "long" * 30, "long" * 31, "rates"),
]


@pytest.mark.parametrize("role", ["state", "input", "param", "quantity", "net"])
def test_any_name_gives_valid_c(build, role):
    use = {"net": "{}(v)"}.get(role, "{}")
    lines = ["v'' = -v + " + " + ".join(f"sin({i}*{use.format(name)})" for i, name in enumerate(AWKWARD, 1))]
    definition = {"state": "{}' = v/{}", "quantity": "{} = v*v/{}"}.get(role)
    lines += [definition.format(name, i) for i, name in enumerate(AWKWARD, 2)] if definition else []
    dynamics = declare(
        lines,
        ["v", "v'", *(AWKWARD if definition else [])],
        AWKWARD if role == "input" else [],
        {name: 0.1 * i for i, name in enumerate(AWKWARD)} if role == "param" else None,
        {name: {"hidden": []} for name in AWKWARD} if role == "net" else None,
    )
    call = build(to_c(dynamics, role[0] if role != "state" else "x"), ["-O0", "-D_GNU_SOURCE"])
    assert_reproduces(call, dynamics, random_record(dynamics, 3), np.full(len(dynamics.system.states), 0.2))


NASTY = "*/ int injected; /* ??/ \\\n#error \u202e \0 µ \ud800 {{ 1 }} \\"


@pytest.mark.parametrize("name", ["math", "int", "", "3 phase/../motor", "_", "模型", NASTY])
def test_text_stays_text(build, name):
    equations = "y[k] = a*y[k-1] + y_lag1[k-2]  # */ ??/ /* \\\n# *\\\n# / \u202e"
    dynamics = declare(equations, ["y"], ["y_lag1"], {"a": {"value": 0.5, "unit": NASTY}})
    files = to_c(dynamics, name)
    assert all(file[:-2].isidentifier() and file.isascii() for file in files)
    assert_reproduces(build(files), dynamics, random_record(dynamics, 5), np.ones(3))


def test_the_code_reads_as_the_equations():
    files = to_c(declare("drag = c*v*abs(v)\nm*v' = F - drag", ["v"], ["F"], {"c": 0.3, "m": 2.0}), "car")
    assert "const double q_drag = p_c * x_v * fabs(x_v);" in files["car.c"]
    assert "CAR_X_v /* v */" in files["car.h"] and "m*v' = F - drag" in files["car.h"]
    assert "alloc(" not in files["car.c"] and files["car.c"].count("#include") == 2


def test_a_users_module_is_refused():
    import torch

    with pytest.raises(ModelError, match="'f' is a torch module"):
        to_c(declare("x' = f(x)", ["x"], nets={"f": Net(module=torch.nn.PReLU())}))


def test_a_tunable_source_reads_its_parameters_from_an_array(build):
    files, rates = to_c(declare("x' = b - a*x", ["x"], params={"a": 1.0, "b": 2.0}), tunable=True), np.zeros(1)
    files["model.c"] = "static const double parameters[] = {3, 10};\n" + files["model.c"]
    build(files)("rates", np.ones(1), None, 0.0, rates)
    assert rates == 7
