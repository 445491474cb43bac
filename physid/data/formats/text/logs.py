"""Logs whose lines name their own columns, such as `12.5 ms | duty: 10 / 255 | probe: 20.1 C`.

A line is cut into values and the words between them. Lines with the same words have the same pattern, and the
patterns that keep coming are the samples. Any other line is a message, or is broken.
"""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from physid.data import headers
from physid.data.cells import shown
from physid.data.formats.text import dialect
from physid.data.formats.text.rows import UNITS
from physid.data.origin import Origin
from physid.data.reading.table import MAX_COLUMNS, MAX_VALUES, Column, Flaw, Request, Table, check_size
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
_NAME = re.compile(r"(.*[^\W_].*?)\"? ?[:=] ?\"?", re.DOTALL)
_COLOURS = re.compile(r"\x1b\[[\d;]*m")
_RECEIVED = re.compile(r"^(\d\d:\d\d:\d\d[.:]\d{3}) -> ?(.*)", re.MULTILINE)
_LONGEST_LINE = 20_000
_RARE = 0.2
"""A pattern is a message if it comes less often than this share of the commonest, and lacks some of its columns."""

Pattern = tuple[str, ...]
"""The words before, between and after a line's values."""


class _Field(NamedTuple):
    name: str
    """Empty if the line gives none."""
    unit: str


def is_log(head: Sequence[str]) -> bool:
    """Whether most values in these lines come under names, in a pattern that repeats."""
    lines = [line for line in head if line.strip() and not dialect.COMMENT.match(line)][-200:]
    if not any("=" in line or re.search(r"[^\d\s] ?\d* ?:", line) for line in lines):
        return False
    mark = _likely_mark(lines)
    weights: Counter[Pattern] = Counter()
    examples = {}
    for pattern, values in (_cut(line, mark) for line in lines):
        weights[pattern] += len(values)
        examples[pattern] = values
    ((pattern, weight),) = weights.most_common(1)
    values = examples[pattern]
    named = _named_numbers(pattern, values, mark)
    repeats = weight > len(values) or len(lines) == 1
    return (
        repeats
        and named > 0
        and 2 * sum(bool(field.name) for field in _fields(pattern)) >= len(values) - is_timestamp(values[0])
    )


def read_log(text: str, head: Sequence[str], source: str, request: Request) -> Table:
    mark = request.decimal or _decimal_mark(head, source)
    texts = text.split("\n")
    numbers = [number for number, line in enumerate(texts, 1) if line.strip() and not dialect.COMMENT.match(line)]
    known: dict[Pattern, Pattern] = {}
    cuts = [
        (known.setdefault(pattern, pattern), values) for pattern, values in (_cut(texts[n - 1], mark) for n in numbers)
    ]
    layouts = _sample_layouts(cuts[: len(head)] if request.stop else cuts, mark)
    if not layouts:
        raise DataError(f"{source} has no lines of samples with the decimal mark {mark!r}. Leave out `decimal`.")
    units = {field.name: field.unit for fields in layouts.values() for field in fields}
    check_size(source, len(units), MAX_COLUMNS, "columns")
    check_size(source, len(units) * len(cuts), MAX_VALUES, "values")
    samples = [index for index, (pattern, _) in enumerate(cuts) if pattern in layouts]
    opening = cuts[samples[0]][0]
    rows: list[dict[str, str]] = []
    row: dict[str, str] = {}
    lines, problems = [], {}
    for index, (number, (pattern, values)) in enumerate(zip(numbers, cuts, strict=True)):
        if pattern in layouts:
            cells = {field.name: value for field, value in zip(layouts[pattern], values, strict=True)}
            # A sample may be spread over several lines, each with other names.
            if pattern == opening or not row.keys().isdisjoint(cells):
                rows.append(row := {})
                lines.append(number)
            row |= cells
        elif request.bad_lines == "skip" or (samples[0] < index and (index < samples[-1] or values)):  # not a banner
            example = shown(texts[numbers[samples[0]] - 1])
            problems[number] = f"{shown(texts[number - 1])} is not a sample, as {example} is"
            rows.append({})
            lines.append(number)
    columns = [
        Column(name, dialect.converted([row.get(name, "") for row in rows], mark), unit) for name, unit in units.items()
    ]
    flaws = np.array([Flaw.NONE if row else Flaw.BROKEN for row in rows], dtype=np.int8)
    return Table(source, columns, Origin(lines=np.array(lines)), flaws=flaws, problems=problems)


def with_stamps_as_column(text: str, head: Sequence[str]) -> str:
    """The Arduino monitor writes `12:00:00.123 -> ` before each line. That becomes the first column of the table."""
    received = [match[2] for line in head if (match := _RECEIVED.match(line))]
    if 2 * len(received) <= sum(map(bool, head)):
        return text
    delimiter = next(
        (each for each in dialect.DELIMITERS if 2 * sum(each in line for line in received) > len(received)), "\t"
    )
    first = next((index for index, line in enumerate(received) if re.match(r"\s*[-+.]?\d", line)), 0)

    def titled(match: re.Match[str]) -> str:
        has_time = any(map(headers.is_time_header, dialect.split_line(match[2], delimiter)))
        return f"{'received' if has_time else 'time'}{delimiter}{match[2]}"

    return _RECEIVED.sub(rf"\1{delimiter}\2", _RECEIVED.sub(titled, text, count=first) if first else text)


def _cut(line: str, mark: str) -> tuple[Pattern, list[str]]:
    if len(line) > _LONGEST_LINE:
        return ("",), []
    # Padding varies with the width of the numbers.
    tidy = re.sub(
        r"(?<=[:=\[(]) +| *(\t)[ \t]*", r"\1", re.sub(r"(?<=[:=])\t+| {2,}", " ", _COLOURS.sub("", line).strip())
    )
    parts = _VALUES[mark].split(tidy)
    return tuple(words.strip(" ") for words in parts[::2]), parts[1::2]


def _comma_numbers(lines: Sequence[str]) -> list[str]:
    """The named values that look as if they had a decimal comma, unless others have a point."""
    found = [value for line in lines for value in re.findall(r"[^\d\s]\d* ?[:=]\s*([-+]?\d++(?:[.,]\d++)++)", line)]
    return found if all(value.count(",") == 1 and "." not in value for value in found) else []


def _likely_mark(lines: Sequence[str]) -> str:
    return "," if _comma_numbers(lines) else "."


def _decimal_mark(lines: Sequence[str], source: str) -> str:
    found = _comma_numbers(lines)
    if found and all(dialect.decimal_mark(value) == "?" for value in found):
        raise DataError(
            f'{source}: the comma in {found[0]!r} may be a decimal mark, or not. Give decimal = "," or ".".'
        )
    return _likely_mark(lines)


def _fields(pattern: Pattern) -> list[_Field]:
    parts = [_unit_and_name(words, is_first=index == 0) for index, words in enumerate(pattern)]
    return [_Field(name, unit) for (_, name), (unit, _) in pairwise(parts)]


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


def _named_numbers(pattern: Pattern, values: list[str], mark: str) -> int:
    pairs = zip(_fields(pattern), values, strict=True)
    return sum(bool(field.name) and dialect.read_number(value, mark) is not None for field, value in pairs)


def _sample_layouts(cuts: list[tuple[Pattern, list[str]]], mark: str) -> dict[Pattern, list[_Field]]:
    """The columns of each pattern that is a sample."""
    counts = Counter(pattern for pattern, _ in cuts)
    examples = dict(cuts)
    for pattern, values in cuts[:: max(len(cuts) // 1000, 1)]:
        if not _named_numbers(pattern, examples[pattern], mark):
            examples[pattern] = values
    candidates = {
        pattern: _columns(pattern, examples[pattern])
        for pattern in sorted(counts, key=lambda pattern: -counts[pattern] * len(pattern))
        if _named_numbers(pattern, examples[pattern], mark)
    }
    if not candidates:
        return {}
    main, columns = next(iter(candidates.items()))
    layouts = {main: columns}
    for pattern, fields in candidates.items():
        units = {field.name: field.unit for known in layouts.values() for field in known}
        is_sound = len({field.name for field in fields}) == len(fields) and all(
            units.get(name, unit) == unit for name, unit in fields
        )
        is_timed = fields[0] == columns[0] or not headers.is_time_header(columns[0].name) or len(columns) == 1
        is_frequent = counts[pattern] >= max(_RARE * counts[main], 3)
        adds_columns = (
            set(fields) > set(columns)
            and all(field.name for field in _fields(pattern)[len(columns) :])
            and not any(name.isdigit() for name, _ in fields)
        )
        if is_sound and is_timed and (is_frequent or (adds_columns and counts[pattern] > 1)):
            layouts[pattern] = fields
    return layouts


def _columns(pattern: Pattern, values: list[str]) -> list[_Field]:
    """The fields, each with a name: `time` for an opening clock, `a[1]` in a list, and else its index."""
    fields = _fields(pattern)
    owners = list(range(len(fields)))
    for index in range(1, len(fields)):
        if pattern[index] in (",", "") and fields[owners[index - 1]].name:
            owners[index] = owners[index - 1]
    has_time = any(headers.is_time_header(field.name) for field in fields)
    columns = []
    for index, (field, owner) in enumerate(zip(fields, owners, strict=True)):
        name = f"{fields[owner].name}[{index - owner}]" if owners.count(owner) > 1 else field.name
        is_clock = index == 0 and not has_time and (is_timestamp(values[0]) or field.unit in headers.TIME_UNITS)
        columns.append(_Field(name or ("time" if is_clock else str(index)), field.unit))
    return columns
