"""Parquet files, with the index that pandas describes in their metadata."""

from pathlib import Path
from typing import Any

import numpy as np

from physid.data.origin import Origin
from physid.data.reading.table import MAX_BYTES, MAX_COLUMNS, MAX_VALUES, Column, Request, Table, check_size
from physid.data.reading.variables import failure
from physid.errors import DataError, import_extra

_UNNAMED_INDEX = "__index_level_0__"


def recognises(path: Path, head: bytes) -> bool:
    return head.startswith(b"PAR1\x15")


def load(path: Path, request: Request) -> list[Table]:
    request.refuse_sheet(path.name, "a Parquet file")
    parquet = import_extra("pyarrow.parquet", "parquet")
    columns, unreadable = [], {}
    with path.open("rb") as stream:
        file = parquet.ParquetFile(stream)
        _check_limits(file.metadata, path.name)
        for name in dict.fromkeys(file.schema_arrow.names):
            try:
                found = file.read([name], use_threads=False)
                named = zip(found.column_names, found.columns, strict=True)
                columns += [Column(name, _cells(column)) for header, column in named if header == name]
            except Exception as error:  # it matters only if the column is asked for
                unreadable[name] = f"{path.name}: {name!r} is {failure(error)}."
        indexes = (file.schema_arrow.pandas_metadata or {}).get("index_columns", [])
    if not columns:
        raise DataError(next(iter(unreadable.values()), f"{path.name} has no columns."))
    stamps = [column for column in columns if column.header in indexes and column.cells.dtype.kind in "mM"]
    time = stamps[0].header if len(stamps) == 1 else None
    if time == _UNNAMED_INDEX:
        columns[columns.index(stamps[0])] = Column(time := "time", stamps[0].cells)
    return [Table(path.name, columns + _range_columns(indexes, columns), Origin(unreadable=unreadable), time)]


def _check_limits(metadata: Any, source: str) -> None:
    check_size(source, metadata.num_columns, MAX_COLUMNS, "columns")
    check_size(source, metadata.num_rows * metadata.num_columns, MAX_VALUES, "values")
    groups = [metadata.row_group(index) for index in range(metadata.num_row_groups)]
    chunks = [group.column(index) for group in groups for index in range(group.num_columns)]
    check_size(source, sum(chunk.num_values for chunk in chunks), MAX_VALUES, "values")  # those in lists too
    check_size(source, sum(chunk.total_uncompressed_size for chunk in chunks), MAX_BYTES, "bytes unpacked")


def _cells(column: Any) -> np.ndarray:
    if hasattr(column.type, "value_type") and hasattr(column.type, "index_type"):
        column = column.cast(column.type.value_type)  # categories, whose gaps numpy would lose
    return column.to_numpy()


def _range_columns(indexes: list[Any], columns: list[Column]) -> list[Column]:
    """An evenly spaced index is saved as its start, stop and step. Those are stale if rows were removed since."""
    taken = {None, *(column.header for column in columns)}
    return [
        Column(str(index["name"]), np.arange(index["start"], index["stop"], index["step"]))
        for index in indexes
        if isinstance(index, dict)
        and index["name"] not in taken
        and len(range(index["start"], index["stop"], index["step"])) == len(columns[0].cells)
    ]
