"""What physid raises and warns about, and the wording that its messages share."""

import difflib
import importlib
from collections.abc import Iterable
from types import ModuleType


class PhysidError(Exception):
    """Base of every error that bad input causes. The message names the cause and the fix."""


class ModelError(PhysidError):
    """The equations or their declarations are wrong."""


class DataError(PhysidError):
    """A record or a data file cannot be used."""


class OptionError(PhysidError):
    """An argument or a scenario key has a wrong name or value."""


class SimulationError(PhysidError):
    """A simulation left the finite numbers."""


class FitError(PhysidError):
    """A fit could not produce a model."""


class TooLargeError(PhysidError, MemoryError):
    """The work would not fit in memory. The message says what to reduce."""


class FormatError(PhysidError):
    """A saved model is damaged, or newer than this version of physid."""


class MissingExtraError(PhysidError, ImportError):
    """An optional library is not installed."""


class PhysidWarning(UserWarning):
    """The work went on, but its result deserves a second look."""


def did_you_mean(name: object, valid: Iterable[str]) -> str:
    """A sentence that offers the valid name nearest to `name`, or "" when none is near."""
    folded = {choice.casefold(): choice for choice in reversed(list(valid))}
    nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    return f"Did you mean {folded[nearest[0]]!r}?" if nearest else ""


def suggest(name: object, valid: Iterable[str]) -> str:
    """As `did_you_mean`, but it lists the valid names when none is near."""
    choices = list(valid)
    if offer := did_you_mean(name, choices):
        return offer
    shown = ", ".join(map(repr, choices[:20])) + (", ..." if len(choices) > 20 else "")
    return f"Choose from {shown}." if choices else "There are none to choose from."


def check_choice(what: str, name: object, valid: Iterable[str], error: type[PhysidError] = OptionError) -> None:
    """Raise `error` unless `name` is one of `valid`."""
    choices = list(valid)
    if not isinstance(name, str) or name not in choices:
        raise error(f"Unknown {what} {name!r}. {suggest(name, choices)}")


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional library, or name the extra that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"This needs {module}, which is not installed. Install physid with its '{extra}' extra: "
            f'pip install ".[{extra}]" in a clone.'
        ) from error
