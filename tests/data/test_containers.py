"""Files of named arrays: MATLAB, HDF5, netCDF, NumPy, Parquet and MDF."""

import io
import struct
import sys
import zipfile
import zlib

import h5py
import matio
import numpy as np
import pandas as pd
import pytest
from asammdf import MDF, Signal
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import netcdf_file, savemat

from physid.data.read import read
from physid.errors import DataError, MissingExtraError, PhysidWarning

pytestmark = pytest.mark.filterwarnings("error")
NAN = np.nan
T = np.arange(5) / 2
U, Y = T + 10, T**2


def test_entries_that_nobody_asked_for_do_no_harm(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["t"], file["y"] = T, Y
        file["unit"], file["type"], file["nothing"] = np.bytes_("°C".encode("cp1252")), np.dtype("f4"), h5py.Empty("f")
        file["link"], file["loop"] = h5py.ExternalLink("other.h5", "/"), file
        file.create_dataset("null", (2,), h5py.ref_dtype)
        file.create_dataset("video", (10**4,) * 3, "u1", chunks=(1, 10, 10))
        file.create_dataset("torn", (5,), "f8", compression="gzip").id.write_direct_chunk((0,), b"not gzip")
    data = read(path)
    assert_array_equal(np.c_[data.time, data["y"]], np.c_[T, Y])
    for name, message in [("torn", "damaged"), ("video", "shape"), ("loop", "nested in itself")]:
        with pytest.raises(DataError, match=f"'{name}' is.*{message}"):
            data[name]


def test_a_bad_member_or_variable_spoils_no_other(tmp_path):
    np.savez(path := tmp_path / "a.npz", t=T, y=Y)
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("README.txt", "Run 7")
        archive.writestr("torn.npy", "not an array")
    assert_array_equal(read(path)["y"], Y)
    savemat(path := tmp_path / "a.mat", {"t": T, "y": Y, "torn": U})
    path.write_bytes(path.read_bytes()[:-8])
    assert_array_equal(read(path)["y"], Y)
    with pytest.raises(DataError, match="'torn' is damaged"):
        read(path)["torn"]


def test_a_signal_left_out_for_its_length_is_named(tmp_path):
    np.savez(path := tmp_path / "a.npz", t=T, u=U, y=Y[:4], z=Y[:3])
    with pytest.warns(PhysidWarning, match="'y' was left out. It has 4 samples, but the record has 5.*'z'"):
        assert read(path).names == ("u",)


PACKED = [
    ([100, -9, 300], "i2", {"scale_factor": 0.01, "add_offset": 20.0, "_FillValue": np.int16(-9)}, [21, NAN, 23]),
    ([1, -999.9, 3], "f4", {"missing_value": -999.9}, [1, NAN, 3]),
    ([1, 9.969209968386869e36, 3], "f4", {}, [1, NAN, 3]),
    ([1, 200, -3], "i2", {"valid_range": np.int16([0, 100]), "scale_factor": 2.0}, [2, NAN, NAN]),
    ([1, -2, -1], "i1", {"_Unsigned": "true", "_FillValue": np.int8(-1)}, [1, 254, NAN]),
]


@pytest.mark.parametrize(("stored", "kind", "attributes", "expected"), PACKED)
def test_netcdf_packing(tmp_path, stored, kind, attributes, expected):
    with h5py.File(tmp_path / "4.nc", "w") as file:
        file["time"], file["y"], file.attrs["_NCProperties"] = T[:3], np.array(stored, kind), "version=2"
        file["y"].attrs.update(attributes, units="K")
    with netcdf_file(tmp_path / "3.nc", "w") as file:
        file.createDimension("time", 3)
        file.createVariable("time", "f8", ["time"])[:] = T[:3]
        (variable := file.createVariable("y", np.dtype(kind), ["time"]))[:] = stored
        for name, value in (attributes | {"units": "K"}).items():
            setattr(variable, name, value)
    for data in (read(tmp_path / "4.nc"), read(tmp_path / "3.nc")):
        assert_allclose(data["y"], expected, rtol=1e-6)
        assert data.units == {"y": "K"}


def scope(time, *channels):
    signals = np.zeros((1, len(channels)), [(name, object) for name in ("values", "dimensions", "label")])
    for index, (label, values) in enumerate(channels):
        signals[0, index] = (values.reshape(len(values), -1), np.ones((1, 1)), np.array([label]))
    fields = np.zeros((1, 1), [(name, object) for name in ("time", "signals", "blockName")])
    fields[0, 0] = (time[:, None], signals, np.array(["model/Scope"]))
    return fields


@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_simulink_structures(tmp_path, version):
    path = tmp_path / "a.mat"
    matio.save_to_mat(path, {"log": scope(T, ("<u>", U), ("x 1.5", np.c_[Y, -Y]), ("", Y))}, version)
    data = read(path)
    assert (data.names, data.time.tolist()) == (("u", "x 1.5[0]", "x 1.5[1]", "values{2}"), T.tolist())
    data = read(path, time="log.time", columns={"a": "log.signals.values{0}", "b": "values{1}[1]"})
    assert_array_equal(np.c_[data["a"], data["b"]], np.c_[U, -Y])
    matio.save_to_mat(path, {"fast": scope(T, ("u", U)), "slow": scope(T[::2], ("", Y[::2]))}, version)
    assert_array_equal(read(path, columns={"x": "u", "y": "slow.signals.values"})["y"], [0, NAN, 1, NAN, 4])


@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_matlab_tables_and_timetables(tmp_path, monkeypatch, version):
    timetable = pd.DataFrame({"u": U}, pd.to_timedelta(2 * T, unit="s").rename("Elapsed").as_unit("s"))
    variables = {"bench": timetable, "lab": pd.DataFrame({"t": T[:3], "y": Y[:3]}), "plain": np.c_[np.arange(9.0)]}
    matio.save_to_mat(path := tmp_path / "a.mat", variables, version)
    for options in ({"sheet": "bench"}, {"columns": {"u": "bench.u"}}):
        assert_array_equal(np.c_[read(path, **options).time, read(path, **options)["u"]], np.c_[2 * T, U])
    assert_array_equal(read(path, sheet="lab")["y"], Y[:3])
    monkeypatch.setitem(sys.modules, "matio", None)
    assert len(read(path, dt=1)["plain"]) == 9
    with pytest.raises(MissingExtraError, match="'matlab' extra"):
        read(path, sheet="lab")


@pytest.mark.parametrize("name", ["test_tables_v7.mat", "test_tables_v73.mat"])
def test_public_matlab_tables(public_data, name):
    path = public_data / "formats" / name
    data = read(path, sheet="timetable_with_attrs")
    assert (data.time.tolist(), data["data1"].tolist(), data.units) == ([0, 86400, 172800], [1, 2, 3], {"data1": "m/s"})
    assert_allclose(read(path, sheet="timetable_from_sample_rate").time, [0, 1e-4, 2e-4])


@pytest.mark.parametrize("version", ["3.30", "4.10"])
def test_mdf(tmp_path, version):
    states = {"val_0": 0, "text_0": "off", "val_1": 1, "text_1": "on"}
    invalid = np.arange(5) == 1 if version > "4" else None
    with MDF(version=version) as file:
        counts = np.arange(5, dtype="i2")
        speed = Signal(counts, T, "rpm", "Motor.n", conversion={"a": 2.0, "b": 1.0}, invalidation_bits=invalid)
        file.append([speed, Signal(counts.astype("u1") % 2, T, name="relay", conversion=states)])
        file.append([Signal(Y[:2], T[:2] + 0.25, name="y")])
        path = file.save(tmp_path / "a")
    data = read(path, columns={"n": "Motor.n"})
    assert_array_equal(data["n"], [1, 3 if invalid is None else NAN, 5, 7, 9])
    assert (data.time.tolist(), data["relay"].tolist(), data.units) == (T.tolist(), [0, 1, 0, 1, 0], {"n": "rpm"})
    both = read(path)
    assert (len(both), both.time[~np.isnan(both["y"])].tolist()) == (7, [0.25, 0.75])


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(0, 50, 10, name="time"),
        pd.Index([0.0, 10, 20, 30, 40], name="t"),
        pd.date_range("2024", periods=5, freq="10s", name="Logged"),
        pd.timedelta_range(0, periods=5, freq="10s"),
    ],
)
def test_parquet_keeps_the_index(tmp_path, index):
    (frame := pd.DataFrame({"y": Y, "lists": [[1, 2]] * 5}, index)).to_parquet(tmp_path / "a.parquet")
    for data in (read(frame), read(tmp_path / "a.parquet")):
        assert (data.time.tolist(), data.names) == ([0, 10, 20, 30, 40], ("y",))


def test_limits_are_checked_from_headers(tmp_path):
    """None of these files holds the values that it announces."""
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "i1", "fortran_order": False, "shape": (269 * 10**6,)})
    (tmp_path / "a.npy").write_bytes(header.getvalue())
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("y.npy", header.getvalue())
    for name, shape, kind in [("long", (10**8, 3), "i1"), ("wide", (10**4,), "S1000000")]:
        with h5py.File(tmp_path / f"{name}.h5", "w") as file:
            file.create_dataset("y", shape, kind, chunks=True)
    savemat(tmp_path / "a.mat", {})
    with (tmp_path / "a.mat").open("ab") as stream:
        packed = zlib.compress(struct.pack("=II", 14, 3 * 10**9))
        stream.write(struct.pack("=II", 15, len(packed)) + packed)
    for path in tmp_path.iterdir():
        with pytest.raises(DataError, match="or more, and the limit is"):
            read(path, dt=1)


@pytest.mark.parametrize(
    ("opening", "message"),
    [
        (b"ULog\x01\x12\x35\x01", "ULog.*ulog2csv"),
        (b"\x89MCAP0\r\n", "MCAP.*CSV"),
        (b"#ROSBAG V2.0\n", "ROS 1 bag.*rostopic"),
        (b"SQLite format 3\0", "SQLite.*ROS 2 bag"),
        (b"\x1f\x8b\x08", "Unpack"),
    ],
)
def test_other_formats_are_named_with_a_way_to_convert_them(saved, opening, message):
    with pytest.raises(DataError, match=message):
        read(saved(opening + bytes(100)))
