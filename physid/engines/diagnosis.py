"""Saying when and why a simulation left the finite numbers."""

from __future__ import annotations

import numpy as np

from physid.engines.dynamics import Dynamics
from physid.engines.engine import Trajectory
from physid.engines.grid import Grid, Windows
from physid.engines.pointwise import Points, evaluate


def divergence(dynamics: Dynamics, grid: Grid, windows: Windows, run: Trajectory) -> str:
    """The time, the state and the equation at which `run` first stops being finite."""
    system, rows = dynamics.system, windows.rows
    lost = np.asarray(~np.isfinite(run.states).all(axis=1))
    broken = lost | ~np.isfinite(run.outputs).all(axis=1)
    broken[np.cumsum(windows.count) - 1] |= ~np.isfinite(run.ends).all(axis=1)
    first = int(broken.argmax())
    last = max(first - int(lost[first]), 0)
    row, state = rows[last], run.states[last]
    if missing := [name for name in system.steady if np.isnan(state[system.states.index(name)])]:
        return (
            f"No equilibrium was found for the steady start of {', '.join(sorted(missing))} at the first inputs. "
            "Change the parameters, or leave that start free. A net is zero until it has been fitted."
        )
    point = grid.points(state[None], np.array([row]))
    rates = evaluate(dynamics, system.rates, point)[0]
    with np.errstate(all="ignore"):
        change = rates - state if system.discrete else grid.step[row] * rates
        usual = dynamics.state_spread + np.median(np.abs(run.states[: max(last // 4, 1)]), axis=0)
        growth = np.nan_to_num(np.maximum(np.abs(state), np.abs(change)) / np.where(usual > 0, usual, 1), nan=0)
        # The step that failed may have left an equation's domain, though it began inside.
        probes = [point._replace(states=(state + share * change)[None]) for share in (0.5, 1, 2)]
    for probe in [point, *probes] if growth.max() < 1e6 else []:
        if name := _first_undefined(dynamics, probe):
            values = ", ".join(f"{n} = {x:.4g}" for n, x in list(zip(system.states, probe.states[0], strict=True))[:12])
            return (
                f"The simulation stops at t = {grid.time[row]:g}: the equation of {name} ({system.origins[name]}) is "
                f"not finite at {values}. Guard its roots, logarithms and divisions, as in sqrt(max(x, 0)), or change "
                "the parameters or the initial state."
            )
    name = system.states[int(growth.argmax())]
    return (
        f"The simulation diverges after t = {grid.time[row]:g}, in the state {name} ({system.origins[name]}), which "
        f"has reached {state[growth.argmax()]:.4g}. Check the signs in that equation, the parameters and the initial "
        "state. An unstable system can be simulated only for a short time: score it with `horizon`."
    )


def _first_undefined(dynamics: Dynamics, point: Points) -> str | None:
    system = dynamics.system
    rates = evaluate(dynamics, system.rates, point)[0]
    if np.isfinite(rates).all() and np.isfinite(evaluate(dynamics, system.observations, point)).all():
        return None
    # A quantity that another one uses has the shorter program, so causes come before their effects.
    for name, program in sorted(system.quantities.items(), key=lambda item: len(item[1].nodes)):
        if not np.isfinite(evaluate(dynamics, program, point)).all():
            return name
    return system.states[int(np.isfinite(rates).argmin())]
