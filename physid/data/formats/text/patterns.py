"""Cutting a line of a log into its values and the words between them, which give the names and the units."""

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from physid.data import headers
from physid.data.formats.text import dialect
from physid.data.formats.text.rows import UNITS
from physid.data.timestamps import is_timestamp
from physid.errors import DataError

_STAMP = r"(?:\d{1,4}[-/.]\d\d?[-/.]\d{1,4}[T ])?\d{1,9}:\d\d:\d\d(?:[.,]\d+)?(?: ?[AP]M\b)?(?:Z|[-+]\d\d:?\d\d)?"
# Not a part of a name (T1, Sensor 2:), of a unit (m/s^2, 1/min) or of a full scale (10 / 255).
_NUMBER = (
    r"(?<![\w.^/])(?<!/ )(?<![^\W\d]-)(?!0x)(?!1/[^\W\d])(?:^|(?<![^\W\d] )|(?!\d+ ?[:=]))"
    r"[-+]?(?:\d++(?:{mark}\d*+)?+|\.\d++)(?:[eE][-+]?\d++)?+"
)
_WORD = r"(?:(?<=[:=])|(?<=[:=] )|(?<=[:=]\")|(?<=[:=] \"))(?:-?[^\W\d]\w*+|0x\w++)(?! ?[:=])"
_VALUES = {
    ".": re.compile(f"((?<![\\w.]){_STAMP}|{_NUMBER.format(mark='[.]')}|{_WORD})"),
    ",": re.compile(f"((?<![\\w.]){_STAMP}|{_NUMBER.format(mark='(?:[.]|,(?=[0-9]))')}|{_WORD})"),
}
_SEPARATOR = re.compile(r"[|,;\t{}<>]|->|^ ?[:\]]")
_NAME = re.compile(r"(.*?)\"? ?[:=] ?\"?", re.DOTALL)
_COLOURS = re.compile(r"\x1b\[[\d;]*m")
# Padding varies with the width of the numbers.
_SPACES = re.compile(r"(?<=[:=])\t+|[^\S\t]+")
_PADDING = re.compile(r"(?<=[:=\[(]) +| ?(\t)[ \t]*")
_LONGEST_LINE = 20_000

Pattern = tuple[str, ...]
"""The words before, between and after a line's values."""
Cut = tuple[Pattern, list[str]]


class Field(NamedTuple):
    name: str
    """Empty if the line gives none."""
    unit: str


def cut(line: str, mark: str) -> Cut:
    if len(line) > _LONGEST_LINE:
        return ("",), []
    tidy = _PADDING.sub(r"\1", _SPACES.sub(" ", _COLOURS.sub("", line).strip()))
    parts = _VALUES[mark].split(tidy)
    return tuple(words.strip(" ") for words in parts[::2]), parts[1::2]


def _comma_numbers(lines: Sequence[str]) -> list[str]:
    """The named values that look as if they had a decimal comma, unless others have a point."""
    found = [value for line in lines for value in re.findall(r"[^\d\s]\d* ?[:=]\s*([-+]?\d++(?:[.,]\d++)++)", line)]
    return found if all(value.count(",") == 1 and "." not in value for value in found) else []


def likely_mark(lines: Sequence[str]) -> str:
    return "," if _comma_numbers(lines) else "."


def decimal_mark(lines: Sequence[str], source: str) -> str:
    found = _comma_numbers(lines)
    if found and all(dialect.decimal_mark(value) == "?" for value in found):
        raise DataError(
            f'{source}: the comma in {found[0]!r} may be a decimal mark, or not. Give decimal = "," or ".".'
        )
    return likely_mark(lines)


def fields_of(pattern: Pattern) -> list[Field]:
    parts = [_unit_and_name(words, is_first=index == 0) for index, words in enumerate(pattern)]
    return [Field(name, unit) for (_, name), (unit, _) in pairwise(parts)]


def _unit_and_name(words: str, is_first: bool) -> tuple[str, str]:
    """The words between two values: the unit of the first, and the name of the second."""
    pieces = _SEPARATOR.split(words)
    named = _NAME.fullmatch(pieces[-1])
    name = re.split(r"[:=]|^\s*\[.*?\]", named[1])[-1].strip(' "') if named else ""
    unit = pieces[0] if len(pieces) > 1 or not named else ""
    if named and len(pieces) == 1 and not is_first:
        before, _, rest = re.sub(r"^/ ", "/", name).partition(" ")
        if rest and (UNITS.fullmatch(before) or before.startswith("/")) and not re.match(r"[(\[]", rest):
            unit, name = before, rest
    return re.sub(r"^[(\[](.*)[)\]]$", r"\1", unit.strip(' "')).strip("[]"), name


def named_numbers(pattern: Pattern, values: list[str], mark: str) -> int:
    pairs = zip(fields_of(pattern), values, strict=True)
    return sum(bool(field.name) and dialect.read_number(value, mark) is not None for field, value in pairs)


def columns_of(pattern: Pattern, values: list[str]) -> list[Field]:
    """The fields, each with a name: `time` for an opening clock, `a[1]` in a list, and else its index."""
    fields = fields_of(pattern)
    owners = list(range(len(fields)))
    for index in range(1, len(fields)):
        if pattern[index] in (",", "") and fields[owners[index - 1]].name:
            owners[index] = owners[index - 1]
    has_time = any(headers.is_time_header(field.name) for field in fields)
    columns = []
    for index, (field, owner) in enumerate(zip(fields, owners, strict=True)):
        name = f"{fields[owner].name}[{index - owner}]" if owners.count(owner) > 1 else field.name
        is_clock = index == 0 and not has_time and (is_timestamp(values[0]) or field.unit in headers.TIME_UNITS)
        columns.append(Field(name or ("time" if is_clock else str(index)), field.unit))
    return columns
