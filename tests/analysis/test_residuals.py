"""Whiteness and correlation with the inputs and the states: their values, their false alarms and their power."""

import numpy as np
import pytest
from analysis.springs import TRUTH, experiment, kinds, noise, spring
from scipy.linalg import toeplitz
from scipy.signal import lfilter

from physid import Data, fit
from physid.analysis.criterion import Linearised
from physid.analysis.regression import Regression
from physid.analysis.residuals import Signals, diagnose
from physid.engines.grid import Grid, Windows
from physid.stats.autoregression import Autoregression
from physid.stats.whiteness import whiteness


def diagnosed(residual, u=None, record=None, slopes=None, start_slopes=None, fed_back=()):
    count = len(residual)
    record = np.zeros(count, int) if record is None else record
    tables = [np.empty((count, 1, 0)) if table is None else table[:, None] for table in (slopes, start_slopes)]
    linearised = Linearised(
        np.arange(count), record, residual[:, None], *tables, np.empty((count, 0)), np.ones((count, 1))
    )
    lengths = np.bincount(record)
    records = Windows(np.cumsum(lengths) - lengths, lengths)
    grid = Grid(np.arange(float(count)), np.ones(count), np.zeros((count, 1, 0)), records, ())
    # As a fit leaves them, with what its unknowns can absorb taken out.
    regression, left = Regression(linearised), residual.copy()
    left[~np.isnan(left)] = regression.errors
    tests = whiteness(left[:, None], record, regression.absorbed.sum())
    return diagnose(linearised, Signals(["y"], [], {} if u is None else {"u": u}, grid, fed_back), tests).residuals.get(
        "y"
    )


def test_an_autoregression_is_found_from_short_runs():
    runs = lfilter([1], [1, -1.2, 0.5], np.random.default_rng(0).normal(size=(2000, 110)))[:, 100:]
    found = Autoregression.of(runs.ravel(), np.repeat(np.arange(2000), 10))
    assert found.polynomials[-1, :3] == pytest.approx([1, -1.2, 0.5], abs=0.02)


def test_the_whitener_undoes_the_covariance_from_each_runs_first_sample():
    colour = Autoregression(np.array([[1, 0], [1, -0.8]]), np.array([1, 1 - 0.8**2]))
    whitener = colour.whitener(np.repeat([0, 1], 4)).toarray()
    assert whitener @ np.kron(np.eye(2), toeplitz(0.8 ** np.arange(4))) @ whitener.T == pytest.approx(np.eye(8))
    assert colour.autocorrelation_time == pytest.approx((1 + 0.8**2) / (1 - 0.8**2), rel=0.01)


def test_the_autocorrelation_of_a_first_order_filter():
    found = diagnosed(noise(np.random.default_rng(0), 20_000, 0.6)).autocorrelation
    assert found.values == pytest.approx(0.6 ** np.arange(26), abs=0.03)
    assert found.band == pytest.approx(3.54 / np.sqrt(20_000), rel=0.01)


@pytest.mark.parametrize(("records", "samples"), [(1, 20), (1, 500), (60, 6)])
def test_white_noise_is_seldom_called_coloured_whatever_the_starts_absorb(records, samples):
    rng, line = np.random.default_rng(0), np.vander(np.arange(samples), 2).astype(float)
    record, starts = np.repeat(np.arange(records), samples), np.tile(line, (records, 1))
    found = [diagnosed(noise(rng, len(record)), record=record, start_slopes=starts) for _ in range(150)]
    assert np.mean([not one.white for one in found]) < 0.035
    assert abs(np.mean([one.autocorrelation.values[1] for one in found])) < 0.05


def test_colours_are_found():
    rng = np.random.default_rng(0)
    white = noise(rng, 1020)
    assert not diagnosed(noise(rng, 1000, 0.2)).white
    assert not diagnosed(noise(rng, 1000, -0.2)).white
    assert not diagnosed(white[20:] + 0.4 * white[:-20]).white
    assert not diagnosed(white + 0.4).white


@pytest.mark.parametrize("pole", [0, 0.97])
def test_an_independent_input_is_seldom_blamed_and_the_band_gives_the_verdict(pole):
    rng = np.random.default_rng(0)
    found = [diagnosed(noise(rng, 500, pole), noise(rng, 500, pole)) for _ in range(120)]
    assert np.mean([one.with_inputs["u"].significant for one in found]) < 0.035
    for one in found:
        correlation = one.with_inputs["u"]
        assert correlation.significant == (np.abs(correlation.values) > correlation.band).any()


def test_a_correlation_is_partial_on_the_unknowns():
    rng = np.random.default_rng(0)
    u, slopes = noise(rng, 300), noise(rng, (300, 2))
    slopes[:, 0] += 2 * u
    residual = 0.3 * u + noise(rng, 300)
    cleared = [x - slopes @ np.linalg.lstsq(slopes, x)[0] for x in (residual, u - u.mean())]
    expected = cleared[0] @ cleared[1] / np.prod(np.linalg.norm(cleared, axis=1))
    assert diagnosed(residual, u, slopes=slopes).with_inputs["u"].values[0] == pytest.approx(expected)


def test_a_missed_response_shows_at_its_lag_despite_gaps():
    rng = np.random.default_rng(0)
    u = noise(rng, 4000)
    residual = np.where(rng.uniform(size=4000) < 0.3, np.nan, 0.6 * np.roll(u, 3) + 0.8 * noise(rng, 4000))
    found = diagnosed(residual, u).with_inputs["u"]
    assert found.significant
    assert found.values == pytest.approx(0.6 * (np.arange(26) == 3), abs=0.07)


def test_a_controllers_answer_is_not_blamed_on_the_model():
    rng = np.random.default_rng(0)
    innovations = noise(rng, 500)
    u = noise(rng, 500) - innovations
    assert diagnosed(innovations, u).with_inputs["u"].significant
    assert not diagnosed(innovations, u, fed_back=["u"]).with_inputs["u"].significant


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


def test_many_short_records_of_a_right_model_are_white():
    result = fit(spring(), [experiment(seed, 15, x0=(np.sin(seed), 1)) for seed in range(60)])
    assert result.residuals["x"].white and result.warnings == []


def test_a_missing_term_is_named():
    drive = Data({"u": 2 * noise(np.random.default_rng(0), 1000, 0.8)}, dt=0.1)
    x = spring(force="k*x - 0.3*x^3", params=TRUTH).simulate(drive, x0=0)["x"]
    result = fit(spring(), drive.with_signals({"x": x + 0.005 * noise(np.random.default_rng(1), 1000)}))
    assert result.residuals["x"].with_states.term == "x^3"
    assert "missing term" in kinds(result)
