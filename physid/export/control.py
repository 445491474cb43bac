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

    exported = control.NonlinearIOSystem(
        function(system.rates),
        function(system.observations),
        states=list(system.states),
        inputs=list(system.inputs),
        outputs=list(system.outputs),
        dt=(dynamics.dt or True) if system.discrete else 0,
    )
    exported.params = _Params({name: param.value for name, param in dynamics.params.items()})
    exported._update_params(None)
    return exported


class _Params(dict[str, Any]):
    """Parameters that stay a system's own when it is joined to others.

    python-control pools those of joined systems as `{} | first | second`, and hands the pool to each. A name with two
    values is kept out of the pool, so each system falls back on its own.
    """

    disputed: frozenset[str] = frozenset()

    def __ror__(self, pooled: Any) -> Any:
        return _Pool(pooled) | self


class _Pool(dict[str, Any]):
    disputed: frozenset[str] = frozenset()

    def __or__(self, other: Any) -> Any:
        differing = {name for name in self.keys() & other.keys() if not np.array_equal(self[name], other[name])}
        disputed = self.disputed | getattr(other, "disputed", set()) | differing
        pool = _Pool({name: value for name, value in {**self, **other}.items() if name not in disputed})
        pool.disputed = disputed
        return pool

    def copy(self) -> _Params:
        """What the joined system keeps, and brings when it is joined in turn."""
        params = _Params(self)
        params.disputed = self.disputed
        return params
