"""The prediction criterion over a horizon: against scipy, with each other feature, and as `auto` takes it."""

import json

import numpy as np
import pytest
from observers.pushed import likeliest, spring, spring_record, stderrs, values
from scipy.optimize import minimize_scalar
from scipy.signal import lfilter

import physid
from physid import Data, Model
from physid.scenario.results import results_json

TRUTH = np.array([1, 0.4, 2])


def assert_right(result, horizon, truth=TRUTH):
    assert (result.criterion, result.horizon, result.status) == ("prediction", horizon, "converged")
    assert (np.abs(values(result) - truth) < 4 * stderrs(result)).all()
    assert (stderrs(result) < 0.25 * np.abs(truth)).all()


def rough_loop(seed=0, n=1500, cubic=0.0):
    """An unstable spring under control. Its force lags, and its sensor hums, which no model here knows."""
    rng, dt, (x, v, force, last), rows = np.random.default_rng(seed), 0.02, np.zeros(4), []
    hum = lfilter([0.001], [1, -0.5, 0.8], rng.normal(size=n))
    for k, wanted in enumerate(np.repeat(rng.normal(size=n // 50), 50)):
        y = x + hum[k]
        rows.append((u := 5 * wanted - 12 * y - 4 * (y - last) / dt, last := y))
        push = 0.3 * rng.normal()
        for _ in range(10):
            force += dt / 10 * (u - force) / 0.02
            v += dt / 10 * (force + push - 0.4 * v + 2 * x - cubic * x**3)
            x += dt / 10 * v
    return Data(dict(zip("ux", np.transpose(rows), strict=True)), dt=dt)


def test_a_wrong_model_gets_the_least_error_over_its_horizon():
    """With an exact sensor the start of each window is its last measurement, so the cost has a closed form."""
    y = lfilter([1], [1, -0.5, -0.4], np.random.default_rng(0).normal(size=6000))
    model = Model("y[k+1] = a*y[k] + d", outputs=["y"], params={"a": 0.5}, disturbances=["d"])

    def best(horizon):
        def cost(a):
            return sum(np.mean((y[j:] - a**j * y[:-j]) ** 2) for j in range(1, horizon + 1))

        return minimize_scalar(cost, bounds=(0, 1), method="bounded").x

    assert best(8) - best(1) > 0.05
    for horizon in (1, 3, 8):
        result = likeliest(model, Data({"y": y}, dt=1), horizon=horizon, sigma=1e-4)
        assert result.params["a"].value == pytest.approx(best(horizon), abs=0.004)


@pytest.mark.parametrize("kind", [None, "white"])
def test_a_hidden_state_and_a_disturbance(kind):
    result = likeliest(spring(kind), spring_record(0, n=1500), horizon=10)
    assert_right(result, 10)
    assert result.model.score(spring_record(1), horizon=10)["x"].r2 > 0.9


def test_a_declared_drift_is_followed():
    keys = {"inputs": ["u"], "outputs": ["x"], "params": spring().params}
    model = Model("m*x'' = u - c*x' - k*x + d + w", disturbances={"d": {"kind": "drift"}, "w": {}}, **keys)
    result = likeliest(model, spring_record(0, n=1500, load=0.5), horizon=10)
    assert_right(result, 10)
    assert result.noise["d"].value == pytest.approx(0.5, rel=0.5)


def test_an_unstable_plant_under_control():
    """The inputs within a window answer to its disturbances, which biases the fit a little."""
    result = likeliest(spring(k=-1), spring_record(0, n=1500, k=-2, gain=1), horizon=4)
    assert values(result) == pytest.approx([1, 0.4, -2], rel=0.3)
    assert result.scores["x"].horizon == 4


def test_several_records_with_uneven_and_missing_samples():
    rng, records = (
        np.random.default_rng(0),
        [spring_record(seed, n=500, steps=(0.03, 0.06)) for seed in range(3)],
    )
    records = [each.with_signals({"x": np.where(rng.random(500) < 0.3, np.nan, each["x"])}) for each in records]
    assert_right(likeliest(spring(), records, horizon=8), 8)


@pytest.mark.parametrize("loss", ["huber", "cauchy"])
def test_a_robust_loss_ignores_spikes(loss):
    clean, rng = spring_record(0, n=1500), np.random.default_rng(0)
    spiked = clean.with_signals({"x": clean["x"] + (rng.random(1500) < 0.02) * rng.normal(size=1500)})
    result = likeliest(spring(), spiked, horizon=8, loss=loss)
    assert_right(result, 8)
    assert (stderrs(result) < 2 * stderrs(likeliest(spring(), clean, horizon=8))).all()


def test_standard_errors_allow_for_the_overlap():
    """Errors that took each prediction for a sample of its own would be about a third of these."""
    fits = [likeliest(spring(), spring_record(seed, n=1000), horizon=12) for seed in range(16)]
    assert np.std([(values(each) - TRUTH) / stderrs(each) for each in fits]) == pytest.approx(1, abs=0.35)


def test_the_saved_model_predicts_at_its_horizon_without_tuning(tmp_path):
    likeliest(spring(), spring_record(0, n=1500), horizon=10).model.save(tmp_path / "spring.physid")
    record = spring_record(1, n=1500)
    ahead = physid.load(tmp_path / "spring.physid").predict(record, 10, level=0.9)
    assert np.mean((ahead.lower["x"] < record["x"]) & (record["x"] < ahead.upper["x"])) == pytest.approx(0.9, abs=0.04)


def test_a_horizon_beyond_the_record_is_the_output_error():
    record = spring_record(0, n=200)
    result = likeliest(spring(), record, horizon=500)
    assert values(result) == pytest.approx(values(physid.fit(spring(), record, criterion="shooting")))
    assert result.horizon is None


@pytest.mark.parametrize("cubic", [0, 3])
def test_a_net_grows_only_where_it_has_something_to_learn(cubic):
    train, test = rough_loop(0, cubic=cubic), rough_loop(1, cubic=cubic)
    keys = {"inputs": ["u"], "outputs": ["x"], "params": {"m": 2, "c": 1}}
    grey = likeliest(Model("m*x'' = u - c*x' + 2*x - f(x)", nets={"f": {"hidden": [4]}}, **keys), train, horizon=25)
    plain = likeliest(spring(k=-1), train, horizon=25)
    errors = [each.model.score(test)["x"].rmse for each in (grey, plain)]
    assert errors[0] < (0.7 if cubic else 1.1) * errors[1]
    assert grey.decay.method == "cross-validation" and not (cubic and grey.decay.idle)


@pytest.fixture(scope="module")
def rough():
    return physid.fit(spring(k=-1), rough_loop())


def test_auto_compares_horizons_for_a_rough_model_in_a_closed_loop(rough):
    assert rough.criterion == "prediction" and rough.horizon > 1 and "Several horizons were compared" in rough.why
    assert values(rough)[[0, 2]] == pytest.approx([1, -2], rel=0.25)
    assert len(rough.by_horizon) > 2 and all(trial.error > 0 for trial in rough.by_horizon.values())
    assert list(rough.by_horizon[rough.horizon].params.values()) == list(values(rough))
    assert "approximation" in [caution.kind for caution in rough.cautions]
    named = likeliest(spring(k=-1), rough_loop(), horizon=rough.horizon)
    assert (np.abs(values(named) - values(rough)) < 0.5 * stderrs(rough)).all()


def test_the_summary_and_the_report_give_each_horizon(rough, tmp_path):
    physid.report.write_report(rough, tmp_path / "report.html")
    for text in (str(rough), (tmp_path / "report.html").read_text("utf-8")):
        assert f"{rough.horizon} (chosen)" in text
        assert all(f"{trial.params['m']:.4g}" in text for trial in rough.by_horizon.values())


def test_models_that_were_fitted_to_a_horizon_are_ranked_there():
    models = {"spring": spring(k=-1), "mass": spring(k={"value": 0, "fixed": True})}
    settings = {"criterion": "prediction", "horizon": 20}
    comparison = physid.compare(models, rough_loop(0), validation=rough_loop(1), **settings)
    assert list(comparison.entries) == ["spring", "mass"] and "up to 20 samples" in comparison.notes[0]
    written = json.loads(results_json(comparison, {}))["models"]["spring"]
    assert written["horizon"] == 20 and [trial["horizon"] for trial in written["by_horizon"]] == [4, 20]
