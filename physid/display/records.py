"""A record as a table."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from physid.arrays import Array
from physid.display.tables import Table, as_html

_MOST_SIGNALS = 60


class Record(Protocol):
    """What is shown of a `Data`, which lies above this part."""

    name: str
    time: Array
    time_unit: str
    dt: float

    @property
    def names(self) -> tuple[str, ...]: ...
    @property
    def units(self) -> dict[str, str]: ...
    @property
    def jitter(self) -> float: ...
    def header_of(self, name: str) -> str: ...
    def __contains__(self, name: object) -> bool: ...
    def __getitem__(self, key: str) -> Array: ...


def record_html(record: Record) -> str:
    """The times in a sentence, and a row for each signal."""
    unit, time = f" {record.time_unit}".rstrip(), record.time
    head = f"{record.name or 'Record'}: {len(time)} samples, from {time[0]:.6g} to {time[-1]:.6g}{unit}"
    if len(time) > 1:
        head += f", every {record.dt:.6g}{unit}" + f" ± {record.jitter:.0%}" * (record.jitter >= 0.005)
    rows, units = [["signal", "unit", "min", "mean", "max", "std. deviation", "missing"]], record.units
    for name in record.names[:_MOST_SIGNALS]:
        seen = record[name][~np.isnan(record[name])]
        figures = [f"{of(seen):.5g}" if len(seen) else "" for of in (np.min, np.mean, np.max, np.std)]
        rows.append([name, units.get(name, ""), *figures, str(len(time) - len(seen) or "")])
    more = len(record.names) - _MOST_SIGNALS
    return as_html([f"{head}.", Table(rows), f"And {more} more signals." * (more > 0)])
