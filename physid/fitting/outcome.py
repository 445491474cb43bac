"""What a criterion returns, and how the states of a finished model are fitted."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from physid.arrays import Array
from physid.fitting.initialisation.windows import first_horizon, first_windows, grow_windows
from physid.fitting.minimise import converge
from physid.fitting.problem import Candidate, Problem
from physid.fitting.selection.decay_choice import DecayChoice


@dataclass(frozen=True)
class HorizonTrial:
    """A fit at one horizon. `error` is that of its predictions up to `judged_at` samples ahead on held-out data, as a
    fraction of the outputs' standard deviation. `judged_at` is None for a free run. `error` is None if no other horizon
    was tried."""

    params: dict[str, float]
    error: float | None = None
    judged_at: int | None = None


@dataclass(frozen=True, eq=False)
class Outcome:
    criterion: str
    candidate: Candidate  # on windows that tile the records
    why: str = ""  # if the criterion was chosen for the user
    decay: DecayChoice | None = None
    minimised: Candidate | None = None  # on the windows of the predictions, if their squares were minimised
    filtered: Candidate | None = None  # with a Kalman filter's noises and states, under the prediction criterion
    horizon: int | None = None  # of the predictions
    cost: float | None = None  # by which fits of this horizon compare
    by_horizon: dict[int | None, HorizonTrial] = field(default_factory=dict)
    rivals: tuple[Array, ...] = ()  # other θ at which the search ended about as well


def simulated(problem: Problem, candidate: Candidate, runs_free: bool = False) -> Candidate:
    """The candidate with θ as it is, and its states fitted over windows as long as it can be simulated. If it is known
    that it `runs_free` from its first states, no shorter ones are needed on the way."""
    problem = problem.whole.aside()
    fixed = Candidate.of(problem, candidate.dynamics, candidate.states, candidate.free_theta).with_theta_fixed()
    fixed = replace(fixed, decay=candidate.decay, noise=candidate.noise)
    horizon = problem.longest if runs_free else first_horizon(problem, fixed, 2)
    fixed = converge(problem, grow_windows(problem, first_windows(problem, fixed, horizon)))
    fixed.run.objective.free_theta = candidate.free_theta
    return replace(fixed, free_theta=candidate.free_theta, status=candidate.status)
