"""A model as a python-control system."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from physid.arrays import Array
from physid.engines.dynamics import Dynamics
from physid.engines.pointwise import Points, as_columns, run_program
from physid.errors import import_extra
from physid.symbolic.graph import Program


def to_control(dynamics: Dynamics) -> Any:
    """A `NonlinearIOSystem` with the model's signal names. Its `params` are the physical parameters."""
    control, system = import_extra("control", "control"), dynamics.system

    def function(program: Program) -> Callable[[float, Array, Array, Mapping[str, float]], Array]:
        def evaluate(t: float, x: Array, u: Array, params: Mapping[str, float]) -> Array:
            point = Points(np.array(x, float).reshape(1, -1), np.array(u, float).reshape(1, -1), np.array([t], float))
            values = np.array([params[name] for name in system.params], dtype=float)
            results = run_program(program, point, values, lambda name, arguments: (dynamics.networks[name](arguments),))
            return as_columns(results, 1)[0]

        return evaluate

    return control.NonlinearIOSystem(
        function(system.rates),
        function(system.observations),
        params={name: param.value for name, param in dynamics.params.items()},
        states=list(system.states),
        inputs=list(system.inputs),
        outputs=list(system.outputs),
        dt=(dynamics.dt or True) if system.discrete else 0,
    )
