"""What a result holds under the prediction criterion, against a Kalman likelihood that is written out here."""

import pickle

import numpy as np
import pytest
from analysis.springs import kinds, stderrs, values
from scipy.optimize import approx_fprime
from scipy.signal import lfilter

from physid import Data, Model, fit


def loop(seed, gain=0.0, delay=0, samples=600, cube=0.0):
    """x[k+1] = 0.9 x + 0.5 u + d under a P controller, and the true disturbance."""
    rng, x, rows = np.random.default_rng(seed), 0.0, [(0, 0, 0)] * delay
    for wanted in np.repeat(rng.normal(size=samples // 10), 10):
        y = x + 0.1 * rng.normal()
        rows.append((wanted - gain * y, y, 0.2 * rng.normal()))
        x = 0.9 * x - cube * x**3 + 0.5 * rows[-1 - delay][0] + rows[-1][2]
    u, y, d = np.transpose(rows[delay:])
    return Data({"u": u, "y": y}, dt=1), d


def lag(**declared):
    equation = "y[k+1] = a*y + b*u" + " + d" * bool(declared)
    return Model(equation, inputs=["u"], outputs=["y"], params={"a": 0.7, "b": 1}, **declared)


def deviance(unknowns, data):
    """Given the first sample."""
    a, b, push, sensor = unknowns
    mean, variance, total = data["y"][0], sensor**2, 0.0
    for u, y in zip(data["u"][:-1], data["y"][1:], strict=True):
        mean, variance = a * mean + b * u, a * a * variance + push**2
        spread = variance + sensor**2
        total += np.log(2 * np.pi * spread) + (y - mean) ** 2 / spread
        mean, variance = mean + variance / spread * (y - mean), variance * sensor**2 / spread
    return total


@pytest.fixture(scope="module")
def result():
    return fit(lag(disturbances=["d"]), loop(0, gain=0.5)[0])


def test_errors_and_aic_are_those_of_the_likelihood(result):
    data, sizes = result.records[0], [result.noise["d"], result.noise["y"]]
    found = np.append(values(result), np.array(sizes, float))
    hessian = approx_fprime(found, lambda at: approx_fprime(at, deviance, 1e-5, data), 1e-5)
    errors = np.sqrt(np.diag(np.linalg.inv(hessian / 2)))
    assert [*stderrs(result), *(size.stderr for size in sizes)] == pytest.approx(errors, rel=0.06)
    assert result.aic == pytest.approx(deviance(found, data) * 600 / 599 + 2 * 4, abs=0.1)
    a = result.params["a"]
    assert a.interval(method="profile") == pytest.approx(a.interval(), abs=0.15 * a.stderr)


def test_a_right_model_under_feedback_gets_notes_and_no_warning(result):
    assert (result.criterion, result.warnings) == ("prediction", [])
    assert result.residuals["y"].white and not result.residuals["y"].with_inputs["u"].significant
    assert any("shows feedback" in note for note in result.notes)
    assert result.why[:-1] in " ".join(str(result).split()) and "\nd  " in str(result)
    assert str(pickle.loads(pickle.dumps(result))) == str(result)


def test_trajectories_are_smoothed_and_simulations_are_not(result):
    (data, push), (smoothed,), (simulated,) = loop(0, gain=0.5), result.trajectories, result.simulations
    assert np.corrcoef(smoothed["d"], push)[0, 1] > 0.8
    assert np.std(smoothed["y"] - data["y"]) < 0.1
    assert np.sqrt(np.mean((simulated["y"] - data["y"]) ** 2)) == pytest.approx(result.scores["y"].rmse)


def test_bands_hold_the_undisturbed_response(result):
    step = Data({"u": np.ones(30)}, dt=1)
    _, lower, upper = result.bands(step, x0=0, level=0.999)
    truth = 5 * (1 - 0.9 ** np.arange(30))
    assert ((lower["y"] <= truth) & (truth <= upper["y"])).all()
    slopes = np.array([result.params["b"].value, 1 - result.params["a"].value]) / (1 - result.params["a"].value) ** 2
    scaled, correlation = slopes * stderrs(result), result.correlations["a"]["b"]
    settled, _, above = result.bands(Data({"u": np.ones(200)}, dt=1), x0=0)
    error = np.sqrt(scaled @ scaled + 2 * correlation * scaled.prod())
    assert (above["y"] - settled["y"])[-1] == pytest.approx(1.964 * error, rel=0.01)


def test_the_simulation_error_of_a_closed_loop_is_warned_of():
    assert "feedback" in kinds(fit(lag(), loop(0, gain=0.5)[0], criterion="shooting"))


def test_a_delay_inside_a_loop_is_found():
    result = fit(lag(), loop(0, gain=0.3, delay=2)[0], criterion="prediction")
    found = result.alternatives[0]
    assert (found.kind, found.value, kinds(result)) == ("delay", 2, ["delay"])
    assert "feedthrough" not in [other.kind for other in result.alternatives]
    assert found.params == pytest.approx({"a": 0.9, "b": 0.5}, abs=0.03)


def test_a_missing_term_inside_a_loop_is_named():
    result = fit(lag(), loop(0, gain=0.3, cube=0.03)[0])
    assert result.residuals["y"].with_states.term == "y^3" and "missing term" in kinds(result)


def test_a_drift_that_was_not_declared_is_a_note():
    data = loop(0, gain=0.5)[0]
    load = np.cumsum(0.2 * np.random.default_rng(1).normal(size=len(data)))
    result = fit(lag(), data.with_signals({"y": data["y"] + lfilter([0, 1], [1, -0.9], load)}), criterion="prediction")
    assert any("need a drift of y" in note for note in result.notes) and result.warnings == []
