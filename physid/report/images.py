"""Figures and equations as images inside a page."""

from __future__ import annotations

import contextlib
import io
import itertools
import re
import warnings
from collections.abc import Iterator
from typing import NamedTuple
from urllib.parse import quote

import matplotlib
import matplotlib.style
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.mathtext import math_to_image

from physid.model import Model
from physid.symbolic.typeset import latex_lines

# Text is left to the browser's fonts, which is smaller and covers every script. The salt makes pages repeatable.
_STYLE = {
    "svg.fonttype": "none",
    "svg.hashsalt": "physid",
    "font.sans-serif": ["DejaVu Sans", "Verdana"],
    "path.simplify_threshold": 0.2,
}
_MOST_EQUATIONS = 12
_LONGEST_LATEX = 600
_DOTTED = re.compile(r"\\(d+)ot\{((?:[^{}]|\{[^{}]*\})*)\}")
_FLAT_BRACKETS = re.compile(r"\\left([(|])((?:(?!\\left|\\right|\\frac).)*)\\right([)|])")
_LATIN_AND_GREEK = re.compile(r"[ -~Α-ω]*")


class Equations(NamedTuple):
    images: list[tuple[str, str]]  # each with its LaTeX
    complete: bool  # if not, the page shows the text too


@contextlib.contextmanager
def page_style() -> Iterator[None]:
    """The same look whatever the user's settings are, which are back afterwards."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


def figure_image(figure: Figure) -> str:
    svg = io.StringIO()
    figure.savefig(svg, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    return _address(re.sub(r' d="[^"]*"', lambda path: _shortened(path[0]), svg.getvalue()))


def _shortened(path: str) -> str:
    """A tenth of a point is finer than any screen, and after a move or a line, a pair of numbers is a line."""
    rounded = re.sub(r"(\.\d)\d+", r"\1", path)
    return rounded if "C" in path or "Q" in path else rounded.replace("L ", "")


def typeset(model: Model) -> Equations:
    """The first equations, as far as they are short enough to read and mathtext can set them."""
    images: list[tuple[str, str]] = []
    lines: list[str] = []
    font = FontProperties(size=13, math_fontfamily="cm")
    try:
        lines = latex_lines(model.dynamics.system)
        for latex in _legible(list(itertools.takewhile(_is_settable, lines[:_MOST_EQUATIONS]))):
            svg = io.BytesIO()
            with matplotlib.rc_context({"svg.fonttype": "path", "savefig.transparent": True}):
                # The spaces keep slanted letters inside the image.
                math_to_image(rf"$\,{latex}\;$", svg, font, format="svg")
            text = re.sub(r"<metadata>.*</metadata>", "", svg.getvalue().decode(), flags=re.DOTALL)
            images.append((_address(text), latex))
    except (RecursionError, ValueError):
        pass
    return Equations(images, complete=bool(images) and len(images) == len(lines))


def _is_settable(latex: str) -> bool:
    return len(latex) <= _LONGEST_LATEX and _LATIN_AND_GREEK.fullmatch(latex) is not None


def _legible(lines: list[str]) -> list[str]:
    """The same equations, in the forms that mathtext draws well."""
    if any(re.search(r"ot\{[ij]\}", line) for line in lines):
        # A dot on an i is lost in the letter's own.
        lines = [_DOTTED.sub(lambda dotted: "{" + dotted[2] + "'" * len(dotted[1]) + "}", line) for line in lines]
    # Its stretching brackets shrink around a short letter, and its plain fractions are in small type.
    return [_plain_brackets(line).replace(r"\frac", r"\dfrac") for line in lines]


def _plain_brackets(latex: str) -> str:
    while (plainer := _FLAT_BRACKETS.sub(r"\1\2\3", latex)) != latex:
        latex = plainer
    return latex


def _address(svg: str) -> str:
    compact = re.sub(r"\s*\n\s*", " ", svg[svg.index("<svg") :])
    return "data:image/svg+xml," + quote(compact, safe=" /:=;,()")
