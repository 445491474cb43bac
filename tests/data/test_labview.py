"""LabVIEW's .lvm and TDMS files: each segment and channel keeps its own clock."""

import nptdms
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from physid.data.read import read
from physid.errors import DataError, PhysidWarning

pytestmark = pytest.mark.filterwarnings("error")


def segment(names, rows, **tags):
    lines = [f"{tag} {cells}" for tag, cells in ({"Channels": 1} | tags).items()]
    return "\n".join([*lines, "***End_of_Header*** ", f"X_Value {names} Comment", *rows, " \n"])


def lvm(*segments):
    return (
        ("LabVIEW Measurement\t\n" + "Time 09:00:00\n***End_of_Header***\n\n" + "".join(segments))
        .replace(" ", "\t")
        .replace("LabVIEW\t", "LabVIEW ")
    )


def samples_of(data, name):
    known = ~np.isnan(data[name])
    return np.c_[data.time[known], data[name][known]]


FIRST = {"Date": "2024/01/31", "Time": "23:59:59.5000000000000000001", "Delta_X": 0.1, "X0": 0}


@pytest.mark.parametrize(
    ("tags", "rows", "expected"),
    [
        ({"Time": "23:59:59.7", "Delta_X": 0.5}, [" 3", " 4"], [0.2, 0.7]),
        ({"Date": "2024/02/01", "Time": "00:04:59.5"}, [" 3", " 4"], [300, 300.1]),
        ({"Date": "2024/02/01", "Time": "00:04:59.5"}, ["0 3", "0.1 4"], [300, 300.1]),
        ({"Date": "2024/02/01", "Time": "00:04:59.5", "X0": 300}, ["300 3", "300.1 4"], [300, 300.1]),
        ({"X0": 5}, [" 3", " 4"], [5, 5.1]),
        ({"Date": "1904/01/01", "Time": "00:00:00"}, [" 3", " 4"], [0.2, 0.3]),
    ],
)
@pytest.mark.parametrize("marks", ["\t.", "\t,", ",."])
def test_segments(saved, tags, rows, expected, marks):
    first = segment("a", ["0 1", "0.1 2"] if rows[0][0] != " " else [" 1", " 2"], **FIRST)
    text = lvm(first, segment("a", rows, **FIRST | tags)).translate(str.maketrans("\t.", marks))
    assert_allclose(samples_of(read(saved(text)), "a"), np.c_[[0, 0.1, *expected], [1, 2, 3, 4]])


def test_segments_whose_clocks_disagree(saved):
    first = segment("a", [" 1", " 2"], **FIRST)
    with pytest.warns(PhysidWarning, match="straight after"):
        assert_allclose(read(saved(lvm(first, first))).time, [0, 0.1, 0.2, 0.3])
    late = segment("a", [" 3"], **FIRST | {"X0": 0.2, "Date": "2024/02/01"})
    with pytest.warns(PhysidWarning, match="placed by its X values"):
        read(saved(lvm(first, late)))
    assert read(saved(lvm(first, first)), dt=2).time.tolist() == [0, 2, 4, 6]


@pytest.mark.parametrize(
    ("names", "rows", "tags", "expected"),
    [
        ("a b", ["0 1 5", "0.1 2 6", "0.2 3"], {"Delta_X": "0.1 0.2"}, [0, 0.2]),
        ("a b", [" 1 5", " 2 6", " 3 "], {"Delta_X": "0.1 0.1", "Time": "10:00:00 10:00:00.05"}, [0.05, 0.15]),
        ("a b", ["0 1 5", "0.1 2 ", "0.2 3 6"], {"Delta_X": "0.1 1", "Samples": "2 1"}, [0, 0.2]),
        ("a b", ["0 1 5", "0.1 2 6", "0.2 3"], {"Delta_X": "1 2", "Samples": "1 1"}, [0, 0.1]),
        ("a X_Value b", ["0 1 0 5", "0.1 2 0.25 6", "0.2 3  "], {"Delta_X": "0.1  0.25"}, [0, 0.25]),
    ],
)
def test_channels(saved, names, rows, tags, expected):
    units = "V  g" if "X" in names else "V g"
    path = saved(lvm(segment(names, rows, Y_Unit_Label=units, **tags)))
    data = read(path, time=0, columns={"b": len(names.split())})
    assert_allclose(samples_of(data, "a"), [[0, 1], [0.1, 2], [0.2, 3]])
    assert_allclose(samples_of(data, "b"), np.c_[expected, [5, 6]])
    assert data.units == {"a": "V", "b": "g"}


def test_one_sample_time_for_channels_of_several_rates(saved):
    with pytest.warns(PhysidWarning, match="different Delta_X"):
        read(saved(lvm(segment("a b", [" 1 5", " 2 6", " 3"], Delta_X="0.1 0.2"))), dt=0.1)


def test_segments_of_different_channels_with_comments_and_special_blocks(saved):
    special = "***Start_Special***\nPacket_Notes\n1 2\n***End_Special***\n"
    one = segment("a\\2Cx", [" 1 go", " 2"], **FIRST).replace("Delta_X", special + "Delta_X")
    data = read(saved(lvm(one, segment("b", [" 5", " 6"], **FIRST | {"Time": "23:59:59.6"}))))
    assert_array_equal(np.c_[data["a,x"], data["b"]], [[1, np.nan], [2, 5], [np.nan, 6]])


def test_a_bad_line_does_not_move_the_later_samples(saved):
    path = saved(lvm(segment("a", [" 1", " 2 x y z", " 3"], **FIRST)))
    with pytest.raises(DataError, match="line 13.*bad_lines"):
        read(path)
    assert len(read(path, rows=[0, 1])) == 1
    with pytest.warns(PhysidWarning, match="line 13"):
        assert_allclose(read(path, bad_lines="skip").time, [0, 0.2])


def test_runs_appended_without_a_header(saved):
    path = saved(lvm(segment("a", ["0 1", "0.1 2", "0 3", "0.1 4"], **FIRST)))
    with pytest.raises(DataError, match="line 14.*backwards"):
        read(path)
    assert read(path, rows=[2, 4])["a"].tolist() == [3, 4]


def write_tdms(path, *channels):
    with nptdms.TdmsWriter(path) as writer:
        writer.write_segment([nptdms.ChannelObject(*channel) for channel in channels])
    return path


def waveform(step, second=0, **more):
    return {"wf_increment": step, "wf_start_time": np.datetime64(f"2024-01-31T10:00:0{second}", "us"), **more}


def test_tdms_waveforms(tmp_path):
    scale = {"NI_Number_Of_Scales": 1, "NI_Scale[0]_Scale_Type": "Linear", "NI_Scale[0]_Linear_Slope": 2.0}
    scale |= {"NI_Scale[0]_Linear_Y_Intercept": 1.0, "unit_string": "V"}
    path = write_tdms(
        tmp_path / "a.tdms",
        ("fast", "u", np.arange(4, dtype="i2"), waveform(0.5, **scale)),
        ("slow", "y", np.arange(2.0), waveform(1.0, second=1, wf_start_offset=0.25)),
    )
    data = read(path)
    assert_array_equal(samples_of(data, "u"), [[0, 1], [0.5, 3], [1, 5], [1.5, 7]])
    assert_array_equal(samples_of(data, "slow.y"), [[1.25, 0], [2.25, 1]])
    assert (data.units, data.time_unit) == ({"u": "V"}, "s")
    assert_array_equal(read(path, sheet="fast").join(read(path, sheet="slow")).time, data.time)
    with pytest.raises(DataError, match="'y' has a clock of its own"):
        read(path, columns={"x": "u"})["y"]
    path.write_bytes(path.read_bytes()[:-8])
    with pytest.warns(PhysidWarning, match="incomplete"):
        read(path, sheet="fast")


def test_tdms_with_a_channel_of_times(tmp_path):
    stamps = np.datetime64("2024-01-31", "us") + np.array([0, 1, 3]) * np.timedelta64(1, "s")
    path = write_tdms(tmp_path / "a.tdms", ("g", "Time", stamps), ("g", "y", np.ones(3), waveform(1.0)))
    for options in ({}, {"time": "Time"}):
        assert (read(path, **options).time.tolist(), read(path, **options).names) == ([0, 1, 3], ("y",))


@pytest.mark.parametrize("name", ["big_endian.tdms", "raw_timestamps.tdms"])
def test_public_tdms_files(public_data, name):
    data = read(public_data / "formats" / name)
    for channel in nptdms.TdmsFile.read(public_data / "formats" / name).groups()[0].channels():
        assert_allclose(samples_of(data, channel.name), np.c_[channel.time_track(), channel[:]])
