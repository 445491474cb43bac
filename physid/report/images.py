"""Figures and equations as images inside a page."""

from __future__ import annotations

import base64
import contextlib
import io
import re
import warnings
from collections.abc import Iterator
from typing import NamedTuple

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
    # A tenth of a point is finer than any screen, and halves the size.
    return _address(re.sub(r' d="[^"]*"', lambda path: re.sub(r"(\.\d)\d+|\s*\n\s*", r"\1", path[0]), svg.getvalue()))


def typeset(model: Model) -> Equations:
    """The first equations, as far as they are short enough to read and mathtext can set them."""
    images: list[tuple[str, str]] = []
    lines: list[str] = []
    font = FontProperties(size=13, math_fontfamily="cm")
    try:
        lines = latex_lines(model.dynamics.system)
        for latex in lines[:_MOST_EQUATIONS]:
            if len(latex) > _LONGEST_LATEX or not _LATIN_AND_GREEK.fullmatch(latex):
                break
            svg = io.BytesIO()
            with matplotlib.rc_context({"svg.fonttype": "path", "savefig.transparent": True}):
                # The spaces keep slanted letters inside the image, and \dfrac keeps fractions at full size.
                math_to_image(rf"$\,{latex}\;$".replace(r"\frac", r"\dfrac"), svg, font, format="svg")
            text = re.sub(r"<metadata>.*</metadata>", "", svg.getvalue().decode(), flags=re.DOTALL)
            images.append((_address(text), latex))
    except (RecursionError, ValueError):
        pass
    return Equations(images, complete=bool(images) and len(images) == len(lines))


def _address(svg: str) -> str:
    compact = re.sub(r"\n\s+", "\n", svg[svg.index("<svg") :])
    return "data:image/svg+xml;base64," + base64.b64encode(compact.encode()).decode()
