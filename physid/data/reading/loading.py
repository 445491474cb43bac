"""Telling a file's format from its first bytes, and having it read into tables."""

import os
from pathlib import Path

from physid.data import samples
from physid.data.formats import (
    foreign,
    frames,
    hdf5,
    labview,
    matlab,
    mdf,
    netcdf,
    npy,
    parquet,
    tdms,
    text,
    xls_ods,
    xlsx,
)
from physid.data.reading.table import MAX_BYTES, Request, Table, check_size
from physid.data.record import Data
from physid.errors import DataError, OptionError, PhysidError, did_you_mean

FORMATS = (matlab, hdf5, netcdf, npy, parquet, xlsx, xls_ods, tdms, mdf, foreign, labview, text)
"""The first that recognises a file reads it."""
_HEAD = 520
"""Bytes enough for every signature. That of HDF5 may follow a block of 512."""


def load_tables(file: object, request: Request) -> list[Table]:
    """The table in a file, a DataFrame or a record, or one for each cell of a cell array."""
    if isinstance(file, Data):
        return [frames.record_table(file)]
    if samples.is_frame(file):
        return [frames.frame_table(file)]
    if not isinstance(file, str | os.PathLike):
        raise OptionError(
            f"Expected the path of a data file or a DataFrame, not {type(file).__name__}. "
            "physid.Data takes arrays. Several files are read one by one, and data.join(other) makes one record of two."
        )
    try:
        path = Path(file).expanduser()
        if not path.is_file():
            raise DataError(_absent(path))
        with path.open("rb") as stream:
            head = stream.read(_HEAD)
        size = path.stat().st_size
    except (OSError, ValueError, RuntimeError) as error:
        raise DataError(f"Cannot read {file}: {getattr(error, 'strerror', None) or error}.") from error
    try:
        reader = next(reader for reader in FORMATS if reader.recognises(path, head))
        if reader is not foreign:
            check_size(path.name, size, MAX_BYTES, "bytes")
        return reader.load(path, request)
    except (PhysidError, Warning):
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        raise DataError(
            f"{path.name} is damaged or incomplete ({type(error).__name__}: {error}). Save it again."
        ) from error


def _absent(path: Path) -> str:
    if path.is_dir() and (path / "metadata.yaml").is_file():
        return f"{path} is {foreign.ROS2_BAG}."
    if path.exists():
        return f"{path} is not a file. Name one data file."
    neighbours = [other.name for other in path.parent.iterdir()] if path.parent.is_dir() else []
    return f"There is no data file {path}. {did_you_mean(path.name, neighbours) or 'Check the path.'}"
