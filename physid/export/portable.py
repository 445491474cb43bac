"""What every export asks of a model."""

from __future__ import annotations

import math

import numpy as np

from physid.engines.dynamics import Dynamics
from physid.engines.points import Points
from physid.engines.pointwise import evaluate
from physid.errors import ModelError
from physid.symbolic.signals import Signal, as_inputs


def require_plain_nets(dynamics: Dynamics, target: str) -> None:
    for name, network in dynamics.networks.items():
        if network.opaque:
            raise ModelError(
                f"The net {name!r} is a torch module that is not a plain stack of linear layers and activations, so it "
                f"cannot be written as {target}. Make it one and fit again, distill it into a formula, or use "
                "to_torch()."
            )


def delayed_signals(dynamics: Dynamics) -> list[tuple[Signal, float]]:
    """The further inputs of `as_inputs`, each with the length of its dead time."""
    nowhere = Points(np.empty((1, 0)), np.empty((1, 0)), np.zeros(1))
    found = [(signal, evaluate(dynamics, signal.delay, nowhere).item()) for signal in as_inputs(dynamics.system)[1]]
    for signal, delay in found:
        if not 0 <= delay < math.inf:
            raise ModelError(f"The dead time of {signal.name} is {delay:g}. To be exported, it must be 0 or more.")
    return found
