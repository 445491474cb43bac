"""Machine code on disk. A cache that is damaged, or that cannot be written, costs only a compilation."""

from __future__ import annotations

import contextlib
import hashlib
import inspect
import os
import pickle
import sys
from pathlib import Path
from typing import Any

import numba
import platformdirs
from numba.core.caching import FunctionCache, NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps

from physid.errors import PhysidError
from physid.files import write_atomically

_DIGEST_BYTES = 32


def cache_folder() -> Path:
    return Path(os.environ.get("PHYSID_CACHE") or platformdirs.user_cache_dir("physid")) / "kernels"


def file_name(*identity: object) -> str:
    return hashlib.sha256("\n".join(map(str, identity)).encode()).hexdigest()


def read(path: Path, stamp: bytes = b"") -> bytes | None:
    """What was written there with this stamp, unless it is missing or damaged."""
    try:
        content = path.read_bytes() if path.parent != cache_folder() or _is_private(path.parent) else b""
    except OSError:
        return None
    digest, binary = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
    return binary if digest == hashlib.sha256(stamp + binary).digest() else None


def write(path: Path, binary: bytes, stamp: bytes = b"") -> bytes:
    with contextlib.suppress(OSError, PhysidError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        write_atomically(path, hashlib.sha256(stamp + binary).digest() + binary)
    return binary


def _is_private(folder: Path) -> bool:
    """Code that another user could have written is not run."""
    status = folder.stat()
    return not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o022)


def cached(dispatcher: Any) -> Any:
    """In place of numba's `cache=True`, which raises where no folder is writable and never mends a damaged entry."""
    if hasattr(dispatcher, "py_func"):  # not with NUMBA_DISABLE_JIT
        with contextlib.suppress(OSError):
            dispatcher._cache = _LoopCache(dispatcher.py_func)
    return dispatcher


class _LoopCache(NullCache):
    """In numba's folder, or else in ours. Like numba's cache, it notices changes only to the function's own file."""

    def __init__(self, function: Any) -> None:
        self._name = f"{function.__module__}.{function.__qualname__}"
        self._stamp = hashlib.sha256(Path(inspect.getfile(function)).read_bytes()).digest()
        try:
            self._folder = Path(FunctionCache(function).cache_path)
        except RuntimeError:
            self._folder = cache_folder()

    def _path(self, signature: Any, codegen: Any) -> Path:
        name = file_name(signature, codegen.magic_tuple(), numba.__version__, sys.version)
        return self._folder / f"{self._name}-{name[:24]}.nbc"

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        content = read(self._path(signature, context.codegen()), self._stamp)
        return None if content is None else CompileResult._rebuild(context, *pickle.loads(content))

    def save_overload(self, signature: Any, result: Any) -> None:
        if not result.library.has_dynamic_globals:  # addresses that hold only in this process
            write(self._path(signature, result.codegen), dumps(result._reduce()), self._stamp)
