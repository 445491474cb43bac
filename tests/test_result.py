"""What a result holds and prints."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
from analysis.springs import DT, TRUTH, experiment, response, spring, values
from scipy import stats

from physid import Model, PhysidWarning, fit
from physid.display.numbers import rounded
from physid.result import Estimate


@pytest.fixture(scope="module")
def result():
    return fit(spring(initial={"x": 0, "x'": 0}).with_params({"m": {"unit": "kg"}}), experiment())


def row(result, name):
    return next(line for line in str(result).splitlines() if line.startswith(f"{name} ")).split()[1:]


def test_aic_and_bic_are_the_gaussian_likelihood(result):
    data = result.records[0]
    errors = data["x"] - response(data["u"], *values(result))[:, 0]
    deviance = -2 * stats.norm.logpdf(errors, scale=np.sqrt(np.mean(errors**2))).sum()
    assert result.aic == pytest.approx(deviance + 2 * 4, abs=0.05)
    assert result.bic == pytest.approx(deviance + np.log(400) * 4, abs=0.05)


def test_bic_picks_the_true_structure():
    data = experiment()
    too_few = fit(spring().with_params({"c": {"value": 0.38, "fixed": True}}), data)
    too_many = fit(spring(force="k*x - d*x^3", params=TRUTH | {"d": 0.1}), data)
    assert fit(spring(), data).bic < min(too_few.bic, too_many.bic)
    assert any("cannot tell d from zero" in warning for warning in too_many.warnings)


def test_a_model_without_parameters_counts_its_starts():
    result = fit(Model("x'' = u - 0.4*x' - 2*x", inputs=["u"], outputs=["x"]), experiment())
    assert (result.params, result.unidentifiable, result.warnings) == ({}, [], [])
    assert result.bic - result.aic == pytest.approx((np.log(400) - 2) * 3)
    assert "parameter" not in str(result)
    assert np.isfinite(result.bands(experiment(1)).upper["x"]).all()


def test_the_summary_gives_each_estimate(result):
    value, stderr, low, _, high, unit = row(result, "m")
    estimate = result.params["m"]
    shown = [float(number) for number in (value, stderr, low, high)]
    assert shown == pytest.approx([estimate.value, estimate.stderr, *estimate.interval()], abs=estimate.stderr / 10)
    assert unit == "kg"
    assert row(result, "x")[-1] == "white"
    assert "Strong correlations: m, k" in str(result)
    assert "Warnings" not in str(result)


def test_the_summary_says_why_an_error_is_missing():
    params = {"m": {"value": 1, "fixed": True}, "c": {"value": 0.3, "max": 0.39}, "k": 1, "d": 1}
    result = fit(spring(force="(k + d)*x", params=params), experiment())
    assert [" ".join(row(result, name)[1:]) for name in params] == ["fixed", "on bound", *["unidentifiable"] * 2]
    assert max(map(len, str(result).splitlines())) <= 100


@pytest.mark.parametrize(
    ("number", "error", "text"),
    [
        (0.3, 0.00011, "0.30000"),
        (2.7051e-7, 1.2e-9, "2.705e-07"),
        (215.49, 8.2, "215.5"),
        (1591.0, 17000.0, "1600"),
        (-120.4, 31.0, "-120"),
        (0.9989, 0.24, "1.00"),
        (1.5, 0.0, "1.5"),
        (0.0, 0.1, "0"),
    ],
)
def test_numbers_are_rounded_to_their_error(number, error, text):
    assert rounded(number, error) == text


def test_an_estimate_converts_and_formats_as_a_number():
    k = Estimate(2.00345, 0.0088, "N/m")
    assert (float(k), round(k, 2), round(k), np.array([k, k], float).sum()) == (2.00345, 2.0, 2, 4.0069)
    assert (f"{k:.3f}", f"{k:8.1e}", f"{k}") == ("2.003", " 2.0e+00", "2.0034 ± 0.0088 N/m")
    assert str(Estimate(3.0, None, "")) == "3"


def test_the_noise_of_a_least_squares_fit_is_that_of_its_residuals(result):
    size = np.sqrt(400 / 397) * result.scores["x"].rmse
    assert (result.noise["x"].value, result.noise["x"].stderr) == pytest.approx((size, size / np.sqrt(794)), rel=1e-3)


def test_an_unfinished_or_poor_fit_says_so():
    result = fit(spring().with_params({"k": 0.5}), experiment(), iterations=0)
    assert any("did not converge" in warning for warning in result.warnings)
    assert any("The fit is poor for x" in warning for warning in result.warnings)


def test_a_constant_output_prints_no_nan():
    result = fit(spring(), experiment().with_signals({"u": np.zeros(400), "x": np.zeros(400)}))
    with pytest.warns(PhysidWarning, match="constant"):
        assert "nan" not in str(result).split()


def test_states_follow_each_record():
    records = [experiment(0, x0=(1, 0)), experiment(1, 50, x0=(0, -2))]
    first, second = fit(spring(), records).states
    assert (len(first), second.dt) == (400, pytest.approx(DT))
    assert second["x'"] == pytest.approx(response(records[1]["u"], *TRUTH.values(), 0, -2)[:, 1], abs=0.05)


def test_a_result_crosses_between_processes(result):
    bands, copy = result.bands(experiment(1)), pickle.loads(pickle.dumps(result))
    assert str(copy) == str(result)
    assert copy.bands(experiment(1)).upper["x"] == pytest.approx(bands.upper["x"])


def test_a_result_can_be_analysed_first_in_another_process(result):
    unread = pickle.dumps(fit(spring(initial={"x": 0, "x'": 0}).with_params({"m": {"unit": "kg"}}), experiment()))
    assert pickle.loads(unread).params == result.params


def test_a_fit_loads_no_heavy_library():
    script = """
import sys, numpy as np, physid
time = np.arange(300) * 0.01
model = physid.Model("x' = -k*x", outputs=["x"], params={"k": 2})
result = physid.fit(model, physid.Data({"x": np.exp(-time) + 0.01 * np.sin(40 * time)}, time=time))
assert result.params["k"].stderr and not result.residuals["x"].white
print(*{"scipy.stats", "scipy.signal", "sympy", "matplotlib", "pandas", "torch"} & set(sys.modules))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stdout.split()) == (0, []), done.stderr
