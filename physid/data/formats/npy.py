"""NumPy's .npy and .npz files. Arrays of Python objects are pickles, and are never loaded."""

import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from physid.data.formats import archives
from physid.data.reading.named_arrays import array_tables
from physid.data.reading.table import Request, Table
from physid.data.reading.variables import Tree, failure, stored_array


def recognises(path: Path, head: bytes) -> bool:
    if head.startswith(archives.SIGNATURE):
        return any(name.endswith(".npy") for name in archives.member_names(path))
    return head.startswith(b"\x93NUMPY")


def load(path: Path, request: Request) -> list[Table]:
    with path.open("rb") as stream:
        is_archive = stream.read(4) == archives.SIGNATURE
    if not is_archive:
        return array_tables({path.stem: _array(lambda: path.open("rb"))}, path.name, request)
    archives.check_unpacked_size(path)
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if name.endswith(".npy")]
        variables = {name.removesuffix(".npy"): _array(partial(archive.open, name)) for name in names}
        return array_tables(variables, path.name, request)


def _array(opened: Callable[[], IO[bytes]]) -> Tree:
    def values() -> np.ndarray:
        with opened() as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)

    try:
        with opened() as stream:
            major, _ = np.lib.format.read_magic(stream)
            header = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
            shape, _, dtype = header(stream)
    except Exception as error:  # it matters only if the array is asked for
        return failure(error)
    if dtype.hasobject:
        return "an array of pickled Python objects. Save it as an array of numbers"
    if major == 3 and dtype.names:  # version 2 with the names in UTF-8
        dtype.names = tuple(name.encode("latin-1").decode() for name in dtype.names)
    return stored_array(shape, dtype, values)
