"""The files that come with physid."""

from pathlib import Path

import physid
from physid.errors import check_choice


def examples_folder() -> Path:
    """A wheel holds the examples inside the package, and a checkout beside it."""
    package = Path(physid.__file__).parent
    return package / "examples" if (package / "examples").is_dir() else package.parent


def example_file(name: str) -> Path:
    """The path of a small simulated record to try physid on, such as "oven.csv"."""
    files = {path.name: path for path in sorted(examples_folder().glob("notebooks/data/*.csv"))}
    check_choice("example file", name, files)
    return files[name]
