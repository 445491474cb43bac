"""LabVIEW measurement files (.lvm): text with a header for the file, and one for each segment.

A segment's header gives each channel a `Date` and a `Time`, a first `X0` and a step `Delta_X`. Its rows have no column
of X values, or one for each channel, or one that is valid only for the first channel.
"""

import re
from pathlib import Path

import numpy as np

from physid.data.formats.labview.segments import SIGNATURE, Segment, is_filled, rows_of, segments_of
from physid.data.formats.labview.timing import joined
from physid.data.formats.text import read_text
from physid.data.reading import bad_lines
from physid.data.reading.table import MAX_VALUES, Column, Flaw, NoTableError, Request, Table, check_size


def recognises(path: Path, head: bytes) -> bool:
    return head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe").startswith(SIGNATURE.encode())


def load(path: Path, request: Request) -> list[Table]:
    text, source = read_text(path, request), path.name
    delimiter = "," if text.startswith(SIGNATURE + ",") else "\t"
    stated = re.search(rf"^Decimal_Separator{delimiter}([.,])", text, re.MULTILINE)
    has_commas = delimiter == "\t" and re.search(r"\t-?\d+,\d+(?:E[-+]\d+)?[\t\n]", text)
    decimal = request.decimal or (stated[1] if stated else "," if has_commas else ".")
    parts = [
        (segment, rows_of(segment, delimiter, decimal, source)) for segment in segments_of(text, delimiter, source)
    ]
    if not (parts := [(segment, table) for segment, table in parts if len(table)]):
        raise NoTableError(f"{source} has no rows of numbers. Check the file.")
    check_size(source, sum(len(table) * len(table.columns) for _, table in parts), MAX_VALUES, "values")
    return [joined(_sound_parts(parts, request), source, request)]


def _sound_parts(parts: list[tuple[Segment, Table]], request: Request) -> list[tuple[Segment, Table]]:
    """Without the bad rows, which have no time to be placed by, and without what lies past the end of `rows`."""
    sound, count = [], 0
    for segment, table in parts:
        if request.bad_lines == "skip":
            clock = table.columns[0].cells
            bad = bad_lines.bad_rows(table, table.columns[-1:], clock if _has_x(table.columns[0]) else None, None)
            bad_lines.warn_of_skipped(table, bad, 0, None)
            table = table.take(np.flatnonzero(~bad))
        if request.stop is not None and table.flaws is not None:
            late = np.flatnonzero(table.flaws == Flaw.BROKEN)
            table = table.take(slice(next((int(row) for row in late if count + row >= request.stop), None)))
        bad_lines.check_flaws(table)
        count += len(table)
        if len(table):
            sound.append((segment, table))
    return sound or parts


def _has_x(column: Column) -> bool:
    return 2 * int(is_filled(column.cells).sum()) > len(column.cells)
