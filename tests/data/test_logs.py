"""Serial logs, bad lines, and what spreadsheets add to a table."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from physid.data.read import read
from physid.errors import DataError, PhysidWarning

pytestmark = pytest.mark.filterwarnings("error")
ROWS = [(0, 5, 20.5), (1, 120, -3.25), (2, 7, 100.0), (3, 0, 4.5)]
CSV = "time,u,y\n" + "".join(f"{t},{u},{y}\n" for t, u, y in ROWS)


def assert_rows(data, rows=ROWS):
    assert_array_equal(np.c_[data.time, data["u"], data["y"]], rows)


@pytest.mark.parametrize(
    ("line", "units"),
    [
        ("{t:06.1f} s \t| u: {u} / 255 | y: {y}", {"u": "/ 255"}),
        ("t={t} u={u} y={y}", {}),
        ("t = {t}; u = {u}; y = {y};", {}),
        ("time:{t},u:{u},y:{y}", {}),
        ("time:\t{t}\tu:\t{u}\ty:\t{y}", {}),
        ("Time: {t} s  U: {u:4} %  Y: {y:8.2f} m/s^2", {"U": "%", "Y": "m/s^2"}),
        ("t: {t}s, u: {u}V, y: {y}°C", {"u": "V", "y": "°C"}),
        ("t: {t} u (1/min): {u} y [m3/h]: {y:e}", {"u (1/min)": "1/min", "y [m3/h]": "m3/h"}),
        ("10:00:0{t}.500 -> u: {u} y: {y}", {}),
        ("[2024-01-31 10:00:0{t},120] INFO: u={u} y={y}", {}),
        ("\x1b[0;32mt={t} mode=M{u} u={u} flags=0x{u:X} y={y}\x1b[0m", {}),
        ('{{"t": {t}, "state": "on", "u": {u}, "y": {y}}}', {}),
        ("t: {t} | Sensor 2: 9 | T1: 8 | u: {u} | y: {y}", {}),
        ("time: {t}\nu: {u}\ny: {y}", {}),
        (">t:{t}\n>u:{u}\n>y:{y}", {}),
    ],
)
def test_lines_name_their_own_columns(saved, line, units):
    data = read(saved("Booting v1.2\n" + "".join(line.format(t=t, u=u, y=y) + "\n" for t, u, y in ROWS) + "Done\n"))
    assert_rows(data)
    assert data.units == units


def test_logs_with_decimal_commas_lists_and_rare_columns(saved):
    assert_rows(read(saved("".join(f"t: {t}; u: {u}; y: {y}\n".replace(".", ",") for t, u, y in ROWS))))
    with pytest.raises(DataError, match="'1,234' may be a decimal mark"):
        read(saved("t: 0 y: 1,234\nt: 1 y: 2,345\n"))
    data = read(
        saved("".join(f"t: {t} acc: {u}, {y}, 1\n" for t, u, y in ROWS)), columns={"u": "acc[0]", "y": "acc[1]"}
    )
    assert_rows(data)
    data = read(saved("".join(f"t={k} u={k}" + f" y={k}" * (k % 10 == 0) + "\n" for k in range(30))))
    assert_array_equal(data["y"], [np.nan if k % 10 else k for k in range(30)])


def test_a_note_with_a_name_makes_no_log(saved):
    assert_rows(read(saved("Rate: 100\nGain: 2\ntime,u,y,note\n" + "".join(f"{t},{u},{y},n=1\n" for t, u, y in ROWS))))


@pytest.mark.parametrize("delimiter", ",\t ")
def test_a_monitors_timestamps_before_a_table(saved, delimiter):
    lines = ["u,y", *(f"{u},{y}" for _, u, y in ROWS)]
    text = "".join(f"10:00:0{k}.250 -> {line}\n" for k, line in enumerate(lines))
    assert_rows(read(saved(text.replace(",", delimiter))))


BAD = ["Gain set to 2", "Gain: 2", "1.5,3", "1.5,3,41.6,3,4", "1.5,ERR,3", "1.5,3,\0\0", ",3,4", "0.5,3,4", "9,3,4"]


@pytest.mark.parametrize("bad", BAD)
@pytest.mark.parametrize("delimiter", ",\t ")
def test_bad_lines_are_named_or_skipped(saved, bad, delimiter):
    path = saved(CSV.replace("\n2,", f"\n{bad}\n2,").replace(",", delimiter))
    with pytest.raises((DataError, PhysidWarning), match='line [45].*bad_lines = "skip"'):
        assert_rows(read(path))
    with pytest.warns(PhysidWarning, match="left out 1 bad line, in line 4"):
        assert_rows(read(path, bad_lines="skip"))
    for bad_lines in ("error", "skip"):
        assert_rows(read(path, rows=[0, 2], bad_lines=bad_lines), ROWS[:2])


@given(
    st.lists(st.tuples(st.integers(1, 11), st.integers(1, 25)), min_size=1, max_size=3, unique_by=lambda cut: cut[0])
)
def test_a_broken_log_loses_only_its_broken_lines(saved, cuts):
    lines = [f"{k}000 ms | u: {k} / 255 | y: {k}.5 C" for k in range(30)]
    for row, place in cuts:
        lines[row] = lines[row][:place]
    path, whole = saved("\n".join(lines)), np.setdiff1d(range(30), [row for row, _ in cuts])
    with pytest.raises(DataError, match=f"line {min(cuts)[0] + 1}.*bad_lines"):
        read(path)
    with pytest.warns(PhysidWarning, match=f"{len(cuts)} bad"):
        assert_rows(read(path, bad_lines="skip"), np.c_[1000 * whole, whole, whole + 0.5])


def test_a_log_that_opens_in_the_middle_of_a_line(saved):
    path = saved("5 y=3\n" + "".join(f"t={t} u={u}\xa0y={y}\n" for t, u, y in ROWS))
    with pytest.raises(DataError, match="line 1.*bad_lines"):
        read(path)


def test_a_message_under_a_first_row_with_a_gap(saved):
    with pytest.warns(PhysidWarning, match="in line 3"):
        assert len(read(saved(CSV.replace("y\n", "y\n-1,1,\nReady\n")), bad_lines="skip")) == 5


@pytest.mark.parametrize(
    "content",
    [
        CSV.replace(",", "\t") + "N\t1,024\t1\n",
        CSV.replace("time", "k") + "Spectrum\n" + "1,2,3,4,5\n" * 50,
        "".join(f"k={t} u={u} y={y}\n" for t, u, y in ROWS) + "f: 1 a: 2 b: 3 c: 4\n" * 50,
    ],
)
def test_what_follows_the_end_of_rows_does_not_matter(saved, content):
    assert_rows(
        read(saved(content.replace(".5", "").replace(".25", "").replace(".0", "")), time=0, rows=[0, 4]), np.trunc(ROWS)
    )


def test_units_in_the_cells(saved):
    data = read(saved("Time,u,y,well\n" + "".join(f"{t} sec,{u},{y}°C,{t}A\n" for t, u, y in ROWS)))
    assert_rows(data)
    assert (data.names, data.units, data.time_unit) == (("u", "y"), {"y": "°C"}, "sec")


def test_skipping_keeps_labels_and_works_on_frames():
    frame = pd.DataFrame({"run": [1, 1, 1, "b"], "t": [0, 1, 2, 0], "y": [1, "ovf", 3, 4]})
    with pytest.warns(PhysidWarning, match="1 bad row, in row 1"):
        assert [data["y"].tolist() for data in read(frame, group="run", bad_lines="skip")] == [[1, 3], [4]]


def test_rows_ignores_a_later_table(saved):
    path = saved(CSV + "\nf;re;im;abs\n" + "1,5;2,5;3,5;4,5\n" * 60)
    assert_rows(read(path, rows=[0, 4]))
    with pytest.warns(PhysidWarning, match=r"in lines 2 to 5 was passed over.*rows = \[0, 4\]"):
        read(path, dt=1)
    assert len(read(path, dt=1, skip=5)) == 60


@pytest.mark.parametrize("cell", ["#DIV/0!", "#VALUE!", "#NAME?", "#WERT!", "#NV", "#¡REF!", "Err:502", "#####"])
def test_error_cells_are_missing_samples(saved, cell):
    with pytest.warns(PhysidWarning, match="missing samples, in lines 2, 4"):
        data = read(saved(f"u,time,y\n{cell},0,1\n2,1,2\n3,2,{cell}\n"))
    assert_array_equal(np.c_[data["u"], data["y"]], [[np.nan, 1], [2, 2], [3, np.nan]])


@pytest.mark.parametrize("closing", ["Total,132,121.75", "Sum:,132,", "\nMean,33,30.4\nMax,120,100", "Summe,132"])
@pytest.mark.parametrize("options", [{}, {"dt": 1}])
def test_labelled_totals(saved, closing, options):
    assert_rows(read(saved(CSV + closing), **options))


@pytest.mark.parametrize("closing", [",132,121.75", "6,132,121.75", ",33,30.4375", "All,132,121.75"])
def test_bare_totals(saved, closing):
    with pytest.warns(PhysidWarning, match="line 6 holds the totals"):
        assert_rows(read(saved(CSV + closing), dt=1, columns={"t": "time"}))


def test_last_rows_that_are_no_totals(saved):
    assert len(read(saved("note,time,y\na,0,0\nb,1,2\nmax,2,4\nTotal protein,3,6\n"))) == 4
    assert_allclose(read(saved("u,y\n0,0\n0,1\n0,1\n0,2\n0,4\n"), dt=1)["y"], [0, 1, 1, 2, 4])
