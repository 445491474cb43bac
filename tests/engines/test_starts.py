import numpy as np
import pytest
from numpy.testing import assert_allclose

from physid import Data, Model, ModelError, OptionError, SimulationError
from physid.engines.grid import Grid
from physid.engines.starts import declared_starts

RECORD = Data({"u": [2.0, 2.0, 2.0]}, dt=1)


@pytest.mark.parametrize(
    ("text", "initial", "expected"),
    [
        ("x'' = a*u - x' - x^3", "steady", [6 ** (1 / 3), 0]),
        ("x' = u(t - 1) + u' - a*sqrt(x); y' = a*sqrt(x) - sqrt(y)", "steady", [4 / 9, 4]),
        ("x' = (u - 2) - a*sqrt(x)", "steady", [0]),
        ("x[k+1] = 0.5*x[k] + 0.1*x[k-1] + a*u[k-1]", "steady", [15, 15, 2]),
        ("x' = y - a*x; y' = a*x - y", {"x": "u", "y": "steady"}, [2, 6]),
        ("x' = 1e-9*(350 - x) + 1e-6*a*exp(-2000/x)*y; y' = 1e4*(u - y) - y", "steady", None),
        ("x' = 0; y' = 0; z' = 0; q = a*z", {"x": "y + 1", "y": "q", "z": "u"}, [7, 6, 2]),
    ],
)
def test_declared_starts(text, initial, expected):
    model = Model(text, inputs="u", outputs="x", params={"a": 3}, initial=initial)
    if expected is None:
        model = model.with_params(a=0.1)
    simulated = model.simulate(Data({"u": RECORD["u"]}, dt=1, hold="linear"))
    states = np.array([simulated[name] for name in model.states])
    assert_allclose(states[:, 0], states[:, -1] if expected is None else expected, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("start", ["T", "steady"])
def test_a_start_follows_a_given_one(start):
    model = Model("H' = T - H; T' = u", inputs="u", outputs="T", initial={"H": start})
    assert model.simulate(RECORD, {"T": 20})["H"][0] == pytest.approx(20)


def test_steady_leaves_out_what_no_equilibrium_decides():
    text = "p'' = u - 4*p' + on\nwhen p > 9: on := 0"
    model = Model(text, inputs="u", outputs="p", initial="steady")
    assert model.dynamics.system.steady == ("p'",)
    assert model.simulate(RECORD, {"p": 1, "on": 2})["p"] == pytest.approx([1, 2, 3])


@pytest.mark.parametrize("text", ["x' = y - x; y' = x - y", "x' = 1 + x^2; y' = -y"])
def test_no_single_equilibrium_is_an_error(text):
    with pytest.raises(SimulationError, match="No single equilibrium was found for x"):
        Model(text, inputs="u", outputs="x", initial="steady").simulate(RECORD)


def test_a_name_steady_keeps_its_meaning():
    keys = {"inputs": "u", "outputs": "x", "params": {"steady": 7}}
    assert Model("x' = -x", initial={"x": "steady"}, **keys).simulate(RECORD)["x"][0] == 7
    with pytest.raises(ModelError, match="Rename"):
        Model("x' = steady - x", initial="steady", **keys)


@pytest.mark.parametrize("x", ["steady", "a*z^2"])
def test_slopes_equal_finite_differences(x):
    text = "x' = a*u + z + f(w) - x - x^3; w' = 0; z' = 0; y' = 0"
    initial = {"y": "b*x + z", "x": x, "w": "b*z"}
    dynamics = Model(
        text, inputs="u", outputs="x", params={"a": 3, "b": 0.5}, nets={"f": {"hidden": [2]}}, initial=initial
    ).dynamics
    rng = np.random.default_rng(0)
    theta, states = rng.uniform(0.5, 1, len(dynamics.theta)), rng.uniform(0.5, 1, (2, 4))
    grid = Grid.of(dynamics.system, [RECORD, Data({"u": [-1, 0]}, dt=1)])

    def starts(shift):
        return declared_starts(dynamics, theta + shift[4:], grid.points(states + shift[:4], grid.records.first))

    found = starts(np.zeros(4 + len(theta)))
    slopes = [(starts(shift).values - starts(-shift).values) / 2e-6 for shift in 1e-6 * np.eye(4 + len(theta))]
    assert_allclose(np.concatenate([found.of_states, found.of_theta], axis=2), np.stack(slopes, axis=2), atol=1e-7)


def test_x0_may_name_a_vector():
    model = Model("x'' = 0*x", vectors={"x": ["p", "q"]}, outputs="x")
    moved = model.simulate(RECORD, {"x": [1, 2], "x'": 3})
    assert_allclose([moved["p"], moved["q"]], [[1, 4, 7], [2, 5, 8]])
    with pytest.raises(OptionError, match="vectors to lists"):
        model.simulate(RECORD, {"x": [1, 2, 3]})
