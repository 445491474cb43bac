"""torchdiffeq's solvers.

Each interval between samples is its own problem, in a time that runs from 0 to 1. A solver therefore never meets a
jump of a held input, and neither the unit nor the origin of the user's time matters.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from physid.engines.schemes import SCHEMES
from physid.engines.torch.programs import BoundProgram
from physid.engines.torch.stepping import Interval
from physid.engines.torch.steps import NUDGE, directions
from physid.engines.torch.tensors import linearised
from physid.errors import SimulationError

ADAPTIVE = ("dopri5", "dopri8", "bosh3", "fehlberg2", "adaptive_heun")
# The Adams methods are left out: their memory of past slopes is void at every sample.
FIXED_STEP = ("euler", "midpoint", "heun2", "heun3", "rk4")
# From the name that the user gives to torchdiffeq's, which takes a prefix where one of our schemes has it too.
METHODS = {(f"torchdiffeq.{name}" if name in SCHEMES else name): name for name in (*ADAPTIVE, *FIXED_STEP)}

_MOST_STEPS = 10_000  # in one interval

Slope = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Integrator:
    rates: BoundProgram
    method: str
    substeps: int
    rtol: float
    atol: Tensor | None  # None follows the size of the states
    spread: Tensor  # (nx,) their typical size, or zeros
    differentiable: bool  # whether gradients may be asked for
    adjoint: Sequence[Tensor] | None  # for the adjoint method, all the tensors that `rates` is made of

    def advance(self, x: Tensor, interval: Interval, _number: int) -> Tensor:
        def slope(fraction: Tensor, state: Tensor) -> Tensor:
            return interval.step[:, None] * self.rates(state, *interval.at(fraction, self.rates.uses_time))

        atol = self._default_atol(x.detach()) if self.atol is None else self.atol.expand_as(x)
        try:
            if self.adjoint is not None:
                return self._with_adjoint(slope, x, atol, [*self.adjoint, interval.inputs])
            if self.method in ADAPTIVE and self.differentiable:
                return self._with_tangent(slope, x, atol)
            return self._solve(slope, x, atol)
        except AssertionError as error:  # how torchdiffeq gives up
            raise SimulationError(
                f"The solver {self.method!r} could not get from t = {float(interval.time[0]):.6g} to the next sample. "
                'The model diverges there, or is stiff: try solver="implicit", or a larger rtol.'
            ) from error

    def _solve(self, slope: Slope, x: Tensor, atol: Tensor, **adjoint: Any) -> Tensor:
        import torchdiffeq

        span = x.new_tensor([0.0, 1.0])
        options: dict[str, Any] = {"grid_constructor": self._grid}
        if self.method in ADAPTIVE:
            options = {"first_step": 1.0, "step_t": span, "norm": _worst_member, "max_num_steps": _MOST_STEPS}
        if adjoint:
            adjoint["adjoint_options"] = options | ({"norm": "seminorm"} if self.method in ADAPTIVE else {})
        solve = torchdiffeq.odeint_adjoint if adjoint else torchdiffeq.odeint
        return solve(slope, x, span, rtol=self.rtol, atol=atol, method=self.method, options=options, **adjoint)[1]

    def _with_tangent(self, slope: Slope, x: Tensor, atol: Tensor) -> Tensor:
        """At rest any step gets the state right, but not its derivatives. A nudge carried along sees to those."""
        _, jacobian = linearised(partial(slope, x.new_zeros(())), x)
        nudge = NUDGE * (atol / self.rtol + x.detach().abs()) * x.new_tensor(directions(x.shape[1]))

        def both(fraction: Tensor, pair: Tensor) -> Tensor:
            return torch.stack([slope(fraction, pair[0]), (jacobian @ pair[1].detach()[..., None])[..., 0]])

        return self._solve(both, torch.stack([x, nudge]), atol)[0]

    def _with_adjoint(self, slope: Slope, x: Tensor, atol: Tensor, sources: list[Tensor]) -> Tensor:
        """The costate has the unit of the loss over that of the state, so its tolerance waits for its first value."""
        sources = [source for source in sources if source.requires_grad]
        costate_atol = torch.ones_like(x.detach())
        unchecked = x.new_ones(())  # the seminorm leaves out the gradients to the time and the sources
        tolerances = (unchecked, atol.flatten(), costate_atol.view(-1), *[unchecked] * len(sources))
        end = self._solve(slope, x.clone(), atol, adjoint_params=sources, adjoint_atol=tolerances)
        size = atol / self.rtol + torch.maximum(x.detach().abs(), end.detach().abs())

        def set_tolerance(costate: Tensor | None) -> None:
            if costate is not None:
                loss = (costate.detach().abs() * size).amax(1, keepdim=True)
                costate_atol.copy_(torch.where(loss > 0, self.rtol * loss / size, 1))

        if end.requires_grad:
            end.register_hook(set_tolerance)
        return end

    def _grid(self, _slope: object, _state: Tensor, span: Tensor) -> Tensor:
        """The adjoint method runs `span` backwards."""
        return torch.linspace(float(span[0]), float(span[-1]), self.substeps + 1, dtype=span.dtype, device=span.device)

    def _default_atol(self, x: Tensor) -> Tensor:
        largest = x.abs().amax(1, keepdim=True)
        return self.rtol * (self.spread + 1e-3 * torch.where(largest > 0, largest, 1e-6))


def _worst_member(errors: Tensor) -> Tensor:
    """Keeps a large batch from hiding one member's error, and makes a trial step that overflows a rejected one."""
    return errors.abs().max().nan_to_num(1e10, 1e10)
