"""Physics-informed system identification: write the physics you know, leave the rest to nets, and fit both."""

import importlib
from typing import TYPE_CHECKING, Any

from physid.errors import (
    DataError,
    FitError,
    FormatError,
    MissingExtraError,
    ModelError,
    OptionError,
    PhysidError,
    PhysidWarning,
    SimulationError,
    TooLargeError,
)

if TYPE_CHECKING:
    from physid import report, structures
    from physid.comparison import Candidate, compare, sweep
    from physid.data.read import read
    from physid.data.record import Data
    from physid.data.signals import excitation
    from physid.distillation import distill
    from physid.estimation import fit
    from physid.model import Model, load
    from physid.result import Result
    from physid.scenario.examples import example_file
    from physid.symbolic.declarations import Net, Param

__version__ = "0.1.0"

__all__ = [
    "Candidate",
    "Data",
    "DataError",
    "FitError",
    "FormatError",
    "MissingExtraError",
    "Model",
    "ModelError",
    "Net",
    "OptionError",
    "Param",
    "PhysidError",
    "PhysidWarning",
    "Result",
    "SimulationError",
    "TooLargeError",
    "compare",
    "distill",
    "example_file",
    "excitation",
    "fit",
    "load",
    "read",
    "report",
    "structures",
    "sweep",
]

# Each name loads its module when first used, so that the command line starts at once.
_MODULES = {
    "Candidate": "comparison",
    "Data": "data.record",
    "Model": "model",
    "Net": "symbolic.declarations",
    "Param": "symbolic.declarations",
    "Result": "result",
    "compare": "comparison",
    "distill": "distillation",
    "example_file": "scenario.examples",
    "excitation": "data.signals",
    "fit": "estimation",
    "load": "model",
    "read": "data.read",
    "sweep": "comparison",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'physid' has no attribute {name!r}")
    module = importlib.import_module(f"physid.{_MODULES.get(name, name)}")
    return getattr(module, name) if name in _MODULES else module


def __dir__() -> list[str]:
    return __all__
