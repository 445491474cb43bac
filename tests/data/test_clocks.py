"""Repeated times, counts of days, and records on several clocks."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from physid.data.read import read
from physid.data.record import Data
from physid.data.write import write_csv
from physid.errors import DataError, PhysidError, PhysidWarning
from physid.scenario.records import Sources, read_records
from physid.scenario.roles import data_files

pytestmark = pytest.mark.filterwarnings("error")
NAN = np.nan


def test_identical_rows_go_and_the_others_stay(saved):
    data = read(saved("time,u,y\n0,0,1\n1,0,\n1,0,\n2,0,3\n2,5,3\n3,5,4\n3,5,4.1\n4,,5\n"))
    assert data.time.tolist() == [0, 1, 2, 2, 3, 3, 4]
    assert (data["u"][2:4].tolist(), data["y"][4:6].tolist()) == ([0, 5], [4, 4.1])
    with pytest.raises(DataError, match=r"line 9 \(data row 7\)"):
        data.input_matrix(["u"])


def test_a_coarse_clock_is_told_from_replicates():
    fine = np.arange(200) * 0.25
    with pytest.warns(PhysidWarning, match="150 of 200 rows repeat.*dt = 0.25"):
        read(pd.DataFrame({"t": np.floor(fine), "y": np.sin(fine)}))
    read(pd.DataFrame({"t": np.floor(fine), "y": np.floor(fine) + np.random.default_rng(0).normal(0, 0.1, 200)}))
    with pytest.warns(PhysidWarning, match="name a finer one") as said:
        read(pd.DataFrame({"t": np.floor(fine) + 500 * (fine >= 20), "y": np.sin(fine)}))
    assert "dt" not in str(said[0].message)


@pytest.mark.parametrize(
    ("header", "first", "step", "kind"),
    [("timestamp", 45362.9166666667, 21600, "excel"), ("time", 45362.5, 1, "excel"), ("t", 739322.25, 60, "datenum")],
)
def test_counts_of_days(saved, header, first, step, kind):
    path = saved(f"{header},y\n" + "".join(f"{first + k * step / 86400:.15g},{k}\n" for k in range(9)))
    with pytest.warns(PhysidWarning, match=f'time_format = "{kind}"'):
        read(path)
    data = read(path, time_format=kind)
    assert_allclose(data.time, step * np.arange(9), atol=1e-4)
    assert (data.time_unit, read(path, units={"time": "d"}).time_unit) == ("s", "d")


def test_days_and_their_fractions_in_two_columns(saved):
    path = saved("Date,Time,y\n45362,0.75,1\n45363,0.25,2\n")
    with pytest.warns(PhysidWarning, match=r"time = \['Date', 'Time'\]"):
        read(path, rows=[0, 1])
    assert read(path, time=["Date", "Time"], time_format="excel").time.tolist() == [0, 43200]


@pytest.mark.parametrize("step", [0.01, 0.5, 1, 30])
def test_seconds_since_midnight_are_plain_time(step):
    assert read(pd.DataFrame({"time": 45362 + step * np.arange(9), "y": 1})).dt == pytest.approx(step)


def test_a_clock_runs_on_past_midnight_but_a_second_run_is_refused(saved):
    assert read(saved("time,y\n23:59:58,1\n23:59:59,2\n00:00:01,3\n")).time.tolist() == [0, 1, 3]
    with pytest.raises(DataError, match="backwards"):
        read(saved("time,y\n20:00:00,1\n20:00:01,2\n00:00:00,3\n"))


times = st.lists(st.integers(0, 30), min_size=1, max_size=12).map(lambda ticks: np.sort([0, *ticks, 30]))


@given(times, times, st.integers(-5, 5))
def test_joining_keeps_every_sample_and_invents_none(one, other, shift):
    first = Data({"a": np.arange(len(one))}, time=one / 10)
    second = Data({"b": np.arange(len(other))}, time=(other - shift) * 0.1)
    both = first.join(second, offset=shift / 10)
    assert len(both) == np.maximum(np.bincount(one), np.bincount(other)).sum()
    for name, ticks in (("a", one), ("b", other)):
        known = ~np.isnan(both[name])
        assert_array_equal(both[name][known], np.arange(len(ticks)))
        assert_allclose(both.time[known], ticks / 10, atol=1e-12)


def test_joining_keeps_holds_units_and_the_start():
    signals, hold = {"u": [1, 3], "dose": [5, 0]}, {"u": "linear", "dose": "impulse"}
    drive = Data(signals, time=[0, 2], hold=hold, units={"u": "V"}, time_unit="h", t0=-1)
    both = drive.join(Data({"y": [7, 8, 9, 6]}, time=[0, 0, 1, 2], warmup=3, time_unit="hours")).fill("u")
    assert both.input_matrix(["u", "dose"]).T.tolist() == [[1, 1, 2, 3], [0, 5, 0, 0]]
    assert (both.holds(["u", "dose", "y"]), both.units) == (("linear", "impulse", "zero"), {"u": "V"})
    assert (both.t0, both.warmup, both.time_unit) == (-1, 3, "h")


def test_timestamps_align_two_records(saved):
    lab = read(saved("time;y\n31.01.2024 10:01;1\n31.01.2024 10:03;2\n"), gain={"time": 1 / 60})
    frame = pd.DataFrame({"u": [1, 2]}, pd.to_datetime(["2024-01-31 10:00", "2024-01-31 10:02"]))
    rig = read(frame, gain={"time": 1 / 60})
    assert_allclose(lab.join(rig).time, [-1, 0, 1, 2])
    assert_allclose(lab.join(rig, offset=0).time, [0, 2])
    days = read(saved("time,y\n45322.4173611111,1\n"), time_format="excel")
    assert_allclose(Data(frame).join(days).time, [0, 60, 120])


def test_doubtful_joins():
    one = Data({"y": [1, 2]}, dt=1, time_unit="s")
    for other, message in [
        (Data({"y": [1, 3]}, dt=1), "each have a signal 'y'.*columns"),
        (Data({"u": [1, 3]}, dt=1, time_unit="ms"), "'s' and in 'ms'.*gain"),
        ("b.csv", "physid.Data"),
    ]:
        with pytest.raises(PhysidError, match=message):
            one.join(other)
    with pytest.warns(PhysidWarning, match="do not overlap"):
        one.join(Data({"u": [1, 3]}, time=[1e9, 2e9]))


def test_the_value_before_a_first_command(saved):
    path = saved("time,u,y\n0,,0\n1,4,0\n2,,1\n3,6,1\n")
    with pytest.warns(PhysidWarning, match="until line 3.*before"):
        read(path, fill="u")
    assert read(path, fill={"u": {"before": 0}})["u"].tolist() == [0, 4, 4, 6]
    assert read(path, fill={"u": {"before": 0, "method": "linear"}})["u"].tolist() == [0, 4, 5, 6]
    with pytest.raises(PhysidError, match="Did you mean 'before'"):
        read(path, fill={"u": {"befor": 0}})


def test_holds_and_replicates_survive_writing(tmp_path):
    data = Data({"dose": [5, 0, 0], "u": 1, "y": [1, 2, 3]}, time=[0, 1, 1], hold={"dose": "impulse", "u": "cubic"})
    write_csv(data, tmp_path / "a.csv")
    back = read(tmp_path / "a.csv", columns={"d": "dose"})
    assert (back.time.tolist(), back.holds(["d", "u", "y"])) == ([0, 1, 1], ("impulse", "cubic", "zero"))
    assert read(tmp_path / "a.csv", hold={"u": "zero"}).holds(["dose", "u"]) == ("impulse", "zero")


def test_a_scenario_record_of_several_files(tmp_path):
    (tmp_path / "rig.csv").write_text("ms,Pump\n1000,2\n3000,4\n")
    (tmp_path / "lab.csv").write_text("t,Level\n0,7\n2.5,8\n")
    files = ["lab.csv", {"file": "rig.csv", "time": "ms", "gain": {"time": 1e-3}, "offset": -0.5}]
    shared = {"columns": {"u": "Pump", "y": "Level"}, "gain": {"y": 10}, "hold": {"u": "linear"}}
    table = shared | {"train": {"file": files, "fill": {"u": {"before": 0}}}}
    data = read_records(table, Sources(tmp_path, None), True)["train"][0].data
    assert_array_equal(np.c_[data.time, data["u"], data["y"]], [[0, 0, 70], [0.5, 2, NAN], [2.5, 4, 80]])
    assert (data.holds(["u"]), data_files(table)) == (("linear",), ["lab.csv", "rig.csv"])
    for file, message in [([], "empty"), (files[::-1], "file 1.*first file"), (["lab.csv", {"ofset": 1}], "'offset'")]:
        with pytest.raises(PhysidError, match=message):
            read_records({"train": {"file": file}}, Sources(tmp_path, None), True)


def test_public_fermentation_on_two_clocks(public_data):
    lab = read(public_data / "yeast/F7_offline.csv", time="ts")
    with pytest.warns(PhysidWarning, match="4 names for 5 cells"):
        gas = read(public_data / "yeast/F7_CO2.dat", time="Date", columns={"CO2": "Concentration"})
    both = lab.join(gas)
    assert both.time[~np.isnan(both["CO2"])][0] == 144  # from 09:39 to 09:41:24
    assert_array_equal(both["cX"][~np.isnan(both["cX"])], lab["cX"][~np.isnan(lab["cX"])])
