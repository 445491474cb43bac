"""Ready-made model structures, from black box to mechanics. Each returns a `Model`."""

from collections.abc import Callable, Mapping

from physid.model import Model
from physid.structures.black_boxes import (
    fully_observed,
    input_output,
    integral,
    linear,
    mechanical,
    residual,
    state_space,
)
from physid.structures.blocks import wiener_hammerstein
from physid.structures.self_starting import SelfStarting
from physid.structures.transfer import transfer_function

__all__ = [
    "STRUCTURES",
    "SelfStarting",
    "fully_observed",
    "input_output",
    "integral",
    "linear",
    "mechanical",
    "residual",
    "state_space",
    "transfer_function",
    "wiener_hammerstein",
]

STRUCTURES: Mapping[str, Callable[..., Model]] = {name: globals()[name] for name in __all__ if name.islower()}
