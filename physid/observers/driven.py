"""A model's unknown states as a model of their own, which the known states drive."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from physid.arrays import Array, Mask
from physid.engines.dynamics import Dynamics
from physid.engines.grid import Grid
from physid.symbolic.graph import Node, Program
from physid.symbolic.system import Event


def driven_by_states(dynamics: Dynamics, grid: Grid, states: Array, known: Mask) -> tuple[Dynamics, Grid]:
    """The dynamics of the states that are not `known` (nx,), and a grid with the known columns of `states` (N, nx) as
    further inputs, held linearly."""
    system, nu = dynamics.system, len(dynamics.system.inputs)
    given, others = np.flatnonzero(known).tolist(), np.flatnonzero(~known).tolist()
    leaves = {Node("state", (), i): Node("input", (), nu + n) for n, i in enumerate(given)}
    leaves |= {Node("state", (), i): Node("state", (), n) for n, i in enumerate(others)}

    def of_others(event: Event) -> Event:
        places = [n for n, i in enumerate(event.states) if i in others]
        reset = tuple(others.index(event.states[n]) for n in places)
        return Event(
            event.condition.with_leaves(leaves), reset, event.values.select(places).with_leaves(leaves), event.origin
        )

    names = tuple(system.states[i] for i in others)
    driven = replace(
        system,
        states=names,
        inputs=(*system.inputs, *(system.states[i] for i in given)),
        outputs=names[:1],
        rates=system.rates.select(others).with_leaves(leaves),
        observations=Program((Node("state", (), 0),), (0,)),
        events=tuple(of_others(event) for event in system.events if set(event.states) & set(others)),
        quantities={},
        initial={},
        chains=(),
    )
    inputs = np.zeros((len(grid), max(grid.inputs.shape[1], 2), len(driven.inputs)))
    inputs[:, : grid.inputs.shape[1], :nu] = grid.inputs
    inputs[:, 0, nu:] = states[:, given]
    inputs[:-1, 1, nu:] = np.diff(states[:, given], axis=0) * (not system.discrete)
    areas = None if grid.areas is None else np.pad(grid.areas, ((0, 0), (0, len(given))))
    center, spread = dynamics.state_center[others], dynamics.state_spread[others]
    return replace(dynamics, system=driven, state_center=center, state_spread=spread), replace(
        grid, inputs=inputs, areas=areas
    )
