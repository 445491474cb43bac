"""Models that a scenario takes from other files."""

import sys
import traceback
from pathlib import Path
from types import ModuleType

from physid.errors import ModelError, OptionError, PhysidError, suggest
from physid.model import Model, load
from physid.scenario.tables import as_path


def model_from(source: object, base: Path) -> Model:
    """The model that "file.py:name" is or returns, or the one saved in "file.physid"."""
    file, _, name = str(source).rpartition(":")
    if isinstance(source, str) and source.lower().endswith(".physid"):
        return load(as_path("A saved model", source, base))
    if not (isinstance(source, str) and file.strip().lower().endswith(".py")):
        raise OptionError(f'Name a model as "file.py:name" or "file.physid", not as {source!r}.')
    path = as_path("A Python file", file.strip(), base)
    found = _run(path, name.strip())
    if not isinstance(found, Model):
        raise ModelError(f"{source} must be a physid.Model or return one, but it gives {type(found).__name__}.")
    return found


def _run(path: Path, name: str) -> object:
    try:
        code = path.read_bytes()
    except OSError as error:
        raise OptionError(f"Cannot read {path}: {error.strerror}.") from None
    module, folder = ModuleType("physid_scenario_source"), str(path.resolve().parent)
    module.__file__ = str(path)
    # As a script does, the file finds its neighbours. Afterwards it is no module, so its classes travel by value.
    sys.modules[module.__name__] = module
    sys.path.insert(0, folder)
    try:
        exec(compile(code, str(path), "exec", dont_inherit=True), vars(module))
        found = vars(module).get(name)
        found = found() if callable(found) else found
    except (Exception, SystemExit) as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        place = f"{path}, line {lines[-1]}" if lines else str(path)
        cause = error if isinstance(error, PhysidError) else f"{type(error).__name__}: {error}"
        raise ModelError(f"{place}: {cause}") from error
    finally:
        sys.path.remove(folder)
        del sys.modules[module.__name__]
    if name not in vars(module):
        offered = [key for key, item in vars(module).items() if isinstance(item, Model) or callable(item)]
        raise OptionError(f"{path} defines no {name!r}. {suggest(name, [key for key in offered if key[0] != '_'])}")
    return found
