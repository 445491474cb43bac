"""The compiled engine as a torch operation.

Values and first derivatives come from the kernels. Whatever else torch asks of the operation, such as second or
forward derivatives, comes from the same simulation in eager torch.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from physid.arrays import Array
from physid.engines.compiled.hybrid_engine import HybridEngine
from physid.engines.dynamics import Dynamics
from physid.engines.engine import Engine, Trajectory
from physid.engines.simulation import make_engine
from physid.engines.torch import arguments, eager, steps
from physid.engines.torch.input_gradients import input_gradients
from physid.engines.torch.nets import stack_functions, with_constants
from physid.engines.torch.tensors import has_values, inspect_values, members, to_numpy
from physid.errors import OptionError

Tensors = tuple[Tensor, ...]


def simulate(
    dynamics: Dynamics, time: Array, impulses: list[int], x0: Tensor, inputs: Tensor, theta: Tensor, constants: Tensor
) -> tuple[Tensor, Tensor]:
    """The states and the outputs, (batch, time, ...). `constants` are those of each `NetModule` in turn."""
    differentiable = torch.is_grad_enabled() and any(part.requires_grad for part in (x0, inputs, theta))
    return _Simulate.apply(_Job(dynamics, time, impulses, differentiable), constants, x0, inputs, theta)


@dataclass(eq=False)
class _Job:
    """One simulation. Its methods take the constants, x0, the inputs and θ, and then any cotangents."""

    dynamics: Dynamics
    time: Array
    impulses: list[int]  # the inputs that are
    remember: bool  # whether to keep for a reverse sweep what it would otherwise find again
    with_inputs: bool = True  # whether that sweep must give the gradient to the inputs
    _run: tuple[Engine, Trajectory] | None = None
    _sweep: Callable[..., tuple[Array, Array]] | None = None

    def for_members(self) -> _Job:
        """The job of all the members of a `vmap`, which have nothing in common to remember."""
        return _Job(self.dynamics, self.time, self.impulses, remember=False, with_inputs=self.with_inputs)

    def values(self, constants: Tensor, x0: Tensor, inputs: Tensor, theta: Tensor) -> Tensors:
        dynamics, sweep = self._dynamics(constants, x0, inputs, theta), None
        grid = steps.batch_grid(self.time, to_numpy(inputs), self.impulses)
        if self.remember and (dynamics.substeps or dynamics.system.discrete):
            engine = make_engine(dynamics, grid, dynamics.scheme_name)
            engine.substeps *= 1 if dynamics.system.discrete else dynamics.substeps or 1
            run, sweep = engine.simulate_with_pullback(dynamics.theta, grid.records, to_numpy(x0))
        else:
            engine, run = steps.simulate_batch(dynamics, grid, to_numpy(x0))
        if self.remember:
            self._run, self._sweep = (engine, run), sweep
        # Copies, which the user may change in place.
        results = tuple(_like(part.reshape(*inputs.shape[:2], -1).copy(), x0) for part in (run.states, run.outputs))
        arguments.check_results(dynamics.system, self.time, *results)
        return results

    def gradients(self, constants: Tensor, x0: Tensor, inputs: Tensor, theta: Tensor, *bars: Tensor) -> Tensors:
        if self._run is None:
            job = replace(self, remember=True)
            job.values(constants, x0, inputs, theta)
            return job.gradients(constants, x0, inputs, theta, *bars)
        engine, run = self._run
        sweep: Any = self._sweep
        if sweep is None:
            engine = steps.for_derivatives(engine, run)
            sweep = engine.simulate_with_pullback(engine.dynamics.theta, engine.grid.records, to_numpy(x0))[1]
        self._run, self._sweep = (engine, run), sweep
        states_bar, outputs_bar = (to_numpy(bar).reshape(len(run.states), -1) for bar in bars)
        bar, of_inputs = Trajectory(states_bar, outputs_bar, np.zeros(x0.shape)), np.zeros(engine.grid.inputs.shape)
        located = isinstance(engine, HybridEngine) or bool(self.impulses)
        of_theta, of_starts = sweep(bar, of_inputs) if self.with_inputs and not located else sweep(bar)
        if self.with_inputs and located and of_inputs.size:
            of_inputs = input_gradients(engine, to_numpy(x0), bar, self.impulses)
        return _like(of_starts, x0), _like(of_inputs.reshape(inputs.shape), inputs), _like(of_theta, theta)

    def eager_values(self, constants: Tensor, x0: Tensor, inputs: Tensor, theta: Tensor) -> Tensors:
        def choose(constants: Tensor, x0: Tensor, inputs: Tensor, theta: Tensor) -> Engine:
            dynamics, grid = self._dynamics(constants, x0, inputs, theta), steps.batch_grid(self.time, to_numpy(inputs))
            return steps.for_eager(dynamics, grid, to_numpy(x0), differentiable=True)[0]

        eager.refuse_timing(self.dynamics.system, self.impulses, "second or forward-mode derivatives")
        if not self.dynamics.compilable:
            raise OptionError(
                "With these switches, second or forward-mode derivatives need nets that are plain stacks."
            )
        plant = eager.Plant(self.dynamics, theta, stack_functions(self.dynamics, theta, constants))
        advance = plant.by_scheme(partial(inspect_values, choose, constants, x0, inputs, theta))
        return plant.simulate(advance, torch.from_numpy(self.time), x0, inputs)

    def eager_gradients(self, constants: Tensor, x0: Tensor, inputs: Tensor, theta: Tensor, *bars: Tensor) -> Tensors:
        return _pull(partial(self.eager_values, constants), (x0, inputs, theta), bars)

    def _dynamics(self, constants: Tensor, x0: Tensor, inputs: Tensor, theta: Tensor) -> Dynamics:
        arguments.check_arguments(x0, inputs, theta)
        return steps.unbounded(with_constants(self.dynamics, to_numpy(constants)), to_numpy(theta))


class _Operation(torch.autograd.Function):
    """Of a job, the constants, and the tensors that have derivatives."""

    def __init_subclass__(cls) -> None:
        # torch asks for it at every call.
        cls.forward.__signature__ = inspect.signature(cls.forward)  # type: ignore[attr-defined]

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.job, *tensors = inputs
        ctx.save_for_backward(*tensors)
        ctx.save_for_forward(*tensors)


class _Simulate(_Operation):
    @staticmethod
    def forward(job: _Job, *tensors: Tensor) -> Tensors:
        return job.values(*tensors)

    @staticmethod
    def backward(ctx: Any, *bars: Tensor) -> Any:
        ctx.job.with_inputs = ctx.needs_input_grad[3]
        return None, None, *_Sweep.apply(ctx.job, *ctx.saved_tensors, *bars)

    @staticmethod
    def jvp(ctx: Any, _job: None, _constants: Tensor, *tangents: Tensor) -> Tensors:
        constants, *primals = ctx.saved_tensors
        return _push(partial(ctx.job.eager_values, constants), primals, tangents)

    @staticmethod
    def vmap(info: Any, axes: Sequence[int | None], job: _Job, *tensors: Tensor) -> Any:
        constants_axis, x0_axis, inputs_axis, theta_axis = axes[1:]
        if constants_axis is not None or theta_axis is not None:
            return _each_member(_Simulate, info.batch_size, axes[1:], job.for_members(), tensors)
        # With one θ, the members are one larger batch.
        constants, x0, inputs, theta = tensors
        x0, inputs = (
            (part.expand(info.batch_size, *part.shape) if axis is None else part.movedim(axis, 0)).flatten(0, 1)
            for part, axis in ((x0, x0_axis), (inputs, inputs_axis))
        )
        results = _Simulate.apply(job.for_members(), constants, x0, inputs, theta)
        return tuple(part.unflatten(0, (info.batch_size, -1)) for part in results), 0


class _Sweep(_Operation):
    @staticmethod
    def forward(job: _Job, *tensors: Tensor) -> Tensors:
        # torch.autograd's own batched gradients know nothing of the rule for vmap below.
        return job.gradients(*tensors) if has_values(*tensors) else job.eager_gradients(*tensors)

    @staticmethod
    def backward(ctx: Any, *bars: Tensor) -> Any:
        constants, *primals = ctx.saved_tensors
        return None, None, *_pull(partial(ctx.job.eager_gradients, constants), primals, bars)

    @staticmethod
    def jvp(ctx: Any, _job: None, _constants: Tensor, *tangents: Tensor) -> Tensors:
        constants, *primals = ctx.saved_tensors
        return _push(partial(ctx.job.eager_gradients, constants), primals, tangents)

    @staticmethod
    def vmap(info: Any, axes: Sequence[int | None], job: _Job, *tensors: Tensor) -> Any:
        return _each_member(_Sweep, info.batch_size, axes[1:], job, tensors)


def _each_member(
    operation: type[_Operation], size: int, axes: Sequence[int | None], job: _Job, tensors: Tensors
) -> Any:
    results = [operation.apply(job, *member) for member in members(size, axes, tensors)]
    return tuple(map(torch.stack, zip(*results, strict=True))), 0


def _pull(function: Callable[..., Tensors], primals: Sequence[Tensor], bars: Tensors) -> Tensors:
    with torch.enable_grad():
        return torch.func.vjp(function, *primals)[1](bars)


def _push(function: Callable[..., Tensors], primals: Sequence[Tensor], tangents: Tensors) -> Tensors:
    """Forward derivatives as the transpose of reverse ones, because torch cannot nest its forward mode."""
    with torch.enable_grad():
        results, pullback, *_ = torch.func.vjp(function, *primals)
        return _pull(lambda *bars: pullback(bars), [torch.zeros_like(part) for part in results], tangents)


def _like(array: Array, tensor: Tensor) -> Tensor:
    return torch.from_numpy(array).to(tensor)
