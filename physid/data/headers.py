"""Finding a column by name, as people write headers."""

import re
import unicodedata
from collections.abc import Collection, Iterable

from physid.errors import DataError, did_you_mean

_WITH_UNIT = re.compile(r"([^(（\[]+)(?:[(（](.*)[)）]|\[(.*)\])")
_TIME_NAMES = ("time", "timestamp", "datetime", "x_value", "x-axis")
TIME_UNITS = ("s", "sec", "second", "seconds", "ms", "us", "µs", "μs", "ns", "min", "h")


def split_unit(header: str) -> tuple[str, str]:
    """'Speed (m/s)' -> ('Speed', 'm/s'). The unit is empty where there is none."""
    match = _WITH_UNIT.fullmatch(header.strip())
    if match is None:
        return header.strip(), ""
    unit = (match[2] or match[3] or "").strip()
    return match[1].strip(), "" if unit.isdigit() else unit  # Y[0] has an index, not a unit


def _squeezed(text: str) -> str:
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", text))


def is_time_header(header: str) -> bool:
    """Whether a header plainly names time. A bare 'T' does not: it is as often a temperature."""
    name, unit = split_unit(header)
    return (
        name == "t" or (name == "T" and unit in TIME_UNITS) or _squeezed(name).casefold() in map(_squeezed, _TIME_NAMES)
    )


def matches(name: str, headers: Iterable[str], reserved: Collection[str] = ()) -> list[str]:
    """The headers that fit `name` best: exactly, else but for spaces and a unit, else but for letter case too.

    A header in `reserved` can only match exactly. A header that fits another name in `reserved` better is left to it.
    """
    candidates = list(dict.fromkeys(headers))
    if name in candidates:
        return [name]
    wanted = _squeezed(name)
    forms = {
        header: (_squeezed(header), _squeezed(split_unit(header)[0])) for header in candidates if header not in reserved
    }
    if same_case := [header for header, spellings in forms.items() if wanted in spellings]:
        return same_case
    taken = {_squeezed(other) for other in reserved}
    return [
        header
        for header, spellings in forms.items()
        if wanted.casefold() in map(str.casefold, spellings) and taken.isdisjoint(spellings)
    ]


def find(name: str, headers: Collection[str], source: str, reserved: Collection[str] = ()) -> str:
    """The one header that `name` means."""
    found = matches(name, headers, reserved)
    if len(found) == 1:
        return found[0]
    if found:
        raise DataError(f"{source}: {name!r} could be any of {listed(found)}. Give the exact header in `columns`.")
    offer = did_you_mean(name, [header for header in headers if header not in reserved])
    raise DataError(
        f"{source} has no column {name!r}. Its columns are: {listed(headers) or 'none'}. {offer}".rstrip()
        + " `columns` maps a signal's name to a header or to a 0-based index."
    )


def listed(names: Iterable[object], most: int = 30) -> str:
    """Names for a message, cut short where they are many or long."""
    shown = [repr(str(name)[:60]) for name in names]
    return ", ".join(shown[:most]) + (", ..." if len(shown) > most else "")
