"""Numbers as a report prints them: with powers of ten in steps of three, and no more digits than are known."""

from __future__ import annotations

import math

_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def number(value: float | None, digits: int = 4) -> str:
    if value is None or math.isnan(value):
        return "–"
    if not 1e-300 < abs(value) < math.inf:
        return _signed(f"{value:.{digits}g}").replace("inf", "∞")
    rounded = float(f"{value:.{digits - 1}e}")
    power = _power(abs(rounded))
    return _signed(f"{rounded / 10.0**power:.{max(digits, 5)}g}") + _times(power)


def with_error(template: str, values: tuple[float, ...], error: float) -> str:
    """The values in the template, with one power of ten for all, and rounded to two digits of `error`."""
    size = max(map(abs, values))
    if not (1e-300 < size < math.inf and 0 < error < math.inf):
        return template.format(*map(number, values))
    power = _power(size)
    decimals = max(1 - math.floor(math.log10(max(error, 1e-9 * size)) - power), 0)
    text = template.format(*(_signed(f"{value / 10.0**power:.{decimals}f}") for value in values))
    return f"({text}){_times(power)}" if power else text


def _power(size: float) -> int:
    return 0 if 1e-3 <= size < 1e5 else 3 * math.floor(math.log10(size) / 3)


def _times(power: int) -> str:
    return f" × 10{str(power).translate(_RAISED)}" if power else ""


def _signed(text: str) -> str:
    return text.replace("-", "−")
