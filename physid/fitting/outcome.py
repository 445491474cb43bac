"""What a criterion returns, and how the states of a finished model are fitted."""

from __future__ import annotations

from dataclasses import dataclass, replace

from physid.fitting.initialisation.first import held
from physid.fitting.initialisation.windows import first_horizon, first_windows, grow_windows
from physid.fitting.minimise import converge
from physid.fitting.monitor import Monitor
from physid.fitting.options import Options
from physid.fitting.prediction import PredictionFit
from physid.fitting.problem import Candidate, Problem
from physid.fitting.selection.decay_choice import DecayChoice
from physid.solvers.objective import Stage


@dataclass(frozen=True, eq=False)
class Outcome:
    criterion: str
    candidate: Candidate  # its windows tile the records
    why: str = ""  # if the criterion was chosen for the user
    decay: DecayChoice | None = None
    minimised: Stage | None = None  # the one-step predictions
    likelihood: PredictionFit | None = None


def quiet(problem: Problem, iterations: int | None = None) -> Problem:
    """The problem on all rows with default options, for work that is no part of the fit's history."""
    options = Options(engine=problem.options.engine, iterations=iterations)
    return replace(problem, options=options, optimizer="lm", monitor=Monitor(), spans=problem.data.grid.records)


def simulated(problem: Problem, candidate: Candidate, runs_free: bool = False) -> Candidate:
    """The candidate with θ as it is, and its states fitted over windows as long as it can be simulated. If it is known
    that it `runs_free` from its first states, no shorter ones are needed on the way."""
    problem = quiet(problem)
    still = replace(held(problem, candidate.dynamics, candidate.states), decay=candidate.decay, noise=candidate.noise)
    horizon = problem.longest if runs_free else first_horizon(problem, still, 2)
    still = converge(problem, grow_windows(problem, first_windows(problem, still, horizon)))
    still.run.objective.free_theta = candidate.free_theta
    return replace(still, free_theta=candidate.free_theta, status=candidate.status)
