"""File names for models, whose own names are any text."""

import hashlib
import re
import unicodedata
from collections.abc import Iterable

_DEVICES = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)\s*(\..*)?", re.IGNORECASE)
_MOST_BYTES = 200


def file_stems(names: Iterable[str]) -> dict[str, str]:
    """A stem for each name that stays in its folder, and differs from the others on any file system.

    It is the name itself where that will do. Otherwise it is the name's harmless characters and a hash of it.
    """
    stems: dict[str, str] = {}
    taken: set[str] = set()
    for name in sorted(names, key=lambda name: _harmless(name) != name):
        stem, salt = _harmless(name), name.encode()
        changed = stem != name or not name
        while changed or _folded(stem) in taken:
            salt = hashlib.sha256(salt).digest()
            stem, changed = f"{_harmless(name) or 'model'}-{salt.hex()[:6]}", False
        stems[name] = stem
        taken.add(_folded(stem))
    return stems


def _harmless(name: str) -> str:
    stem = "".join(c if c.isprintable() and c not in '<>:"/\\|?*' else "_" for c in name).lstrip(". -")
    stem = stem.encode()[:_MOST_BYTES].decode(errors="ignore")
    return "_" + stem if _DEVICES.fullmatch(stem) else stem


def _folded(stem: str) -> str:
    return unicodedata.normalize("NFKC", stem).casefold()
