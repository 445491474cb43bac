"""The options of `read`, the binary formats, writing, and the public data sets."""

import csv
import datetime
import zipfile

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import loadmat, savemat

from physid.data.read import read, to_records
from physid.data.record import Data
from physid.data.write import write_csv
from physid.errors import DataError, OptionError, PhysidError

pytestmark = pytest.mark.filterwarnings("error")

T = np.arange(5) / 2
U, Y = T + 10, T**2


@pytest.fixture
def table(tmp_path):
    path = tmp_path / "long.csv"
    path.write_text("id,t,T,dose,note\nb,0,20,4,x\nb,1,21,,\n1,0,30,5,\nb,3,22,,\n1,2,31,,\n")
    return path


def test_groups_in_order_of_appearance(table):
    first, second = read(table, group="id", fill=["dose"])
    assert (first.time.tolist(), first["T"].tolist(), first["dose"].tolist()) == ([0, 1, 3], [20, 21, 22], [4] * 3)
    assert (second.name, second["dose"].tolist()) == ("long.csv, id 1", [5, 5])
    assert [data.name for data in read(table, group="id", groups=[1, "b"])] == [second.name, first.name]
    with pytest.raises(DataError, match=r"'dose' has no value in line 6 \(data row 4\).*fill"):
        read(table, group="id", groups=1)[0].input_matrix(["dose"])


def test_group_named_on_its_first_row_only(table):
    with pytest.raises(DataError, match="line 3.*fill"):
        read(table, dt=1, group="dose")
    assert [len(data) for data in read(table, dt=1, group="dose", fill="dose")] == [2, 3]


def test_columns_gain_and_units(table):
    data = read(table, rows=[0, 2], columns={"y": "T", "z": 2}, gain={"time": 1e-3, "y": 2}, units={"y": "K"}, t0=-1)
    assert (data.time.tolist(), data["y"].tolist(), data["z"].tolist()) == ([0, 1e-3], [40, 42], [20, 21])
    assert (data.units, data.t0, data.name) == ({"y": "K"}, -1, "long.csv[0:2]")
    assert data["T"].tolist() == [20, 21]


def test_temperature_is_not_time(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("Time,T\n0,20\n1,21\n")
    with pytest.raises(DataError, match="no column 't'"):
        read(path, time="t")
    path.write_text("t,y\n0,20\n1,21\n")
    for options in ({}, {"dt": 1}):
        with pytest.raises(DataError, match="no column 'T'"):
            read(path, columns={"x": "T"}, **options)
    path.write_text("T,y\n0,20\n1,21\n")
    assert read(path, time="t").names == ("y",)
    with pytest.raises(DataError, match="name the time column"):
        read(path)


def test_processing_options():
    angle = np.arange(40) * 0.5
    frame = pd.DataFrame({"a": angle % (2 * np.pi), "u": [1.0, None] * 20, "w": angle})
    data = read(frame, dt=1, unwrap="a", fill={"u": 0}, delay={"w": 2})
    assert_allclose(data["a"], angle)
    assert (data["u"][:3].tolist(), data["w"][:4].tolist()) == ([1, 0, 1], [0, 0, 0, 0.5])
    assert_allclose(read(frame, dt=1, unwrap=["a"], resample=3)["a"], angle[::3], atol=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rows": [0, 9]}, "5 data rows"),
        ({"rows": [2, 1]}, "end of `rows`"),
        ({"rows": "0:2"}, "rows must be"),
        ({"dt": 1, "time": "t"}, "not both"),
        ({"dt": "0.1"}, "without quotes"),
        ({"dt": "T"}, "one sample time"),
        ({"dt": 1, "columns": {"y": 5}}, "no column 5"),
        ({"dt": 1, "columns": {"y": "note"}}, "line 2.*'x'"),
        ({"dt": 1, "hold": "liner"}, "Did you mean 'linear'"),
        ({"dt": 1, "groups": [1]}, "Split it with `group`"),
        ({"group": "id", "groups": [7]}, "no group 7.*'b', '1'"),
        ({"dt": 1, "gain": {"dos": 2}}, "Did you mean 'dose'"),
        ({"dt": 1, "sheet": "a"}, "no sheets"),
    ],
)
def test_bad_options(table, options, message):
    with pytest.raises(PhysidError, match=message):
        read(table, **options)


@pytest.mark.parametrize("key", [key for key in read.__kwdefaults__ if key != "groups"])
def test_values_of_the_wrong_kind_are_refused(table, key):
    for value in (True, float("nan"), [[1.5]], {"T": [1]}, datetime.date(2024, 1, 1)):
        with pytest.raises(PhysidError):
            read(table, **{"rows": [0, 2], key: value})


def test_absent_files(table):
    with pytest.raises(DataError, match="Did you mean 'long.csv'"):
        read(table.with_name("lung.csv"))
    with pytest.raises(DataError, match="not a file"):
        read(table.parent)
    with pytest.raises(OptionError, match="path"):
        read([table])


def test_paths_and_frames_stand_for_their_records(table):
    frame = pd.DataFrame({"Time (s)": T, "y": Y})
    frame.to_csv(path := table.with_name("a.csv"), index=False)
    records = to_records([path, (str(path), frame), Data(frame)])
    assert [(data.time.tolist(), data.names) for data in records] == [(T.tolist(), ("y",))] * 4
    with pytest.raises(DataError, match=r"name the time column.*physid.read\("):
        to_records(frame[["y"]])


def cells(*items):
    array = np.empty(len(items), dtype=object)
    array[:] = list(items)
    return array


def test_mat_vectors_structs_and_matrices(tmp_path):
    path = tmp_path / "a.mat"
    savemat(path, {"log": {"t": T, "in": {"u": U[:, None]}}, "M": np.c_[U, Y], "Ts": 0.5, "who": "me", "short": T[:3]})
    data = read(path, time="log.t", columns={"y": "M[1]"})
    assert_array_equal(np.c_[data.time, data["u"], data["log.in.u"], data["y"]], np.c_[T, U, U, Y])
    assert_array_equal(read(path, dt=0.5, sheet="M", columns={"y": 1})["y"], Y)
    assert read(path, dt="Ts", columns={"y": "short"}).time.tolist() == [0, 0.5, 1]
    for name, message in [("short", "3 samples"), ("who", "'me'"), ("M", r"'M\[0\]', 'M\[1\]'")]:
        with pytest.raises(DataError, match=message):
            read(path, columns={"u": "u"})[name]


def test_mat_cell_and_struct_arrays(tmp_path):
    path = tmp_path / "a.mat"
    runs = np.array([(T, U), (T[:3], Y[:3])], dtype=[("time", object), ("v", object)])
    savemat(path, {"runs": runs, "Y": cells(np.array([U, Y]), np.array([U[:4], Y[:4]]), np.array([Y[:3], U[:3]]))})
    assert [data["v"].tolist() for data in read(path, time="time")] == [U.tolist(), Y[:3].tolist()]
    records = read(path, dt=1, columns={"y": "Y[1]"}, groups=[2, 0])
    assert [data["y"].tolist() for data in records] == [U[:3].tolist(), Y.tolist()]
    assert_array_equal(read(path, dt=1, columns={"y": "Y{1}[0]"})["y"], U[:4])


def test_mat_7_3(tmp_path):
    path = tmp_path / "a.mat"
    with h5py.File(path, "w", userblock_size=512) as file:

        def store(name, array, kind="double"):
            file[name] = np.atleast_2d(array).T
            file[name].attrs["MATLAB_class"] = np.bytes_(kind)
            return file[name].ref

        store("s/t", T)
        store("s/y", Y[:, None])
        store("s/who", np.array([109, 101], dtype=np.uint16), "char")
        references = [store(f"#refs#/{k}", np.array([U[: 4 - k], Y[: 4 - k]])) for k in range(2)]
        store("C", np.array(references, dtype=h5py.ref_dtype), "cell")
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file")
    data = read(path)
    assert_array_equal(np.c_[data.time, data["y"]], np.c_[T, Y])
    with pytest.raises(DataError, match="'me'"):
        data["who"]
    assert [data["y"].tolist() for data in read(path, dt=1, columns={"y": "C[1]"})] == [[*Y[:4]], [*Y[:3]]]


def test_numpy_files(tmp_path):
    np.savez_compressed(tmp_path / "a.npz", t=T, y=Y, objects=cells({}, {}))
    data = read(tmp_path / "a.npz")
    assert_array_equal(np.c_[data.time, data["y"]], np.c_[T, Y])
    with pytest.raises(DataError, match="pickled"):
        data["objects"]
    np.save(tmp_path / "run.1.npy", np.c_[T, Y])
    assert_array_equal(read(tmp_path / "run.1.npy", time=0, columns={"y": 1})["y"], Y)


def test_parquet_and_frames(tmp_path):
    index = pd.date_range("2024-03-31 01:59:59", periods=5, freq="500ms", tz="Europe/Rome")
    frame = pd.DataFrame({"y": pd.array([1, None, 3, 4, 5], dtype="Int64"), "run": pd.Categorical([*"aabbb"])}, index)
    frame.to_parquet(tmp_path / "a.parquet")
    for source in (frame, tmp_path / "a.parquet"):
        assert_array_equal(read(source).time, T)
        assert_array_equal(read(source)["y"], [1, np.nan, 3, 4, 5])
        assert [len(data) for data in read(source, group="run")] == [2, 3]


def test_workbooks(tmp_path):
    path, start = tmp_path / "a.xlsx", datetime.datetime(2024, 1, 1)
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    sheet = book.create_sheet("Run 1")
    for row in (["Title"], [], [None, "Time", 'y\n(")', "sum"], [None, start, 0.1, "=1+1"]):
        sheet.append(row)
    sheet.append([None, start + datetime.timedelta(seconds=1.5), "2.5", 3])
    book.save(path)
    for name in (None, "run 1", 1):
        data = read(path, sheet=name)
        assert (data.time.tolist(), data["y"].tolist()) == ([0, 1.5], [0.1, 2.5])
    with pytest.raises(DataError, match="sheet 'Run 1', line 4.*never computed"):
        read(path)["sum"]
    with pytest.raises(DataError, match="Did you mean 'Run 1'"):
        read(path, sheet="Run 2")


def test_damaged_and_oversized_binary_files(tmp_path, monkeypatch):
    savemat(tmp_path / "a.mat", {"t": np.arange(99.0)})
    np.savez(tmp_path / "a.npz", t=T)
    pd.DataFrame({"t": T}).to_parquet(tmp_path / "a.parquet")
    for path in list(tmp_path.iterdir()):
        path.write_bytes(path.read_bytes()[:-40])
        with pytest.raises(DataError, match="damaged"):
            read(path)
    with zipfile.ZipFile(tmp_path / "b.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("t.npy", bytes(100_000))
    monkeypatch.setattr("physid.data.formats.archives.MAX_BYTES", 10_000)
    with pytest.raises(DataError, match="bytes unpacked"):
        read(tmp_path / "b.npz")


def test_written_csv_reads_back_and_holds_no_formula(tmp_path):
    rng = np.random.default_rng(0)
    names = ["=1+1", "-x", "@a", "p'", 'a,"b"', "θ", "t", "'q"]
    data = Data({name: np.r_[np.nan, rng.normal(size=4) * 1e-7] for name in names}, time=T + 1 / 3)
    write_csv(data, tmp_path / "a.csv")
    back = read(tmp_path / "a.csv")
    assert back.names == data.names
    assert_array_equal(np.c_[back.time, back.output_matrix(names)], np.c_[data.time, data.output_matrix(names)])
    header = next(csv.reader((tmp_path / "a.csv").read_text(encoding="utf-8").splitlines()))
    assert not any(cell.startswith(("=", "+", "-", "@")) for cell in header)


@pytest.mark.parametrize(
    ("pattern", "options"),
    [("rlc/*", {}), ("cops/*", {}), ("tclab/*", {}), ("cstr/*", {"sep": r"\s+", "header": None})],
)
def test_public_tables_match_pandas(public_data, pattern, options):
    for path in public_data.glob(pattern):
        expected = pd.read_csv(path, dtype=str, **options).drop(columns="V_C.1", errors="ignore")
        data = read(path, time=0)
        assert_array_equal(np.c_[data.time, data.output_matrix(data.names)], expected.map(float))


def test_public_tanks_and_theophylline(public_data):
    tanks = read(public_data / "tanks/dataBenchmark.csv", dt="Ts")
    assert (len(tanks), tanks.dt, tanks["uEst"][0], tanks["yVal"][-1]) == (1024, 4, 3.2567, 3.7179)
    subjects = read(public_data / "theophylline/Theoph.csv", group="Subject")
    assert [len(data) for data in subjects] == [11] * 12
    assert (subjects[0]["Dose"][0], subjects[0].time[-1], subjects[11]["conc"][-1]) == (4.02, 24.37, 1.17)


@pytest.mark.parametrize(
    ("name", "time", "column", "expected"),
    [
        ("keysight.csv", "x-axis", "2", (198, -0.576, 4.69122, 4.69122)),
        ("picoscope.csv", "Zeit", "Invertieren A", (197, -50.06224662, -0.2288888, 271.3858)),
        ("tektronix.CSV", 3, 4, (200, -0.0054, -6.2, 3.8)),
    ],
)
def test_public_oscilloscope_files(public_data, name, time, column, expected):
    data = read(public_data / "scopes" / name, time=time, columns={"v": column})
    assert (len(data), data.time[0], data["v"][1], data["v"][-1]) == expected


def test_public_mat_files_match_scipy(public_data):
    for path in (*public_data.glob("emps/*"), *public_data.glob("silverbox/*")):
        data, expected = read(path, dt=1), loadmat(path)
        for name in {"qm", "vir", "V1", "V2"} & set(expected):
            assert_array_equal(data[name], expected[name].ravel())
    path = next(public_data.glob("pendulum/*"))
    records = read(path, time="Time_id", columns={"a": "Y_id[0]"})
    assert_array_equal([data["a"] for data in records], [cell[0] for cell in loadmat(path)["Y_id"].ravel()])
