"""An FMU's shared library, built by this machine's C compiler."""

from __future__ import annotations

import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Mapping
from pathlib import Path

from physid.errors import OptionError, PhysidWarning

_COMPILERS = ("cc", "gcc", "clang", "cl")
# FMI 2.0's name for each system, and the suffix of its libraries.
_PLATFORMS = {"win32": ("win", "dll"), "darwin": ("darwin", "dylib")}


def compiled(sources: Mapping[str, str], main: str, stem: str) -> dict[str, bytes]:
    """The library by its path in the FMU. Without a compiler there is none, and a warning says so."""
    chosen = shlex.split(os.environ.get("CC", ""), posix=os.name != "nt")
    compiler = chosen or [name for name in _COMPILERS if shutil.which(name)][:1]
    if not compiler:
        warnings.warn(
            "No C compiler was found, so the FMU holds only its sources, which the importing tool must compile. "
            "Install gcc or clang, or name a compiler in the environment variable CC.",
            PhysidWarning,
            stacklevel=4,
        )
        return {}
    system, suffix = _PLATFORMS.get(sys.platform, ("linux", "so"))
    library = f"{stem}.{suffix}"
    if Path(compiler[0]).stem.lower() == "cl":
        flags = ["/nologo", "/O2", "/LD", main, f"/Fe{library}"]
    else:
        # Hidden names cannot clash with those of another FMU. Without fused multiply-adds it rounds alike everywhere.
        flags = ["-O2", "-ffp-contract=off", "-shared", "-fPIC", "-fvisibility=hidden", main, "-o", library, "-lm"]
    with tempfile.TemporaryDirectory() as folder:
        for name, text in sources.items():
            Path(folder, name).write_text(text, "utf-8")
        try:
            subprocess.run(
                [*compiler, *flags], cwd=folder, check=True, capture_output=True, text=True, errors="replace"
            )
            content = Path(folder, library).read_bytes()
        except (OSError, subprocess.CalledProcessError) as error:
            reason = error.stdout + error.stderr if isinstance(error, subprocess.CalledProcessError) else str(error)
            raise OptionError(
                f"The C compiler {compiler[0]} could not build the FMU. Name another in the environment variable CC."
                f"\n{reason[-1000:]}".rstrip()
            ) from None
    return {f"binaries/{system}{64 if sys.maxsize > 2**32 else 32}/{library}": content}
