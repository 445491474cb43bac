"""HDF5 files, netCDF-4 among them. A group reads as a struct."""

from pathlib import Path
from typing import Any

import numpy as np

from physid.data.formats import netcdf
from physid.data.reading.named_arrays import array_tables
from physid.data.reading.table import MAX_VALUES, LimitError, Request, Table, check_size
from physid.data.reading.variables import Tree, failure, sequence, stored_array
from physid.errors import import_extra

SIGNATURE = b"\x89HDF\r\n\x1a\n"
MAX_DEPTH = 16
MAX_ENTRIES = MAX_VALUES // 1000


def recognises(path: Path, head: bytes) -> bool:
    return SIGNATURE in (head[:8], head[512:520])


def load(path: Path, request: Request) -> list[Table]:
    with import_extra("h5py", "hdf5").File(path, "r") as file:
        return array_tables(Walk(file, path.name).members(file), path.name, request)


class Walk:
    """Describes a file's entries from their headers. One that cannot be used becomes the words that say why."""

    def __init__(self, file: Any, source: str) -> None:
        self.h5py = import_extra("h5py", "hdf5")
        self.file, self.source = file, source
        self._is_netcdf = "_NCProperties" in file.attrs
        self._entries = 0
        self.ancestors = [file]

    def members(self, group: Any) -> dict[str, Tree]:
        # Other links could lead into other files.
        names = [name for name in group if isinstance(group.get(name, getlink=True), self.h5py.HardLink)]
        return {name: self.entry(group, name) for name in names if not name.startswith("#")}

    def entry(self, group: Any, key: Any) -> Tree:
        """What a name or a reference leads to."""
        self._entries += 1
        check_size(self.source, self._entries, MAX_ENTRIES, "entries")
        depth = len(self.ancestors)
        try:
            node = group[key]
            if depth > MAX_DEPTH or node in self.ancestors:
                return f"nested in itself, or more than {MAX_DEPTH} levels deep"
            if isinstance(node, self.h5py.Dataset) and (node.external or node.is_virtual):
                return "stored in another file. Save the values themselves"
            self.ancestors.append(node)
            return self.tree(node)
        except LimitError:
            raise
        except Exception as error:  # it matters only if the entry is asked for
            return failure(error)
        finally:
            del self.ancestors[depth:]

    def tree(self, node: Any) -> Tree:
        if isinstance(node, self.h5py.Group):
            return self.members(node)
        if not isinstance(node, self.h5py.Dataset) or node.shape is None:
            return "an entry without values"
        if self.h5py.check_dtype(ref=node.dtype):
            return sequence(self.referenced(node))
        if netcdf.text_of(node.attrs.get("NAME")).startswith("This is a netCDF dimension but not"):
            return "a dimension without values"
        attributes = {name: node.attrs[name] for name in netcdf.ATTRIBUTES if name in node.attrs}

        def values() -> np.ndarray:
            if self.h5py.check_string_dtype(node.dtype):
                return np.asarray(node.asstr("utf-8", errors="replace")[()])
            return netcdf.unpacked(np.asarray(node[()]), attributes, self._is_netcdf)

        return stored_array(node.shape, node.dtype, values, netcdf.unit_of(attributes))

    def referenced(self, node: Any) -> list[Tree]:
        if node.size > MAX_ENTRIES:
            raise ValueError(f"it has {node.size:,} cells, and the limit is {MAX_ENTRIES:,}")
        return [self.entry(self.file, reference) for reference in np.ravel(node[()])]
