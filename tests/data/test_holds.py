"""A hold for each input, and rows that share a time."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from physid.data.differentiation import derivative, smooth
from physid.data.hold import HOLDS, hold_polynomials
from physid.data.record import Data
from physid.data.signals import excitation
from physid.errors import PhysidError

pytestmark = pytest.mark.filterwarnings("error")
NAN = np.nan


def test_each_input_keeps_its_hold():
    signals = {"u": np.arange(12), "Dose (mg)": 0, "w": 1}
    data = Data(signals, dt=1, hold={"u": "cubic", "dose": "impulse"})
    data.hold["u"] = "zero"
    for copy in (data, data[2:], pickle.loads(pickle.dumps(data)), data.with_signals({"y": 0}), data.resample(1)):
        assert copy.holds(["dose", "u", "w"]) == ("impulse", "cubic", "zero")
    assert data.resample(3).holds(["dose", "u", "w"]) == ("impulse", "cubic", "linear")
    assert Data(signals, dt=1, hold=data.hold).hold == {"u": "cubic", "Dose (mg)": "impulse"}


@pytest.mark.parametrize(
    ("hold", "message"), [({"v": "zero"}, "no column 'v'"), ({"u": "impuls"}, "'impulse'"), (["zero"], "must map")]
)
def test_bad_holds(hold, message):
    with pytest.raises(PhysidError, match=message):
        Data({"u": [0, 1]}, dt=1, hold=hold)


def test_gaps_are_filled_as_each_hold_says():
    data = Data(dict.fromkeys("abc", (2, NAN, 4)), dt=1, hold={"b": "linear", "c": "impulse"}).fill([*"abc"])
    assert data.input_matrix([*"abc"])[1].tolist() == [2, 3, 0]


def test_polynomials_of_mixed_holds():
    time, values = np.arange(5.0), np.random.default_rng(0).normal(size=(5, 4))
    mixed = hold_polynomials(time, values, [*HOLDS, "impulse"])
    for index, (hold, degree) in enumerate(HOLDS.items()):
        assert_array_equal(mixed[:, : degree + 1, index], hold_polynomials(time, values, hold)[:, :, index])
        assert not mixed[:, degree + 1 :, index].any()
    assert not mixed[:, :, 3].any()


@pytest.mark.parametrize(("hold", "degree"), HOLDS.items())
def test_a_hold_breaks_at_a_switch_and_runs_through_replicates(hold, degree):
    time = np.array([0, 1, 1, 2, 3, 4, 4, 5, 6, 6, 7.5, 7.5])
    level = 10.0 * (np.arange(len(time)) > 5)
    coefficients = hold_polynomials(time, (level + time**degree)[:, None], hold)[:, :, 0]
    middle = time + np.diff(time, append=time[-1]) / 2
    assert_allclose(coefficients @ 0.5 ** np.arange(degree + 1), level + middle**degree)


def test_rows_at_one_time_make_no_step():
    data = Data({"y": np.arange(6)}, time=[0, 0, 2, 2, 4, 4])
    data.require_uniform()
    assert (len(data), data.dt, data.jitter, data[:2].dt) == (6, 2, 0, 2)
    steps = excitation("steps", data.time, np.random.default_rng(0), duration=1)
    assert_array_equal(steps[::2], steps[1::2])


def test_replicates_are_smoothed_and_differentiated_as_their_mean():
    time = np.repeat(np.arange(30.0), 2)
    smoothed = smooth(time, time**2 + np.tile([-1, 1], 30))
    assert_allclose(smoothed, time**2, atol=1e-2)
    assert_allclose(derivative(time, smoothed), 2 * time, atol=1e-2)


def test_resampling_averages_replicates_and_keeps_switches():
    signals = {"u": [0, 0, 0, 0, 2, 2], "y": [0, 1, 2, 3.1, 2.9, 4]}
    data = Data(signals, time=[0, 0.3, 0.6, 0.9, 0.9, 1.2], warmup=5).resample(0.3)
    assert_allclose(data.input_matrix(["u", "y"]).T, [[0, 0, 0, 2, 2], [0, 1, 2, 3, 4]])
    assert data.warmup == 4


@pytest.mark.parametrize(("hold", "expected"), [("zero", [0, 0, 0, 2, 2, 4]), ("linear", [0, 0, 0, 0, 0, 4])])
def test_delaying_a_switch(hold, expected):
    data = Data({"u": [0, 0, 4, 4, 4, 4]}, time=[0, 1, 1, 2, 2, 3], hold=hold)
    assert_allclose(data.delay({"u": 1.5})["u"], expected)


@given(st.integers(0, 10**6), st.floats(0.6, 4))
def test_impulses_keep_their_area_and_their_mean_time(seed, step):
    dose = np.r_[np.random.default_rng(seed).uniform(1, 2, 10), np.zeros(10)]
    data = Data({"dose": dose}, dt=1, hold="impulse")
    for moved, later in ((data.resample(step), 0), (data.delay({"dose": step}), step)):
        assert moved["dose"].sum() == pytest.approx(dose.sum())
        assert moved["dose"] @ moved.time == pytest.approx(dose @ (data.time + later), rel=1e-5)
