"""The fitted noises as the filter's defaults, and predictions over a horizon."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from observers.pushed import likeliest, spring, spring_record

import physid


@pytest.fixture(scope="module", params=[None, "white"])
def fit(request):
    return likeliest(spring(request.param), spring_record(0, n=2000, gain=1))


def test_the_filter_needs_no_tuning_after_saving(fit, tmp_path):
    fit.model.save(tmp_path / "spring.physid")
    model, record = physid.load(tmp_path / "spring.physid"), spring_record(0, n=2000, gain=1)
    filtered, smoothed = model.filter(record), model.filter(record, smooth=True)
    for name in ("x'", *fit.noise.keys() - {"x"}):
        assert_allclose(smoothed[name][30:], fit.states[name][30:], atol=1e-4)
    kalman = model.kalman_filter(dt=record.dt)
    for k in range(20):
        assert_allclose(kalman.update([record["x"][k]]), [filtered["x"][k], filtered["x'"][k]], rtol=1e-6, atol=1e-8)
        kalman.predict([record["u"][k]])


def test_the_users_noises_take_the_place_of_the_fitted_ones(fit):
    model, record = fit.model, spring_record(1, n=200)
    (name,), sensor = fit.noise.keys() - {"x"}, fit.noise["x"].value
    unfitted = physid.Model.of(spring().dynamics.with_theta(fit.model.dynamics.theta))
    given = {"x0": [0, 0], "process_noise": [0, 0.01], "measurement_noise": 0.1, "initial_uncertainty": 1}
    assert_allclose(model.filter(record, **given).covariance, unfitted.filter(record, **given).covariance, atol=1e-9)
    doubled = model.filter(record, process_noise={name: 2 * fit.noise[name].value}, measurement_noise=2 * sensor)
    assert doubled.std("x'")[-1] == pytest.approx(2 * model.filter(record).std("x'")[-1])


@pytest.mark.parametrize("horizon", [1, 8])
def test_bands_hold_new_measurements_at_their_level(fit, horizon):
    record = spring_record(1, n=3000)
    prediction = fit.model.predict(record, horizon, level=0.9)
    inside = (prediction.lower["x"] < record["x"]) & (record["x"] < prediction.upper["x"])
    assert inside.mean() == pytest.approx(0.9, abs=0.04)


@pytest.mark.parametrize("horizon", [1, 2, 7, 40])
def test_a_prediction_is_the_filter_without_the_last_samples(horizon):
    model = physid.Model("x'' = u + d - x'^3 - sin(x)", inputs=["u"], outputs=["x"], disturbances=["d"])
    record = spring_record(2, n=30, steps=(0.05, 0.2))
    given = {"x0": [0, 0], "measurement_noise": 0.01, "process_noise": {"d": 0.2}, "initial_uncertainty": 0.1}
    prediction = model.predict(record, horizon, **given)
    for k in (0, 5, 29):
        blind = record.with_signals({"x": np.where(np.arange(30) > k - horizon, np.nan, record["x"])})
        estimate = model.filter(blind, **given)
        assert prediction["x'"][k] == pytest.approx(estimate["x'"][k], abs=1e-6)
        assert prediction.std("x")[k] == pytest.approx(np.hypot(estimate.std("x")[k], 0.01), rel=1e-4)


@pytest.mark.parametrize("options", [{"horizon": 0}, {"horizon": 1.5}, {"level": 95}, {"process_noise": {"dd": 1}}])
def test_bad_options(options):
    with pytest.raises(physid.OptionError, match=next(iter(options))):
        spring("white").predict(spring_record(0, n=20), **options)
