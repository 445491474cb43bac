"""Excel workbooks. A sheet is laid out as freely as a CSV file, so it goes through the same reader."""

import datetime
import io
import warnings
from collections.abc import Iterator
from typing import Any

from physid.data import headers, options
from physid.data.table import MAX_VALUES, NoTableError, Table, check_size
from physid.data.text_table import read_text_table
from physid.errors import DataError, import_extra, suggest


def read_workbook(raw: bytes, source: str, sheet: str | int | None, decimal: str | None, skip: int) -> Table:
    """The table on `sheet`, or on the first visible sheet that has one."""
    openpyxl = import_extra("openpyxl", "excel")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
        written, computed = (
            openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=only) for only in (False, True)
        )
        errors = []
        for title in _titles(written, source, sheet):
            name = f"{source}, sheet {title!r}"
            text = "\n".join(_lines(written[title], computed[title], name))
            try:
                return read_text_table(text, name, "\t", decimal, skip)
            except NoTableError as error:
                errors.append(error)
    raise errors[0] if errors else DataError(f"{source} has no visible sheet. Name a hidden one in `sheet`.")


def _titles(workbook: Any, source: str, sheet: Any) -> list[str]:
    titles = [page.title for page in workbook.worksheets]
    if sheet is None:
        return [page.title for page in workbook.worksheets if page.sheet_state == "visible"]
    found = titles[sheet : sheet + 1] if options.is_whole(sheet) else headers.matches(sheet, titles)
    if len(found) != 1:
        raise DataError(f"{source} has no sheet {sheet!r}. {suggest(sheet, titles)}")
    return found


def _lines(written: Any, computed: Any, source: str) -> Iterator[str]:
    for page in (written, computed):
        page.reset_dimensions()  # some programs state them wrongly
    results = enumerate(computed.iter_rows())
    count = 0
    for index, row in enumerate(written.iter_rows()):
        check_size(source, count := count + max(len(row), 1), MAX_VALUES, "cells")
        values = [cell.value for cell in row]
        if any(cell.data_type == "f" for cell in row):
            cached = next(cells for other, cells in results if other == index)
            values = [
                f"{cell.value} (never computed; save the file in Excel)"
                if cell.data_type == "f" and result.value is None and result.data_type == "n"
                else result.value
                for cell, result in zip(row, cached, strict=True)
            ]
        yield "\t".join(map(_text, values))


def _text(value: object) -> str:
    if isinstance(value, datetime.timedelta):
        return repr(value.total_seconds())
    text = "" if value is None else " ".join(str(value).split())
    return '"' + text.replace('"', '""') + '"' if '"' in text else text
