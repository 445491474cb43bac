"""Small pieces of sentences."""

from collections.abc import Iterable, Sequence


def listed(words: Iterable[str]) -> str:
    *first, last = list(words) or [""]
    return f"{', '.join(first)} and {last}" if first else last


def counted(noun: str, names: Sequence[str]) -> str:
    """Such as "the nets f and g"."""
    return f"{noun}{'s' * (len(names) > 1)} {listed(names)}"
