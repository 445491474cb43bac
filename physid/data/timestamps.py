"""Turning a column of times, timestamps or durations into seconds."""

import contextlib
import datetime
import re
from fractions import Fraction
from typing import Any

import numpy as np

from physid.data.cells import BadCell, parse_number, shown, to_numbers
from physid.data.origin import Start

_CLOCK = r"(\d{1,9}):(\d\d)(?::(\d\d)(?:[.,:](\d{1,24}))?)?(?:\s*([AaPp])[Mm])?"
_STAMP = re.compile(
    rf"(?:(\d{{1,4}})([-/.])(\d\d?)\2(\d{{1,4}})(?:T|,?\s+|$))?(?:{_CLOCK})?\s*(Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)?",
    re.ASCII,
)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_NAMED_MONTH = re.compile(rf"(\d\d?)[- ]({'|'.join(_MONTHS)})[a-z]*[- ](\d{{4}})", re.IGNORECASE | re.ASCII)
_DAYS = re.compile(r"(\d{1,6}) days?,? (\d\d?)(?=:)")
_HAS_DAY = re.compile("%[djcxYym]")
_EPOCH = datetime.datetime(1970, 1, 1)
_MICROSECOND = datetime.timedelta(microseconds=1)
_BILLION = 10**9
_DAY = 86400
_DAY_OF_1970 = {"excel": 25569, "datenum": 719529}
"""The values of `time_format` for counts of days, and the count on 1 January 1970."""
_SERIAL_NOISE = 1.3e-15
"""Half a unit in the 15th digit of this century's dates, as a share of them."""
MOST_ELAPSED_DAYS = 1000
"""A smaller count of days is a time since midnight or since a start, and not a date."""


def _match_stamp(text: str) -> re.Match[str] | None:
    text = text.strip()
    if date := _NAMED_MONTH.match(text):
        text = f"{date[3]}-{_MONTHS.index(date[2].lower()) + 1}-{date[1]}{text[date.end() :]}"
    elif duration := _DAYS.match(text):
        text = f"{int(duration[1]) * 24 + int(duration[2])}{text[duration.end() :]}"
    match = _STAMP.fullmatch(text)
    return match if match and (match[1] or match[5]) else None


def is_timestamp(text: str) -> bool:
    return _match_stamp(text) is not None


def is_date_and_clock(first: object, second: object) -> bool:
    """Whether two cells are the two halves of a timestamp."""
    date, clock = _match_stamp(str(first).removesuffix(" 00:00:00")), _match_stamp(str(second))
    return date is not None and clock is not None and not date[5] and not clock[1]


def to_seconds(cells: np.ndarray, time_format: str | None = None) -> tuple[np.ndarray, Start | None]:
    """Time (N,). Timestamps and durations become seconds since the first, which is returned too."""
    if cells.dtype.kind in "mM":
        if (absent := np.isnat(cells)).any():
            raise BadCell(int(absent.argmax()), "the time is missing. Every row needs one")
        if np.datetime_data(cells.dtype)[0] in "YM":
            cells = cells.astype(f"{cells.dtype.kind}8[s]")
        return (cells - cells[0]) / np.timedelta64(1, "s"), Start.of(cells[0])
    first = cells[0]
    if time_format in _DAY_OF_1970 and not is_timestamp(str(first)):
        return _serial_seconds(_numeric_time(cells), time_format)
    time_format = None if time_format in _DAY_OF_1970 else time_format
    if time_format is None and not isinstance(first, datetime.timedelta) and not is_timestamp(str(first)):
        return _numeric_time(cells), None
    stamps = _nanoseconds(cells.tolist(), time_format)
    match = _match_stamp(str(first))
    dated = bool(_HAS_DAY.search(time_format)) if time_format and isinstance(first, str) else bool(match and match[1])
    time = np.array([(stamp - stamps[0]) / _BILLION for stamp in stamps])
    return time if dated else _past_midnight(time), Start(stamps[0], dated)


def are_times(cells: np.ndarray, time_format: str | None) -> np.ndarray:
    """(N,): whether each cell is a time of the kind that most are, a number or a timestamp."""
    if cells.dtype.kind in "mM" or (cells.dtype.kind in "iuf" and time_format in (None, *_DAY_OF_1970)):
        return np.isfinite(cells)
    time_format = None if time_format in _DAY_OF_1970 else time_format
    stamps = np.array([_is_stamp(cell, time_format) for cell in cells.tolist()])
    numbers = np.isfinite(np.array([parse_number(str(cell)) for cell in cells.tolist()], dtype=np.float64))
    return stamps if time_format or stamps.sum() > numbers.sum() else numbers


def _is_stamp(cell: object, time_format: str | None) -> bool:
    for day_first in (True, False):
        with contextlib.suppress(ValueError, OverflowError, re.error):
            _parse_time(cell, time_format, day_first)
            return True
    return False


def serial_nanoseconds(days: float) -> int:
    """A count of days in nanoseconds. The noise of a spreadsheet's 15 digits is rounded away, and no more than that."""
    exact = Fraction(days) * _DAY * _BILLION
    tidy = round(exact, -5)
    return int(tidy) if abs(tidy - exact) <= max(abs(exact) * _SERIAL_NOISE, 1) else round(exact)


def _serial_seconds(days: np.ndarray, kind: str) -> tuple[np.ndarray, Start]:
    stamps = [serial_nanoseconds(day) for day in days.tolist()]
    dated = bool(days[0] >= MOST_ELAPSED_DAYS)
    time = np.array([(stamp - stamps[0]) / _BILLION for stamp in stamps])
    start = Start(stamps[0] - dated * _DAY_OF_1970[kind] * _DAY * _BILLION, dated)
    return time if dated else _past_midnight(time), start


def _past_midnight(time: np.ndarray) -> np.ndarray:
    """Clock times without a date, with a day added at each fall that is one ordinary step across midnight."""
    steps = np.diff(time)
    longest = min(_DAY / 2, 10 * steps.max(initial=0.0) or _DAY)
    return time + _DAY * np.r_[0, np.cumsum((steps < 0) & (steps + _DAY > 0) & (steps + _DAY < longest))]


def _numeric_time(cells: np.ndarray) -> np.ndarray:
    try:
        time = to_numbers(cells)
    except BadCell as bad:
        problem = f"expected a time, found {shown(cells[bad.index])}. Correct it, or describe it in `time_format`"
        raise BadCell(bad.index, problem) from None
    if (absent := np.isnan(time)).any():
        raise BadCell(int(absent.argmax()), "the time is missing. Every row needs one")
    return time


def _nanoseconds(cells: list[Any], time_format: str | None) -> list[int]:
    """Each cell in nanoseconds. Day and month may come in either order, if only one fits or both agree."""
    readings, failures = [], []
    for day_first in (True, False):
        stamps: list[int] = []
        try:
            for cell in cells:
                stamps.append(_parse_time(cell, time_format, day_first))
        except (ValueError, OverflowError, re.error):
            failures.append(len(stamps))
            continue
        readings.append(stamps)
        if time_format or not re.match(r"\s*\d\d?[-/]", str(cells[0])):
            break
    if not readings:
        index = max(failures)
        example = "%d/%m/%Y %H:%M:%S"
        fix = (
            f"It does not fit {time_format!r}" if time_format else f"Correct it, or give `time_format`, as {example!r}"
        )
        raise BadCell(index, f"expected a timestamp, found {shown(cells[index])}. {fix}")
    for index, (one, other) in enumerate(zip(readings[0], readings[-1], strict=True)):
        if one - readings[0][0] != other - readings[-1][0]:
            raise BadCell(
                index,
                f"{shown(cells[index])} may have its day or its month first. "
                "Give `time_format`, such as '%d/%m/%Y %H:%M:%S' or '%m/%d/%Y %H:%M:%S'",
            )
    return readings[0]


def _parse_time(cell: object, time_format: str | None, day_first: bool) -> int:
    if time_format is not None and not isinstance(cell, datetime.date | datetime.time | datetime.timedelta):
        text = f"{cell:.0f}" if isinstance(cell, float) and cell.is_integer() else str(cell).strip()
        cell = datetime.datetime.strptime(text, time_format)
        if not _HAS_DAY.search(time_format):
            cell = cell.replace(year=_EPOCH.year)
    if isinstance(cell, datetime.datetime) and cell == cell:  # pandas' NaT is a datetime, unequal to itself
        cell = cell.replace(tzinfo=None) - _EPOCH - (cell.utcoffset() or datetime.timedelta())
    if isinstance(cell, datetime.timedelta):
        return cell // _MICROSECOND * 1000
    if (match := _match_stamp(str(cell))) is None:
        raise ValueError(cell)
    first, mark, second, third, hours, minutes, seconds, fraction, half, zone = match.groups()
    if not first and seconds is None and not half:
        raise ValueError(cell)  # 12:30 may be hours and minutes, or minutes and seconds
    days = 0
    if first and len(first) == 4:
        days = datetime.date(int(first), int(second), int(third)).toordinal()
    elif first:
        day, month = (first, second) if day_first or mark == "." else (second, first)
        days = datetime.date(int(third) + 2000 * (len(third) == 2), int(month), int(day)).toordinal()
    days -= _EPOCH.toordinal() if first else 0
    hour = int(hours or 0) if not half else int(hours) % 12 + 12 * (half in "Pp")
    total = ((days * 24 + hour) * 60 + int(minutes or 0)) * 60 + int(seconds or 0)
    if zone and zone[0] in "+-":
        digits = zone[1:].replace(":", "")
        offset = 3600 * int(digits[:2]) + 60 * int(digits[2:] or 0)
        total -= offset if zone[0] == "+" else -offset
    return total * _BILLION + int((fraction or "").ljust(9, "0")[:9])
