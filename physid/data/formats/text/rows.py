"""A row of text, and what its cells look like: values, words or units."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from physid.data import headers
from physid.data.formats.text import dialect
from physid.data.timestamps import is_timestamp

_UNIT = (
    r"(?:[pnuµμmcdhkMG]?(?:s|m|g|A|K|V|W|N|J|Pa|Hz|Ω|[Oo]hms?|F|H|C|l|L|bar|mol|rad|Nm|Wh|Ah)|min|h|hr|%|°[CF]?"
    r"|(?i:deg ?[CF]?|degrees?|sec|seconds?|minutes?|hours?|days?|volts?|amps?|amperes?|met(?:er|re)s?|rpm|psi|ppm|dB"
    r"|units?|counts?)|1)\^?-?[\d²³]?"
)
UNITS = re.compile(rf"[(\[].*[)\]]|-|{_UNIT}(?:[/*·. ]{_UNIT}){{0,4}}")


@dataclass
class Row:
    line: int
    cells: list[str]
    doubt: str = ""
    """What the user should know, if its cells were moved."""

    @cached_property
    def kinds(self) -> list[str]:
        return [_kind(cell) for cell in self.cells]

    @cached_property
    def values(self) -> frozenset[int]:
        return frozenset(index for index, kind in enumerate(self.kinds) if kind == "value")

    @cached_property
    def text(self) -> frozenset[int]:
        return frozenset(index for index, kind in enumerate(self.kinds) if kind == "text")

    @property
    def weight(self) -> int:
        """A short table of numbers must outweigh the names and values of a long preamble."""
        return 1 if self.text else 30

    @property
    def names_time(self) -> bool:
        return any(map(headers.is_time_header, self.cells))

    @cached_property
    def filled(self) -> set[int]:
        return {index for index, cell in enumerate(self.cells) if cell}


def _kind(cell: str) -> str:
    value = dialect.read_number(cell, ".")
    if value is None:
        value = dialect.read_number(cell, ",")
    if value is None:
        return "value" if is_timestamp(cell) else "text"
    return "missing" if math.isnan(value) else "value"


def trimmed(cells: Sequence[str]) -> tuple[str, ...]:
    """The cells without surrounding spaces, and without the empty ones at the end."""
    result = [cell.strip() for cell in cells]
    while result and not result[-1]:
        result.pop()
    return tuple(result)


def covers(row: Row, numeric: frozenset[int]) -> bool:
    """Whether a row could name the numeric columns. The first may be an index, which has no name."""
    named = row.filled & numeric
    return (
        bool(row.text) and len(row.cells) > max(numeric) and (2 * len(named) > len(numeric) or named == numeric - {0})
    )
