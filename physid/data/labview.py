"""LabVIEW measurement files (.lvm): text tables with a header for the file and one for each segment."""

import re
from dataclasses import replace

import numpy as np

from physid.data.dialect import read_number
from physid.data.table import Table
from physid.data.text_table import read_text_table

SIGNATURE = "LabVIEW Measurement"
_OPENING = re.compile(r"^(?:LabVIEW Measurement|Channels[\t,]|Notes[\t,]|\*\*\*Start_Special)", re.MULTILINE)
_CLOSING = re.compile(r"\*\*\*End_(?:of_Header|Special)\*\*\*.*")


def read_labview(text: str, source: str, decimal: str | None) -> Table:
    delimiter = "," if text.startswith(SIGNATURE + ",") else "\t"

    def setting(name: str) -> list[str]:
        found = re.search(rf"^{name}{delimiter}(.*)", text, re.MULTILINE)
        return found[1].split(delimiter) if found else [""]

    decimal = decimal or {".": ".", ",": ","}.get(setting("Decimal_Separator")[0])
    table = read_text_table(_without_headers(text), source, delimiter, decimal)
    units = ["", *setting("Y_Unit_Label"), *[""] * len(table.columns)]
    columns = [replace(column, unit=unit) for column, unit in zip(table.columns, units, strict=False)]
    clock = columns[0].cells
    if clock.dtype.kind == "f" and np.isnan(clock).all():  # saved with no X column
        steps = {read_number(step.replace(",", "."), ".") for step in setting("Delta_X") if step.strip()}
        return replace(table, columns=columns, empty_line=None, dt=steps.pop() if len(steps) == 1 else None)
    return replace(table, columns=columns)


def _without_headers(text: str) -> str:
    """The text with the lines of each header emptied, so that the others keep their numbers."""
    parts, position = [], 0
    while (opening := _OPENING.search(text, position)) and (closing := _CLOSING.search(text, opening.start())):
        parts += [text[position : opening.start()], "\n" * text.count("\n", opening.start(), closing.end())]
        position = closing.end()
        # A special block inside a header is followed by the rest of that header.
        if "Special" in closing[0] and (rest := re.compile(r"(?:\n[A-Za-z].*)*\n\*\*\*End_of.*").match(text, position)):
            parts.append("\n" * rest[0].count("\n"))
            position = rest.end()
    return "".join([*parts, text[position:]])
