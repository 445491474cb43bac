import os

import pytest

from physid.errors import PhysidError
from physid.files import write_atomically


def test_makes_folders_and_gives_ordinary_permissions(tmp_path):
    write_atomically(tmp_path / "new" / "a.txt", "µ\n")
    (tmp_path / "plain").touch()
    assert (tmp_path / "new" / "a.txt").read_bytes() == b"\xc2\xb5\n"
    assert (tmp_path / "new" / "a.txt").stat().st_mode == (tmp_path / "plain").stat().st_mode


def test_a_failure_keeps_the_old_file_and_leaves_nothing_behind(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    write_atomically(tmp_path / "a", b"old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(PhysidError, match="Cannot write .*No space left"):
        write_atomically(tmp_path / "a", b"new")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def test_a_folder_is_not_replaced(tmp_path):
    with pytest.raises(PhysidError, match="Cannot write"):
        write_atomically(tmp_path, b"")
