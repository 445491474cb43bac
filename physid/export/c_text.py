"""Names, comments and numbers that are valid C whatever the user wrote."""

from __future__ import annotations

import math
import re
import textwrap
import unicodedata
from collections.abc import Hashable, Iterable

_LONGEST = 40  # C99 compilers may ignore what follows the 63rd character
# A header of one of these names would hide the system's.
_HEADERS = (
    "alloca assert complex ctype endian errno features fenv float inttypes iso646 limits locale malloc math memory "
    "pthread sched setjmp signal stdalign stdarg stdatomic stdbool stddef stdint stdio stdlib stdnoreturn string "
    "strings tgmath threads time uchar unistd wchar wctype"
)


def identifier(name: str) -> str:
    """An ASCII identifier that recalls `name`: θ' gives theta_dot, y[k-1] y_lag1 and A[0,1] A_0_1."""
    name = re.sub(r"\[k-(\d+)\]", r"_lag\1", name)
    name = re.sub(r"'+", lambda primes: "_" + "d" * len(primes[0]) + "ot", name)
    name = re.sub(r"\[(\d[\d,]*)\]", r"_\1", name)
    spelt = "".join(map(_spell, unicodedata.normalize("NFKD", name)))
    return re.sub("_+", "_", spelt)[:_LONGEST]


def _spell(character: str) -> str:
    if character.isascii():
        return character if character.isalnum() else "_"
    if unicodedata.combining(character):
        return ""
    if greek := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(character, "")):
        letter = greek[2].replace("LAMDA", "LAMBDA")
        return letter.lower() if greek[1] == "SMALL" else letter.title()
    return f"u{ord(character):04x}"


def file_stem(name: str) -> str:
    """The name of the files, which also starts every public identifier."""
    stem = identifier(name).strip("_") or "model"
    if stem[0].isdigit():
        return f"model_{stem}"
    return f"{stem}_model" if stem.lower() in _HEADERS.split() else stem


class Identifiers:
    """Hands out distinct identifiers. Their prefixes keep them clear of keywords and of the C library."""

    def __init__(self, reserved: Iterable[str]) -> None:
        self._taken = set(reserved)
        self._given: dict[tuple[str, str, Hashable], str] = {}

    def of(self, prefix: str, name: str, variant: Hashable = None) -> str:
        """The identifier of a name. Each `variant` of one name gets its own."""
        key = (prefix, name, variant)
        if key not in self._given:
            wanted = candidate = f"{prefix}_{identifier(name).lstrip('_')}"
            copies = 1
            while candidate in self._taken:
                copies += 1
                candidate = f"{wanted}_{copies}"
            self._taken.add(candidate)
            self._given[key] = candidate
        return self._given[key]


def comment(text: str) -> str:
    """One line of text that can neither end nor nest a comment, and holds no trigraph or control character."""
    printable = "".join(character if character.isprintable() else " " for character in text)
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", printable).rstrip()


def literal(value: float) -> str:
    """Exactly this double."""
    return repr(float(value)) if math.isfinite(value) else str(value).replace("inf", "INFINITY").replace("nan", "NAN")


def braced(values: Iterable[float]) -> str:
    """An initialiser, with no line too long to read."""
    return "{" + "\n         ".join(textwrap.wrap(", ".join(map(literal, values)), 100, break_on_hyphens=False)) + "}"
