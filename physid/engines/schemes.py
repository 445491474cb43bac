"""Integration schemes. Each is only its Butcher table, which every engine and back end shares."""

from __future__ import annotations

import math
from dataclasses import dataclass

from physid.symbolic.graph import Graph, Program
from physid.symbolic.system import System

# An implicit stage is solved once Newton's change is this share of the state, and is NaN after this many iterations.
NEWTON_TOLERANCE, NEWTON_ITERATIONS = 1e-9, 60


@dataclass(frozen=True)
class Scheme:
    """k_s = f(x + h Σ_r a[s][r] k_r, t + c_s h) and x⁺ = x + h Σ_s b[s] k_s, where c_s = Σ_r a[s][r].

    Row s of `a` ends with its diagonal entry. Where that is not zero, the stage is solved by Newton's method.
    """

    a: tuple[tuple[float, ...], ...]
    b: tuple[float, ...]
    order: int
    # Whether the rate of each chain member is the next member's new value.
    staggered: bool = False

    def __post_init__(self) -> None:
        if self.implicit and not all(row[-1] for row in self.a):
            raise ValueError("The engines solve every stage or none, so an implicit table needs a full diagonal.")

    @property
    def c(self) -> tuple[float, ...]:
        return tuple(math.fsum(row) for row in self.a)

    @property
    def implicit(self) -> bool:
        return any(row[-1] for row in self.a)

    def rates(self, system: System) -> Program:
        """The f that this scheme steps."""
        if not self.staggered:
            return system.rates
        graph = Graph()
        rates = graph.include(system.rates)
        for chain in system.chains:
            members = [system.states.index(name) for name in chain]
            for lower, upper in reversed(list(zip(members, members[1:], strict=False))):  # noqa: RUF007
                rates[lower] = graph.add("add", rates[lower], graph.add("mul", graph.add("step"), rates[upper]))
        return graph.program(rates)


# The root of 6γ³ − 18γ² + 9γ − 1 that makes Alexander's three-stage method L-stable.
_GAMMA = 0.435866521508459
_SDIRK3 = (-(6 * _GAMMA**2 - 16 * _GAMMA + 1) / 4, (6 * _GAMMA**2 - 20 * _GAMMA + 5) / 4, _GAMMA)

SCHEMES = {
    "euler": Scheme(((0,),), (1,), order=1),
    "semi_implicit": Scheme(((0,),), (1,), order=1, staggered=True),
    "midpoint": Scheme(((0,), (1 / 2, 0)), (0, 1), order=2),
    "rk4": Scheme(((0,), (1 / 2, 0), (0, 1 / 2, 0), (0, 0, 1, 0)), (1 / 6, 1 / 3, 1 / 3, 1 / 6), order=4),
    "implicit": Scheme(((_GAMMA,), ((1 - _GAMMA) / 2, _GAMMA), _SDIRK3), _SDIRK3, order=3),
}
