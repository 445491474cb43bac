"""Exported C, compiled strictly and called from Python."""

import ctypes
import shutil
import subprocess

import numpy as np
import pytest

needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wshadow", "-Werror"]


@pytest.fixture(scope="session")
def build(tmp_path_factory):
    """Compiles exported files, and gives a function that calls into them."""

    def compiled(files, flags=("-O1",)):
        folder, stem = tmp_path_factory.mktemp("c"), next(iter(files))[:-2]
        for name, text in files.items():
            (folder / name).write_text(text, encoding="utf-8")
        command = ["cc", *STRICT, *flags, "-I.", "-shared", "-fPIC", f"{stem}.c", "-lm", "-o", "model.so"]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        library = ctypes.CDLL(str(folder / "model.so"))
        return lambda function, *arguments: getattr(library, f"{stem}_{function}")(*map(as_c, arguments))

    return compiled


def as_c(value):
    if isinstance(value, np.ndarray):
        return ctypes.c_void_p(value.ctypes.data)
    return ctypes.c_double(value) if isinstance(value, float) else value
