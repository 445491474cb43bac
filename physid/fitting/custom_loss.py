"""The user's own loss, written in torch."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from physid.arrays import Array
from physid.errors import OptionError
from physid.solvers.objective import OutputLoss


def output_loss(loss: Callable[[Any, Any], Any]) -> OutputLoss:
    """Wrap `loss(simulated, measured)`: two tensors (samples, ny) in the user's units, to a scalar.

    A missing sample is handed over as the simulated value, so that it adds no error.
    """

    def value_and_gradient(simulated: Array, measured: Array) -> tuple[float, Array]:
        missing = np.isnan(measured)
        with torch.enable_grad():
            outputs = torch.tensor(simulated, requires_grad=True)
            value = loss(outputs, torch.tensor(np.where(missing, simulated, measured)))
            if not (isinstance(value, torch.Tensor) and value.numel() == 1 and value.requires_grad):
                raise OptionError(
                    "loss(simulated, measured) must return one number, computed from `simulated` with torch "
                    f"operations, such as (simulated - measured).abs().mean(). It returned {value!r}."
                )
            (gradient,) = torch.autograd.grad(value, outputs)
        return value.item(), np.where(missing, 0, gradient.numpy())

    return value_and_gradient
