"""torchdiffeq's solvers.

Each interval between samples is its own problem, in a time that runs from 0 to 1. A solver therefore never meets a
jump of a held input, and neither the unit nor the origin of the user's time matters.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from physid.engines.schemes import SCHEMES
from physid.engines.torch.programs import BoundProgram
from physid.engines.torch.stepping import Interval
from physid.errors import SimulationError

ADAPTIVE = ("dopri5", "dopri8", "bosh3", "fehlberg2", "adaptive_heun")
# The Adams methods are left out: their memory of past slopes is void at every sample.
FIXED_STEP = ("euler", "midpoint", "heun2", "heun3", "rk4")
# From the name that the user gives to torchdiffeq's, which takes a prefix where one of our schemes has it too.
METHODS = {(f"torchdiffeq.{name}" if name in SCHEMES else name): name for name in (*ADAPTIVE, *FIXED_STEP)}

_MOST_STEPS = 10_000  # in one interval


@dataclass(frozen=True)
class Integrator:
    rates: BoundProgram
    method: str
    substeps: int
    rtol: float
    atol: Tensor | None  # None follows the size of the states
    spread: Tensor  # (nx,) their typical size, or zeros
    adjoint: Sequence[Tensor] | None  # for the adjoint method, all the tensors that `rates` is made of

    def advance(self, x: Tensor, interval: Interval) -> Tensor:
        import torchdiffeq

        def slope(fraction: Tensor, state: Tensor) -> Tensor:
            return interval.step[:, None] * self.rates(state, *interval.at(fraction, self.rates.uses_time))

        span = x.new_tensor([0.0, 1.0])
        atol = self._default_atol(x.detach()) if self.atol is None else self.atol
        options: dict[str, Any] = {"grid_constructor": self._grid}
        if self.method in ADAPTIVE:
            options = {"first_step": 1.0, "step_t": span, "norm": _worst_member, "max_num_steps": _MOST_STEPS}
        try:
            if self.adjoint is None:
                return torchdiffeq.odeint(
                    slope, x, span, rtol=self.rtol, atol=atol, method=self.method, options=options
                )[1]
            return torchdiffeq.odeint_adjoint(
                slope,
                x,
                span,
                rtol=self.rtol,
                atol=atol,
                method=self.method,
                options=options,
                adjoint_params=(*self.adjoint, interval.inputs),
                adjoint_atol=float(atol.min()),
                adjoint_options=options | ({"norm": "seminorm"} if self.method in ADAPTIVE else {}),
            )[1]
        except AssertionError as error:  # how torchdiffeq gives up
            raise SimulationError(
                f"The solver {self.method!r} could not get from t = {float(interval.time[0]):.6g} to the next sample. "
                'The model diverges there, or is stiff: try solver="implicit", or a larger rtol.'
            ) from error

    def _grid(self, _slope: object, _state: Tensor, span: Tensor) -> Tensor:
        """The adjoint method runs `span` backwards."""
        return torch.linspace(float(span[0]), float(span[-1]), self.substeps + 1, dtype=span.dtype, device=span.device)

    def _default_atol(self, x: Tensor) -> Tensor:
        largest = x.abs().amax(1, keepdim=True)
        return self.rtol * (self.spread + 1e-3 * torch.where(largest > 0, largest, 1e-6))


def _worst_member(errors: Tensor) -> Tensor:
    """Keeps a large batch from hiding one member's error, and makes a trial step that overflows a rejected one."""
    return errors.abs().max().nan_to_num(1e10, 1e10)
