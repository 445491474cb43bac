"""Writing a file so that a failure never leaves half of it."""

import contextlib
import os
import secrets
import shutil
from pathlib import Path

from physid.errors import OptionError


def write_atomically(path: str | os.PathLike[str], content: bytes | str) -> None:
    """Replace the file at `path` by `content` (text as UTF-8), or leave it as it was. Missing folders are made."""
    if not isinstance(path, str | os.PathLike):
        raise OptionError(f"Expected the path of a file to write, not {path!r}.")
    raw = content.encode("utf-8", errors="backslashreplace") if isinstance(content, str) else content
    try:
        target = Path(path).expanduser()
        if target.exists() and not target.is_file():
            # A pipe or a device must not be replaced; a folder fails here with the right reason.
            target.write_bytes(raw)
        else:
            _replace(target.resolve(), raw)
    except (OSError, ValueError, RuntimeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise OptionError(f"Cannot write {path}: {reason}. Choose another path, or make this one writable.") from error


def _replace(target: Path, raw: bytes) -> None:
    if not target.parent.exists():
        target.parent.mkdir(parents=True, exist_ok=True)
    # Unlike tempfile's, this file gets the permissions that the user's umask asks for.
    draft = target.with_name(f".physid-{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as stream:
            stream.write(raw)
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
