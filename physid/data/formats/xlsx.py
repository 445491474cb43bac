"""Excel's .xlsx workbooks, by openpyxl. It can give a time's own number, and tell a formula that was never computed."""

import datetime
import io
import warnings
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from typing import Any

from physid.data.formats import archives, sheets
from physid.data.reading.table import Request, Table
from physid.data.timestamps import MOST_ELAPSED_DAYS, serial_nanoseconds
from physid.errors import import_extra

_LAST_DAY = 2_957_003
"""The last that a date can count to, from either epoch."""


def recognises(path: Path, head: bytes) -> bool:
    return head.startswith(archives.SIGNATURE) and "xl/workbook.xml" in archives.member_names(path)


def load(path: Path, request: Request) -> list[Table]:
    archives.check_unpacked_size(path)
    openpyxl, raw = import_extra("openpyxl", "excel"), path.read_bytes()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
        written, computed = (
            openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=only) for only in (False, True)
        )
        # Otherwise openpyxl rounds a time to milliseconds, and makes one past 24 h a date in 1900.
        written._date_formats = computed._date_formats = set()
        visible = {page.title: page.sheet_state == "visible" for page in written.worksheets}
        return [sheets.first_table(visible, lambda title: _rows(written[title], computed[title]), path.name, request)]


def _rows(written: Any, computed: Any) -> Iterator[list[object]]:
    for page in (written, computed):
        page.reset_dimensions()  # some programs state them wrongly
    results, epoch = enumerate(computed.iter_rows()), written.parent.epoch
    for index, row in enumerate(written.iter_rows()):
        has_formula = any(cell.data_type == "f" for cell in row)
        cached = next(cells for other, cells in results if other == index) if has_formula else row
        yield [
            f"{cell.value} (never computed; save the file in Excel)"
            if cell.data_type == "f" and result.value is None and result.data_type == "n"
            else _value(result, epoch)
            for cell, result in zip(row, cached, strict=True)
        ]


def _value(cell: Any, epoch: datetime.datetime) -> object:
    days = cell.value
    if (
        cell.data_type != "n"
        or days is None
        or not abs(days) < _LAST_DAY
        or not (kind := _time_kind(cell.number_format))
    ):
        return days
    nanoseconds = serial_nanoseconds(days)
    if kind == "duration" or days < 0:
        return nanoseconds / 1e9
    if days < MOST_ELAPSED_DAYS:
        return sheets.clock_text(nanoseconds)
    whole, rest = divmod(nanoseconds, 86400 * 10**9)
    return f"{(epoch + datetime.timedelta(whole)).date()} {sheets.clock_text(rest)}"


@lru_cache(maxsize=256)
def _time_kind(number_format: str) -> str:
    formats = import_extra("openpyxl.styles.numbers", "excel")
    if formats.is_timedelta_format(number_format):
        return "duration"
    return "instant" if formats.is_date_format(number_format) else ""
