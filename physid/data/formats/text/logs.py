"""Logs whose lines name their own columns, such as `12.5 ms | duty: 10 / 255 | probe: 20.1 C`.

Lines with the same words between their values have the same pattern, and the patterns that keep coming are the
samples. Any other line is a message, or is broken.
"""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from physid.data import headers
from physid.data.cells import shown
from physid.data.formats.text import dialect
from physid.data.formats.text.patterns import (
    Cut,
    Field,
    Pattern,
    columns_of,
    cut,
    decimal_mark,
    fields_of,
    likely_mark,
    named_numbers,
)
from physid.data.origin import Origin
from physid.data.reading.table import MAX_COLUMNS, MAX_VALUES, Column, Flaw, Request, Table, check_size
from physid.data.timestamps import is_timestamp
from physid.errors import DataError

_RECEIVED = re.compile(r"^(\d\d:\d\d:\d\d[.:]\d{3}) -> ?(.*)", re.MULTILINE)
_RARE = 0.2
"""Lines are messages if they come less often than this share of the main pattern, and lack some of its columns."""
_IN_STEP = 0.8
"""The same for lines without the time, which must go on with nearly every sample."""


def is_log(head: Sequence[str]) -> bool:
    """Whether most values in these lines come under names, in a pattern that repeats."""
    lines = [line for line in head if line.strip() and not dialect.COMMENT.match(line)][-200:]
    if not any("=" in line or re.search(r"[^\d\s] ?\d* ?:", line) for line in lines):
        return False
    mark = likely_mark(lines)
    weights: Counter[Pattern] = Counter()
    examples = {}
    for pattern, values in (cut(line, mark) for line in lines):
        weights[pattern] += len(values)
        examples[pattern] = values
    ((pattern, weight),) = weights.most_common(1)
    values = examples[pattern]
    named = named_numbers(pattern, values, mark)
    repeats = weight > len(values) or len(lines) == 1
    names = sum(bool(field.name) for field in fields_of(pattern))
    return repeats and named > 0 and 2 * names >= len(values) - is_timestamp(values[0])


def read_log(text: str, head: Sequence[str], source: str, request: Request) -> Table:
    mark = request.decimal or decimal_mark(head, source)
    texts = {n: line for n, line in enumerate(text.split("\n"), 1) if line.strip() and not dialect.COMMENT.match(line)}
    known: dict[Pattern, Pattern] = {}  # so that each is in memory once
    cuts = [(known.setdefault(pattern, pattern), values) for pattern, values in (cut(x, mark) for x in texts.values())]
    if not (layouts := _sample_layouts(cuts, mark, request.stop)):
        raise DataError(f"{source} has no lines of samples with the decimal mark {mark!r}. Leave out `decimal`.")
    units = {name: unit for fields in layouts.values() for name, unit in fields}
    check_size(source, len(units), MAX_COLUMNS, "columns")
    check_size(source, len(units) * len(cuts), MAX_VALUES, "values")
    rows = _rows(dict(zip(texts, cuts, strict=True)), layouts)
    samples = [line for line, row in rows.items() if row]
    if request.bad_lines != "skip":
        # A banner and a farewell are passed over, as a table's title and closing remarks are.
        names = re.compile(rf"(?:{'|'.join(map(re.escape, units))})\W? ?[:=]", re.IGNORECASE)
        rows = {
            line: row
            for line, row in rows.items()
            if samples[0] <= line <= samples[-1]
            or names.search(texts[line])
            or (line > samples[-1] and cut(texts[line], mark)[1])
        }
    example = shown(texts[samples[0]])
    return Table(
        source,
        [
            Column(name, dialect.converted([row.get(name, "") for row in rows.values()], mark), units[name])
            for name in units
        ],
        Origin(lines=np.array(list(rows))),
        flaws=np.array([Flaw.NONE if row else Flaw.BROKEN for row in rows.values()], dtype=np.int8),
        problems={line: f"{shown(texts[line])} is not a sample, as {example} is" for line in rows if not rows[line]},
    )


def _rows(cuts: dict[int, Cut], layouts: dict[Pattern, list[Field]]) -> dict[int, dict[str, str]]:
    """For its first line, each row's cells by name: none for a bad line. Lines with other names may continue a row."""
    opening = next(pattern for pattern, _ in cuts.values() if pattern in layouts)
    rows: dict[int, dict[str, str]] = {}
    row: dict[str, str] = {}
    for line, (pattern, values) in cuts.items():
        if pattern not in layouts:
            rows[line] = {}
            continue
        cells = {field.name: value for field, value in zip(layouts[pattern], values, strict=True)}
        if pattern == opening or not row.keys().isdisjoint(cells):
            rows[line] = row = {}
        row |= cells
    return rows


def _sample_layouts(cuts: list[Cut], mark: str, stop: int | None) -> dict[Pattern, list[Field]]:
    """The columns of each pattern that is a sample."""
    counts: Counter[Pattern] = Counter()
    found: dict[Pattern, list[Field]] = {}
    main = None
    for pattern, values in cuts:
        counts[pattern] += 1
        if pattern not in found and named_numbers(pattern, values, mark):
            found[pattern] = columns_of(pattern, values)
        if main is None and stop is not None and pattern in found and counts[pattern] >= max(stop, 2):
            main = pattern  # whatever follows the end of `rows`
    if not found:
        return {}
    main = main or max(found, key=lambda pattern: counts[pattern] * len(found[pattern]))
    layouts = {main: found[main]}
    units = dict(found[main])
    for pattern, fields in found.items():
        agrees = len(dict(fields)) == len(fields) and all(units.get(name, unit) == unit for name, unit in fields)
        if agrees and _is_sample(fields, counts[pattern], found[main], counts[main]):
            layouts[pattern] = fields
            units |= dict(fields)
    return layouts


def _is_sample(fields: list[Field], count: int, main: list[Field], main_count: int) -> bool:
    """Whether lines of another pattern than the main one are samples too."""
    if set(fields) > set(main):  # with a slower signal now and then
        return count > 1 and not any(name.isdigit() for name, _ in set(fields) - set(main))
    lacks_time = headers.is_time_header(main[0].name) and fields[0] != main[0]
    return count >= max((_IN_STEP if lacks_time else _RARE) * main_count, min(main_count, 3), 2)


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
