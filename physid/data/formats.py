"""Telling a file's format from its first bytes, and reading it into tables."""

import os
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from physid.data import containers, labview, options, samples
from physid.data.decoding import decode_text
from physid.data.excel import read_workbook
from physid.data.table import MAX_BYTES, Column, Table, check_size
from physid.data.text_table import read_text_table
from physid.data.variables import variable_tables
from physid.errors import DataError, OptionError, PhysidError, check_choice, did_you_mean

_HDF5 = b"\x89HDF\r\n\x1a\n"
_UNREAD = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file. Save it as a plain .xlsx or as CSV",
    b"\x1f\x8b": "compressed. Unpack it first",
    b"TDSm": "a TDMS file. Export it as .lvm or as CSV",
    b"# Created by Octave": "in Octave's text format. Save it with `save -v7`",
    b"version https://git-lfs": "a Git LFS pointer. Fetch the data with `git lfs pull`",
}


@dataclass(frozen=True)
class FileOptions:
    """The options of `read` that say how a file is written."""

    sheet: str | int | None
    encoding: str | None
    delimiter: str | None
    decimal: str | None
    skip: int

    def __post_init__(self) -> None:
        if self.sheet is not None and not isinstance(self.sheet, str):
            options.whole("A sheet that is not given by name", self.sheet)
        delimiter = self.delimiter
        if delimiter is not None and (not isinstance(delimiter, str) or len(delimiter) != 1 or delimiter in '"\r\n\0'):
            raise OptionError(f'delimiter must be one character, such as ";", "\\t" or " ", not {delimiter!r}.')
        if self.decimal is not None:
            check_choice("decimal mark", self.decimal, ".,")
        options.whole("skip", self.skip, most=MAX_BYTES)


def load_tables(file: object, how: FileOptions, wanted: Sequence[str]) -> list[Table]:
    """The table in a file or a DataFrame, or one for each record of a cell array. `wanted` are the headers in use."""
    if samples.is_frame(file):
        # The index comes last, so that a column's position is the same as in the frame.
        columns = samples.named_columns(file, "The DataFrame") + samples.frame_index(file)
        return [Table("The DataFrame", [Column(name, cells) for name, cells in columns])]
    if not isinstance(file, str | os.PathLike):
        raise OptionError(
            f"Expected the path of a data file or a DataFrame, not {type(file).__name__}. "
            "physid.Data takes arrays, and several files are read one by one."
        )
    source = str(file)
    try:
        path = Path(file).expanduser()
        if not path.is_file():
            raise DataError(_absent(path))
        source = path.name
        check_size(source, path.stat().st_size, MAX_BYTES, "bytes")
        with path.open("rb") as stream:
            head = stream.read(520)
    except (OSError, ValueError, RuntimeError) as error:
        raise DataError(f"Cannot read {file}: {getattr(error, 'strerror', None) or error}.") from error
    for signature, problem in _UNREAD.items():
        if head.startswith(signature):
            raise DataError(f"{source} is {problem}.")
    try:
        loaded = _load_binary(path, head, how)
    except (PhysidError, Warning):
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        raise DataError(
            f"{source} is damaged or incomplete ({type(error).__name__}: {error}). Save it again."
        ) from error
    if isinstance(loaded, dict):
        return variable_tables(loaded, source, how.sheet, wanted)
    return [_load_text(path, how) if loaded is None else loaded]


def _absent(path: Path) -> str:
    if path.exists():
        return f"{path} is not a file. Name one data file."
    neighbours = [other.name for other in path.parent.iterdir()] if path.parent.is_dir() else []
    return f"There is no data file {path}. {did_you_mean(path.name, neighbours) or 'Check the path.'}"


def _load_binary(path: Path, head: bytes, how: FileOptions) -> dict[str, containers.Tree] | Table | None:
    """None if the file is in no binary format."""
    source = path.name
    if head.startswith(_HDF5) or head[512:] == _HDF5:
        return containers.load_hdf5(path, source)
    if head.startswith(b"MATLAB 5.0 MAT") or (path.suffix.lower() == ".mat" and b"\0" in head):
        return containers.load_mat(path, source)
    if head.startswith(b"\x93NUMPY"):
        return containers.load_numpy(path)
    if head.startswith(b"PAR1\x15"):
        return containers.read_parquet(path, source)
    if not head.startswith(b"PK\x03\x04"):
        return None
    with zipfile.ZipFile(path) as archive:
        check_size(source, sum(member.file_size for member in archive.infolist()), MAX_BYTES, "bytes unpacked")
        names = archive.namelist()
    if all(name.endswith(".npy") for name in names):
        return containers.load_numpy(path)
    if "xl/workbook.xml" in names:
        return read_workbook(path.read_bytes(), source, how.sheet, how.decimal, how.skip)
    raise DataError(f"{source} is an archive, but neither .xlsx nor .npz. Unpack it, or save it as .xlsx or as CSV.")


def _load_text(path: Path, how: FileOptions) -> Table:
    if how.sheet is not None:
        raise OptionError(f"{path.name} is a text file, which has no sheets. Leave out `sheet`.")
    text = decode_text(path.read_bytes(), path.name, how.encoding)
    if text.startswith(labview.SIGNATURE):
        return labview.read_labview(text, path.name, how.decimal)
    return read_text_table(text, path.name, how.delimiter, how.decimal, how.skip)
