"""A model as an ordinary torch module."""

from __future__ import annotations

from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from physid.arrays import Array, Indices
from physid.data import options
from physid.data.hold import HOLDS
from physid.engines.dynamics import Dynamics
from physid.engines.grid import Grid, Windows
from physid.engines.guards import with_guards
from physid.engines.schemes import SCHEMES, Scheme
from physid.engines.simulation import SOLVERS, choose_stepping, simulation_accuracy, with_solver
from physid.engines.torch import arguments
from physid.engines.torch.diffeq import ADAPTIVE, METHODS, Integrator
from physid.engines.torch.holds import held_inputs
from physid.engines.torch.nets import NetModule
from physid.engines.torch.programs import BoundProgram
from physid.engines.torch.stepping import Interval, Stepper
from physid.engines.torch.tensors import to_numpy
from physid.errors import OptionError, SimulationError, check_choice
from physid.symbolic.declarations import Param
from physid.symbolic.graph import Program


class TorchModel(nn.Module):
    """`module(x0, u, t)` simulates a batch, in the user's units. `states`, `inputs` and `outputs` give the orders.

    Each free physical parameter is `scale · relative`, where `relative` starts at ±1 or 0, so that one learning rate
    suits them all. `params` has their values by name, and `net(name)` each net.
    """

    scale: Tensor
    fixed: Tensor
    relative: nn.Parameter | None

    def __init__(self, dynamics: Dynamics) -> None:
        super().__init__()
        system, params = dynamics.system, list(dynamics.params.values())
        self.states, self.inputs, self.outputs = system.states, system.inputs, system.outputs
        self._dynamics = dynamics
        self._free = [i for i, param in enumerate(params) if not param.fixed]
        fixed = [i for i, param in enumerate(params) if param.fixed]
        self._places = np.argsort(np.array(self._free + fixed, dtype=int)).tolist()
        values = torch.tensor([param.value for param in params], dtype=torch.float64)
        sizes = [abs(param.value) or min(param.max - param.min, 1.0) or 1.0 for param in params]
        self.register_buffer("scale", values.new_tensor(sizes)[self._free])
        self.register_buffer("fixed", values[fixed])
        self.register_parameter("relative", nn.Parameter(values[self._free] / self.scale) if self._free else None)
        # A list, because a net may have the name of a module's attribute.
        self.nets = nn.ModuleList(NetModule(network) for network in dynamics.networks.values())
        self.training = False

    def extra_repr(self) -> str:
        values = ", ".join(f"{name} = {value.item():.6g}" for name, value in self.params.items())
        return f"states={self.states}, inputs={self.inputs}, outputs={self.outputs}" + (values and f"\n{values}")

    @property
    def params(self) -> dict[str, Tensor]:
        """The physical parameters in the user's units. Gradients flow through them."""
        return dict(zip(self._dynamics.params, self._values(), strict=True))

    def net(self, name: str) -> nn.Module:
        """The net of this name: (..., arguments) -> (..., outputs), in the user's units."""
        check_choice("net", name, self._dynamics.networks)
        return self._nets()[name]

    @torch.no_grad()
    def clamp_params(self) -> None:
        """Move the physical parameters back within their bounds. Call it after each step of an optimiser."""
        if self.relative is not None:
            params = list(self._dynamics.params.values())
            low, high = self.scale.new_tensor([(params[i].min, params[i].max) for i in self._free]).T / self.scale
            self.relative.clamp_(low, high)

    def to_dynamics(self) -> Dynamics:
        """The dynamics with this module's present parameters and weights."""
        dynamics, params = self._snapshot(), {}
        for name, param in self._dynamics.params.items():
            value = dynamics.params[name].value
            inside = min(max(value, param.min), param.max)
            if abs(value - inside) > 4 * torch.finfo(self.scale.dtype).eps * abs(inside):  # more than rounding
                raise OptionError(
                    f"Training took {name} to {value:.6g}, outside its bounds [{param.min:g}, {param.max:g}]. "
                    "Call module.clamp_params() after each step of the optimiser."
                )
            params[name] = replace(param, value=inside)
        return replace(dynamics, params=params)

    def rates(self, x: Any, u: Any = None, t: Any = 0.0) -> Tensor:
        """x', or x[k+1] in discrete time: (..., nx), (..., nu) and a time that broadcasts to (...) -> (..., nx)."""
        return self._evaluate(self._dynamics.system.rates, x, u, t)

    def observe(self, x: Any, u: Any = None, t: Any = 0.0) -> Tensor:
        """The outputs (..., ny), from the arguments of `rates`."""
        return self._evaluate(self._dynamics.system.observations, x, u, t)

    def forward(
        self,
        x0: Any,
        u: Any,
        t: Any,
        solver: str | None = None,
        *,
        hold: str = "zero",
        substeps: int | None = None,
        adjoint: bool = False,
        rtol: float | None = None,
        atol: Any = None,
        return_states: bool = False,
    ) -> Any:
        """(batch, nx), (batch, time, nu) or None, (time,) -> the outputs (batch, time, ny).

        With `return_states`, a pair of them and the states (batch, time, nx). `solver` is one of our schemes, which
        step as `Model.simulate` does, or one of torchdiffeq's, for which `adjoint`, `rtol` and `atol` are.
        """
        check_choice("hold", hold, HOLDS)
        if solver is not None:
            check_choice("solver", solver, (*SOLVERS, *METHODS))
        discrete = self._dynamics.system.discrete
        if adjoint and (discrete or solver not in METHODS):
            raise OptionError(
                'adjoint=True needs continuous time and a solver of torchdiffeq, such as solver="dopri5".'
            )
        if solver not in ADAPTIVE and (rtol is not None or atol is not None):
            raise OptionError(
                'rtol and atol need an adaptive solver, such as solver="dopri5". The others take substeps.'
            )
        if solver in ADAPTIVE and substeps is not None:
            raise OptionError(
                f"The solver {solver!r} chooses its own steps. Give it rtol and atol in place of substeps."
            )
        dynamics = with_solver(self._dynamics, None if solver in METHODS else solver, substeps)

        # Newton's method needs autograd, which inference mode forbids.
        with_gradients = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.set_grad_enabled(with_gradients):
            time = arguments.sample_times(t, dynamics)
            x, samples, batched = arguments.simulation_batch(x0, u, len(time), dynamics.system, self.scale)
            inputs = held_inputs(time, samples, "zero" if discrete else hold)
            times, steps = (self.scale.new_tensor(part)[:, None].expand(-1, len(x)) for part in (time, np.diff(time)))
            intervals = list(map(Interval, times, steps, inputs.unbind(1)))
            path = [x]
            if solver in METHODS and not discrete:
                integrator = self._integrator(METHODS[solver], substeps or 1, adjoint, rtol, atol)
                for interval in intervals:
                    path.append(integrator.advance(path[-1], interval))
            else:
                scheme, counts = self._stepping(dynamics, time, x, inputs)
                program = scheme.rates(dynamics.system) if scheme else dynamics.system.rates
                stepper = Stepper(self._bind(program, self._values()), scheme)
                for interval, count in zip(intervals, counts.T, strict=False):
                    path.append(stepper.advance(path[-1], interval, count))
            states = torch.stack(path, 1)
            outputs = self._bind(dynamics.system.observations, self._values())(states, samples, times[:, :1].T)
        self._check_finite(time, states, outputs)
        outputs, states = (self._like_arguments(part if batched else part[0], x0, u) for part in (outputs, states))
        return (outputs, states) if return_states else outputs

    def _values(self) -> Tensor:
        free = self.scale if self.relative is None else self.scale * self.relative
        return torch.cat([free, self.fixed])[self._places]

    def _nets(self) -> dict[str, Any]:
        return dict(zip(self._dynamics.networks, self.nets, strict=True))

    def _bind(self, program: Program, values: Tensor) -> BoundProgram:
        return BoundProgram(with_guards(program), values, self._nets())

    def _snapshot(self) -> Dynamics:
        """The present numbers, without the parameters' bounds."""
        if not all(tensor.isfinite().all() for tensor in self.parameters()):
            raise SimulationError("The module's parameters are not all finite. Train it with a lower learning rate.")
        return replace(
            self._dynamics,
            params={name: Param(value.item()) for name, value in self.params.items()},
            networks={name: net.to_network(self._dynamics.networks[name]) for name, net in self._nets().items()},
        )

    def _evaluate(self, program: Program, x: Any, u: Any, t: Any) -> Tensor:
        point = arguments.points(x, u, t, self._dynamics.system, self.scale)
        return self._like_arguments(self._bind(program, self._values())(*point), x, u)

    def _like_arguments(self, result: Tensor, *given: Any) -> Tensor:
        """Tensors of less precision than the module's give results of theirs, which then suit the user's targets."""
        types = [part.dtype for part in given if isinstance(part, Tensor) and part.is_floating_point()]
        widest = reduce(torch.promote_types, types) if types else result.dtype
        return result.to(widest) if widest.itemsize < result.dtype.itemsize else result

    def _stepping(self, dynamics: Dynamics, time: Array, x: Tensor, inputs: Tensor) -> tuple[Scheme | None, Indices]:
        """The scheme, and its substeps (batch, time). An engine's run, which records no gradients, chooses them."""
        shape = (len(x), len(time))
        if dynamics.system.discrete:
            return None, np.ones(shape, dtype=np.int64)
        if dynamics.substeps:
            return SCHEMES[dynamics.scheme_name], np.full(shape, dynamics.substeps)
        windows = Windows(np.arange(len(x)) * len(time), np.full(len(x), len(time)))
        step = np.diff(time, append=time[-1])
        grid = Grid(np.tile(time, len(x)), np.tile(step, len(x)), to_numpy(inputs.flatten(0, 1)), windows, ())
        accuracy = simulation_accuracy(dynamics)
        if x.dtype != torch.float64:
            accuracy = accuracy._replace(tolerance=1e-6)
        present = replace(self._snapshot(), solver=dynamics.solver, substeps=None)
        engine, run = choose_stepping(present, grid, windows, to_numpy(x), accuracy)
        self._check_finite(time, *(torch.from_numpy(part.reshape(*shape, -1)) for part in (run.states, run.outputs)))
        return engine.scheme, engine.substeps.reshape(shape)

    def _integrator(self, method: str, substeps: int, adjoint: bool, rtol: float | None, atol: Any) -> Integrator:
        values = self._values()
        usual = 1e-8 if values.dtype == torch.float64 else 1e-5
        return Integrator(
            self._bind(self._dynamics.system.rates, values),
            method,
            substeps,
            rtol=usual if rtol is None else options.positive("rtol", rtol),
            atol=None if atol is None else arguments.tolerances(atol, self.states, values),
            spread=values.new_tensor(self._dynamics.state_spread),
            adjoint=(values, *self.nets.parameters()) if adjoint else None,
        )

    def _check_finite(self, time: Array, states: Tensor, outputs: Tensor) -> None:
        broken = ~torch.cat([states, outputs], -1).isfinite()
        if broken.any():
            row, member, column = broken.transpose(0, 1).nonzero()[0].tolist()
            raise SimulationError(
                f"The simulation of batch member {member} left the finite numbers at t = {time[row]:.6g}, in "
                f"{(*self.states, *self.outputs)[column]!r}. Check x0 and the parameters, simulate a shorter stretch, "
                'or step more finely: raise substeps, or try solver="implicit".'
            )
