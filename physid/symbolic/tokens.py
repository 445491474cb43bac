"""Equation text to tokens, grouped by equation."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

KEYWORDS = ("and", "or", "not")
_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹"
NAME = re.compile(rf"[^\W\d{_SUPERSCRIPTS}][^\W{_SUPERSCRIPTS}]*")

# What documents put in place of the plain characters.
_LOOKALIKES = {"'": "′’‘´ʹʼ", "''": '″”"', "'''": "‴", "-": "−–—‐‑", "*": "×·⋅∙∗", "/": "÷∕⁄"}
_LOOKALIKES |= {"<=": "≤", ">=": "≥", "!=": "≠", "^": "ˆ", ":=": "≔"}
_PLAIN = {odd: plain for plain, odds in _LOOKALIKES.items() for odd in odds}
# One character for one, so that positions in the text hold.
_SAME_LENGTH = str.maketrans({odd: plain for odd, plain in _PLAIN.items() if len(plain) == 1})
_RAISED = str.maketrans(_SUPERSCRIPTS + "⁻", "0123456789-")

_TOKEN = re.compile(
    r"(?P<newline>\r\n|[\n\r\u2028\u2029])"
    r"|(?P<joined>\\[ \t]*(?:\r\n|[\n\r]))"
    r"|(?P<blank>[^\S\n\r\u2028\u2029]+|[\ufeff\u200b]|#[^\n\r\u2028\u2029]*)"
    r"|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<name>{NAME.pattern})"
    rf"|(?P<superscript>⁻?[{_SUPERSCRIPTS}]+)"
    r"|(?P<symbol>\*\*|[<>=!:]=|\.\.\.|.)"
)
_UNFINISHED = {"+", "-", "*", "/", "^", "=", ",", "<", ">", "<=", ">=", "==", "!=", "@", ":", ":=", *KEYWORDS}


class Token(NamedTuple):
    kind: str  # "number", "name", "superscript" or "symbol"
    text: str  # in plain characters
    line: int
    start: int
    end: int


def plain_characters(text: str) -> str:
    """`text` with typographic primes, dashes and operators replaced by those on a keyboard."""
    return "".join(_PLAIN.get(character, character) for character in text)


def statements(text: str) -> Iterator[list[Token]]:
    """The tokens of each equation. One ends at `;` or with its line, unless a bracket or an operator is left open."""
    tokens: list[Token] = []
    line, depth = 1, 0
    for match in _TOKEN.finditer(text.translate(_SAME_LENGTH)):
        kind, word = str(match.lastgroup), match.group()
        if tokens and (word == ";" or (kind == "newline" and depth <= 0 and tokens[-1].text not in _UNFINISHED)):
            yield tokens
            tokens, depth = [], 0
        if kind in ("newline", "joined"):
            line += 1
        elif kind != "blank" and word != ";":
            word = word.translate(_RAISED) if kind == "superscript" else "^" if word == "**" else _PLAIN.get(word, word)
            depth += (word in ("(", "[")) - (word in (")", "]"))
            tokens.append(Token("symbol" if word in KEYWORDS else kind, word, line, *match.span()))
    if tokens:
        yield tokens
