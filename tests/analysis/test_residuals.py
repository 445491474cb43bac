"""Whiteness and correlation with the inputs: their values, their false alarms and their power."""

import numpy as np
import pytest
from analysis.springs import experiment, noise, spring
from scipy import stats

from physid import fit
from physid.analysis.residuals import chi_square_quantile, diagnose, lagged_products


def diagnosed(residual, u=None, record=None):
    record = np.zeros(len(residual), int) if record is None else record
    return diagnose({"y": residual}, {} if u is None else {"u": u}, record).get("y")


@pytest.mark.parametrize("lags", [5, 150])
def test_lagged_products_are_the_plain_sums(lags):
    late, early = np.random.default_rng(0).normal(size=(2, 300))
    assert lagged_products(late, early, lags) == pytest.approx([late[k:] @ early[: 300 - k] for k in range(lags + 1)])


@pytest.mark.parametrize("freedom", [1, 5, 25])
def test_chi_square_quantile(freedom):
    assert chi_square_quantile(freedom, 2.576) == pytest.approx(stats.chi2.ppf(0.995, freedom), rel=0.02)


def test_the_autocorrelation_of_a_first_order_filter():
    found = diagnosed(noise(np.random.default_rng(0), 20_000, 0.6)).autocorrelation
    assert found.values == pytest.approx(0.6 ** np.arange(26), abs=0.03)
    assert found.band == pytest.approx(1.96 / np.sqrt(20_000))


@pytest.mark.parametrize("samples", [20, 500])
def test_white_noise_is_seldom_called_coloured(samples):
    rng = np.random.default_rng(0)
    assert np.mean([not diagnosed(noise(rng, samples)).white for _ in range(500)]) < 0.035


def test_colours_are_found():
    rng = np.random.default_rng(0)
    white = noise(rng, 1020)
    assert not diagnosed(noise(rng, 1000, 0.2)).white
    assert not diagnosed(noise(rng, 1000, -0.2)).white
    assert not diagnosed(white[20:] + 0.4 * white[:-20]).white
    assert not diagnosed(white + 0.3).white


@pytest.mark.parametrize("pole", [0, 0.95])
def test_an_independent_input_is_seldom_blamed(pole):
    rng = np.random.default_rng(0)
    found = [diagnosed(noise(rng, 1000, pole), noise(rng, 1000, pole)).with_inputs["u"] for _ in range(200)]
    assert np.mean([one.significant for one in found]) < 0.02
    assert np.mean([np.abs(one.values) < one.band for one in found]) == pytest.approx(0.95, abs=0.025)


def test_a_missed_response_shows_at_its_lag_despite_gaps():
    rng = np.random.default_rng(0)
    u = noise(rng, 4000)
    residual = np.where(rng.uniform(size=4000) < 0.3, np.nan, 0.6 * np.roll(u, 3) + 0.8 * noise(rng, 4000))
    found = diagnosed(residual, u).with_inputs["u"]
    assert found.significant
    assert found.values == pytest.approx(0.6 * (np.arange(26) == 3), abs=0.07)


def test_no_lag_spans_two_records():
    """Each record ends as the next begins, and is otherwise white."""
    records = np.random.default_rng(0).normal(size=(200, 3))
    records[1:, 0] = records[:-1, -1]
    assert not diagnosed(records.ravel()).white
    assert diagnosed(records.ravel(), record=np.repeat(np.arange(200), 3)).white


def test_what_cannot_be_judged_is_left_out():
    rng = np.random.default_rng(0)
    assert diagnosed(noise(rng, 5)) is None
    assert diagnosed(np.zeros(100)) is None
    assert diagnosed(noise(rng, 100), u=np.ones(100)).with_inputs == {}


def test_a_fit_reports_a_missed_delay():
    data = experiment(samples=1000, level=0.01)
    right = fit(spring(), data)
    assert right.residuals["x"].white and right.warnings == []
    late = fit(spring(), data.with_signals({"u": np.roll(data["u"], -4)}))
    assert late.residuals["x"].with_inputs["u"].significant
    assert any("correlated with the input u" in warning for warning in late.warnings)
