"""A batch simulated in eager torch, on any device and with derivatives of any order."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from physid.engines.dynamics import Dynamics
from physid.engines.engine import Engine
from physid.engines.guards import with_guards
from physid.engines.schemes import SCHEMES
from physid.engines.torch.programs import BoundProgram
from physid.engines.torch.stepping import Interval, Stepper
from physid.errors import OptionError
from physid.symbolic.graph import Program
from physid.symbolic.system import System

# (states (batch, nx), the interval, its number) -> the states at its end
Advance = Callable[[Tensor, Interval, int], Tensor]


def refuse_timing(system: System, impulses: Sequence[int], purpose: str) -> None:
    """Eager torch steps through the equations as they are written, and so can carry only their switches."""
    used = [name for name in system.features if name in ("dead times", "input derivatives", "events")]
    if used := used + ["impulses"] * bool(impulses):
        raise OptionError(
            f"This simulation has {' and '.join(used)}, which the torch module cannot carry in {purpose}. It has "
            "their values and first reverse-mode derivatives with physid's own solvers."
        )


@dataclass(frozen=True)
class Plant:
    """A model whose parameters and nets are tensors. `dynamics` gives the equations and the choice of stepping."""

    dynamics: Dynamics
    params: Tensor
    nets: Mapping[str, Callable[[Tensor], Tensor]]

    def bind(self, program: Program) -> BoundProgram:
        return BoundProgram(with_guards(program), self.params, self.nets)

    def by_scheme(self, choose: Callable[[], list[Engine]]) -> Advance:
        """Steps of our own schemes. Unless they are fixed, they are the finest of the engines that `choose` gives."""
        dynamics, system = self.dynamics, self.dynamics.system
        if system.discrete or dynamics.substeps:
            scheme = None if system.discrete else SCHEMES[dynamics.scheme_name]
            stepper = Stepper(self.bind(scheme.rates(system) if scheme else system.rates), scheme, derivatives=2)
            return lambda x, interval, _: stepper.advance_equally(x, interval, dynamics.substeps or 1)
        engines = choose()
        scheme = max((engine.scheme for engine in engines), key=lambda scheme: scheme.implicit)
        counts = np.max([engine.substeps for engine in engines], axis=0).reshape(len(engines[0].grid.records.first), -1)
        stepper = Stepper(self.bind(scheme.rates(system)), scheme, derivatives=2)
        return lambda x, interval, k: stepper.advance(x, interval, counts[:, k])

    def simulate(self, advance: Advance, time: Tensor, x0: Tensor, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The states and the outputs (batch, time, ...), under inputs (batch, time, degree + 1, nu)."""
        times, steps = (part.to(x0)[:, None].expand(-1, x0.shape[0]) for part in (time, time.diff()))
        path = [x0]
        for k, interval in enumerate(map(Interval, times, steps, inputs.unbind(1))):
            path.append(advance(path[-1], interval, k))
        states = torch.stack(path, 1)
        return states, self.bind(self.dynamics.system.observations)(states, inputs[:, :, 0], times.T)
