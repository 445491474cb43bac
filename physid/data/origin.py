"""Where a record's samples came from, so that a message can point at them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

Numbering = range | np.ndarray


@dataclass(frozen=True, eq=False)
class Origin:
    rows: Numbering | None = None
    """For each sample, its 0-based data row in the source, which is what the `rows` option counts."""
    lines: Numbering | None = None
    """For each sample, its 1-based line in a text file or a sheet."""
    unreadable: Mapping[str, str] = field(default_factory=dict)
    """For each column that holds no signal, the error to raise if it is asked for."""
    renamed: Mapping[str, str] = field(default_factory=dict)
    """For each header that `columns` replaced, the signal's name."""

    def take(self, index: slice | np.ndarray) -> "Origin":
        return replace(self, rows=_take(self.rows, index), lines=_take(self.lines, index))

    def place(self, start: int, stop: int | None = None) -> str:
        """Words for sample `start`, or for the samples start:stop."""
        ends = [start] if stop is None or stop == start + 1 else [start, stop - 1]
        plural = "s" * (len(ends) - 1)
        rows = " to ".join(str(end if self.rows is None else self.rows[end]) for end in ends)
        if self.lines is None:
            return f"row{plural} {rows}"
        return f"line{plural} {' to '.join(str(self.lines[end]) for end in ends)} (data row{plural} {rows})"


def _take(numbering: Numbering | None, index: slice | np.ndarray) -> Numbering | None:
    if numbering is None:
        return None
    if isinstance(index, slice):
        return numbering[index]
    return numbering.start + numbering.step * index if isinstance(numbering, range) else numbering[index]
