"""Text files as people and instruments save them give the same numbers as a clean one."""

import contextlib
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from physid.data.decoding import decode_text
from physid.data.formats.text import delimited
from physid.data.read import read
from physid.errors import DataError, OptionError, PhysidError, PhysidWarning

pytestmark = pytest.mark.filterwarnings("error")

BODY = "0,1.5,-2\n0.5,2.5,1234.5\n1,3.5,4\n"
CLEAN = "time,u,y\n" + BODY
GERMAN = CLEAN.replace(",", ";").replace(".", ",")

SAME = {
    "clean": CLEAN,
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "utf-32": CLEAN.encode("utf-32"),
    "code page": ("time,u (°C),y (µm)\n" + BODY).encode("cp1252"),
    "cr": CLEAN.replace("\n", "\r"),
    "cr cr lf": CLEAN.replace("\n", "\r\r\n"),
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "decimal commas and spaces": GERMAN.replace(";", " "),
    "decimal commas in quotes": '"time","u","y"\n0,"1,5",-2\n"0,5","2,5","1234,5"\n1,"3,5",4\n',
    "thousands points": GERMAN.replace("1234", "1.234"),
    "thousands spaces": GERMAN.replace("1234", "1\xa0234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "aligned": "  time     u       y\n   0.0   1.5    -2.0\n   0.5   2.5  1234.5\n   1.0   3.5     4.0\n",
    "aligned with units": "Time (s)  u (m/s)  y [N m]\n" + BODY.replace(",", "  "),
    "aligned with tabs": "time\tu\ty\n0\t\t1.5\t-2\n0.5\t2.5\t1234.5\n1\t\t3.5\t4\n",
    "spaces under tabs": "time\tu\ty\n" + BODY.replace(",", " "),
    "spaces after commas": CLEAN.replace(",", ", "),
    "bars": CLEAN.replace(",", " | "),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators in the data": "time,u,y\n" + BODY.replace("\n", ",\n"),
    "trailing separator in the header": "time,u,y,\n" + BODY,
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n  \n,,\n"),
    "title": "Bench test 3,,\n,,\n" + CLEAN,
    "preamble": "Date,2024-01-31\nRate,1000\nRange,10,10\n5000\n\n" + CLEAN,
    "long preamble": "".join(f"Setting {k},{k}\n" for k in range(300)) + CLEAN,
    "comments": "# run 3, 2.5 bar\n% 1,2,3\n" + CLEAN.replace("\n1,", " # odd\n# 9,9,9\n1,"),
    "header in a comment": "# made today\n# " + CLEAN,
    "header in a comment, with spaces": "# " + CLEAN.replace(",", " "),
    "header in a comment, with spaces over commas": "# time u y\n" + BODY,
    "units": "time,u,y\ns,V,-\n" + BODY,
    "units with a one": "time,u,y\ns,1,V\n" + BODY,
    "unknown units": "time,u,y\nticks,furlong,LSB\n" + BODY,
    "groups above": "Clock,Drive,Sensor\n" + CLEAN,
    "case and spaces": " TIME , U ,Y \n" + BODY,
    "repeated header": "time,u,y\ns,V,V\n0,1.5,-2\ntime,u,y\ns,V,V\n0.5,2.5,1234.5\n1,3.5,4\n",
    "repeated column": "time,u,y,u\n0,1.5,-2,1.5\n0.5,2.5,1234.5,2.5\n1,3.5,4,3.5\n",
    "separator line": "sep=;\n" + GERMAN,
    "closing remark": CLEAN + "\nEnd of data\n\x1a",
    "notes": 'time,u,y,note\n0,1.5,-2,"two\nlines, 3"\n0.5,2.5,1234.5,5" pipe\n1,3.5,4,"open\n',
    "notes first": "note,time,u,y\nstart,0,1.5,-2\n,0.5,2.5,1234.5\nend,1,3.5,4\n",
    "index": ",time,u,y\n0,0,1.5,-2\n1,0.5,2.5,1234.5\n2,1,3.5,4\n",
    "row names": '"time" "u" "y"\n"1" 0 1.5 -2\n"2" 0.5 2.5 1234.5\n"3" 1 3.5 4\n',
    "fortran": CLEAN.replace("1234.5", "1.2345D+03").replace("-2", "−2"),
    "rule": "time u y\n---- - -\n" + BODY.replace(",", " "),
    "banner of hashes": "#####,,\n#NOTE!\n### 1,2\n" + CLEAN.replace("\n1,", "\n#####,,\n#NOTE!\n1,"),
    "section mark": "time,u,y\n[Data]\n" + BODY,
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_same_numbers_as_a_clean_file(saved, content):
    data = read(saved(content))
    assert data.time.tolist() == [0, 0.5, 1]
    assert data.input_matrix(["u", "y"]).tolist() == [[1.5, -2], [2.5, 1234.5], [3.5, 4]]


@pytest.mark.parametrize("preamble", ["", "My run\n", "Rate,1000\nName,first\n\n", "# 1,2,3\n"])
def test_no_header(saved, preamble):
    data = read(saved(preamble + BODY), time=0, columns={"y": 2})
    assert data["y"].tolist() == [-2, 1234.5, 4]


@pytest.mark.parametrize(
    "content", ["Level\n1.5\n2\n", "Level (m)\n1,5\n2\n", "Le vel\n1,5\n2,0\n", "level,\n1.5,\n2,\n"]
)
def test_one_column(saved, content):
    assert read(saved(content), dt=1)["level"].tolist() == [1.5, 2]


def test_whole_numbers_with_commas_are_two_columns(saved):
    assert read(saved("0,5\n1,6\n"), time=0)["1"].tolist() == [5, 6]


def test_numbered_channels(saved):
    assert read(saved("Scope,X\ntime,1,2\n" + BODY))["2"].tolist() == [-2, 1234.5, 4]
    assert read(saved(",0,1\n" + BODY), time=0, columns={"y": 2})["y"].tolist() == [-2, 1234.5, 4]


def test_units(saved):
    data = read(saved("time,u,y [N]\n(ms),(V),\n" + BODY), columns={"force": "y"})
    assert (data.units, data.time_unit) == ({"u": "V", "force": "N"}, "ms")


@pytest.mark.parametrize("cell", ["", "NaN", "n/a", "#N/A", "-"])
@pytest.mark.parametrize("header", ["time,u,y\n", ""])
def test_missing_samples_in_the_first_row(saved, cell, header):
    data = read(saved(f"{header}-1,{cell},{cell}\n{BODY}"), time=0, columns={"y": 2})
    assert_array_equal(data["y"], [np.nan, -2, 1234.5, 4])


def test_outputs_that_never_share_a_row(saved):
    data = read(saved("time,a,b,c\n0,1,,\n1,,2,\n2,,,3\n3,,4,\n4,,5,\n"))
    assert_array_equal(data["a"], [1, *[np.nan] * 4])
    assert_array_equal(data["b"], [np.nan, 2, np.nan, 4, 5])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("1234.5", "oops"), r"bench.csv, line 3 \(data row 1\), column 'y'.*'oops'"),
        (CLEAN.replace("1234.5", "1_0"), r"line 3 .*'1_0'"),
        (CLEAN.replace("1234.5", "inf"), r"line 3 .*infinite"),
        ("time,u,y\nERR,ERR,ERR\n" + BODY, r"line 2 .*'ERR'"),
        ("time,y\n0,bad\n1,2\n2,3\n", r"line 2 .*'bad'"),
        ("time,y\nbad,1\n1,2\n2,3\n", r"line 2 .*'bad'"),
        (CLEAN.replace("\n1,", "\n\n0.25,"), r"line 5 .*backwards, from 0.5 to 0.25"),
        (CLEAN.replace("y\n", "yy\n"), r"no column 'y'.*'u', 'yy'.*Did you mean 'yy'"),
        (CLEAN.replace("time,u", "time,y"), "different columns named 'y'"),
        (CLEAN.replace("1234.5", "1,234.5"), r"line 3: expected 3 cells, found 4"),
        ("time,y\n0,0,1,5\n0,5,2,5\n", "has 4 cells, but the header in line 1 has 2"),
        ("time u y\n0 1 2\n1 3\n2 3 4\n", "line 3: expected 3 cells, found 2"),
        ("time\ty\n0\t1,234\n1\t2,345\n", "line 2: the comma in '1,234'.*decimal"),
        ("time,y\n01/02/2024,1\n02/02/2024,2\n", "line 3.*day or its month first.*time_format"),
        ("time,y\n", "no rows of numbers"),
        ("", "empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "not text"),
        (b"\xd0\xcf\x11\xe0....", "Excel"),
    ],
)
def test_errors_name_the_place_and_the_cause(saved, content, message):
    with pytest.raises(DataError, match=message):
        read(saved(content))["y"]


def test_text_is_no_error_outside_the_rows_and_columns_in_use(saved):
    path = saved(CLEAN.replace("-2", "oops"))
    assert read(path)["u"].tolist() == [1.5, 2.5, 3.5]
    assert read(path, rows=[1, 3])["y"].tolist() == [1234.5, 4]


def test_options_settle_ambiguous_files(saved):
    path = saved("time\ty\n0\t1,234\n1\t2,345\n")
    assert read(path, decimal=",")["y"].tolist() == [1.234, 2.345]
    assert read(path, decimal=".")["y"].tolist() == [1234, 2345]
    assert read(saved("1:2:3\n4:5:6\n"), delimiter=":", time=0)["2"].tolist() == [3, 6]
    assert read(saved("9,9,9\n" + BODY), skip=1, time=0).time.tolist() == [0, 0.5, 1]
    assert read(saved("time,Ток\n0,1\n".encode("cp1251")), encoding="cp1251").names == ("Ток",)
    assert read(saved("time,y\n01/02/2024,1\n02/02/2024,2\n"), time_format="%d/%m/%Y").time[1] == 86400


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("time,Ток\n0,1\n".encode("cp1251"), {}, "Windows-1252"),
        (CLEAN + "2,1.2", {}, "end early, first in line 5"),
        ("u,y\n1,2\n,\n3,4\n", {"dt": 1}, "empty line 3"),
        ("time;y\n0;1.500\n1;1.507\n", {}, "may separate thousands"),
    ],
)
def test_doubtful_files_warn(saved, content, options, message):
    with pytest.warns(PhysidWarning, match=message):
        read(saved(content), **options)


@pytest.mark.parametrize(
    ("first", "second", "seconds"),
    [
        ("2024-02-28 23:59:59.75", "2024-03-01 00:00:00", 86400.25),
        ("2024-03-31T01:59:00+01:00", "2024-03-31T03:00:00+02:00", 60),
        ("2024-01-01T00:00:00.000000001Z", "2024-01-01T00:00:00.000000003Z", 2e-9),
        ("31.12.2023 23:59", "01.01.2024 00:01", 120),
        ("1/2/2024 11:59:00 AM", "1/2/2024 12:01:00 PM", 120),
        ("12/01/2024", "13/01/2024", 86400),
        ("29-Feb-2024 10:00:00", "01-Mar-2024 10:00:00", 86400),
        ("09:59:59", "10:00:01.5", 2.5),
        ("0 days 23:59:59", "1 days 00:00:01", 2),
    ],
)
def test_timestamps(saved, first, second, seconds):
    assert read(saved(f"Timestamp,y\n{first},1\n{second},2\n")).time.tolist() == [0, seconds]


def test_date_and_clock_in_two_columns(saved):
    path = saved("Date;Time;y\n31.12.2023;23:59:59;1,5\n01.01.2024;00:00:01;2\n")
    for time in (["Date", "Time"], "Date", None):
        assert read(path, time=time).time.tolist() == [0, 2]


def test_timestamps_in_a_whitespace_table(saved):
    data = read(saved("time y\n2024-01-01 10:00:00 1\n2024-01-01 10:00:02 3\n"))
    assert (data.time.tolist(), data["y"].tolist()) == ([0, 2], [1, 3])


def test_blocks_join_and_keep_their_line_numbers(saved, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK", 64)
    rows = [f"{k};{k};{k}" if k < 1500 else f"{k};{k},5;{k}" for k in range(2000)]
    rows[1700] = '1700;1700,5;"two\nlines"'
    data = read(saved("time;u;y\n\n" + "\n".join(rows)))
    assert_array_equal(data["u"], np.arange(2000) + 0.5 * (np.arange(2000) >= 1500))
    with pytest.raises(DataError, match=r"line 1703 \(data row 1700\)"):
        data["y"]


def test_limits(saved, monkeypatch):
    with pytest.raises(DataError, match="columns or more, and the limit is 10,000"):
        read(saved("1," * 20_000), dt=1)
    with pytest.raises(DataError, match="line 1, holds .* characters"):
        read(saved("1" * 2_000_000), dt=1)
    monkeypatch.setattr("physid.data.reading.loading.MAX_BYTES", 10)
    with pytest.raises(DataError, match="bytes or more, and the limit is 10"):
        read(saved(CLEAN))


def test_decoding_errors():
    with pytest.raises(OptionError, match="Unknown encoding"):
        decode_text(b"a", "f", "base64")
    with pytest.raises(DataError, match="not valid ascii"):
        decode_text(b"\xb5", "f", "ascii")


@given(
    st.lists(st.tuples(*[st.floats(allow_infinity=False)] * 2), min_size=1, max_size=6),
    st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " ."]),
    st.sampled_from(["", "t,a,b\n", "Run 7\n\nt,a,b\ns,V,V\n"]),
)
def test_any_numbers_read_back_exactly(saved, rows, marks, head):
    text = head + "".join(f"{k / 4},{a!r},{b!r}\n" for k, (a, b) in enumerate(rows))
    path = saved(text.translate(str.maketrans(",.", marks)))
    assert_allclose(read(path, time=0, columns={"a": 1, "b": 2}).output_matrix(["a", "b"]), rows, rtol=0)


TOKENS = [
    *',;\t |"\n\n\n\r#%.-()\xa0',
    *["0", "1", "2.5", "1,234", "1e999", "nan", "time", "y", "s", "\n3,4\n", "2024-01-31", "10:00:00", "99/99/99"],
    *["sep=;\n", "LabVIEW Measurement", "***End_of_Header***", "Delta_X\t", "²", "\x0c", "\x85"],
    *["y: ", "t=", " -> ", "Total", "#NUM!", "\0", "X_Value\ta\n", "Channels\t"],
]
NOISE = st.lists(st.sampled_from(TOKENS), max_size=30).map(lambda parts: "".join(parts).encode()) | st.binary()


@settings(max_examples=400)
@given(st.sampled_from([b"", *(text.encode() for text in SAME.values() if isinstance(text, str))]), NOISE, st.data())
def test_only_physid_errors_come_out(saved, base, noise, draw):
    cut = draw.draw(st.integers(0, len(base)))
    options = draw.draw(st.sampled_from([{}, {"dt": 1}, {"time": 0}, {"time": 0, "group": 1}, {"time": [0, 1]}]))
    options = options | draw.draw(st.sampled_from([{}, {"bad_lines": "skip"}, {"rows": [0, 2]}]))
    with warnings.catch_warnings(), contextlib.suppress(PhysidError):
        warnings.simplefilter("ignore", PhysidWarning)
        result = read(saved(base[:cut] + noise + base[cut:]), **options)
        for data in result if isinstance(result, list) else [result]:
            assert np.all(np.diff(data.time) >= 0)
            assert not np.isinf(data.output_matrix(data.names)).any()
