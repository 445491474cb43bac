"""The one test of whiteness and the one effective sample size, against closed forms and statsmodels."""

import numpy as np
import pytest
from analysis.springs import noise
from statsmodels.tsa.stattools import acf

from physid.stats.autoregression import autocorrelation_time
from physid.stats.whiteness import whiteness


def of(series):
    return whiteness(series[:, None], np.zeros(len(series), int))[0]


def test_the_autocorrelation_is_that_of_statsmodels():
    series = noise(np.random.default_rng(0), 500, 0.5)
    series -= series.mean()
    assert of(series).autocorrelation == pytest.approx(acf(series, nlags=25))


@pytest.mark.parametrize(("samples", "outputs"), [(30, 1), (300, 1), (300, 6)])
def test_white_noise_is_significant_no_more_often_than_the_level_says(samples, outputs):
    rng, run = np.random.default_rng(0), np.zeros(samples, int)
    alarms = [any(each.significant for each in whiteness(rng.normal(size=(samples, outputs)), run)) for _ in range(500)]
    assert np.mean(alarms) <= 0.025


@pytest.mark.parametrize("lag", [1, 2, 20])
def test_an_echo_is_found_at_any_lag(lag):
    white = noise(np.random.default_rng(0), 1000 + lag)
    found = of(white[lag:] + 0.5 * white[:-lag])
    assert not found.white and found.effect == pytest.approx(0.4**2, rel=0.4)


def test_a_faint_drift_is_found():
    assert not of(noise(np.random.default_rng(0), 2000) + 0.25 * np.sin(np.linspace(0, 6, 2000))).white


def test_a_slight_pattern_in_a_long_record_is_significant_and_still_white():
    found = of(noise(np.random.default_rng(0), 200_000, 0.03))
    assert found.significant and found.white


@pytest.mark.parametrize("pole", [0, 0.5, 0.9])
def test_the_autocorrelation_time_of_a_first_order_filter(pole):
    series = noise(np.random.default_rng(0), (20_000, 1), pole)
    assert autocorrelation_time(series, np.zeros(20_000, int)) == pytest.approx((1 + pole**2) / (1 - pole**2), rel=0.1)
