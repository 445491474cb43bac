import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.interpolate import PchipInterpolator, RegularGridInterpolator, make_interp_spline

from physid import Data, Model, ModelError
from physid.engines.engine import Trajectory
from physid.engines.grid import Grid
from physid.engines.pointwise import Points, evaluate, jacobians
from physid.engines.simulation import make_engine
from physid.symbolic.tables import without_lookups


def looked_up(table, **arguments):
    """By the compiled engine, which numpy and the form without lookups must agree with."""
    text = f"x' = 0; y = f({', '.join(arguments)})"
    model = Model(text, inputs=list(arguments), outputs="y", tables={"f": table})
    values = model.simulate(Data(arguments, dt=1), 0)["y"]
    points = Points(np.zeros((len(values), 1)), np.column_stack(list(arguments.values())), 0 * values)
    for program in (written := model.dynamics.system.observations, without_lookups(written)):
        assert_allclose(evaluate(model.dynamics, program, points)[:, 0], values, rtol=1e-12, atol=1e-12)
    return values


@settings(max_examples=12, derandomize=True, deadline=None)
@given(st.integers(2, 40), st.integers(0, 99), st.booleans(), st.booleans(), st.booleans(), st.booleans())
def test_one_argument_equals_scipy(count, seed, cubic, hold, fit, falling):
    rng = np.random.default_rng(seed)
    x, y = np.cumsum(rng.uniform(0.1, 1, count) ** 4), rng.integers(0, 4, count) * rng.uniform(0.9, 1, count)
    at = np.concatenate([x, np.nextafter(x, -1), rng.uniform(x[0] - 1, x[-1] + 1, 50)])
    curve, inside = PchipInterpolator(x, y) if cubic else make_interp_spline(x, y, 1), np.clip(at, x[0], x[-1])
    order = slice(None, None, -1 if falling else 1)
    table = {"x": x[order], "y": y[order], "fit": fit}
    table |= {"interpolation": "cubic" if cubic else "linear", "outside": "hold" if hold else "extend"}
    assert_allclose(looked_up(table, u=at), curve(inside) + (not hold) * (at - inside) * curve(inside, 1), atol=1e-8)


@pytest.mark.parametrize(("interpolation", "method"), [("linear", "linear"), ("cubic", "pchip")])
def test_two_arguments_equal_scipy(interpolation, method):
    rng = np.random.default_rng(0)
    x, y, z = [0, 1, 3, 4], [-2, -1, 0, 0.5, 2], rng.normal(size=(4, 5))
    u, w = rng.uniform(0, 4, 30), rng.uniform(-2, 2, 30)
    for table in ({"x": [x, y], "y": z}, {"x": x, "y": y, "z": z}):
        found = looked_up(table | {"interpolation": interpolation}, u=u, w=w)
        assert_allclose(found, RegularGridInterpolator((x, y), z, method)((u, w)), atol=1e-12)


def test_a_long_table_is_no_more_work():
    def size(count):
        table = {"x": np.linspace(0, 1, count), "y": np.linspace(0, 1, count) ** 2}
        return len(Model("x' = f(x)", outputs="x", tables={"f": table}).dynamics.system.rates.nodes)

    assert size(10_000) == size(5)
    at = np.linspace(-0.1, 1.1, 999)
    knots = np.linspace(0, 1, 300) ** 3
    assert_allclose(
        looked_up({"x": knots, "y": np.sin(knots), "outside": "hold"}, u=at), np.interp(at, knots, np.sin(knots))
    )


@pytest.mark.parametrize("interpolation", ["linear", "cubic"])
def test_derivatives_in_a_fitted_table_equal_finite_differences(interpolation):
    rng = np.random.default_rng(0)
    tables = {
        "f": {"x": [-1, -0.3, 0.2, 1], "y": [1, 0.4, 0.3, -1], "fit": True, "interpolation": interpolation},
        "g": {"x": [[-1, 0, 1], [-1, 1]], "y": rng.normal(size=(3, 2)), "fit": True, "interpolation": interpolation},
    }
    dynamics = Model("x' = f(a*x) + u; y = g(x, u)", inputs="u", outputs="y", params={"a": 2}, tables=tables).dynamics
    grid = Grid.of(dynamics.system, [Data({"u": rng.uniform(-2, 2, 20)}, dt=0.2)])
    engine, theta, start = make_engine(dynamics, grid, "rk4"), dynamics.theta, np.array([[-0.9]])
    table = engine.sensitivities(theta, grid.records, engine.seed(start, True), True)[:, 0, 2 : 2 + len(theta)]
    run, pullback = engine.simulate_with_pullback(theta, grid.records, start)
    points, seen = grid.points(run.states), dynamics.system.observations
    for column, shift in enumerate(1e-6 * np.eye(len(theta))):
        ahead, behind = (engine.simulate(theta + s * shift, grid.records, start).outputs for s in (1, -1))
        assert_allclose(table[:, column], (ahead - behind)[:, 0] / 2e-6, atol=1e-7)
        ahead, behind = (evaluate(dynamics, seen, points, theta + s * shift) for s in (1, -1))
        assert_allclose(jacobians(dynamics, seen, points).params[:, :, column], (ahead - behind) / 2e-6, atol=1e-7)
    assert_allclose(pullback(Trajectory(0 * run.states, np.ones((20, 1)), 0 * start))[0], table.sum(axis=0))


@pytest.mark.parametrize(
    ("text", "table", "part"),
    [
        ("f(x)", {"x": [0, 1, 1], "y": [1, 2, 3]}, "1 follows 1 at position 2"),
        ("f(x)", {"x": [0, 1], "y": [1, 2, 3]}, "y is a vector of 3, but the knots call for a vector of 2"),
        ("f(x)", {"x": [0], "y": [1]}, "at least two knots"),
        ("f(x)", {"x": [0, 1], "y": [1, np.nan]}, "finite"),
        ("f(x)", {"x": [0, 1]}, "values y"),
        ("f(x)", {"x": [0, 1], "y": [0, 1], "interpolation": "cubik"}, "Did you mean 'cubic'"),
        ("f(x)", {"x": [0, 1], "y": [0, 1], "min": 0}, "fitted table"),
        ("f(x)", {"x": [0, 1], "y": [0, 1], "fit": True, "min": 0.5}, "outside its bounds"),
        ("f(x)", {"x": [[0, 1]] * 3, "y": [0, 1]}, "one or two arguments"),
        ("f(x)", {"x": np.arange(3000), "y": np.arange(3000), "fit": True}, "the limit is"),
        ("f(x, x)", {"x": [0, 1], "y": [0, 1]}, "takes 1 argument, not 2"),
        ("f * x", {"x": [0, 1], "y": [0, 1]}, "'f' is a table"),
        ("x", {"x": [0, 1], "y": [0, 1]}, "never called"),
        ("f(x')", {"x": [0, 1], "y": [0, 1]}, "nonlinear in x'"),
    ],
)
def test_bad_tables(text, table, part):
    with pytest.raises(ModelError, match=part):
        Model(f"x' = {text}", outputs="x", tables={"f": table})
