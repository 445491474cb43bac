"""Formats that physid knows but does not read, each with the way to convert it."""

import re
from pathlib import Path

from physid.data.reading.table import Request, Table
from physid.errors import DataError

ROS2_BAG = "a ROS 2 bag. Export its topics as CSV, with PlotJuggler or the Python package rosbags"
_FORMATS = {
    rb"ULog\x01\x12\x35": "a PX4 ULog file. Convert it to CSV with `ulog2csv`, of the Python package pyulog",
    rb"\x89MCAP": "an MCAP file. Export its topics as CSV, with PlotJuggler, Foxglove or the Python package mcap",
    rb"#ROSBAG V": "a ROS 1 bag. Export each topic as CSV with `rostopic echo -b FILE -p TOPIC`",
    rb"SQLite format 3\0": (
        "an SQLite database. Export a table with `sqlite3 -header -csv FILE 'select * from TABLE'`. "
        f"If it ends in .db3, it is {ROS2_BAG}"
    ),
    rb"\xa3\x95\x80": "an ArduPilot log. Convert it with `mavlogdump.py --format csv --types TYPE`, of pymavlink",
    rb"LOGG.\0\0\0": "a Vector BLF log of a bus. Decode its signals and export them as MDF or CSV",
    rb"BIO-LOGIC MODULAR FILE": "a BioLogic .mpr file. Export it as text from EC-Lab",
    rb"NEWARE.{0,40}\0": "a Neware cycler's file. Export it as CSV or .xlsx from BTSDA",
    rb"\0\x01\0\0Standard (Jet|ACE) DB": "an Access database, such as Arbin's .res. Export a table with `mdb-export`",
    rb"TDSh": "the index of a TDMS file. Name the .tdms file beside it",
    rb"ARROW1\0|FEA1\0": "an Arrow or Feather file. Pass pandas.read_feather(file), or save it as Parquet",
    rb"CDF\x05": "a netCDF file in the CDF-5 format. Convert it with `nccopy -k nc4`",
    rb"\x0e\x03\x13\x01": "an HDF4 file. Convert it with `h4toh5`",
    rb"RIFF....WAVE": "a WAV file. Read it with scipy.io.wavfile.read, and pass the samples to physid.Data",
    rb"\x80[\x02-\x05]": "a Python pickle, which can run code. If you trust it, load it and pass it to physid.Data",
    rb"# Created by Octave": "in Octave's text format. Save it with `save -v7`",
    rb"%PDF-": "a PDF document. Export the measurements themselves as CSV",
    rb"version https://git-lfs": "a Git LFS pointer. Fetch the data with `git lfs pull`",
    rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a": "compressed. Unpack it first",
    rb"PK\x03\x04": "an archive, but not .xlsx, .ods or .npz. Unpack it, or save it as .xlsx or as CSV",
}


def recognises(path: Path, head: bytes) -> bool:
    return _described(head) is not None


def load(path: Path, request: Request) -> list[Table]:
    with path.open("rb") as stream:
        raise DataError(f"{path.name} is {_described(stream.read(64))}.")


def _described(head: bytes) -> str | None:
    return next((text for signature, text in _FORMATS.items() if re.match(signature, head, re.DOTALL)), None)
