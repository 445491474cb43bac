"""The routes from a guess to a proposal. Which works depends on the plant, and only the judge can tell."""

from __future__ import annotations

from typing import Literal, NamedTuple

from physid.arrays import Mask
from physid.engines.dynamics import Dynamics
from physid.fitting.problem import Problem, Proposal
from physid.fitting.starts.first import first_proposal
from physid.fitting.starts.stability import stabilised
from physid.fitting.starts.windows import first_horizon, first_windows, free_run, grow_first_rows, grow_windows


class Route(NamedTuple):
    match: bool  # whether the equation error is lowered before anything is simulated
    course: Literal["free run", "windows", "first rows"]
    radians: float = 1  # how far the fastest output turns in the first windows
    memory: float = 1  # stretches the past from which a black box's states are taken

    def follow(self, problem: Problem, dynamics: Dynamics, movable: Mask) -> Proposal:
        """A proposal on the longest windows that this route reaches, which is yet to be minimised there."""
        proposal = first_proposal(problem, dynamics, movable, self.match, self.memory)
        if self.course == "free run":
            return free_run(problem, stabilised(problem, proposal) if self.match else proposal)
        if self.course == "first rows":
            return grow_first_rows(problem, proposal)
        return grow_windows(problem, first_windows(problem, proposal, first_horizon(problem, proposal, self.radians)))


PLAIN = Route(match=False, course="free run")
FROM_DATA = Route(match=True, course="windows")

WITH_PARAMETERS = (
    PLAIN,
    FROM_DATA,
    Route(match=False, course="windows", radians=2),
    Route(match=False, course="first rows"),
    # The outputs may hide how fast the plant is, as does the angle of a pendulum that goes over the top.
    Route(match=False, course="windows", radians=1 / 8),
)
# Gaps between windows cost a sweep for every state, so a large model tries those last.
LARGE = (PLAIN, Route(match=False, course="first rows"), Route(match=False, course="windows", radians=2))
# Without physics to simulate, the data are the only way in.
BLACK_BOX = (
    FROM_DATA,
    Route(match=True, course="free run"),
    Route(match=True, course="free run", memory=4),
    Route(match=True, course="windows", radians=4, memory=1 / 2),
    Route(match=True, course="free run", memory=1 / 4),
    Route(match=True, course="windows", radians=8, memory=2),
)
