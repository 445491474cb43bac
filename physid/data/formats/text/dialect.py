"""How a text table separates its cells and writes its numbers."""

import csv
import math
import re
from collections.abc import Iterator, Sequence

import numpy as np

from physid.data.cells import parse_number

WHITESPACE = " "
DELIMITERS = ("\t", ";", ",", "|", WHITESPACE)
"""In order of preference, where several fit a file equally well."""
MAX_CELL_LINES = 100

ERROR_CELL = re.compile(r"#[¡¿]?[A-ZÀ-ÞА-Я][A-ZÀ-ÞА-Я/0._]{1,14}[!?]|#NV|#N/[ABD]|#GETTING_DATA|Err:\d{3}|#{3,}")
"""A spreadsheet's error in any language, or the marks of a column that was too narrow."""
# Those also start with '#'.
_OPENING_ERROR = (
    rf"(?:{ERROR_CELL.pattern})[,;\t| ]+[-+\d]|#[A-Z/0]+[!?][,;\t|]|#(?:N/A|DIV/0!|(?:VALUE|REF|NUM|NULL)!|NAME\?)"
)
COMMENT = re.compile(rf"\s*(?:(?!(?!#+ )(?:{_OPENING_ERROR}))#+|%+|//|```)")
_LATE_COMMENT = re.compile(r"(?<=\d)[ \t]+# .*")
_WORD = re.compile(r'"([^"]*)"|((?![(\[])[^ \t]+(?: [(\[][^()\[\]]{0,40}[)\]])?|[^ \t]+)')
_GROUPED = {
    ".": re.compile(r"[-+−]?[1-9]\d{0,2}(?:[,'’ \xa0\u202f\u2009]\d{3})+(?:\.\d*)?"),
    ",": re.compile(r"[-+−]?[1-9]\d{0,2}(?:[.'’ \xa0\u202f\u2009]\d{3})+(?:,\d*)?"),
}


def read_number(text: str, decimal: str) -> float | None:
    """The number in a cell with this decimal mark, and perhaps marks between thousands. NaN for a missing sample."""
    text = text.strip()
    if decimal == "." and (value := parse_number(text)) is not None:
        return value
    if text.startswith(("#", "Err:")) and ERROR_CELL.fullmatch(text):
        return math.nan
    if _GROUPED[decimal].fullmatch(text):
        return parse_number(re.sub(rf"[^-+−\d{decimal}]", "", text).replace(",", "."))
    if decimal == "." or "." in text or text.endswith(","):
        return None
    return parse_number(text.replace(",", "."))


def decimal_mark(cell: str) -> str | None:
    """The decimal mark that a cell proves: '.' or ','; '?' for 1,234, which fits both; None if it proves nothing."""
    if "," not in cell and "." not in cell:
        return None
    point, comma = (read_number(cell, mark) is not None for mark in ".,")
    if point and comma:
        return "?" if "," in cell else None
    return "." if point else "," if comma else None


def split_line(line: str, delimiter: str) -> list[str]:
    if '"' not in line and "# " in line:
        line = _LATE_COMMENT.sub("", line)
    if delimiter == WHITESPACE:
        return [quoted or bare for quoted, bare in _WORD.findall(line)]
    if '"' not in line:
        return line.split(delimiter)
    return _split_quoted(line, delimiter, strict=False) or line.split(delimiter)


def _split_quoted(text: str, delimiter: str, strict: bool) -> list[str] | None:
    try:
        return next(csv.reader([text], delimiter=delimiter, skipinitialspace=True, strict=strict))
    except csv.Error:
        return None


def split_lines(lines: Sequence[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """(index of the line, cells) of each row but comments. A quoted cell may hold line ends, if its quote closes."""
    index = 0
    while index < len(lines):
        start, line = index, lines[index]
        index += 1
        if COMMENT.match(line):
            continue
        cells = None
        if line.count('"') % 2 and delimiter != WHITESPACE:
            ahead = range(index, min(index + MAX_CELL_LINES, len(lines)))
            last = next((later for later in ahead if lines[later].count('"') % 2), None)
            if last is not None and (cells := _split_quoted("\n".join(lines[start : last + 1]), delimiter, True)):
                index = last + 1
        yield start, cells or split_line(line, delimiter)


def converted(cells: list[str], decimal: str) -> np.ndarray:
    """Floats, or objects with the text kept where a cell is no number."""
    if decimal == "." and "_" not in "".join(cells):
        try:
            return np.array([float(cell or "nan") for cell in cells])
        except ValueError:
            pass
    values = {cell: read_number(cell, decimal) for cell in set(cells)}
    if None not in values.values():
        return np.array([values[cell] for cell in cells], dtype=np.float64)
    kept = {cell: cell.strip() if value is None else value for cell, value in values.items()}
    return np.array([kept[cell] for cell in cells], dtype=object)
