"""The initialisation methods, which lead from a guess to a candidate. Which one works depends on the plant."""

from __future__ import annotations

from typing import Literal, NamedTuple

from physid.arrays import Mask
from physid.engines.dynamics import Dynamics
from physid.fitting.budget import evaluations
from physid.fitting.initialisation.first import first_candidate
from physid.fitting.initialisation.stability import stabilised
from physid.fitting.initialisation.windows import first_horizon, first_windows, free_run, grow_first_rows, grow_windows
from physid.fitting.problem import Candidate, Problem

# A method is cut short after the work of so many iterations at two RK4 substeps a row, or of so many evaluations if
# that is more. It has then usually strayed to where the equations are stiff.
_ITERATIONS, _EVALUATIONS = 150, 4e7


def allowance(problem: Problem, dynamics: Dynamics) -> float:
    """The evaluations that one method may take."""
    columns = 1 + len(dynamics.system.states) + len(dynamics.theta)
    return max(_EVALUATIONS, _ITERATIONS * evaluations(dynamics, int(problem.spans.count.sum()), 8, columns))


class Method(NamedTuple):
    match: bool  # whether the equation error is lowered before anything is simulated
    course: Literal["free run", "windows", "first rows"]
    radians: float = 1  # how far the fastest output turns in the first windows
    memory: float = 1  # stretches the past from which a black box's states are taken

    def follow(self, problem: Problem, dynamics: Dynamics, free_theta: Mask) -> Candidate:
        """A candidate on the longest windows that this method reaches, which is yet to be minimised there."""
        candidate = first_candidate(problem, dynamics, free_theta, self.match, self.memory)
        if self.course == "free run":
            return free_run(problem, stabilised(problem, candidate) if self.match else candidate)
        if self.course == "first rows":
            return grow_first_rows(problem, candidate)
        return grow_windows(problem, first_windows(problem, candidate, first_horizon(problem, candidate, self.radians)))


PLAIN = Method(match=False, course="free run")
FROM_DATA = Method(match=True, course="windows")

WITH_PARAMETERS = (
    PLAIN,
    FROM_DATA,
    Method(match=False, course="windows", radians=2),
    Method(match=False, course="first rows"),
    # The outputs may hide how fast the plant is, as does the angle of a pendulum that goes over the top.
    Method(match=False, course="windows", radians=1 / 8),
)
# Defects between windows cost a sweep for every state, so a large model tries those last.
LARGE = (PLAIN, Method(match=False, course="first rows"), Method(match=False, course="windows", radians=2))
# Without physics to simulate, the data are the only way in.
BLACK_BOX = (
    FROM_DATA,
    Method(match=True, course="free run"),
    Method(match=True, course="free run", memory=4),
    Method(match=True, course="windows", radians=4, memory=1 / 2),
    Method(match=True, course="free run", memory=1 / 4),
    Method(match=True, course="windows", radians=8, memory=2),
)
