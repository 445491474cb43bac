"""Classic netCDF files, and the packing of values that netCDF-4 files share with them."""

import warnings
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from physid.data.reading.named_arrays import array_tables
from physid.data.reading.table import Request, Table
from physid.data.reading.variables import Tree, Variable

ATTRIBUTES = (
    *("scale_factor", "add_offset", "_FillValue", "missing_value", "valid_range", "valid_min", "valid_max"),
    *("_Unsigned", "units", "unit"),
)
# What the library leaves where nothing was written. A byte has none, since all its values are commonly used.
_DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}


def recognises(path: Path, head: bytes) -> bool:
    return head.startswith((b"CDF\x01", b"CDF\x02"))


def load(path: Path, request: Request) -> list[Table]:
    from scipy.io import netcdf_file

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Cannot close a netcdf_file")  # the tables hold copies
        with netcdf_file(path, mmap=True) as file:
            variables: dict[str, Tree] = {name: _variable(stored) for name, stored in file.variables.items()}
            return array_tables(variables, path.name, request)


def _variable(stored: Any) -> Tree:
    if stored.typecode() == "c":
        return "text"
    attributes = {name: getattr(stored, name) for name in ATTRIBUTES if hasattr(stored, name)}
    return Variable(stored.shape, partial(unpacked, stored.data, attributes, True), unit_of(attributes))


def unit_of(attributes: Mapping[str, Any]) -> str:
    return text_of(attributes.get("units", attributes.get("unit", "")))


def text_of(attribute: Any) -> str:
    """An attribute's text, or "" if it is none."""
    value = attribute.item() if isinstance(attribute, np.ndarray) and attribute.size == 1 else attribute
    return value.decode(errors="replace") if isinstance(value, bytes) else value if isinstance(value, str) else ""


def unpacked(stored: np.ndarray, attributes: Mapping[str, Any], is_netcdf: bool) -> np.ndarray:
    """stored · scale_factor + add_offset, with NaN where the stored value is a fill value or is not valid."""
    if stored.dtype.kind not in "iuf":
        return stored.copy()
    raw = stored.astype(stored.dtype.newbyteorder("="))
    is_unsigned = raw.dtype.kind == "i" and text_of(attributes.get("_Unsigned")).lower() == "true"

    def as_stored(attribute: Any) -> np.ndarray:
        array = np.ravel(attribute)
        return array.astype(raw.dtype) if raw.dtype.kind == "f" or (is_unsigned and array.dtype.kind == "i") else array

    fills = [attributes[name] for name in ("_FillValue", "missing_value") if name in attributes]
    if is_netcdf and "_FillValue" not in attributes and not is_unsigned and raw.dtype.str[1:] in _DEFAULT_FILLS:
        fills.append(_DEFAULT_FILLS[raw.dtype.str[1:]])
    low, high = attributes.get("valid_range", (attributes.get("valid_min"), attributes.get("valid_max")))
    if (
        not fills
        and low is None
        and high is None
        and not is_unsigned
        and not {"scale_factor", "add_offset"} & {*attributes}
    ):
        return raw
    if is_unsigned:
        raw = raw.view(f"u{raw.itemsize}")
    missing = np.zeros(raw.shape, dtype=bool)
    for fill in fills:
        missing |= np.isin(raw, as_stored(fill))
    scale, offset = (np.ravel(attributes.get(*item))[0] for item in (("scale_factor", 1), ("add_offset", 0)))
    values = raw * np.float64(scale) + np.float64(offset)
    for bound, beyond in ((low, np.less), (high, np.greater)):
        if bound is not None:
            # Against the convention, many files bound packed integers by floats in the unpacked unit.
            is_unpacked = raw.dtype.kind != "f" and np.ravel(bound).dtype.kind == "f"
            missing |= beyond(values if is_unpacked else raw, as_stored(bound)[0])
    return np.where(missing, np.nan, values)
