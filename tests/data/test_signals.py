import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

from physid.data.signals import excitation
from physid.errors import OptionError

TIME = np.arange(1000) * 0.01


def make(kind, time=TIME, seed=0, **settings):
    return excitation(kind, time, np.random.default_rng(seed), **settings)


@pytest.mark.parametrize(
    ("kind", "settings"),
    [("noise", {}), ("steps", {"duration": 1}), ("prbs", {"duration": 0.1}), ("multisine", {"bandwidth": 9})],
)
def test_the_seed_decides(kind, settings):
    assert_array_equal(make(kind, **settings), make(kind, **settings))
    assert not np.array_equal(make(kind, **settings), make(kind, seed=1, **settings))


@pytest.mark.parametrize(("order", "correlation"), [(1, np.exp(-1)), (2, 2 * np.exp(-1))])
def test_noise_has_the_autocorrelation_of_its_filters(order, correlation):
    u = make("noise", np.arange(200_000) * 0.01, std=3, mean=1, bandwidth=10, order=order)
    assert_allclose([u.mean(), u.std()], [1, 3])
    assert np.corrcoef(u[10:], u[:-10])[0, 1] == pytest.approx(correlation, abs=0.02)


def test_steps_last_their_duration():
    levels = make("steps", duration=0.1, low=2, high=3).reshape(100, 10)
    assert (levels == levels[:, :1]).all() and len(np.unique(levels)) == 100
    assert 2 <= levels.min() < 2.1 and 2.9 < levels.max() <= 3


def test_prbs_has_maximum_length():
    bits = make("prbs", np.arange(127.0), duration=1)
    assert {bits @ np.roll(bits, lag) for lag in range(1, 127)} == {-1}


def test_multisine_is_flat_in_its_band_and_zero_elsewhere():
    spectrum = np.abs(np.fft.rfft(make("multisine", lowest=2 * np.pi, bandwidth=4 * np.pi)))
    assert_allclose(spectrum / spectrum[10], np.isin(np.arange(501), range(10, 21)), atol=1e-9)


def test_a_default_may_be_written_out():
    assert_array_equal(make("multisine", bandwidth=9, lowest=0), make("multisine", bandwidth=9))
    assert_array_equal(make("noise", bandwidth=np.inf), make("noise"))


def test_signals_without_chance():
    expected = signal.chirp(TIME, 1 / (2 * np.pi), TIME[-1], 20 / (2 * np.pi), phi=-90)
    assert_allclose(make("chirp", start=1, stop=20), expected, atol=1e-9)
    assert_allclose(
        make("sine", frequency=2, amplitude=3, mean=1, phase=np.pi / 2), 1 + 3 * np.cos(2 * TIME), atol=1e-9
    )
    assert make("step", at=0.07, after=2)[5:9].tolist() == [0, 0, 2, 2]
    assert set(make("constant", value=4)) == {4}


@pytest.mark.parametrize(
    ("kind", "settings", "message"),
    [
        ("nois", {}, "Did you mean 'noise'"),
        ("noise", {"bandwith": 1}, "Did you mean 'bandwidth'"),
        ("noise", {"std": "1"}, "finite number"),
        ("noise", {"order": 1.5}, "whole number"),
        ("steps", {}, "needs `duration`"),
        ("steps", {"duration": 0}, "positive"),
        ("multisine", {"bandwidth": 1e4}, "frequencies from"),
    ],
)
def test_bad_settings(kind, settings, message):
    with pytest.raises(OptionError, match=message):
        make(kind, **settings)
