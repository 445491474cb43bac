"""Which engine steps a model."""

from __future__ import annotations

import numpy as np

from physid.engines.dynamics import Dynamics
from physid.engines.engine import Engine
from physid.engines.grid import Grid
from physid.engines.schemes import SCHEMES
from physid.engines.sweeps import is_large
from physid.errors import OptionError, check_choice
from physid.symbolic.hybrid import Hybrid, hybrid

ENGINES = ("auto", "compiled", "torch")


def hybrid_for(dynamics: Dynamics, grid: Grid, solver: str) -> Hybrid | None:
    """The form in which switches are located, if the model needs it.

    A model with a fixed number of substeps takes exactly those, unless that would lose a pulse or a parameter's effect.
    """
    impulses = [] if grid.areas is None else np.flatnonzero(grid.areas.any(axis=0)).tolist()
    found = hybrid(dynamics.system, grid.inputs.shape[1] - 1, impulses, SCHEMES[solver].staggered)
    return None if found is None or (found.plain and dynamics.substeps) else found


def make_engine(dynamics: Dynamics, grid: Grid, solver: str, engine: str = "auto") -> Engine:
    check_choice("engine", engine, ENGINES)
    if engine == "compiled" and not dynamics.compilable:
        raise OptionError(
            "A torch module cannot be compiled unless it is a plain stack of linear layers and activations. Leave "
            '`engine` out, or set it to "torch".'
        )
    if engine == "torch" or not dynamics.compilable:
        from physid.engines.torch.engine import TorchEngine
        from physid.engines.torch.hybrid_engine import TorchHybridEngine

        # Switches of the states and inputs alone are left to step doubling, which can work on a whole batch.
        found = hybrid_for(dynamics, grid, solver)
        if found and not found.plain:
            return TorchHybridEngine(dynamics, grid, solver, found)
        return TorchEngine(dynamics, grid, solver)
    if found := hybrid_for(dynamics, grid, solver):
        from physid.engines.compiled.hybrid_engine import HybridEngine

        return HybridEngine(dynamics, grid, solver, found)
    if is_large(dynamics):
        from physid.engines.compiled.large.engine import LargeEngine, suits

        if suits(dynamics, solver):
            return LargeEngine(dynamics, grid, solver)
    from physid.engines.compiled.engine import CompiledEngine

    return CompiledEngine(dynamics, grid, solver)
