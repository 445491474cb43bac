"""What a model needs in order to run without torch."""

from physid.engines.dynamics import Dynamics
from physid.errors import ModelError


def require_plain_nets(dynamics: Dynamics, target: str) -> None:
    for name, network in dynamics.networks.items():
        if network.opaque:
            raise ModelError(
                f"The net {name!r} is a torch module that is not a plain stack of linear layers and activations, so it "
                f"cannot be written as {target}. Make it one and fit again, distill it into a formula, or use "
                "to_torch()."
            )
