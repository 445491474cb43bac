"""Telling each column's decimal mark from its cells."""

import re
import warnings
from collections import Counter

from physid.data.cells import shown
from physid.data.formats.text import dialect
from physid.data.formats.text.layout import Layout
from physid.data.formats.text.lines import line_end
from physid.errors import DataError, PhysidWarning


def decimal_marks(text: str, offset: int, head: list[str], layout: Layout, source: str) -> list[str]:
    """Each column's decimal mark: the one that its own cells prove, else the one that the other columns prove."""
    width = len(layout.names)
    if text.find('"' if layout.delimiter == "," else ",", offset) < 0:
        if layout.delimiter == ";":
            _warn_of_thousands(head[layout.start :], source)
        return ["."] * width
    # The first rows may be whole numbers, so look at the first comma too, and all through the file.
    comma = re.compile(r'"[-+\d.]{1,30},\d' if layout.delimiter == "," else r",\d").search(text, offset)
    places = [*range(offset, len(text), max(len(text) // 300, 2000)), *([comma.start()] if comma else [])]
    spread = [text[text.rfind("\n", 0, place) + 1 : line_end(text, place)] for place in places]
    votes: list[Counter[str | None]] = [Counter() for _ in range(width)]
    doubtful: dict[int, str] = {}
    for _, cells in dialect.split_lines(head[layout.start :][:200] + spread, layout.delimiter):
        for index, cell in enumerate(cells[:width]):
            votes[index][mark := dialect.decimal_mark(cell)] += 1
            if mark == "?":
                doubtful.setdefault(index, cell)
    proved = [max(".,", key=count.__getitem__) if count["."] or count[","] else None for count in votes]
    overall = set(filter(None, proved))
    if not overall and doubtful and layout.delimiter == ";":
        overall = {","}  # the reason for semicolons
    for index, cell in doubtful.items():
        if proved[index] is None and len(overall) != 1:
            line = text.count("\n", 0, max(text.find(cell, offset), offset)) + 1
            raise DataError(
                f"{source}, line {line}: the comma in {shown(cell)} may be a decimal mark or may separate thousands. "
                'Give decimal = "," or decimal = ".".'
            )
    return [mark or ("," if overall == {","} else ".") for mark in proved]


def _warn_of_thousands(lines: list[str], source: str) -> None:
    """Where semicolons are usual, so is 1.234 for 1234."""
    dotted = [
        cell for line in lines for cell in line.split(";") if "." in cell and dialect.read_number(cell, ".") is not None
    ]
    if dotted and not any(map(dialect.decimal_mark, dotted)):
        warnings.warn(
            f"{source}: the point in {shown(dotted[0])} was read as a decimal mark, but it may separate thousands. "
            'Give decimal = "." or decimal = ",".',
            PhysidWarning,
            stacklevel=2,
        )
