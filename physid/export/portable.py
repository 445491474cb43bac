"""What a model needs in order to run without torch."""

from physid.engines.dynamics import Dynamics
from physid.errors import ModelError


def require_built_in_nets(dynamics: Dynamics, target: str) -> None:
    for name, network in dynamics.networks.items():
        if network.net.module is not None:
            raise ModelError(
                f"The net {name!r} is a torch module of your own, which cannot be written as {target}. Declare it "
                "with hidden= and activation= and fit again, distill it into a formula, or use to_torch()."
            )
