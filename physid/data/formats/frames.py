"""Tables that are in memory already: DataFrames and records."""

from dataclasses import replace
from typing import Any

from physid.data import samples
from physid.data.reading.table import Column, Table
from physid.data.record import Data


def frame_table(frame: Any) -> Table:
    # The index comes last, so that a column's position is the same as in the frame.
    index = samples.frame_index(frame)
    columns = [Column(name, cells) for name, cells in samples.named_columns(frame, "The DataFrame") + index]
    stamps = [name for name, cells in index if cells.dtype.kind in "mM"]
    return Table("The DataFrame", columns, time=stamps[0] if len(stamps) == 1 else None)


def record_table(data: Data) -> Table:
    clock = "time"
    while clock in data.names:
        clock += "_"
    units, holds = data.units, data.holds(data.names)
    columns = [
        Column(name, data[name], units.get(name, ""), hold) for name, hold in zip(data.names, holds, strict=True)
    ]
    origin = replace(data.origin, rows=None)
    return Table(data.name or "The record", [Column(clock, data.time, data.time_unit), *columns], origin, clock)
