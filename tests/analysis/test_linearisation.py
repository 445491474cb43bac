"""Equilibria and linear models against closed forms."""

import numpy as np
import pytest
from engines.examples import cartpole, declare, generated_models, rlc
from hypothesis import given, settings
from numpy.testing import assert_allclose

from physid.engines.pointwise import Points, evaluate
from physid.errors import OptionError
from physid.linear.linearisation import equilibrium, linearize


def tanks():
    return declare("h1' = 0.2*u - 0.1*sqrt(h1)\nh2' = 0.1*sqrt(h1) - 0.05*sqrt(h2)\ny = 2*h2", ["y"], ["u"])


def test_the_circuits_matrices_are_exact():
    linear = linearize(rlc(), {"i": 1, "v": 2}, {"u": 3})
    assert_allclose(linear.A, [[0, 1 / 270e-9], [-1 / 50e-6, -3 / 50e-6]], rtol=1e-15)
    assert_allclose(linear.B, [[0], [1 / 50e-6]], rtol=1e-15)
    assert linear.C.tolist() == [[1, 0], [0, 1]] and linear.D.tolist() == [[0], [0]]
    assert (linear.states, linear.inputs, linear.outputs, linear.dt) == (("v", "i"), ("u",), ("v", "i"), None)


@settings(max_examples=15)
@given(generated_models())
def test_matrices_match_finite_differences(dynamics):
    system, nx = dynamics.system, len(dynamics.system.states)
    point = np.random.default_rng(0).uniform(-1, 1, nx + 2)
    linear = linearize(dynamics, point[:nx], point[nx:], time=0.33)

    def values(z):
        points = Points(z[:, :nx], z[:, nx:], np.full(len(z), 0.33))
        return np.hstack([evaluate(dynamics, program, points) for program in (system.rates, system.observations)])

    h = 1e-6 * np.eye(len(point))
    differences = (values(point + h) - values(point - h)).T / 2e-6
    assert_allclose(np.block([[linear.A, linear.B], [linear.C, linear.D]]), differences, atol=1e-7)


@pytest.mark.parametrize(("guess", "angle", "stable"), [(0.4, 0, False), (2.5, np.pi, True)])
def test_the_guess_picks_the_cartpoles_equilibrium(guess, angle, stable):
    point = equilibrium(cartpole(), inputs={"F": 0}, guess={"a": guess, "p": 1.5})
    assert point.states == pytest.approx({"p": 1.5, "p'": 0, "a": angle, "a'": 0}, abs=1e-12)
    assert (np.linalg.eigvals(linearize(cartpole(), point.states, point.inputs).A).real.max() < 1e-9) == stable


@pytest.mark.parametrize(
    "ask", [{"inputs": {"u": 1.5}}, {"inputs": [1.5]}, {"outputs": {"y": 72}}, {"fixed": {"h1": 9}}]
)
def test_tanks_need_no_guess(ask):
    point = equilibrium(tanks(), **ask)
    assert point.states | point.inputs | point.outputs == pytest.approx({"h1": 9, "h2": 36, "u": 1.5, "y": 72})


@pytest.mark.parametrize(
    ("equations", "u", "x"),
    [
        ("x[k+1] = 0.5*x + u", 2, 4),
        ("x' = 1e9*(u - x)", 1e-12, 1e-12),
        ("x' = 1e-9*(u - x)", 1e9, 1e9),
        ("x' = u - log(x)", 3, np.exp(3)),
        ("x' = u - x^3", 8, 2),
        ("x' = u - sqrt(x)", 0, 0),
    ],
)
def test_equilibria_of_any_scale(equations, u, x):
    assert equilibrium(declare(equations, ["x"], ["u"]), {"u": u}).states["x"] == pytest.approx(x, rel=1e-9, abs=0)


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda: equilibrium(tanks()), "Give 'u' in inputs="),
        (lambda: equilibrium(tanks(), {"U": 1}), "Did you mean 'u'"),
        (lambda: equilibrium(tanks(), {"u": -1}), "Found no equilibrium"),
        (lambda: equilibrium(tanks(), {"u": 1}, outputs={"y": 1}), "fix fewer values"),
        (lambda: equilibrium(cartpole(), {"F": 1}), "Found no equilibrium"),
        (lambda: equilibrium(declare("x' = 1 + x^2", ["x"])), "line 1.* is off by 1"),
        (lambda: equilibrium(declare("x' = exp(x)", ["x"])), "Found no equilibrium"),
        (lambda: linearize(tanks(), {"h1": 1}, [1]), "no value for 'h2'"),
        (lambda: linearize(tanks(), [1, 1]), "no value for 'u'"),
        (lambda: linearize(tanks(), [1], [1]), "one number for each"),
        (lambda: linearize(tanks(), [1, "high"], [1]), "finite number"),
        (lambda: linearize(tanks(), [1, -1], [1]), "'h2' .* no finite value"),
    ],
)
def test_failures_are_explained(act, message):
    with pytest.raises(OptionError, match=message):
        act()
