"""What workbooks share. A sheet is laid out as freely as a CSV file, so it goes through the same reader."""

import datetime
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace

from physid.data import headers, options
from physid.data.formats.text.delimited import read_delimited
from physid.data.formats.text.lines import without_first_lines
from physid.data.reading.table import MAX_VALUES, NoTableError, Request, Table, check_size
from physid.errors import DataError, suggest

Rows = Iterable[list[object]]


def first_table(visible: Mapping[str, bool], rows_of: Callable[[str], Rows], source: str, request: Request) -> Table:
    """The table on the sheet that is asked for, or on the first visible sheet that has one."""
    errors = []
    for title in _titles(visible, source, request.sheet):
        name = f"{source}, sheet {title!r}"
        text = without_first_lines(_as_text(rows_of(title), name), request.skip)
        try:
            return read_delimited(text, name, replace(request, delimiter="\t"))
        except NoTableError as error:
            errors.append(error)
    raise errors[0] if errors else DataError(f"{source} has no visible sheet. Name a hidden one in `sheet`.")


def _titles(visible: Mapping[str, bool], source: str, sheet: str | int | None) -> list[str]:
    titles = list(visible)
    if sheet is None:
        return [title for title in titles if visible[title]]
    found = titles[sheet : sheet + 1] if options.is_whole(sheet) else headers.matches(str(sheet), titles)
    if len(found) != 1:
        raise DataError(f"{source} has no sheet {sheet!r}. {suggest(sheet, titles)}")
    return found


def _as_text(rows: Rows, source: str) -> str:
    lines, count = [], 0
    for row in rows:
        check_size(source, count := count + max(len(row), 1), MAX_VALUES, "cells")
        lines.append(list(map(_cell_text, row)))
    # An empty cell at the end of a row is missing like any other, though a file need not store it.
    width = max(map(len, lines), default=0)
    check_size(source, width * sum(map(any, lines)), MAX_VALUES, "cells")
    return "\n".join("\t".join(cells) + "\t" * (width - len(cells)) if cells else "" for cells in lines)


def _cell_text(value: object) -> str:
    if isinstance(value, datetime.timedelta):
        value = value.total_seconds()
    if isinstance(value, float):
        return repr(value).removesuffix(".0")  # a header may be a channel's number
    text = "" if value is None else " ".join(str(value).split())
    return '"' + text.replace('"', '""') + '"' if '"' in text else text


def clock_text(nanoseconds: int) -> str:
    """A time since midnight, whose hours go on past 24."""
    seconds, fraction = divmod(nanoseconds, 10**9)
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}" + f".{fraction:09}".rstrip("0").rstrip(".")
