"""The same sheets as .xlsx, .xls and .ods."""

import datetime
import zipfile

import numpy as np
import openpyxl
import pytest
import xlwt
from numpy.testing import assert_allclose, assert_array_equal
from openpyxl.utils.datetime import CALENDAR_MAC_1904

from physid.data.read import read
from physid.data.record import Data
from physid.errors import DataError, PhysidWarning

pytestmark = pytest.mark.filterwarnings("error")
CLOCK, DATED, ELAPSED = "hh:mm:ss.000", "yyyy-mm-dd hh:mm:ss", "[h]:mm:ss"


def write_xlsx(path, rows, style, from_1904=False):
    book = openpyxl.Workbook()
    if from_1904:
        book.epoch = CALENDAR_MAC_1904
    for number, row in enumerate(rows, 1):
        book.active.append(row)
        book.active.cell(number, 1).number_format = style
    book.save(path)


def write_xls(path, rows, style):
    book = xlwt.Workbook()
    sheet, styles = book.add_sheet("Sheet"), (xlwt.easyxf(num_format_str=style), xlwt.easyxf())
    for number, row in enumerate(rows):
        for column, cell in enumerate(row):
            sheet.write(number, column, cell, styles[column > 0])
    book.save(path)


def write_ods(path, rows, style, repeats=1):
    def cell(value, style):
        if value is None:
            return "<table:table-cell/>"
        if isinstance(value, str):
            return f'<table:table-cell office:value-type="string"><text:p>{value}</text:p></table:table-cell>'
        kind, stated = "float", f'value="{value}"'
        if style == DATED:
            moment = datetime.datetime(1899, 12, 30) + datetime.timedelta(value)
            kind, stated = "date", f'date-value="{moment.isoformat()}"'
        elif style != "General":
            minutes, seconds = divmod(round(value * 86400, 6), 60)
            kind, stated = "time", f'time-value="PT{minutes // 60:02.0f}H{minutes % 60:02.0f}M{seconds:09.6f}S"'
        return f'<table:table-cell office:value-type="{kind}" office:{stated}/>'

    lines = [cell(first, style) + "".join(cell(value, "General") for value in rest) for first, *rest in rows]
    table = "".join(f'<table:table-row table:number-rows-repeated="{repeats}">{x}</table:table-row>' for x in lines)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr(
            "content.xml", f'<office:body><table:table table:name="Sheet">{table}</table:table></office:body>'
        )


WRITERS = (write_xlsx, write_xls, write_ods)


def timed(first, step):
    return [["time", "y"], *([first + k * step / 86400, k] for k in range(6))]


@pytest.mark.parametrize("write", WRITERS)
@pytest.mark.parametrize(("first", "style"), [(22 / 24, CLOCK), (22 / 24, ELAPSED), (45362 + 22 / 24, DATED)])
def test_times_past_24_hours(tmp_path, write, first, style):
    write(tmp_path / "book", timed(first, 3600), style)
    assert_allclose(np.diff(read(tmp_path / "book").time), 3600, rtol=1e-9)


@pytest.mark.parametrize("write", [write_xlsx, write_ods])
@pytest.mark.parametrize(("first", "style"), [(0.5, CLOCK), (1.5, ELAPSED), (45362.5, DATED)])
@pytest.mark.parametrize("step", [0.0025, 1 / 300])
def test_times_are_not_rounded_to_milliseconds(tmp_path, write, first, style, step):
    write(tmp_path / "book", timed(first, step), style)
    assert_allclose(np.diff(read(tmp_path / "book").time), step, atol=6e-6)


def test_xls_says_that_it_rounds(tmp_path):
    write_xls(tmp_path / "book", timed(0.5, 0.0025), CLOCK)
    with pytest.warns(PhysidWarning, match="to the millisecond"):
        read(tmp_path / "book")


@pytest.mark.parametrize(("day", "from_1904"), [(45362, False), (43900, True)])
def test_dates_of_either_epoch(tmp_path, day, from_1904):
    write_xlsx(tmp_path / "book", timed(day, 1), DATED, from_1904)
    other = Data({"u": [1]}, time=np.array(["2024-03-11T00:00:02.5"], dtype="M8[ms]"))
    assert read(tmp_path / "book").join(other).time[3] == 2.5


@pytest.mark.parametrize("write", WRITERS)
def test_titles_units_gaps_and_totals(tmp_path, write):
    rows = [["Run 7"], ["time", "u", "y"], ["s", "V", "m"], [0, 1.5, 2], [1, 2.5], [2, None, 4], ["Total", 4, 6]]
    write(tmp_path / "book", rows, "General")
    data = read(tmp_path / "book", sheet="sheet")
    assert_array_equal(np.c_[data.time, data["u"], data["y"]], [[0, 1.5, 2], [1, 2.5, np.nan], [2, np.nan, 4]])
    assert data.units == {"u": "V", "y": "m"}


def test_error_cells_and_formulas_for_totals(tmp_path):
    write_xlsx(tmp_path / "book", [["t", "y"], [0, "#DIV/0!"], [1, 2], ["Sum", "=SUM(B2:B3)"]], "General")
    with pytest.warns(PhysidWarning, match="in line 2"):
        assert_array_equal(read(tmp_path / "book")["y"], [np.nan, 2])


def test_repeated_cells_are_counted_before_they_are_made(tmp_path):
    write_ods(tmp_path / "book", [[1, 2]], "General", repeats=10**9)
    with pytest.raises(DataError, match="cells or more, and the limit"):
        read(tmp_path / "book", dt=1)
