"""The two engines against each other, and their derivatives against finite differences."""

import numpy as np
import pytest
import torch
from engines.examples import SINGULAR_POINTS, declare, every_operation, generated_models, plain_modules, random_record
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from physid.engines.engine import Accuracy, Trajectory
from physid.engines.grid import Grid, Windows
from physid.engines.schemes import SCHEMES
from physid.engines.simulation import make_engine
from physid.errors import ModelError
from physid.symbolic.declarations import Net

ENGINES = ("compiled", "torch")
# Of unequal length, overlapping, and ending inside a record and at its end.
WINDOWS = Windows(np.array([1, 0, 5, 7]), np.array([2, 5, 3, 1]))


def set_up(dynamics, solver, engine, hold="linear"):
    grid = Grid.of(dynamics.system, [random_record(dynamics, 5, hold), random_record(dynamics, 3, seed=1)])
    stepper = make_engine(dynamics, grid, solver, engine)
    if not dynamics.system.discrete:
        stepper.substeps *= np.array([1, 2, 1, 3, 1, 2, 1, 1])
    return stepper, np.random.default_rng(2).uniform(-1, 1, (4, len(dynamics.system.states)))


def everything(stepper, starts):
    """Values, forward sensitivities and a pullback, by name."""
    theta, rng = stepper.dynamics.theta, np.random.default_rng(3)
    results = stepper.simulate(theta, WINDOWS, starts)._asdict()
    for with_theta in (False, True):
        state, width = stepper.seed(starts, with_theta), 1 + starts.shape[1] + with_theta * len(theta)
        results[f"output tangents {with_theta}"] = stepper.sensitivities(theta, WINDOWS, state, with_theta)[..., :width]
        results[f"end tangents {with_theta}"] = state[..., :width]
    run, pullback = stepper.simulate_with_pullback(theta, WINDOWS, starts)
    bar = Trajectory(*(rng.normal(size=part.shape) for part in run))
    results["taped outputs"], results["bar"] = run.outputs, np.concatenate([part.ravel() for part in bar])
    results["theta gradient"], results["start gradient"] = pullback(bar)
    return results


def assert_engines_agree(dynamics, solver, hold):
    compiled, eager = (everything(*set_up(dynamics, solver, engine, hold)) for engine in ENGINES)
    for name in compiled:
        assert np.isfinite(compiled[name]).all(), name
        assert_allclose(eager[name], compiled[name], rtol=1e-8, atol=1e-9, err_msg=name)


def assert_matches_finite_differences(stepper, starts):
    results, theta, rng = everything(stepper, starts), stepper.dynamics.theta, np.random.default_rng(4)
    along_start, along_theta = rng.normal(size=starts.shape[1]), rng.normal(size=theta.size)
    up, down = (stepper.simulate(theta + h * along_theta, WINDOWS, starts + h * along_start) for h in (1e-6, -1e-6))
    slopes = Trajectory(*((a - b) / 2e-6 for a, b in zip(up, down, strict=True)))
    direction = np.concatenate([[0], along_start, along_theta])
    assert_allclose(results["output tangents True"] @ direction, slopes.outputs, rtol=1e-6, atol=1e-7)
    assert_allclose(results["end tangents True"] @ direction, slopes.ends, rtol=1e-6, atol=1e-7)
    reverse = results["theta gradient"] @ along_theta + (results["start gradient"] @ along_start).sum()
    assert reverse == pytest.approx(results["bar"] @ np.concatenate([part.ravel() for part in slopes]), abs=1e-6)


@settings(max_examples=25)
@given(generated_models(), st.sampled_from(list(SCHEMES)), st.sampled_from(["zero", "linear", "cubic"]))
def test_the_engines_agree_on_generated_models(dynamics, solver, hold):
    assert_engines_agree(dynamics, solver, hold)


def test_the_engines_agree_on_every_operation_and_activation():
    assert_engines_agree(every_operation(), "midpoint", "zero")


def test_the_engines_agree_on_users_plain_modules():
    assert_engines_agree(plain_modules(), "euler", "zero")


@pytest.mark.parametrize("engine", ENGINES)
def test_derivatives_of_every_operation_match_finite_differences(engine):
    assert_matches_finite_differences(*set_up(every_operation(), "midpoint", engine))


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("solver", SCHEMES)
def test_derivatives_of_each_scheme_match_finite_differences(engine, solver):
    nets = {"f": {"hidden": [3], "positive": True}}
    dynamics = declare("f(x)*x'' = u - a*x^3 - f(x')*x'\ny = a*f(x + t)", ["y", "x"], ["u"], {"a": 2.0}, nets)
    assert_matches_finite_differences(*set_up(dynamics, solver, engine))


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(("expression", "x", "by_x", "by_p"), SINGULAR_POINTS)
def test_derivatives_at_singular_points(engine, expression, x, by_x, by_p):
    dynamics = declare(f"x[k+1] = {expression}", ["x"], params={"p": 2.0})
    stepper = make_engine(dynamics, Grid.of(dynamics.system, [random_record(dynamics, 2)]), "euler", engine)
    first, start = Windows(np.array([0]), np.array([1])), np.array([[x]], dtype=float)
    state = stepper.seed(start, with_theta=True)
    stepper.sensitivities(dynamics.theta, first, state, with_theta=True)
    assert_allclose(state[0, 0, 1:3], [by_x, by_p], atol=1e-14)
    pullback = stepper.simulate_with_pullback(dynamics.theta, first, start)[1]
    of_theta, of_start = pullback(Trajectory(np.zeros((1, 1)), np.zeros((1, 1)), np.ones((1, 1))))
    assert_allclose([of_start.item(), of_theta.item()], [by_x, by_p], atol=1e-14)


def test_a_net_in_an_unused_branch_leaves_derivatives_finite():
    dynamics = declare("x' = where(x > 0, f(log(x)), u) - x", ["x"], ["u"], nets={"f": {"hidden": [3]}})
    assert_engines_agree(dynamics, "rk4", "zero")


@pytest.mark.parametrize("solver", ["rk4", "implicit"])
def test_the_engines_choose_the_same_substeps(solver):
    dynamics = declare("x'' = 300*(u - x) - 3*abs(x')", ["x"], ["u"])
    accuracy = Accuracy(1e-5, np.array([0.1, 0.0]), relative=1, most=16, rough_tolerance=1e-3)
    steppers = [set_up(dynamics, solver, engine) for engine in ENGINES]
    compiled, eager = (
        stepper.simulate(dynamics.theta, WINDOWS.part([1, 2]), x[:2], accuracy) for stepper, x in steppers
    )
    assert len(set(steppers[0][0].substeps)) > 2
    assert_array_equal(steppers[1][0].substeps, steppers[0][0].substeps)
    assert_allclose(eager.states, compiled.states, rtol=1e-9)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_window_that_diverges_leaves_the_others_alone(engine):
    dynamics = declare("x' = a*x^3", ["x"], params={"a": 1.0})
    stepper, starts = set_up(dynamics, "rk4", engine)
    calm = stepper.sensitivities(dynamics.theta, WINDOWS, stepper.seed(starts, True), True)
    starts[1] = 1e30
    wild = stepper.sensitivities(dynamics.theta, WINDOWS, stepper.seed(starts, True), True)
    assert not np.isfinite(wild[3:7, 0, 0]).any()
    assert_array_equal(np.delete(wild, range(2, 7), axis=0), np.delete(calm, range(2, 7), axis=0))


def test_sensitivities_do_not_depend_on_the_chunks(monkeypatch):
    monkeypatch.setattr("physid.engines.torch.engine._CHUNK_SUBSTEPS", 3)
    assert_engines_agree(
        declare("x'' = u - a*x - f(x')", ["x"], ["u"], {"a": 2.0}, {"f": {"hidden": [2]}}), "rk4", "zero"
    )


class Branching(torch.nn.Module):
    """Beyond vmap, and with a frozen and an unused weight."""

    def __init__(self):
        super().__init__()
        self.inner, self.unused = torch.nn.Linear(2, 1), torch.nn.Parameter(torch.ones(()))
        self.inner.bias.requires_grad_(False)

    def forward(self, x):
        return self.inner(x.clamp(-50, 50) if x.abs().max() > 50 else x).sin()[:, 0]


def layered():
    nn = torch.nn
    return nn.Sequential(nn.Linear(2, 3), nn.BatchNorm1d(3), nn.GELU(), nn.Dropout(0.5), nn.Linear(3, 1))


@pytest.mark.parametrize("make", [layered, Branching])
@pytest.mark.parametrize("solver", ["rk4", "implicit"])
def test_a_users_module_is_a_net_and_is_left_as_it_was(make, solver):
    torch.manual_seed(0)
    module = make()
    before = {name: value.clone() for name, value in module.state_dict().items()}
    dynamics = declare("x'' = u - a*x - f(x, x')", ["x"], ["u"], {"a": 2.0}, {"f": Net(module=module)})
    assert_matches_finite_differences(*set_up(dynamics, solver, "auto"))

    network, points = dynamics.networks["f"], np.random.default_rng(0).normal(size=(4, 5, 2))
    differences = [(network(points + h) - network(points - h)) / 2e-6 for h in 1e-6 * np.eye(2)]
    assert_allclose(network.with_slopes(points)[1], np.stack(differences, -1), atol=1e-8)
    assert module.training and all(weight.grad is None for weight in module.parameters())
    torch.testing.assert_close(dict(module.state_dict()), before, rtol=0, atol=0)


@pytest.mark.parametrize("shape", [(3, 1), (1, 2)])
def test_a_module_of_the_wrong_shape_is_named(shape):
    with pytest.raises(ModelError, match=r"\(batch, 1\) to \(batch, 1\)"):
        declare("x' = f(x)", ["x"], nets={"f": Net(module=torch.nn.Linear(*shape))}).networks["f"](np.ones((4, 1)))
