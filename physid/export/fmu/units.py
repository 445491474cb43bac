"""Units as engineers write them, such as "N s/m" or "W/(m²·K)", in SI's base units."""

from __future__ import annotations

import math
import re
import unicodedata
from typing import NamedTuple

import numpy as np

from physid.arrays import Array

BASES = ("kg", "m", "s", "A", "K", "mol", "cd", "rad")
_PREFIXES = {"p": 1e-12, "n": 1e-9, "μ": 1e-6, "u": 1e-6, "m": 1e-3, "c": 1e-2, "k": 1e3, "M": 1e6, "G": 1e9}
# These take a prefix.
_METRIC = {"g": (1e-3, "kg"), "N": (1, "kg m/s2"), "Pa": (1, "N/m2"), "J": (1, "N m"), "W": (1, "J/s")}
_METRIC |= {"C": (1, "A s"), "V": (1, "W/A"), "F": (1, "A s/V"), "Ω": (1, "V/A"), "ohm": (1, "Ω"), "Ohm": (1, "Ω")}
_METRIC |= {"S": (1, "A/V"), "H": (1, "V s/A"), "Wb": (1, "V s"), "T": (1, "Wb/m2"), "Hz": (1, "1/s"), "Nm": (1, "J")}
_METRIC |= {"L": (1e-3, "m3"), "l": (1, "L"), "bar": (1e5, "Pa"), "Ah": (3600, "A s"), "Wh": (3600, "J")}
_OTHERS = {"sec": (1, "s"), "min": (60, "s"), "h": (3600, "s"), "d": (86400, "s"), "%": (0.01, "1")}
_OTHERS |= {"deg": (math.pi / 180, "rad"), "°": (1, "deg"), "rpm": (2 * math.pi, "rad/min")}
_OTHERS |= {"°C": (1, "K"), "degC": (1, "K")}
_ZEROS = {"°C": 273.15, "degC": 273.15}
# Alone, each of these as often means degrees Celsius.
_AMBIGUOUS = ("C",)
_TOKEN = re.compile(r"\s*(?:([(/*·⋅.])|(\)|1|%|°?[^\W\d_]+|°)(?:\^?(-?\d))?)\s*")


class BaseUnit(NamedTuple):
    """A value in SI is factor · value + offset."""

    exponents: tuple[int, ...]  # of BASES
    factor: float
    offset: float


def base_unit(text: str) -> BaseUnit | None:
    """None if the text is not understood."""
    plain = unicodedata.normalize("NFKC", text).replace("−", "-").strip()
    try:
        *exponents, logarithm = _parse(plain)
    except (KeyError, IndexError):
        return None
    factor = float(f"{math.exp(logarithm):.14g}")
    return None if plain in _AMBIGUOUS else BaseUnit(tuple(map(int, exponents)), factor, _ZEROS.get(plain, 0.0))


def _parse(text: str) -> Array:
    """The exponents and the logarithm of the factor, which add in a product. "J/kg K" is J/(kg K)."""
    products, signs, at = [np.zeros(len(BASES) + 1)], [1], 0  # for each open bracket, with the sign of what follows
    while at < len(text):
        if not (token := _TOKEN.match(text, at)):
            raise KeyError(text)
        at, (mark, name, power) = token.end(), token.groups()
        if mark == "(":
            products.append(np.zeros(len(BASES) + 1))
            signs.append(1)
        elif mark == "/":
            signs[-1] = -1
        elif name:
            part = products.pop() if name == ")" else _named(name)
            del signs[len(products) :]
            products[-1] += signs[-1] * int(power or 1) * part
    if len(products) != 1 or not text:
        raise KeyError(text)
    return products[0]


def _named(name: str) -> Array:
    scale = np.eye(len(BASES) + 1)[-1]
    if name == "1":
        return 0 * scale
    if name in BASES:
        return np.eye(len(BASES) + 1)[BASES.index(name)]
    if name in _METRIC or name in _OTHERS:
        factor, definition = (_METRIC | _OTHERS)[name]
        return _parse(definition) + math.log(factor) * scale
    if name[1:] not in (*BASES[1:], *_METRIC):
        raise KeyError(name)
    return _named(name[1:]) + math.log(_PREFIXES[name[0]]) * scale
