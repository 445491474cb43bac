"""A model as an ordinary torch module."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from physid.arrays import Array
from physid.data import options
from physid.data.hold import IMPULSE
from physid.engines.dynamics import Dynamics
from physid.engines.engine import Engine
from physid.engines.holds import named_holds, require_derivatives
from physid.engines.points import Points
from physid.engines.simulation import with_solver
from physid.engines.starts import balance, declared_starts
from physid.engines.torch import arguments, checkpoints, kernels, steps
from physid.engines.torch.diffeq import METHODS, Integrator
from physid.engines.torch.eager import Advance, Plant, refuse_timing
from physid.engines.torch.holds import held_inputs
from physid.engines.torch.nets import NetModule
from physid.engines.torch.tensors import (
    Answer,
    has_values,
    inspect_values,
    is_symbolic,
    to_numpy,
    with_implicit_gradient,
)
from physid.errors import OptionError, SimulationError, check_choice
from physid.symbolic.declarations import Param
from physid.symbolic.graph import Program
from physid.symbolic.hybrid import hybrid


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

    def initial(self, x: Any, u: Any = None, t: float = 0.0) -> Tensor:
        """`x` (..., nx) with the declared initial states put in, from the first inputs `u` (..., nu).

        A steady state is sought first from its value in `x`. Gradients flow through all of them.
        """
        system, plant = self._dynamics.system, Plant(self._dynamics, self._values(), self._nets())
        point = arguments.points(x, u, t, system, self.scale)
        state, inputs, time = (part.reshape(point[2].numel(), *part.shape[point[2].ndim :]) for part in point)
        declared, imbalance = map(plant.bind, balance(system))
        if system.steady:
            root, *others = self._inspect(self._dynamics, _steady_starts, state, inputs, time)
            if others:
                raise OptionError("vmap cannot map over steady starts. Give `initial` the whole batch.")
            steady = [i for i, name in enumerate(self.states) if name in system.steady]
            state = state.index_copy(1, torch.tensor(steady, device=state.device), state.new_tensor(root[:, steady]))
            with _outside_inference_mode():
                state = with_implicit_gradient(lambda state: imbalance(state, inputs, time), state, steady)
        return self._like_arguments(declared(state, inputs, time).reshape(point[0].shape), x, u)

    def forward(
        self,
        x0: Any,
        u: Any,
        t: Any,
        solver: str | None = None,
        *,
        hold: str | Mapping[str, str] = "zero",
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
        arguments.check_solver(solver, self._dynamics.system, substeps, adjoint, rtol is not None or atol is not None)
        dynamics = with_solver(self._dynamics, None if solver in METHODS else solver, substeps)
        integrator = None
        if solver in METHODS and not dynamics.system.discrete:
            integrator = partial(self._integrator, METHODS[solver], substeps or 1, adjoint, rtol, atol)
        run = self._simulate
        if torch.compiler.is_compiling() and not is_symbolic():
            run = torch.compiler.disable(run)  # torch.compile would unroll what the kernels do faster
        states, outputs = (self._like_arguments(part, x0, u) for part in run(dynamics, x0, u, t, hold, integrator))
        return (outputs, states) if return_states else outputs

    def step(
        self, x: Any, u: Any, dt: float | None = None, solver: str | None = None, *, t: float = 0.0, **choices: Any
    ) -> Tensor:
        """The state (batch, nx) one sample after `x`, with `u` (batch, nu) held. The rest is as for a call."""
        system = self._dynamics.system
        if timing := [name for name in system.features if name in ("dead times", "input derivatives")]:
            raise OptionError(f"One step cannot carry {' and '.join(timing)}. Call the module with all the inputs.")
        dt = (self._dynamics.dt or float(system.discrete) or None) if dt is None else options.positive("dt", dt)
        if dt is None:
            raise OptionError("This model has no sample time of its own. Give dt.")
        start, held, _ = arguments.points(x, u, 0.0, system, self.scale)
        path = self(start, torch.stack([held, held], -2), [t, t + dt], solver, return_states=True, **choices)[1]
        return self._like_arguments(path[..., 1, :], x, u)

    def state_dict(self, *args: Any, **keywords: Any) -> Any:
        """Each parameter and net is under its name, so the order in which a model declares them does not matter."""
        state = super().state_dict(*args, **keywords)
        prefix = args[1] if len(args) > 1 else keywords.get("prefix", "")
        checkpoints.to_names(state, prefix, self._entries(), list(self._dynamics.networks))
        return state

    def _load_from_state_dict(
        self, state: Any, prefix: str, metadata: Any, strict: bool, missing: Any, unexpected: Any, errors: Any
    ) -> None:
        present = {
            vector: dict(zip(names, getattr(self, vector), strict=True)) for vector, names in self._entries().items()
        }
        absent, faults = checkpoints.to_positions(state, prefix, present, list(self._dynamics.networks))
        missing += absent
        errors += faults
        super()._load_from_state_dict(state, prefix, metadata, strict, missing, unexpected, errors)

    def _entries(self) -> dict[str, list[str]]:
        """The names of the entries of each vector."""
        params = self._dynamics.params
        free, fixed = ([name for name in params if params[name].fixed == wanted] for wanted in (False, True))
        return ({"relative": free} if free else {}) | {"scale": free, "fixed": fixed}

    def _simulate(
        self, dynamics: Dynamics, x0: Any, u: Any, t: Any, hold: Any, integrator: Callable[..., Integrator] | None
    ) -> tuple[Tensor, Tensor]:
        """The states and the outputs, by the kernels wherever they can do what is asked."""
        system, holds = dynamics.system, named_holds(hold, dynamics.system)
        require_derivatives(system, holds)
        impulses = [i for i, kind in enumerate(holds) if kind == IMPULSE]
        times, time = arguments.sample_times(t, dynamics)
        x, samples, batched = arguments.simulation_batch(x0, u, len(times), system, self.scale)
        inputs, numbers = held_inputs(time, samples, holds), None
        if integrator or is_symbolic() or torch.jit.is_tracing():
            refuse_timing(system, impulses, "torchdiffeq's solvers" if integrator else "torch.export")
        elif self.scale.device.type != "cpu" or (numbers := self._numbers()) is None:
            found = hybrid(system, inputs.shape[2] - 1, impulses)
            if found and not found.plain:  # only the driver can locate these, whatever the nets and the device
                dynamics, numbers = self._for_the_driver(dynamics)
        if numbers and time is not None:
            states, outputs = kernels.simulate(dynamics, time, impulses, x, inputs, *numbers)
        else:
            with _outside_inference_mode():
                states, outputs = self._eager(dynamics, times, time, x.clone(), inputs.clone(), integrator)
        return (states, outputs) if batched else (states[0], outputs[0])

    def _for_the_driver(self, dynamics: Dynamics) -> tuple[Dynamics, tuple[Tensor, Tensor]]:
        """The dynamics with the nets as they are now, θ, and the constants."""
        present, nets = self._inspect(dynamics, lambda present: present)[0], self._nets()
        theta, constants = [self._values()], [self.scale.new_empty(0)]
        for name, net in nets.items():
            theta += net.flatten(net.weights)
            constants += [
                net.center,
                net.spread,
                net.offset,
                net.scale,
                net.scale.new_tensor(present.networks[name].frozen),
            ]
        return present, (torch.cat(theta), torch.cat(constants))

    def _inspect(self, dynamics: Dynamics, function: Callable[..., Answer], *tensors: Tensor) -> list[Answer]:
        """`inspect_values`, with the dynamics at this module's present numbers as the function's first argument."""
        own = [*self.parameters(), *self.buffers()]

        def with_present(*plain: Tensor) -> Answer:
            swaps: dict[int, Any] = {id(old): nn.Parameter(new, False) for old, new in zip(own, plain, strict=False)}
            return function(copy.deepcopy(self, swaps | {id(self._dynamics): dynamics})._snapshot(), *plain[len(own) :])

        return inspect_values(with_present, *own, *tensors)

    def _numbers(self) -> tuple[Tensor, Tensor] | None:
        """θ and the nets' constants, if the kernels can run every net."""
        theta, constants = [self._values()], [self.scale.new_empty(0)]
        for net in self._nets().values():
            if (numbers := net.numbers()) is None:
                return None
            theta += numbers[0]
            constants += numbers[1]
        return torch.cat(theta), torch.cat(constants)

    def _eager(
        self,
        dynamics: Dynamics,
        times: Tensor,
        time: Array | None,
        x: Tensor,
        inputs: Tensor,
        integrator: Callable[..., Integrator] | None,
    ) -> tuple[Tensor, Tensor]:
        plant = Plant(dynamics, self._values(), self._nets())
        differentiable = torch.is_grad_enabled() and any(part.requires_grad for part in (x, inputs, *self.parameters()))
        if time is None or is_symbolic():
            if integrator or not (dynamics.substeps or dynamics.system.discrete):
                raise OptionError('torch.export needs fixed steps of our own, such as solver="rk4", substeps=1.')
            return plant.simulate(plant.by_scheme(list), times, x, inputs)
        inspect_values(arguments.check_arguments, x, inputs, *self.parameters())
        if integrator:
            if not has_values(x, inputs, plant.params, *self.parameters()):
                raise OptionError("torchdiffeq's solvers do not work inside torch.func. Leave solver out, or use rk4.")
            advance: Advance = integrator(plant, differentiable).advance
        else:
            choose = partial(_choose_steps, time, differentiable)
            advance = plant.by_scheme(partial(self._inspect, dynamics, choose, x, inputs))
        results = plant.simulate(advance, times, x, inputs)
        inspect_values(partial(arguments.check_results, dynamics.system, time), *results)
        return results

    def _values(self) -> Tensor:
        free = self.scale if self.relative is None else self.scale * self.relative
        return torch.cat([free, self.fixed])[self._places] if len(self.fixed) else free

    def _nets(self) -> dict[str, Any]:
        return dict(zip(self._dynamics.networks, self.nets, strict=True))

    def _snapshot(self) -> Dynamics:
        """The present numbers, without the parameters' bounds."""
        arguments.check_parameters(*self.parameters())
        return replace(
            self._dynamics,
            params={name: Param(value.item()) for name, value in self.params.items()},
            networks={name: net.to_network(self._dynamics.networks[name]) for name, net in self._nets().items()},
        )

    def _evaluate(self, program: Program, x: Any, u: Any, t: Any) -> Tensor:
        if program.uses("delayed"):
            raise OptionError("These equations use dead times or input derivatives, which one point lacks. Simulate.")
        point = arguments.points(x, u, t, self._dynamics.system, self.scale)
        return self._like_arguments(Plant(self._dynamics, self._values(), self._nets()).bind(program)(*point), x, u)

    def _like_arguments(self, result: Tensor, *given: Any) -> Tensor:
        """Tensors of less precision than the module's give results of theirs, which then suit the user's targets."""
        types = [part.dtype for part in given if isinstance(part, Tensor) and part.is_floating_point()]
        widest = reduce(torch.promote_types, types) if types else result.dtype
        return result.to(widest) if widest.itemsize < result.dtype.itemsize else result

    def _integrator(
        self, method: str, substeps: int, adjoint: bool, rtol: Any, atol: Any, plant: Plant, differentiable: bool
    ) -> Integrator:
        values = plant.params
        usual = 1e-8 if values.dtype == torch.float64 else 1e-5
        return Integrator(
            plant.bind(self._dynamics.system.rates),
            method,
            substeps,
            rtol=usual if rtol is None else options.positive("rtol", rtol),
            atol=None if atol is None else arguments.tolerances(atol, self.states, values),
            spread=values.new_tensor(self._dynamics.state_spread),
            differentiable=differentiable,
            adjoint=(values, *self.nets.parameters()) if adjoint else None,
        )


def _steady_starts(dynamics: Dynamics, *point: Tensor) -> Array:
    values = declared_starts(dynamics, dynamics.theta, Points(*map(to_numpy, point)), slopes=False).values
    if not np.isfinite(values).all():
        raise SimulationError("No single equilibrium was found at these inputs. Give other first guesses in x.")
    return values


def _choose_steps(time: Array, differentiable: bool, dynamics: Dynamics, x: Tensor, inputs: Tensor) -> Engine:
    engine, run = steps.for_eager(dynamics, steps.batch_grid(time, to_numpy(inputs)), to_numpy(x), differentiable)
    results = (torch.from_numpy(part.reshape(len(x), len(time), -1)) for part in (run.states, run.outputs))
    arguments.check_results(dynamics.system, time, *results)
    return engine


@contextmanager
def _outside_inference_mode() -> Iterator[None]:
    """Newton's method needs autograd, which inference mode forbids."""
    if is_symbolic() or not torch.is_inference_mode_enabled():
        yield
    else:
        with torch.inference_mode(False), torch.no_grad():
            yield
