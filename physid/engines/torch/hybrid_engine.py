"""The torch engine for switches, events, dead times and impulses.

The compiled driver decides where to step, and calls back for every evaluation of the equations, which torch makes.
"""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from physid.arrays import Array, Indices
from physid.engines.compiled.hybrid_engine import HybridEngine, _programs
from physid.engines.compiled.printer import Kind
from physid.engines.engine import Trajectory
from physid.engines.guards import with_guards
from physid.engines.torch.nets import NetModule, flat_theta
from physid.engines.torch.programs import BoundProgram
from physid.symbolic.graph import Program

# The functions of `compiled.printer`: (state, point, numbers, out, work).
_Callback = ctypes.CFUNCTYPE(None, *[ctypes.POINTER(ctypes.c_double)] * 5)


class TorchHybridEngine(HybridEngine):
    """It takes one state at a time, so it is the slowest engine."""

    threads = False

    def _code(self, kind: Kind) -> tuple[Any, Indices, int]:
        if kind not in self._codes:
            programs = map(with_guards, _programs(self.hybrid, kind))
            callbacks: Any = [_Callback(partial(self._call, program, kind)) for program in programs]
            addresses = [ctypes.cast(callback, ctypes.c_void_p).value for callback in callbacks]
            self._codes[kind] = callbacks, np.array(addresses), 0
        return self._codes[kind]

    def _run(self, theta: Array, *arguments: Any, **keywords: Any) -> Trajectory:
        networks, slices = self.dynamics.networks, self.dynamics.weight_slices
        with torch.inference_mode(False), torch.enable_grad():
            self._nets = {name: NetModule(replace(networks[name], weights=theta[at])) for name, at in slices.items()}
            self._params = torch.tensor(theta[: len(self.dynamics.params)], requires_grad=True)
            self._bound: dict[int, Callable[..., torch.Tensor]] = {}
            self._failure: BaseException | None = None
            run = super()._run(theta, *arguments, **keywords)
        if self._failure:
            raise self._failure
        return run

    def _call(self, program: Program, kind: Kind, state: Any, point: Any, _numbers: Any, out: Any, _work: Any) -> None:
        """An exception cannot pass through the driver, so it waits while NaN ends the run."""
        view, width = np.ctypeslib.as_array, self._inner.width(kind)
        results = view(out, (len(program.results), width))
        try:
            if not self._failure:
                table, inputs = view(state, (self._inner.states, width)), view(point, (self._inner.inputs,))
                results[:] = self._evaluate(program, kind, table, inputs)
        except BaseException as error:
            self._failure = error
        if self._failure:
            results[:] = np.nan

    def _evaluate(self, program: Program, kind: Kind, table: Array, point: Array) -> Array:
        """The results and their tangents, with the columns of `table`."""
        if id(program) not in self._bound:
            self._bound[id(program)] = BoundProgram(program, self._params, self._nets)
        x = torch.tensor(table[None, :, 0], requires_grad=True)
        with torch.set_grad_enabled(kind != "value"):
            values = self._bound[id(program)](x, torch.tensor(point[None]), x.new_zeros(1))[0]
        results, nets = np.zeros((len(values), table.shape[1])), self._nets.values()
        leaves = [x, self._params, *(weight for net in nets for weight in net.weights)] if kind == "tangent" else [x]
        for row, value in zip(results, values if values.requires_grad else (), strict=False):
            of_x, *of_theta = torch.autograd.grad(value, leaves, retain_graph=True, materialize_grads=True)
            row[1:] = of_x[0].nan_to_num(0, 0, 0).numpy() @ table[:, 1:]
            if of_theta:
                row[1 + len(table) :][: self._inner.theta] += np.nan_to_num(flat_theta(self._nets, of_theta))
        results[:, 0] = values.detach().numpy()
        return results
