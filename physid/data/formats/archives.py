"""Zip archives, which .xlsx, .ods and .npz files are."""

import zipfile
from pathlib import Path

from physid.data.reading.table import MAX_BYTES, check_size

SIGNATURE = b"PK\x03\x04"


def member_names(path: Path) -> list[str]:
    with zipfile.ZipFile(path) as archive:
        return archive.namelist()


def check_unpacked_size(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        check_size(path.name, sum(member.file_size for member in archive.infolist()), MAX_BYTES, "bytes unpacked")
