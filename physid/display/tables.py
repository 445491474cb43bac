"""One description of a summary, printed as text in a terminal and as HTML in a notebook."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Sequence
from html import escape
from typing import NamedTuple

_WIDTH = 100
_LEFT = 'style="text-align: left"'


class Table(NamedTuple):
    """The first row holds the headings. A column with nothing under its heading is left out."""

    rows: Sequence[Sequence[str]]

    @property
    def columns(self) -> list[tuple[str, ...]]:
        return [column for column in zip(*self.rows, strict=True) if any(column[1:])]


class Bullets(NamedTuple):
    """Without items, the title is left out too."""

    title: str
    items: Sequence[str]


Block = str | Table | Bullets


def as_text(*sections: Iterable[Block]) -> str:
    """A blank line parts the sections."""
    parts = ([line for block in section for line in _lines(block)] for section in sections)
    return "\n\n".join("\n".join(lines) for lines in parts if lines)


def as_html(*sections: Iterable[Block]) -> str:
    """Colours and borders are left to the notebook's theme."""
    return "<div>" + "\n".join(_html(block) for section in sections for block in section) + "</div>"


def _lines(block: Block) -> list[str]:
    if isinstance(block, Table):
        padded = [[cell.ljust(max(map(len, column))) for cell in column] for column in block.columns]
        return ["   ".join(cells).rstrip() for cells in zip(*padded, strict=True)]
    if isinstance(block, Bullets):
        items = [textwrap.fill(item, _WIDTH, initial_indent="- ", subsequent_indent="  ") for item in block.items]
        return [block.title, *items] if items else []
    return textwrap.wrap(block, _WIDTH)


def _html(block: Block) -> str:
    if isinstance(block, Table):
        if not block.columns:
            return ""
        head, *body = zip(*block.columns, strict=True)
        rows = "".join(_row("td", row) for row in body)
        return f"<table><thead>{_row('th', head)}</thead><tbody>{rows}</tbody></table>"
    if isinstance(block, Bullets):
        items = "".join(f"<li>{_escaped(item)}</li>" for item in block.items)
        return items and f"<p><b>{_escaped(block.title)}</b></p><ul>{items}</ul>"
    return block and f"<p>{_escaped(block)}</p>"


def _row(tag: str, cells: Sequence[str]) -> str:
    return "<tr>" + "".join(f"<{tag} {_LEFT}>{_escaped(cell)}</{tag}>" for cell in cells) + "</tr>"


def _escaped(text: str) -> str:
    """A notebook would typeset what lies between two dollar signs of one element."""
    indent = len(text) - len(text.lstrip(" "))
    return "&nbsp;" * indent + escape(text[indent:]).replace("$", "<span>$</span>")
