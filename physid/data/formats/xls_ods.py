"""Excel's old .xls workbooks and OpenDocument's .ods, by python-calamine."""

import datetime
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.parsers import expat

import numpy as np

from physid.data.formats import archives, sheets
from physid.data.reading.table import MAX_VALUES, Request, Table, check_size
from physid.errors import DataError, PhysidWarning, import_extra

_COMPOUND_FILE = b"\xd0\xcf\x11\xe0"
_DURATION = re.compile(r"PT(\d{1,9})H(\d\d?)M(\d\d?(?:\.\d+)?)S")
_ROUNDING_MATTERS = 0.05
"""Steps in seconds below which a millisecond is over 2 % of one."""


def recognises(path: Path, head: bytes) -> bool:
    if head.startswith(archives.SIGNATURE):
        return {"content.xml", "mimetype"} <= set(archives.member_names(path))
    return head.startswith(_COMPOUND_FILE)


def load(path: Path, request: Request) -> list[Table]:
    calamine = import_extra("python_calamine", "excel")
    with path.open("rb") as stream:
        is_xls = stream.read(4) == _COMPOUND_FILE  # whose sheets cannot be larger than the limits
        if not is_xls:
            archives.check_unpacked_size(path)
            _check_extent(path)
        stream.seek(0)
        try:
            workbook = calamine.CalamineWorkbook.from_filelike(stream)
        except calamine.CalamineError as error:
            raise DataError(
                f"{path.name} is a damaged or password-protected Excel or OpenDocument file, or no workbook at all "
                f"({error}). Save it as a plain .xlsx or as CSV."
            ) from error
    pages = [page for page in workbook.sheets_metadata if page.typ == calamine.SheetTypeEnum.WorkSheet]
    visible = {page.name: page.visible == calamine.SheetVisibleEnum.Visible for page in pages}

    def rows_of(title: str) -> Iterator[list[object]]:
        rows = workbook.get_sheet_by_name(title).to_python(skip_empty_area=False)
        if is_xls:
            _warn_of_rounding(rows, path.name)
        return ([_value(cell) for cell in row] if any(cell != "" for cell in row) else [] for row in rows)

    return [sheets.first_table(visible, rows_of, path.name, request)]


def _value(cell: Any) -> object:
    """A time past 24 h comes as a date in the workbook's first year, or as the text of a duration."""
    if isinstance(cell, str) and (duration := _DURATION.fullmatch(cell)):
        hours, minutes, seconds = map(float, duration.groups())
        return sheets.clock_text(round((3600 * hours + 60 * minutes + seconds) * 1e9))
    if not isinstance(cell, datetime.date) or cell.year > 1904:
        return cell
    moment = cell if isinstance(cell, datetime.datetime) else datetime.datetime.combine(cell, datetime.time())
    if cell.year == 1904:
        epoch = datetime.datetime(1904, 1, 1)
    else:  # Excel counts a 29 February in 1900
        epoch = datetime.datetime(1899, 12, 31 if moment < datetime.datetime(1900, 3, 1) else 30)
    return sheets.clock_text((moment - epoch) // datetime.timedelta(microseconds=1) * 1000) if moment >= epoch else cell


def _warn_of_rounding(rows: list[list[Any]], source: str) -> None:
    """calamine rounds the times of an .xls file to milliseconds, so an even clock gets two lengths of step."""
    for column in zip(*rows, strict=True):
        times = [cell for cell in column if isinstance(cell, datetime.time | datetime.datetime | datetime.timedelta)]
        fractions = [cell.microseconds if isinstance(cell, datetime.timedelta) else cell.microsecond for cell in times]
        steps = np.diff(fractions) % 10**6
        if len(steps) > 1 and np.ptp(steps) == 1000 and steps.max() < _ROUNDING_MATTERS * 1e6:
            warnings.warn(
                f"{source}: its times are read to the millisecond, and its steps of {steps.min() / 1000:g} and "
                f"{steps.max() / 1000:g} ms may be an even clock, rounded. Save it as .xlsx, which is read in full.",
                PhysidWarning,
                stacklevel=2,
            )
            return


def _check_extent(path: Path) -> None:
    """A few bytes of .ods can repeat a cell a billion times, and calamine would allocate them all."""
    earlier = row = column = height = width = 0

    def opened(name: str, attributes: dict[str, str]) -> None:
        nonlocal earlier, row, column, height, width
        if name == "table:table":
            earlier, row, height, width = earlier + height * width, 0, 0, 0
        elif name == "table:table-row":
            row, column = row + int(attributes.get("table:number-rows-repeated", 1)), 0
        elif name in ("table:table-cell", "table:covered-table-cell"):
            column += int(attributes.get("table:number-columns-repeated", 1))
            if any(key.startswith("office:") or key == "table:formula" for key in attributes):
                height, width = row, max(width, column)
                check_size(path.name, earlier + height * width, MAX_VALUES, "cells")

    parser = expat.ParserCreate()
    parser.StartElementHandler = opened
    with zipfile.ZipFile(path) as archive, archive.open("content.xml") as stream:
        try:
            parser.ParseFile(stream)
        except expat.ExpatError:
            return  # encrypted or damaged, which calamine tells apart
