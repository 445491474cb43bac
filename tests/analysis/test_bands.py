"""Bands on a simulation and on a net, against the delta method worked out with scipy."""

import numpy as np
import pytest
from analysis.springs import DT, TRUTH, experiment, jacobian, noise, response, spring, values
from scipy import stats

from physid import Data, Model, OptionError, PhysidWarning, fit
from physid.analysis import curvature

AT_REST = {"x": 0, "x'": 0}


def half_width(bands, name="x"):
    return (bands.upper[name] - bands.lower[name]) / 2


@pytest.fixture(scope="module")
def result():
    return fit(spring(initial=AT_REST), experiment())


def covariance_and_variance(result):
    train = result.records[0]
    slopes = jacobian(lambda p: response(train["u"], *p)[:, 0], values(result))
    variance = np.sum((train["x"] - response(train["u"], *values(result))[:, 0]) ** 2) / 397
    return np.linalg.inv(slopes.T @ slopes) * variance, variance


@pytest.mark.parametrize("with_noise", [False, True])
def test_a_band_is_the_delta_method(result, with_noise):
    drive = Data({"u": experiment(5, 100)["u"]}, dt=DT)
    covariance, variance = covariance_and_variance(result)
    slopes = jacobian(lambda p: response(drive["u"], *p, 1, 0)[:, 0], values(result))
    expected = stats.t.ppf(0.95, 397) * np.sqrt(np.diag(slopes @ covariance @ slopes.T) + with_noise * variance)
    bands = result.bands(drive, x0=[1, 0], level=0.9, noise=with_noise)
    assert half_width(bands) == pytest.approx(expected, rel=2e-3, abs=1e-9)
    assert bands.simulated["x"] == pytest.approx(result.model.simulate(drive, [1, 0])["x"])


def test_a_start_from_the_warm_up_adds_its_own_error():
    result, new = fit(spring(), experiment()), experiment(5, 100, x0=(1, 0))
    point = np.array([*values(result), 0, 0])
    of_train = jacobian(lambda p: response(result.records[0]["u"], *p)[:, 0], point)
    covariance = np.linalg.inv(of_train.T @ of_train)[:3, :3]
    of_theta, of_start = np.split(
        jacobian(
            lambda p: response(
                new["u"],
                *p,
            )[:, 0],
            point + np.eye(5)[3],
        ),
        [3],
        axis=1,
    )
    from_warm_up = of_start @ np.linalg.pinv(of_start[:30])
    moved = of_theta - from_warm_up @ of_theta[:30]
    deviations = result.scores["x"].rmse * np.sqrt(
        np.diag(moved @ covariance @ moved.T + from_warm_up @ from_warm_up.T)
    )
    assert half_width(result.bands(new, warmup=30)) == pytest.approx(1.98 * deviations, rel=0.03)


def test_a_parameter_in_the_initial_state_reaches_the_band():
    model = Model("y' = -k*y", outputs=["y"], params={"k": 1, "y0": 1}, initial={"y": "y0"})
    time = np.linspace(0, 3, 30)
    data = Data({"y": 2 * np.exp(-time) + 0.05 * noise(np.random.default_rng(0), 30)}, time=time)
    result = fit(model, data)
    bands = result.bands(data)
    assert (bands.lower["y"][0], bands.upper["y"][0]) == pytest.approx(result.params["y0"].interval())


@pytest.mark.parametrize(
    ("initial", "more"),
    [
        ({"a": 1, "y": 0}, {}),
        ({"a": "a0", "y": 0}, {"a0": 1}),
        ({"a": "2*u/p", "y": "q*a"}, {}),
        ("steady", {}),
        ({"a": "steady", "y": "y0"}, {"y0": 1}),
    ],
    ids=str,
)
def test_a_band_is_the_delta_method_for_every_declared_start(initial, more):
    rng, params = np.random.default_rng(0), {"p": 2, "q": 0.5} | more
    model = Model("a' = u - p*a; y' = a - q*y*(1 + y/5)", inputs=["u"], outputs=["y"], params=params, initial=initial)
    train, drive = (Data({"u": np.repeat(rng.uniform(1, 3, 12), 15)}, dt=0.2) for _ in range(2))
    result = fit(model, train.with_signals({"y": model.simulate(train)["y"] + 0.02 * rng.normal(size=180)}))

    def slopes(data):
        point = values(result)
        runs = [model.with_params(dict(zip(params, point + step, strict=True))).simulate(data)["y"] for step in steps]
        return (np.array(runs[: len(point)]) - runs[len(point) :]).T / 2e-4

    steps = 1e-4 * np.vstack([np.eye(len(params)), -np.eye(len(params))])
    covariance = np.linalg.inv(slopes(train).T @ slopes(train)) * result.noise["y"].value ** 2
    expected = stats.t.ppf(0.975, 180 - len(params)) * np.sqrt(np.diag(slopes(drive) @ covariance @ slopes(drive).T))
    assert half_width(result.bands(drive), "y") == pytest.approx(expected, rel=0.01, abs=1e-7)


def test_what_training_left_open_shows_only_where_it_matters():
    """A free swing gives k/m and c/m. The response to a force needs m itself."""
    swing = response(np.zeros(400), *TRUTH.values(), 1, 0)[:, 0] + 0.01 * noise(np.random.default_rng(0), 400)
    result = fit(spring(), Data({"u": np.zeros(400), "x": swing}, dt=DT))
    assert half_width(result.bands(result.records[0], x0=[1, 0])).max() < 0.01
    pushed = result.bands(Data({"u": np.ones(100)}, dt=DT), x0=0)
    assert (half_width(pushed) >= np.abs(pushed.simulated["x"])).all()


def test_the_band_of_an_affine_net_is_that_of_a_line():
    data = experiment()
    line = fit(spring(force="k*x - d", params=TRUTH | {"d": 0.1}), data)
    result = fit(spring(force="f(x)", params={"m": 1, "c": 0.4}, nets={"f": {"hidden": []}}), data)
    x = np.array([-2.0, 0, 1])
    k, d = line.params["k"].stderr, line.params["d"].stderr
    deviations = np.sqrt((k * x) ** 2 + d**2 + 2 * line.correlations["k"]["d"] * k * d * x)
    lower, upper = result.net_band("f", x[:, None])
    assert np.ravel(upper - lower) / 2 == pytest.approx(stats.t.ppf(0.975, 394) * deviations, rel=0.01)


def test_the_band_of_a_net_holds_the_truth_and_opens_beyond_the_data():
    model = spring(force="f(x)*x", params={"m": 1, "c": 0.4}, nets={"f": {"hidden": [4], "positive": True}})
    result = fit(model, experiment(), weight_decay=1)  # or else the net, which is idle, would be shrunk to a constant
    lower, upper = (np.ravel(limit) for limit in result.net_band("f", [[-0.5], [0.5], [20]], level=0.99))
    assert (lower > 0).all() and (lower < 2).all() and (upper > 2).all()
    assert upper[2] - lower[2] > upper[1] - lower[1]
    with pytest.raises(OptionError, match="shape"):
        result.net_band("f", np.zeros((3, 2)))
    with pytest.raises(OptionError, match="Unknown net 'g'"):
        result.net_band("g", [[0]])


@pytest.mark.parametrize("level", [95, 0, True, "0.95"])
def test_a_bad_level_is_refused(result, level):
    with pytest.raises(OptionError, match="between 0 and 1"):
        result.bands(experiment(), level=level)


def test_without_an_analysis_there_is_a_warning_and_no_band(monkeypatch):
    monkeypatch.setattr(curvature, "_MOST_UNKNOWNS", 2)
    result = fit(spring(), experiment())
    with pytest.warns(PhysidWarning, match="no bands, because the model has 3 unknowns"):
        assert result.bands(experiment()) is None
    with pytest.warns(PhysidWarning, match="no AIC"):
        assert result.aic is None
