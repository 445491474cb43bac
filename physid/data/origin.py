"""Where a record's samples came from, so that a message can point at them, and when they were taken."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from fractions import Fraction

import numpy as np

Numbering = range | np.ndarray
SKIP_ADVICE = 'bad_lines = "skip" leaves out such lines.'


@dataclass(frozen=True)
class Start:
    """When a record's time was zero, by its timestamps."""

    nanoseconds: int
    """Since 1970 if it is dated, and else since midnight or since the measurement began."""
    dated: bool
    gain: float = 1.0
    """The record's units of time in a second."""

    @classmethod
    def of(cls, stamp: np.datetime64 | np.timedelta64) -> "Start":
        whole = stamp.astype(f"{stamp.dtype.kind}8[s]")  # apart, since nanoseconds in 64 bits span only 584 years
        rest = (stamp - whole).astype("m8[ns]")
        return cls(int(whole.astype(np.int64)) * 10**9 + int(rest.astype(np.int64)), stamp.dtype.kind == "M")

    @property
    def instant(self) -> Fraction:
        """In the record's unit of time."""
        return Fraction(self.nanoseconds, 10**9) * Fraction(self.gain)

    def scaled(self, gain: float) -> "Start":
        return replace(self, gain=self.gain * gain)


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
    start: Start | None = None

    def take(self, index: slice | np.ndarray) -> "Origin":
        return replace(self, rows=_take(self.rows, index), lines=_take(self.lines, index))

    def joined(self, other: "Origin", names: Collection[str]) -> "Origin":
        """That of a record with the signals `names` of two, on this one's clock."""
        unreadable = {
            name: words for name, words in {**other.unreadable, **self.unreadable}.items() if name not in names
        }
        clashing = {header for header, name in self.renamed.items() if other.renamed.get(header, name) != name}
        renamed = {header: name for header, name in {**other.renamed, **self.renamed}.items() if header not in clashing}
        return Origin(unreadable=unreadable, renamed=renamed, start=self.start)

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
