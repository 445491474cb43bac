"""TOML text to tables, and messages that say where in them a mistake is."""

import os
import re
import tomllib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from physid.data.decoding import decode_text, is_in_code_page
from physid.errors import OptionError, PhysidError, check_choice

Table = dict[str, Any]

_MOST_BYTES = 2**22
_WHAT_IT_IS = "A scenario is a .toml file, and `physid example rlc` writes one to start from."
# What a line may hold, and the advice if it does not parse.
_HINTS = {
    r"^```": "Remove the code fence around the file.",
    r"[“”‘’„]": "Use straight quotes.",
    r"\\": "Write a path with forward slashes, or in single quotes.",
    r"\b(True|False)\b": "Write true and false in lower case.",
    r"=\s*-?\d+,\d+\s*(#.*)?$": "Write numbers with a decimal point.",
    r"(?<![\w.])\.\d|\d\.(?!\w)": "A decimal point needs a digit on each side, as in 0.5 and 1.0.",
    r"\w'+\s*=": 'A key with a prime needs quotes, as in "p\'" = 0.',
    r"\{[^}]*$": "A table in braces must stay on one line.",
    r"=\s*(?!true|false|inf|nan)[^\W\d]": "Text needs quotes.",
}


def read_toml(path: Path) -> Table:
    try:
        with path.open("rb") as stream:
            raw = stream.read(_MOST_BYTES + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise OptionError(f"Cannot read {path}: {reason}. {_WHAT_IT_IS}") from None
    if len(raw) > _MOST_BYTES:
        raise OptionError(f"{path} is larger than a scenario file may be, which is {_MOST_BYTES >> 20} MiB.")
    text = decode_text(raw, str(path))
    try:
        return _parse(text)
    except (ValueError, RecursionError) as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip()[:200] if place else ""
        if path.suffix.lower() != ".toml":
            hint = _WHAT_IT_IS
        elif is_in_code_page(raw) and not (line and line.isascii()):
            # Misread, the bytes of a letter can pass for a curly quote or a backslash.
            raise OptionError(
                f"{path} is not UTF-8, and is not valid TOML if read as Windows-1252: {error}. Save it as UTF-8."
            ) from None
        else:
            hint = next((hint for pattern, hint in _HINTS.items() if re.search(pattern, line)), "")
        raise OptionError("\n  ".join(filter(None, [f"{path} is not valid TOML: {error}.", line, hint]))) from None


def _parse(text: str) -> Table:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        # Text copied from a page has no-break spaces. In a file that parses, they are in strings and may be meant.
        return tomllib.loads(re.sub(r"[^\S\n\t]", " ", text))


@contextmanager
def within(place: str) -> Iterator[None]:
    """Put `place` before the message of any error inside."""
    try:
        yield
    except PhysidError as error:
        raise type(error)(f"{place}: {error}") from error.__cause__


def as_table(what: str, value: object) -> Table:
    if not isinstance(value, dict):
        raise OptionError(f"{what} must be a table of keys and values, not {value!r}.")
    return value


def check_keys(table: Table, valid: Iterable[str]) -> None:
    choices = list(valid)
    for key in table:
        check_choice("key", key, choices)


def as_path(what: str, value: object, base: Path) -> Path:
    """A path as written on any system, relative to `base`."""
    if not isinstance(value, str) or not value.strip():
        raise OptionError(f"{what} must be the path of a file, not {value!r}.")
    if re.search(r"[\0-\x1f]", value):
        raise OptionError(
            f"{what} is {value!r}: in double quotes, a backslash starts an escape. Write it with forward slashes."
        )
    return base / os.path.expanduser(value.replace("\\", "/"))
