"""What a format is asked for, what it gives, and how large that may be."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from enum import IntEnum

import numpy as np

from physid.data import headers, options
from physid.data.origin import Origin
from physid.errors import DataError, OptionError, check_choice

MAX_BYTES = 2 * 1024**3
"""Of a file, and of its contents once unpacked."""
MAX_VALUES = MAX_BYTES // 8
MAX_COLUMNS = 10_000


class NoTableError(DataError):
    """A text or a sheet has no rows of numbers."""


class LimitError(DataError):
    """A file is larger than physid reads."""


def check_size(source: str, amount: int, limit: int, unit: str) -> None:
    if amount > limit:
        raise LimitError(
            f"{source} holds {amount:,} {unit} or more, and the limit is {limit:,}. Export only the part that you need."
        )


@dataclass(frozen=True)
class Request:
    """What a format needs of the options of `read`."""

    sheet: str | int | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    skip: int = 0
    bad_lines: str = "error"
    stop: int | None = None
    """The end of `rows`. What follows it need not be read, and must not matter."""
    time: str | None = None
    """The header in `time`."""
    has_dt: bool = False
    signals: tuple[str, ...] = ()
    """The headers in `columns` and `group`."""

    def __post_init__(self) -> None:
        if self.sheet is not None and not isinstance(self.sheet, str):
            options.whole("A sheet that is not given by name", self.sheet)
        delimiter = self.delimiter
        if delimiter is not None and (not isinstance(delimiter, str) or len(delimiter) != 1 or delimiter in '"\r\n\0'):
            raise OptionError(f'delimiter must be one character, such as ";", "\\t" or " ", not {delimiter!r}.')
        if self.decimal is not None:
            check_choice("decimal mark", self.decimal, ".,")
        options.whole("skip", self.skip, most=MAX_BYTES)
        check_choice("value of bad_lines", self.bad_lines, ("error", "skip"))

    @property
    def wanted(self) -> tuple[str, ...]:
        """All the headers that are asked for."""
        return self.signals if self.time is None else (self.time, *self.signals)

    def refuse_sheet(self, source: str, kind: str) -> None:
        if self.sheet is not None:
            raise OptionError(f"{source} is {kind}, which has no sheets. Leave out `sheet`.")


class Flaw(IntEnum):
    """What is wrong with a row of text. It counts only if the row is selected."""

    NONE = 0
    ERROR_CELL = 1
    """A spreadsheet's error stands for a sample."""
    SHORT = 2
    """It ends early."""
    BROKEN = 3
    """It is no sample, and its cells are left missing."""


@dataclass(frozen=True, eq=False)
class Column:
    header: str
    cells: np.ndarray
    """(N,), of any type."""
    unit: str = ""
    hold: str = ""


@dataclass(frozen=True, eq=False)
class Table:
    source: str
    columns: list[Column]
    origin: Origin = field(default_factory=Origin)
    time: str | None = None
    """The header of the time column, if the format says which that is."""
    flaws: np.ndarray | None = None
    """(N,): each row's `Flaw`."""
    problems: Mapping[int, str] = field(default_factory=dict)
    """For the line of each broken row, what is wrong with it."""
    empty_lines: Collection[int] = ()
    """Lines that were skipped as blank, but might have been samples with every value missing."""

    def __len__(self) -> int:
        return len(self.columns[0].cells) if self.columns else 0

    def take(self, index: slice | np.ndarray, source: str | None = None) -> "Table":
        origin = self.origin if self.origin.rows is not None else replace(self.origin, rows=range(len(self)))
        return replace(
            self,
            source=source or self.source,
            columns=[replace(column, cells=column.cells[index]) for column in self.columns],
            origin=origin.take(index),
            flaws=None if self.flaws is None else self.flaws[index],
        )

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
