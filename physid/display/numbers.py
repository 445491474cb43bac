"""Numbers with no more digits than are known. `number` and `with_error` are for pages, with powers of ten in threes."""

from __future__ import annotations

import math

_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def number(value: float | None, digits: int = 4) -> str:
    if value is None or math.isnan(value):
        return "–"
    if not 1e-300 < abs(value) < math.inf:
        return _signed(f"{value:.{digits}g}").replace("inf", "∞")
    short = float(f"{value:.{digits - 1}e}")
    power = _power(abs(short))
    return _signed(f"{short / 10.0**power:.{max(digits, 5)}g}") + _times(power)


def with_error(template: str, values: tuple[float, ...], error: float) -> str:
    """The values in the template, with one power of ten for all, and rounded to two digits of `error`."""
    size = max(map(abs, values))
    if not (1e-300 < size < math.inf and 0 < error < math.inf):
        return template.format(*map(number, values))
    power = _power(size)
    decimals = max(1 - math.floor(math.log10(max(error, 1e-9 * size)) - power), 0)
    text = template.format(*(_signed(f"{value / 10.0**power:.{decimals}f}") for value in values))
    return f"({text}){_times(power)}" if power else text


def rounded(value: float, error: float) -> str:
    """Plain text, to the second significant digit of the error, trailing zeros included."""
    if not (value and math.isfinite(value) and 0 < error < math.inf):
        return f"{value:.6g}"
    decimals = 1 - math.floor(math.log10(error))
    # Rounding first lets a carry add a digit. A number far below its error keeps two digits all the same.
    value = round(value, max(decimals, 1 - math.floor(math.log10(abs(value)))))
    digits = math.floor(math.log10(abs(value))) + decimals + 1
    text = f"{value:#.{min(max(digits, 2), 12)}g}".rstrip(".")
    return f"{float(text):.0f}" if "e+" in text and abs(value) < 1e6 else text


def r2_figure(r2: float, horizon: int | None = None) -> str:
    """@n marks predictions over n samples."""
    if math.isnan(r2):
        return "-"
    return ("<-999" if r2 < -999 else format(r2, ".4f" if r2 > -10 else ".1f")) + (f" @{horizon}" if horizon else "")


def _power(size: float) -> int:
    return 0 if 1e-3 <= size < 1e5 else 3 * math.floor(math.log10(size) / 3)


def _times(power: int) -> str:
    return f" × 10{str(power).translate(_RAISED)}" if power else ""


def _signed(text: str) -> str:
    return text.replace("-", "−")
