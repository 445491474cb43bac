"""Cutting an .lvm file into its segments: the tags of each header, and the rows under it."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from physid.data.cells import BadCell
from physid.data.formats.text import dialect
from physid.data.formats.text.delimited import read_rows
from physid.data.formats.text.layout import Layout
from physid.data.origin import Start
from physid.data.reading.table import MAX_COLUMNS, Flaw, Table, check_size
from physid.data.timestamps import to_seconds

SIGNATURE = "LabVIEW Measurement"
X_VALUE, COMMENT = "X_Value", "Comment"
_TAGS = ("Channels", "Notes", "Test_Name", "Test_Number", "Test_Series", "UUT_Name", "UUT_M/N", "UUT_S/N", "Samples")
_SPECIAL = re.compile(r"^\*\*\*Start_Special\*\*\*(?s:.*?)\*\*\*End_Special\*\*\*.*", re.MULTILINE)
_OPENING = re.compile(rf"^(?:{SIGNATURE}|(?:{'|'.join(_TAGS)})[\t,])", re.MULTILINE)
_CLOSING = re.compile(rf"\*\*\*End_of_Header\*\*\*.*(?:\s*\n({X_VALUE}.*))?\n?")


@dataclass
class Segment:
    tags: dict[str, list[str]]
    names: list[str]
    body: str
    line: int
    """Of the body's first row."""

    def tag(self, name: str, channel: int) -> str:
        """The value for a channel, whose cell is above its X column if it has one of its own."""
        cells = self.tags.get(name, [])
        index = 2 * channel if self.names.count(X_VALUE) > 1 else channel
        return cells[index].strip() if index < len(cells) else ""

    def number(self, name: str, channel: int) -> float | None:
        value = dialect.read_number(self.tag(name, channel).replace(",", "."), ".")
        return value if value is not None and np.isfinite(value) else None

    def has_several_rates(self) -> bool:
        channels = range(sum(name not in (X_VALUE, COMMENT) for name in self.names))
        waveforms = [channel for channel in channels if self.number("Samples", channel) not in (0, 1)]
        return len({self.number("Delta_X", channel) for channel in waveforms} - {None}) > 1

    def stamp(self, channel: int) -> Start | None:
        date, clock = self.tag("Date", channel), self.tag("Time", channel)
        is_unset = not clock or date.startswith(("1903", "1904"))  # LabVIEW's epoch stands for no date
        return None if is_unset else _instant(f"{date} {clock}")


@lru_cache(maxsize=64)
def _instant(stamp: str) -> Start | None:
    try:
        return to_seconds(np.array([stamp]))[1]
    except BadCell:
        return None


def segments_of(text: str, delimiter: str, source: str) -> Iterator[Segment]:
    text = _SPECIAL.sub(lambda block: "\n" * block[0].count("\n"), text)
    names: list[str] = []
    position, line = 0, 1
    while closing := _CLOSING.search(text, position):
        tags = {
            cells[0]: cells[1:]
            for row in text[position : closing.start()].split("\n")
            if (cells := row.split(delimiter))
        }
        following = _OPENING.search(text, closing.end())
        end = following.start() if following else len(text)
        body = text[closing.end() : end].rstrip()
        if closing[1]:
            cells = closing[1].rstrip(delimiter + " ").split(delimiter)
            names = [re.sub(r"\\([0-9A-F]{2})", lambda code: chr(int(code[1], 16)), cell).strip() for cell in cells]
        elif body.strip() and not names:
            names = [X_VALUE, *map(str, range(1, body.strip("\n").partition("\n")[0].count(delimiter) + 1))]
        check_size(source, len(names), MAX_COLUMNS, "columns")
        if body.strip():
            is_file_header = SIGNATURE in tags and "Channels" not in tags
            yield Segment({} if is_file_header else tags, names, body, line + text.count("\n", position, closing.end()))
        position, line = end, line + text.count("\n", position, end)


def rows_of(segment: Segment, delimiter: str, decimal: str, source: str) -> Table:
    names = segment.names if COMMENT in segment.names else [*segment.names, COMMENT]
    numeric = frozenset(range(len(names) - 1))
    layout = Layout(delimiter, 0, names, [""] * len(names), numeric, frozenset([tuple(segment.names)]), regular=True)
    table = read_rows(segment.body, 0, len(segment.body), segment.line, layout, [decimal] * len(names), source)
    assert table.flaws is not None
    # A channel that has ended leaves no cells.
    return replace(table, flaws=np.where(table.flaws == Flaw.SHORT, Flaw.NONE, table.flaws))


def is_filled(cells: np.ndarray) -> np.ndarray:
    return np.asarray(cells == cells, dtype=bool)
