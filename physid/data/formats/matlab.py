"""MATLAB files: by scipy up to version 7, by h5py from 7.3 on, and by mat-io where they hold tables."""

import math
import struct
import warnings
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from physid.data import samples
from physid.data.formats import hdf5, netcdf, simulink
from physid.data.reading.named_arrays import array_tables
from physid.data.reading.table import MAX_BYTES, MAX_VALUES, LimitError, Request, Table, check_size
from physid.data.reading.variables import Clock, Tree, Variable, failure, in_memory, sequence
from physid.errors import DataError, MissingExtraError, import_extra

_HEADER = 128
_COMPRESSED = 15
"""The type of a data element that zlib has packed."""
_CONVERTED = ("table", "timetable", "datetime", "duration", "string", "categorical")
_OBJECT = (
    "a MATLAB object that cannot be read. Tables and timetables need physid's 'matlab' extra. "
    "Save any other, such as a timeseries, as a timetable or a struct of arrays"
)


def recognises(path: Path, head: bytes) -> bool:
    if head.startswith((b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT")):
        return True
    return path.suffix.lower() == ".mat" and b"\0" in head[:4] + head[124:126]  # version 4, or another writer's text


def load(path: Path, request: Request) -> list[Table]:
    with path.open("rb") as stream:
        head = stream.read(520)
    if hdf5.recognises(path, head):
        with import_extra("h5py", "hdf5").File(path, "r") as file:
            walk = _Walk(file, path.name)
            variables = walk.members(file)
            if walk.with_objects:
                walk.check_objects()
            return _tables(variables, bool(walk.with_objects), sorted(walk.with_objects), path, request)
    is_version_5 = head[126:128] in (b"IM", b"MI")
    if is_version_5:
        check_size(path.name, sum(_element_sizes(path, head)), MAX_BYTES, "bytes unpacked")
    has_objects = is_version_5 and bool(head[116:124].strip(b" \0"))  # the offset of their data
    try:
        variables = _plain_variables(path)
    except Exception as error:
        if isinstance(error, LimitError) or not has_objects:
            raise
        variables = {path.name: failure(error)}  # mat-io can still read them one by one
    return _tables(variables, has_objects, None, path, request)


def _tables(
    variables: dict[str, Tree], has_objects: bool, names: list[str] | None, path: Path, request: Request
) -> list[Table]:
    """`names` are the variables that hold objects, if that is known."""
    if not has_objects:
        return array_tables(variables, path.name, request)
    try:
        with warnings.catch_warnings(action="ignore"):  # it sets an option that pandas has deprecated
            matio = import_extra("matio", "matlab")
    except MissingExtraError as missing:
        try:
            return array_tables(variables, path.name, request)
        except DataError as error:
            raise MissingExtraError(f"{path.name} holds MATLAB objects, such as tables. {missing}") from error
    with suppress(Exception):  # the plain variables are still good
        names = names or list(matio.whosmat(path))
        read = _each(lambda some: matio.load_from_mat(path, variable_names=some, add_table_attrs=True), names)
        variables.pop("None", None)  # scipy's name for any object
        variables |= {name: tree for name, tree in read.items() if name not in variables or not isinstance(tree, str)}
    return array_tables(variables, path.name, request)


def _element_sizes(path: Path, head: bytes) -> Iterator[int]:
    """The unpacked bytes of each variable, from the tag that opens it."""
    tag = struct.Struct("<II" if head[126:128] == b"IM" else ">II")
    with path.open("rb") as stream:
        position = stream.seek(_HEADER)
        while len(opening := stream.read(1024)) >= tag.size:
            kind, size = tag.unpack_from(opening)
            with suppress(zlib.error, struct.error):  # reported if the variable is asked for
                packed = opening[tag.size :]
                yield tag.unpack(zlib.decompressobj().decompress(packed, tag.size))[1] if kind == _COMPRESSED else size
            if not size:
                return
            position = stream.seek(position + tag.size + size)


def _plain_variables(path: Path) -> dict[str, Tree]:
    from scipy.io import loadmat, whosmat

    with path.open("rb") as stream:
        try:
            listed = whosmat(stream)
        except TypeError:  # an object has no shape
            return _each(lambda names: loadmat(stream, variable_names=names), None)
        dense = [shape for _, shape, kind in listed if kind != "sparse"]
        check_size(path.name, sum(map(math.prod, dense)), MAX_VALUES, "values")
        return _each(lambda names: loadmat(stream, variable_names=names), [name for name, _, _ in listed])


def _each(read: Callable[[list[str] | None], dict[str, Any]], names: list[str] | None) -> dict[str, Tree]:
    """The variables, read together or else one by one, so that a bad one spoils no other."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about display formats, and objects that are reported when asked for
            found = read(names and list(names))
        return {name: _tree(value) for name, value in found.items() if not name.startswith("__")}
    except Exception as error:
        if not names:
            raise
        if len(names) == 1:
            return {names[0]: failure(error)}
    return {key: tree for name in names for key, tree in _each(read, [name]).items()}


def _tree(value: Any) -> Tree:
    """What scipy or mat-io made of a value."""
    if samples.is_frame(value):
        return _table_fields(value)
    if hasattr(value, "toarray"):
        return Variable(value.shape, value.toarray)
    if hasattr(value, "categories"):
        return in_memory(np.asarray(value))
    if type(value) is not np.ndarray:
        return _OBJECT
    if value.dtype.names:
        items = value.ravel(order="F")
        return _structs({name: _tree(item[name]) for name in value.dtype.names} for item in items)
    if value.dtype == object:
        return sequence([_tree(item) for item in value.ravel(order="F")])
    return in_memory(value)


def _structs(items: Iterable[dict[str, Tree]]) -> Tree:
    return sequence([simulink.with_channels(fields) for fields in items])


def _table_fields(frame: Any) -> dict[str, Tree]:
    """A table's variables, and a timetable's row times too."""
    fields: dict[str, Tree] = {}
    clock = None
    if frame.index.dtype.kind in "mM":
        times = in_memory(np.asarray(frame.index))
        clock = Clock(times.load, times.size)
        fields[str(frame.index.name)] = replace(times, clock=clock, is_time=True)
    units = frame.attrs.get("VariableUnits") or frame.attrs.get("varUnits") or []
    if len(units) != frame.shape[1]:  # a variable of several columns was split
        units = [""] * frame.shape[1]
    for (name, column), unit in zip(frame.items(), units, strict=True):
        cells = np.asarray(column)
        is_cell_array = cells.dtype == object and any(isinstance(cell, np.ndarray) for cell in cells)
        tree = _tree(cells) if is_cell_array else in_memory(cells)
        fields[name] = replace(tree, unit=unit, clock=clock) if isinstance(tree, Variable) else _OBJECT
    return fields


class _Walk(hdf5.Walk):
    """Version 7.3, which stores its arrays column by column."""

    def __init__(self, file: Any, source: str) -> None:
        super().__init__(file, source)
        self.with_objects: set[str] = set()
        """The variables that need mat-io."""

    def tree(self, node: Any) -> Tree:
        kind = netcdf.text_of(node.attrs.get("MATLAB_class"))
        if "MATLAB_object_decode" in node.attrs:
            if kind in _CONVERTED:
                self.with_objects.add(self.ancestors[1].name.lstrip("/"))
            return _OBJECT
        if "MATLAB_sparse" in node.attrs:
            return "a sparse matrix. Save it as a full one"
        if node.attrs.get("MATLAB_empty", 0):
            return in_memory(np.empty(0))
        if isinstance(node, self.h5py.Group):
            return self._struct(node)
        tree = super().tree(node)
        if kind and isinstance(tree, dict) and tree.keys() == {"real", "imag"}:
            return "complex. Save its real and imaginary parts"
        if not kind or not isinstance(tree, Variable) or self.h5py.check_dtype(ref=node.dtype):
            return tree
        if kind == "char":
            return replace(tree, shape=tree.shape[:0:-1], load=partial(_words, tree.load), itemsize=4 * len(node))
        return replace(tree, shape=tree.shape[::-1], load=lambda: tree.load().T)

    def _struct(self, group: Any) -> Tree:
        """In a struct array, each field is a plain array of references."""
        is_hard = all(isinstance(group.get(name, getlink=True), self.h5py.HardLink) for name in group)
        if not is_hard or not len(group) or not all(map(self._is_field_array, group.values())):
            return simulink.with_channels(self.members(group))
        fields = [self.referenced(node) for node in group.values()]
        return _structs(dict(zip(group, items, strict=True)) for items in zip(*fields, strict=True))

    def _is_field_array(self, node: Any) -> bool:
        is_references = isinstance(node, self.h5py.Dataset) and self.h5py.check_dtype(ref=node.dtype)
        return bool(is_references) and "MATLAB_class" not in node.attrs

    def check_objects(self) -> None:
        """mat-io reads the data of all objects at once, and follows any link."""
        sizes = []

        def visit(name: str, link: Any) -> str | None:
            if isinstance(link, self.h5py.ExternalLink):
                return name
            node = self.file[name] if isinstance(link, self.h5py.HardLink) else None
            if isinstance(node, self.h5py.Dataset) and name.split("/")[0] in (
                "#refs#",
                "#subsystem#",
                *self.with_objects,
            ):
                sizes.append(node.nbytes)
                return name if node.external or node.is_virtual else None
            return None

        if outside := self.file.visititems_links(visit):
            raise DataError(f"{self.source}: {outside!r} is stored in another file. Save the values themselves.")
        check_size(self.source, sum(sizes), MAX_BYTES, "bytes unpacked")


def _words(codes: Callable[[], np.ndarray]) -> np.ndarray:
    """The text along the first axis of an array of character codes."""
    array = codes().T
    return np.array(["".join(map(chr, row)) for row in array.reshape(-1, array.shape[-1])]).reshape(array.shape[:-1])
