import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import CubicSpline

from physid.data.hold import HOLDS, hold_polynomials
from physid.data.record import Data, as_records
from physid.errors import DataError, OptionError, PhysidError, PhysidWarning

pytestmark = pytest.mark.filterwarnings("error")
NAN = np.nan


def test_takes_copies_of_vectors_in_any_form():
    source = np.arange(3.0)
    forms = {
        "array": source,
        "column": source[:, None],
        "list": [0, 1, 2],
        "tensor": torch.arange(3.0, requires_grad=True),
        "series": pd.Series([0, 1, 2], index=[7, 8, 9]),
    }
    data = Data({**forms, "scalar": 2, "masked": np.ma.array([0, 1, 2], mask=[0, 1, 0])}, dt=0.5)
    source[0] = 9
    assert data.input_matrix(list(forms)).T.tolist() == [[0, 1, 2]] * 5
    assert (data["scalar"].tolist(), data.time.tolist(), data.gaps()) == ([2] * 3, [0, 0.5, 1], {"masked": [(1, 2)]})


def test_stays_immutable_through_pickling_and_slicing():
    data = Data({"y": [1, 2, 3]}, time=[1, 2, 4], t0=0, hold="cubic", warmup=1, units={"y": "m"})
    for copy in (data, pickle.loads(pickle.dumps(data)), data[:2], data.with_signals({"u": 0})):
        assert (copy.t0, copy.hold, copy.warmup, copy.units) == (0, "cubic", 1, {"y": "m"})
        assert not copy["y"].flags.writeable and not copy.time.flags.writeable
        with pytest.raises(AttributeError):
            copy.hold = "zero"
    assert (data[1:].t0, data[1:].dt, data[-1:]["y"].tolist(), data.jitter) == (None, 2, [3], pytest.approx(1 / 3))


@pytest.mark.parametrize("index", [pd.date_range("2024", periods=3, freq="2s"), pd.to_timedelta([1, 3, 5], unit="s")])
def test_frames(index):
    frame = pd.DataFrame({"y": [1, 2, 3], "note": ["1", "hot", None]}, index=index)
    for data in (Data(frame), Data(frame.reset_index(), time="index"), Data(Data(frame).to_frame())):
        assert (data.time.tolist(), data.names) == ([0, 2, 4], ("y",))
    with pytest.raises(DataError, match="row 1, column 'note'.*'hot'"):
        Data(frame)["note"]


@pytest.mark.parametrize(
    ("signals", "options", "message"),
    [
        ({"y": [1, 2]}, {}, "needs its time"),
        ({"y": [1, 2]}, {"dt": 1, "time": [0, 1]}, "not both"),
        ({"y": [1, 2]}, {"dt": 0}, "positive"),
        ({"y": [1, 2]}, {"time": 0.1}, "goes in `dt`"),
        ({"y": [1, 2]}, {"time": [1, 0]}, "row 1: time runs backwards"),
        ({"y": [1, 2]}, {"time": [0, NAN]}, "row 1: the time is missing"),
        ({"y": [1, 2]}, {"time": [0, 1], "t0": 0.5}, "t0"),
        ({"y": [1, 2], "u": [1, 2, 3]}, {"dt": 1}, "'u' has 3 samples"),
        ({"y": [1, np.inf]}, {"dt": 1}, "row 1, column 'y'.*infinite"),
        ({"y": [1j, 2]}, {"dt": 1}, "expected a number"),
        ({"y": np.ones((3, 2))}, {"dt": 1}, r"shape \(3, 2\)"),
        ({"y": [[1], [1, 2]]}, {"dt": 1}, "not a vector"),
        ({"y": []}, {"dt": 1}, "no samples"),
        ({}, {"dt": 1}, "how many samples"),
        (np.ones(3), {"dt": 1}, "mapping"),
    ],
)
def test_bad_records(signals, options, message):
    with pytest.raises(PhysidError, match=message):
        Data(signals, **options)


def test_lookup_by_name():
    data = Data({"V": 1, "v": 2, " Motor Speed [rpm]": 3, "X (m)": 4, "x (mm)": 5, "Q": 6, "t": [7]}, dt=1)
    assert data.input_matrix(["V", "v", "motor_speed", "X", "x", "q"]).tolist() == [[1, 2, 3, 4, 5, 6]]
    assert "q" in data and "T" not in data and 0 not in data
    for names, beside in ((["T"], []), (["q", "Q"], []), (["q"], ["Q"]), (["motorspeed"], ["MotorSpeed"])):
        with pytest.raises(DataError, match="no column"):
            data.output_matrix(names, beside)
    with pytest.raises(DataError, match="could be any of 'a \\(m\\)', 'a \\(s\\)'"):
        Data({"a (m)": 1, "a (s)": 2}, time=[0])["a"]


def test_gaps_are_masked_in_outputs_and_refused_in_inputs():
    data = Data({"u": [NAN, 1, NAN, NAN, 4], "y": NAN}, dt=1)
    assert np.isnan(data.output_matrix(["y"])).all()
    with pytest.raises(DataError, match="'u' has no value in row 0; rows 2 to 3.*fill"):
        data.input_matrix(["u"])
    with pytest.warns(PhysidWarning, match="until row 1.*copied back.*before"):
        assert data.fill("u")["u"].tolist() == [1, 1, 1, 1, 4]
    assert data.fill("u", before=0)["u"].tolist() == [0, 1, 1, 1, 4]
    assert data.fill("u", "linear", before=7)["u"].tolist() == [7, 1, 2, 3, 4]
    assert data.fill("y", before=2)["y"].tolist() == [2] * 5
    assert data.fill(["u"], 0)["u"].tolist() == [0, 1, 0, 0, 4]
    with pytest.raises(DataError, match="no sample to fill"):
        data.fill("y")


def test_uniformity():
    Data({}, time=[0, 1, 2.02, 3, 4]).require_uniform()
    with pytest.raises(DataError, match="row 3 is 2 .*resample = 1"):
        Data({}, time=[0, 1, 2, 4, 5]).require_uniform()


def test_as_records():
    one, two = Data({}, time=[0]), Data({}, time=[1])
    assert (as_records(one), as_records([one, (two, [one])])) == ([one], [one, two, one])
    for bad in ([], "a.csv", {"y": [1]}, [one, None]):
        with pytest.raises(DataError):
            as_records(bad)


@pytest.mark.parametrize("period", [2 * np.pi, 360])
@pytest.mark.parametrize("low", [0, -0.5])
@pytest.mark.parametrize("turns", [np.linspace(0, 3.2, 300), 0.1 * np.sin(np.arange(300) / 9) + 0.003])
def test_wrapped_angles(period, low, turns):
    angle = period * (turns + low + np.random.default_rng(0).normal(0, 0.001, 300) + 0.004)
    angle[100:103] = NAN
    data = Data({"a": (angle - low * period) % period + low * period}, dt=1)
    with pytest.warns(PhysidWarning, match="unwrap"):
        data.output_matrix(["a"])
    assert_allclose(data.unwrap("a").output_matrix(["a"])[:, 0], angle, atol=1e-9)


@given(st.integers(0, 10**6), st.floats(0.5, 8) | st.floats(100, 400), st.integers(8, 400), st.floats(0, 0.02))
def test_ordinary_signals_are_not_taken_for_wrapped_angles(seed, size, length, noise):
    rng, k = np.random.default_rng(seed), np.arange(length)
    signals = {
        "white": rng.normal(0, 0.2, length),
        "uniform": rng.random(length),
        "square": k // 7 % 2 + rng.normal(0, noise, length),
        "step": (k > length / 2) - 0.5 + rng.normal(0, noise, length),
        "levels": rng.random(length)[k // 10] + rng.normal(0, noise, length),
        "sine": 0.5 * np.sin(k * rng.uniform(0, 3)),
        "decay": np.exp(-(k % 20) * rng.uniform(0.1, 2)),
        "spike": (k == 5) + rng.normal(0, noise, length),
    }
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        Data({name: size * values for name, values in signals.items()}, dt=1).output_matrix(list(signals))
    assert not caught, caught[0].message


@pytest.mark.parametrize("hold", HOLDS)
def test_delay_by_whole_samples_is_exact(hold):
    u = np.random.default_rng(0).normal(size=50)
    assert_array_equal(Data({"u": u}, dt=0.1, hold=hold).delay({"u": 0.3})["u"], np.r_[[u[0]] * 3, u[:-3]])
    assert_allclose(Data({"u": u}, dt=0.1, hold=hold).delay({"u": 99})["u"], u[0])


def test_fractional_delay():
    assert_allclose(Data({"u": [0, 4, 4, 0, 0]}, dt=1).delay({"u": 1.25})["u"], [0, 0, 3, 4, 1])
    time = np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, 20))
    for hold, degree in (("linear", 1), ("cubic", 3)):
        delayed = Data({"u": time**degree}, time=time, hold=hold).delay({"u": 1.3})
        assert_allclose(delayed["u"], np.maximum(time - 1.3, time[0]) ** degree)
    with pytest.raises(OptionError, match="negative"):
        delayed.delay({"u": -1})


@pytest.mark.parametrize("dt", [0.1, 0.073])
@pytest.mark.parametrize("jitter", [0, 0.002])
def test_resampling_keeps_slow_signals_and_stops_aliases(dt, jitter):
    time = 5 + np.arange(3000) * 0.01 + np.random.default_rng(0).uniform(-jitter, jitter, 3000)
    data = Data({"slow": 3 + np.sin(4 * time), "fast": np.sin(60 * time)}, time=time).resample(dt)
    assert (data.dt, data.hold, data.jitter) == (dt, "linear", pytest.approx(0, abs=1e-9))
    assert_allclose(data["slow"], 3 + np.sin(4 * data.time), atol=5e-3)
    assert np.sqrt(np.mean(data["fast"][10:-10] ** 2)) < 0.01 * np.sqrt(0.5)  # 40 dB down


def test_resampling_invents_nothing():
    time = np.r_[0:200, 300:400].astype(float)
    data = Data(
        {"gap": np.where((time > 40) & (time < 80), NAN, time), "rare": np.where(time % 20, NAN, time)}, time=time
    )
    coarse = data.resample(4)
    missing = (coarse.time > 200) & (coarse.time < 300)
    assert_array_equal(np.isnan(coarse["gap"]), missing | ((coarse.time > 40) & (coarse.time < 80)))
    assert_array_equal(coarse["rare"][~np.isnan(coarse["rare"])], time[time % 20 == 0])
    with pytest.raises(OptionError, match="invented"):
        data.resample(0.1)


@given(st.integers(0, 10**6), st.integers(2, 12), st.sampled_from([1e-9, 1, 1e4]), st.floats(0, 0.999))
def test_hold_polynomials(seed, length, unit, fraction):
    rng = np.random.default_rng(seed)
    time, values = 3 + np.cumsum(rng.uniform(0.1, 1, length)), rng.normal(size=(length, 2))
    between = time[:-1] + fraction * np.diff(time)
    expected = {
        "zero": values[:-1],
        "linear": np.transpose([np.interp(between, time, column) for column in values.T]),
        "cubic": CubicSpline(time, values)(between),
    }
    for hold, degree in HOLDS.items():
        coefficients = hold_polynomials(time * unit, values, hold)
        assert coefficients.flags.c_contiguous
        result = np.einsum("kdu,d->ku", coefficients, fraction ** np.arange(degree + 1))
        assert_allclose(result, np.vstack([expected[hold], values[-1]]), atol=1e-9)
        assert hold_polynomials(time, values[:, :0], hold).shape == (length, degree + 1, 0)
