"""A warning names the likeliest cause, once."""

import numpy as np
import pytest
from analysis.springs import experiment, kinds, spring
from scipy.optimize import least_squares
from scipy.signal import lfilter, lsim

from physid import Data, Model, fit


def test_spikes_are_named_and_a_robust_loss_ends_the_warning():
    data = experiment(level=0.02)
    data = data.with_signals({"x": data["x"] + 2.0 * np.isin(np.arange(400), [30, 170, 171 + 90, 350])})
    (caution,) = fit(spring(), data).cautions
    assert caution.kind == "outliers" and caution.text.startswith("4 spikes in x make up")
    assert kinds(fit(spring(), data, loss="cauchy")) == []


def test_a_hole_in_the_log_is_named_and_splitting_the_record_mends_it():
    data = experiment(samples=600, level=0.02)
    kept = np.r_[:250, 330:600]
    (caution,) = fit(spring(), Data({name: data[name][kept] for name in "ux"}, time=data.time[kept])).cautions
    assert caution.kind == "gap" and "from t = 24.9 to 33" in caution.text
    assert kinds(fit(spring(), [data[:250], data[330:]])) == []


def test_two_rates_that_can_swap_are_a_twin_until_a_bound_tells_them_apart():
    time = np.array([0.2, 0.5, 1, 1.5, 2, 3, 5, 7, 10, 15])
    curve = 5 / 1.8 * (np.exp(-0.2 * time) - np.exp(-2 * time)) + 0.02 * np.random.default_rng(0).normal(size=10)
    params, start = {"a": 1.5, "b": 0.5, "g": 1}, {"x": 1, "y": 0}
    model = Model("x' = -a*x; y' = g*x - b*y", outputs=["y"], params=params, initial=start)
    data = Data({"y": curve}, time=time, t0=0)
    result = fit(model, data)
    assert kinds(result) == ["twin"] and f"a = {result.params['b'].value:.4g}" in result.warnings[0]
    assert kinds(fit(model.with_params({"a": {"min": 1}}), data)) == []


def fast_lag(seed, rate):
    rng, time = np.random.default_rng(seed), np.arange(400) * 0.1
    u = np.repeat(rng.normal(size=40), 10)

    def response(k, b):
        return lsim(([k * b], np.polymul([1, k], [2, 1])), u, time, interp=False)[1]

    y, keys = response(rate, 1) + 0.02 * rng.normal(size=400), {"inputs": ["u"], "outputs": ["y"]}
    model = Model("v' = k*(u - v); 2*y' = b*v - y", params={"k": 10, "b": 2}, initial={"v": 0, "y": 0}, **keys)
    return fit(model, Data({"u": u, "y": y}, time=time)), least_squares(
        lambda p: response(*p) - y, [10, 2], x_scale="jac"
    )


def test_a_rate_that_is_fast_for_the_samples_reaches_scipys_optimum():
    result, best = fast_lag(1, 300)
    error = np.sqrt(2 * best.cost / 398 * np.linalg.inv(best.jac.T @ best.jac)[0, 0])
    assert result.params["k"].value == pytest.approx(best.x[0], abs=0.2 * error)
    assert result.params["k"].stderr == pytest.approx(error, rel=0.3)


def test_a_rate_without_an_upper_limit_is_not_called_zero():
    (warning,) = fast_lag(7, 200)[0].warnings
    assert "zero is ruled out" in warning


def test_a_threshold_in_discrete_time_is_found_and_has_no_error():
    rng = np.random.default_rng(1)
    u = rng.normal(size=300)
    x = lfilter([0, 0.3], [1, -0.7], u + (u > 0.6)) + 0.01 * rng.normal(size=300)
    params = {"a": 0.5, "b": 0.5, "c": 0.1, "h": 0.1}
    model = Model("x[k+1] = a*x + b*u + where(u > h, c, 0)", inputs=["u"], outputs=["x"], params=params)
    result = fit(model, Data({"u": u, "x": x}, dt=1))
    assert result.params["h"].value == pytest.approx(0.6, abs=0.03)
    assert result.params["h"].stderr is None and "threshold in discrete time" in result.warnings[0]


def test_an_output_that_holds_the_slope_of_its_input_is_no_feedback():
    rng = np.random.default_rng(0)
    data = Data({"r": lfilter([1], np.poly([0.7, 0.7]), rng.normal(size=400))}, dt=0.1, hold="linear")
    model = Model("x'' = k*(r - x) + c*(r' - x'); a = x''", inputs=["r"], outputs=["a"], params={"k": 4, "c": 0.8})
    result = fit(model, data.with_signals({"a": model.simulate(data, x0=0)["a"] + 0.1 * rng.normal(size=400)}))
    assert result.criterion == "shooting" and not any("feedback" in text for text in result.notes + result.warnings)


@pytest.mark.parametrize("empty_row", [False, True])
def test_relative_noise_has_the_errors_of_a_gamma_regression(empty_row):
    time = np.linspace(0, 8, 200)
    y = 3 * np.exp(-0.5 * time) * (1 + 0.15 * np.random.default_rng(1).normal(size=200))
    data = Data({"y": np.append(y, np.nan)}, time=np.append(time, 9)) if empty_row else Data({"y": y}, time=time)
    result = fit(Model("y' = -k*y", outputs=["y"], params={"k": 1}), data, sigma="relative")
    variance = np.sum((y / result.states["y"][:200] - 1) ** 2) / 198
    assert result.params["k"].stderr == pytest.approx(np.sqrt(variance / 200 / time.var()), rel=0.02)
    assert result.warnings == []


def test_relative_noise_copes_with_readings_of_zero():
    counts = np.random.default_rng(2).poisson(80 * np.exp(-0.2 * np.arange(35.0))).astype(float)
    result = fit(Model("n' = -k*n", outputs=["n"], params={"k": 0.5}), Data({"n": counts}, dt=1), sigma="relative")
    assert not counts[-3:].any() and result.params["k"].value == pytest.approx(0.2, abs=0.04)
