"""Opening the binary formats that hold named arrays: .mat, HDF5, .npz, .npy and Parquet.

Each gives a tree: a dict for a struct, a list for a cell array or a struct array, an array, or a str that says what an
unusable entry is.
"""

import io
import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from physid.data.table import MAX_COLUMNS, MAX_VALUES, Column, Table, check_size
from physid.errors import DataError, import_extra

Tree = dict[str, "Tree"] | list["Tree"] | np.ndarray | str
MAX_DEPTH = 16
_OBJECT = "a MATLAB object, such as a table or a timeseries. Save it as a struct of arrays, or as CSV"


def load_mat(path: Path, source: str) -> dict[str, Tree]:
    """A MATLAB file before version 7.3."""
    from scipy.io import loadmat, whosmat

    with path.open("rb") as stream, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about objects, which are reported when they are asked for
        check_size(source, _mat_values(whosmat, stream), MAX_VALUES, "values")
        stream.seek(0)
        variables = loadmat(stream)
    return {name: _mat_tree(value) for name, value in variables.items() if not name.startswith("__")}


def _mat_values(whosmat: Any, stream: io.BufferedReader) -> int:
    try:
        return sum(math.prod(shape) for _, shape, _ in whosmat(stream))
    except TypeError:  # an object has no shape
        return 0


def _mat_tree(value: Any) -> Tree:
    if type(value) is not np.ndarray:
        return value.toarray() if hasattr(value, "toarray") and math.prod(value.shape) < MAX_VALUES else _OBJECT
    if value.dtype.names:
        items = value.ravel(order="F")
        return _sequence([{name: _mat_tree(item[name]) for name in value.dtype.names} for item in items])
    if value.dtype == object:
        return _sequence([_mat_tree(item) for item in value.ravel(order="F")])
    return value


def _sequence(items: list[Tree]) -> Tree:
    """One item stands for itself, and a cell array of single numbers or words is a column."""
    if len(items) == 1:
        return items[0]
    arrays = [item for item in items if isinstance(item, np.ndarray) and item.size <= 1]
    if len(arrays) == len(items):
        return np.array([array.item() if array.size else None for array in arrays], dtype=object)
    return items


def load_hdf5(path: Path, source: str) -> dict[str, Tree]:
    """A MATLAB 7.3 file, or any other HDF5 file."""
    h5py = import_extra("h5py", "hdf5")
    values = 0

    def members(group: Any, depth: int) -> dict[str, Tree]:
        # Links could lead into other files.
        names = [name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)]
        return {name: tree(group[name], depth + 1) for name in names if not name.startswith("#")}

    def tree(node: Any, depth: int) -> Tree:
        nonlocal values
        check_size(source, depth, MAX_DEPTH, "levels of nesting")
        check_size(source, values := values + max(getattr(node, "size", 0) or 0, 1000), MAX_VALUES, "values")
        kind = node.attrs.get("MATLAB_class", b"")
        if "MATLAB_object_decode" in node.attrs or "MATLAB_sparse" in node.attrs:
            return _OBJECT
        if isinstance(node, h5py.Group):
            return members(node, depth)
        if node.external or node.is_virtual:
            return "stored in another file. Save the values themselves"
        if node.attrs.get("MATLAB_empty", 0):
            return np.empty(0)
        if h5py.check_dtype(ref=node.dtype):
            return _sequence([tree(node.file[reference], depth + 1) for reference in node[()].ravel()])
        array = np.asarray(node.asstr()[()] if h5py.check_string_dtype(node.dtype) else node[()])
        if kind in (b"char", "char"):
            return np.array(["".join(map(chr, row)) for row in np.atleast_2d(array.T)])
        if array.dtype.names == ("real", "imag"):
            return array["real"].T + 1j * array["imag"].T
        return _array_tree(array.T if kind else array)  # MATLAB stores column by column

    with h5py.File(path, "r") as file:
        return members(file, 0)


def _array_tree(array: np.ndarray) -> Tree:
    return {name: array[name] for name in array.dtype.names} if array.dtype.names else array


def load_numpy(path: Path) -> dict[str, Tree]:
    """A .npz or .npy file. Arrays of Python objects are pickles, and are never loaded."""
    with path.open("rb") as stream:
        loaded = np.load(stream, allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            return {path.stem: _array_tree(loaded)}
        variables: dict[str, Tree] = {}
        for name in loaded.files:
            try:
                variables[name] = _array_tree(np.asarray(loaded[name]))
            except ValueError as error:
                if "allow_pickle" not in str(error):
                    raise
                variables[name] = "an array of pickled Python objects. Save it as an array of numbers"
        return variables


def read_parquet(path: Path, source: str) -> Table:
    parquet = import_extra("pyarrow.parquet", "parquet")
    with path.open("rb") as stream:
        file = parquet.ParquetFile(stream)
        check_size(source, file.metadata.num_columns, MAX_COLUMNS, "columns")
        check_size(source, file.metadata.num_rows * file.metadata.num_columns, MAX_VALUES, "values")
        table = file.read(use_threads=False)
    columns = []
    for name, column in zip(table.column_names, table.columns, strict=True):
        if hasattr(column.type, "value_type") and hasattr(column.type, "index_type"):
            column = column.cast(column.type.value_type)  # categories, whose gaps numpy would lose
        cells = column.to_numpy()
        # The name under which pandas saves an index that has none.
        columns.append(Column("time" if name == "__index_level_0__" and cells.dtype.kind in "mM" else name, cells))
    if not columns:
        raise DataError(f"{source} has no columns.")
    return Table(source, columns)
