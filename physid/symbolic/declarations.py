"""Parameters and nets, as the user declares them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

ACTIVATIONS = ("tanh", "relu", "sigmoid", "softplus", "silu")


@dataclass(frozen=True)
class Param:
    """A physical parameter: its start or fitted value, and its bounds. A `fixed` one keeps its value in a fit."""

    value: float
    min: float = -math.inf
    max: float = math.inf
    unit: str = ""
    fixed: bool = False


@dataclass(frozen=True)
class Net:
    """An unknown function.

    `outputs` is by default one more than the largest index that the equations use. `hidden` lists the widths of the
    hidden layers; with none the net is affine. `scale` is the typical size of the outputs, one for all or one each,
    and is found from the data if left out. `module` is any `torch.nn.Module` from (batch, arguments) to
    (batch, outputs) that takes the place of the layers; unless `normalise` is false, a fit scales its arguments and
    outputs as it does those of a built-in net.
    """

    outputs: int | None = None
    hidden: tuple[int, ...] = (16,)
    activation: str = "tanh"
    positive: bool = False
    scale: float | tuple[float, ...] | None = None
    module: Any = None
    normalise: bool = True
