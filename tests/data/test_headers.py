"""Headers of several rows, and those that do not fit their data."""

import pytest

from physid.data.read import read
from physid.errors import DataError, PhysidWarning

pytestmark = pytest.mark.filterwarnings("error")
BODY = "0,1.5,-2\n0.5,2.5,3\n1,3.5,4\n"


@pytest.mark.parametrize(
    "header",
    [
        "time,u,y\n,Value,Value\n(s),(V),(ml)",
        "time,u,y\nValue,Value,Value\ns,V,ml",
        "time,u,y\ns,V,ml\nValue,Value,Value",
        "time,u,y\ns,V,ml\n,Avg,Smp",
        "time,u,y\nElapsed,Pump voltage,Volume fed\n[s],[V],[ml]",
        "Clock,Drive,Sensor\ntime,u,y\ns,V,ml",
        ",u,y\ns,V,ml\ntime,,",
        "time,u,y\ns,V,ml\nBooting\nWaiting\nZeroing\nHeating\nReady",
    ],
)
def test_names_and_units_are_found_among_the_rows(saved, header):
    data = read(saved(f"{header}\n{BODY}"))
    assert (data.names, data.units, data.time_unit) == (("u", "y"), {"u": "V", "y": "ml"}, "s")
    assert data["y"].tolist() == [-2, 3, 4]


def test_another_row_tells_equal_names_apart(saved):
    assert read(saved(",Motor,Pump\ntime,speed,speed\n" + BODY)).names == ("Motor speed", "Pump speed")
    assert read(saved("time,Motor,Motor\n,speed,current\n" + BODY)).names == ("Motor speed", "Motor current")


def test_a_message_is_no_unit(saved):
    assert read(saved("time,u,y\nReady\n" + BODY)).time_unit == ""


@pytest.mark.parametrize(
    "content",
    [
        "time,u,y\na,0,1.5,-2\nb,0.5,2.5,3\nc,1,3.5,4\n",
        "time u y\na 0 1.5 -2\nb 0.5 2.5 3\nc 1 3.5 4\n",
        "time,u,y\n" + BODY.replace("\n", ",ok\n"),
        "time;u;y\n" + BODY,
        "time u y\n" + BODY,
    ],
)
def test_short_headers_that_fit_one_way_only(saved, content):
    data = read(saved(content))
    assert (data.time.tolist(), data["y"].tolist()) == ([0, 0.5, 1], [-2, 3, 4])


def test_a_header_without_a_cell_for_an_empty_column(saved):
    with pytest.warns(PhysidWarning, match="line 2 has 3 names for 4 cells.*'y' is column 3"):
        data = read(saved("Job\ntime;u;y\n0;1.5;;-2\n1;2.5;;3\n"))
    assert (data["u"].tolist(), data["y"].tolist()) == ([1.5, 2.5], [-2, 3])


@pytest.mark.parametrize(
    "content",
    [
        "time,y\n" + BODY,
        "a,y\n" + BODY,
        "Run,7\nName,x\na,y\n" + BODY,
        "# time,y\n" + BODY,
        "time y\n" + BODY.replace(",", " "),
        "time u y z\n" + BODY.replace(",", " "),
        "time,y\n10:00:00,1,2\n10:00:01,2,3\n",
    ],
)
def test_a_header_is_never_dropped_in_silence(saved, content):
    with pytest.raises((DataError, PhysidWarning), match="header"):
        read(saved(content), time=0)
    assert len(read(saved(content), time=0, skip=content[: content.index("y")].count("\n") + 1)) > 1
