"""Text files: delimited tables, and logs whose lines name their own columns."""

import re
from dataclasses import replace
from pathlib import Path

from physid.data.decoding import decode_text
from physid.data.formats.text import logs
from physid.data.formats.text.delimited import read_delimited
from physid.data.formats.text.lines import first_lines, without_first_lines
from physid.data.hold import ALL_HOLDS, HOLDS_COMMENT
from physid.data.reading.table import Request, Table

_CONTROL_BYTE = re.compile(rb"[\0-\x08\x0e-\x19]")
_SAMPLE = 1 << 16


def recognises(path: Path, head: bytes) -> bool:
    return True


def load(path: Path, request: Request) -> list[Table]:
    text = read_text(path, request)
    may_be_log = request.delimiter is None
    if declared := re.match(r'"?sep=(.)"?[ \t,;]*\n', text):
        delimiter = request.delimiter or declared[1].replace('"', ",")
        request = replace(request, delimiter=delimiter, skip=max(request.skip, 1))
    holds = text[len(HOLDS_COMMENT) : text.find("\n")].split() if text.startswith(HOLDS_COMMENT) else []
    text = without_first_lines(text, request.skip)
    head = first_lines(text, path.name)
    if may_be_log and logs.is_log(head):
        return [logs.read_log(text, head, path.name, request)]
    table = read_delimited(logs.with_stamps_as_column(text, head), path.name, request)
    if len(holds) == len(table.columns) - 1 and set(holds) <= set(ALL_HOLDS):
        columns = [replace(column, hold=hold) for column, hold in zip(table.columns, ["", *holds], strict=True)]
        return [replace(table, columns=columns)]
    return [table]


def read_text(path: Path, request: Request) -> str:
    request.refuse_sheet(path.name, "a text file")
    raw = path.read_bytes()
    # A serial line or a power cut leaves a few zero bytes, which spoil only their lines. Binary files have many.
    is_text = 20 * len(_CONTROL_BYTE.findall(raw, 0, _SAMPLE)) < min(len(raw), _SAMPLE)
    may_be_passed = request.bad_lines == "skip" or request.stop is not None
    return decode_text(raw, path.name, request.encoding, damaged=is_text or may_be_passed)
