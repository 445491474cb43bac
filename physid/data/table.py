"""What every file format is read into, and how large that may be."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace

import numpy as np

from physid.data import headers, options
from physid.data.origin import Origin
from physid.errors import DataError, OptionError

MAX_BYTES = 2 * 1024**3
"""Of a file, and of its contents once unpacked."""
MAX_VALUES = MAX_BYTES // 8
MAX_COLUMNS = 10_000


class NoTableError(DataError):
    """A text or a sheet has no rows of numbers."""


def check_size(source: str, amount: int, limit: int, unit: str) -> None:
    if amount > limit:
        raise DataError(
            f"{source} holds {amount:,} {unit} or more, and the limit is {limit:,}. Export only the part that you need."
        )


@dataclass(frozen=True, eq=False)
class Column:
    header: str
    cells: np.ndarray
    """(N,), of any type."""
    unit: str = ""


@dataclass(frozen=True, eq=False)
class Table:
    source: str
    columns: list[Column]
    origin: Origin = field(default_factory=Origin)
    dt: float | None = None
    """The sample time, if the file states it in place of a time column."""
    empty_line: int | None = None
    """A line that was skipped as blank, but might have been a sample with every value missing."""

    def __len__(self) -> int:
        return len(self.columns[0].cells) if self.columns else 0

    def take(self, index: slice | np.ndarray, source: str) -> "Table":
        origin = self.origin if self.origin.rows is not None else replace(self.origin, rows=range(len(self)))
        columns = [replace(column, cells=column.cells[index]) for column in self.columns]
        return replace(self, source=source, columns=columns, origin=origin.take(index))

    def clocks(self) -> list[str]:
        """The headers that plainly name time."""
        return list(dict.fromkeys(column.header for column in self.columns if headers.is_time_header(column.header)))

    def find(self, what: str, key: object, reserved: Collection[str] = ()) -> Column:
        """The column that the option `what` names by header or by 0-based index."""
        known = [column.header for column in self.columns]
        if options.is_whole(key):
            if not 0 <= key < len(known):
                raise DataError(
                    f"{self.source} has no column {key} for {what}. Its {len(known)} columns, counted from 0, are: "
                    f"{headers.listed(known)}."
                )
            return self.columns[key]
        if not isinstance(key, str):
            raise OptionError(f"{what} must be a header or a 0-based index, not {key!r}.")
        header = key if key in known else self.origin.renamed.get(key, key)
        header = headers.find(header, [*known, *self.origin.unreadable], self.source, set(reserved) - {key})
        if header not in known:
            raise DataError(self.origin.unreadable[header])
        first, *others = (column for column in self.columns if column.header == header)
        if not all(_same(first.cells, other.cells) for other in others):
            positions = [index for index, name in enumerate(known) if name == header]
            raise DataError(f"{self.source} has different columns named {header!r}. Choose one by index: {positions}.")
        return first


def _same(one: np.ndarray, other: np.ndarray) -> bool:
    if one.dtype.kind == other.dtype.kind == "f":
        return np.array_equal(one, other, equal_nan=True)
    return list(map(str, one)) == list(map(str, other))
