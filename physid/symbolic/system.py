"""The explicit system that a declaration comes down to."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from physid.symbolic.graph import Program


class Signature(NamedTuple):
    """How the equations call a net."""

    arguments: tuple[str, ...]  # as written in its first call
    outputs: int


@dataclass(frozen=True)
class System:
    """x' = rates(x, u, t, p), or x[k+1] = rates(x, u, t, p), with y = observations(x, u, t, p).

    The "state", "input" and "param" leaves of the programs index the tuples of names below. Constants are numbers in
    the programs.
    """

    states: tuple[str, ...]  # such as "p", "p'" or "y[k-1]"
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    params: tuple[str, ...]
    nets: Mapping[str, Signature]
    discrete: bool
    rates: Program  # one result per state
    observations: Program  # one result per output
    quantities: Mapping[str, Program]  # every named quantity, with one result
    initial: Mapping[str, Program]  # declared initial states: one result, of parameters and first input samples
    chains: tuple[tuple[str, ...], ...]  # in each, a state's rate is the next state; two members or more
    lags: Mapping[str, tuple[str, int]]  # state -> (signal, n) where the state holds signal[k-n], n >= 1
    origins: Mapping[str, str]  # state or named quantity -> "line 2: ...", the equation that defines it
    text: str  # equation text that parses to this system again
    constants: Mapping[str, float] = field(default_factory=dict)
    initial_text: Mapping[str, float | str] = field(default_factory=dict)  # `initial` as declared, fit for JSON
    disturbances: Mapping[str, str] = field(default_factory=dict)  # name -> "white" or "drift"; zero in the programs
    # The same states, outputs and parameters, with the disturbances as further inputs. None if there are none.
    disturbed: System | None = None

    @property
    def declaration(self) -> dict[str, Any]:
        """The keywords, fit for JSON, that build this system again from its text, parameters and nets."""
        return {
            "inputs": list(self.inputs),
            "outputs": list(self.outputs),
            "constants": dict(self.constants),
            "initial": dict(self.initial_text),
            "disturbances": {name: {"kind": kind} for name, kind in self.disturbances.items()},
        }
