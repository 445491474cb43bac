"""The output error: how far a free run misses the measurements."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

from physid.engines.dynamics import Dynamics
from physid.errors import FitError
from physid.fitting.initialisation.excerpts import excerpt, on_all_rows, with_all_states
from physid.fitting.initialisation.first import first_candidate, free_parameters
from physid.fitting.initialisation.methods import PLAIN
from physid.fitting.initialisation.windows import free_run
from physid.fitting.minimise import converge
from physid.fitting.outcome import Outcome
from physid.fitting.priors import Decay
from physid.fitting.problem import Candidate, Problem
from physid.fitting.selection.assessment import Assessment, assess, best_of
from physid.fitting.selection.decay_choice import DecayChoice
from physid.fitting.selection.nets import fit_with_nets
from physid.fitting.selection.search import SEARCH_EVALUATIONS, search, starts_from_data


@dataclass(frozen=True, eq=False)
class OutputError:
    """The best candidate on an excerpt."""

    part: Problem
    assessment: Assessment
    decay: DecayChoice | None
    searched: bool  # whether the search went on for as long as it needed

    @cached_property
    def everywhere(self) -> Candidate:
        return with_all_states(self.part, self.assessment.candidate)


def fit_shooting(problem: Problem, dynamics: Dynamics) -> Outcome:
    return completed(least_output_error(problem, dynamics), dynamics)


def least_output_error(problem: Problem, dynamics: Dynamics, brief: bool = False) -> OutputError:
    """By any method, with nets as far as they earn their place. A `brief` search ends after its first two attempts."""
    problem.monitor.begin("output error")
    part = excerpt(problem, dynamics)
    if Decay.of(dynamics, None).weights(dynamics.trainable):
        candidate, decay = fit_with_nets(part, dynamics)
        return OutputError(part, assess(part, candidate), decay, True)
    found = search(part, dynamics, dynamics.trainable, 0 if brief else SEARCH_EVALUATIONS)
    return OutputError(part, found, None, not brief or found.passes)


def completed(found: OutputError, guess: Dynamics) -> Outcome:
    """From the best candidate on an excerpt to the least output error of the whole records."""
    whole, candidate = found.part.whole, found.assessment.candidate
    on_all = found.assessment if found.part.is_whole else assess(whole, on_all_rows(found.part, candidate))
    # An excerpt's pieces may be too short to show a slow state, so that its best is the wrong start for all the rows.
    best = _or_from_guess(whole, guess, on_all, descend=not (found.part.is_whole or on_all.passes or guess.networks))
    return Outcome(
        "shooting", best.candidate, decay=found.decay if best is on_all else None, rivals=found.assessment.rivals
    )


def fit_simulation(problem: Problem, dynamics: Dynamics) -> Outcome:
    """By one free run of each record from the start."""
    problem = problem.with_options(horizon=None)
    candidate = first_candidate(problem, dynamics, dynamics.trainable, match=starts_from_data(problem, dynamics))
    best = _or_from_guess(problem, dynamics, assess(problem, converge(problem, free_run(problem, candidate))))
    return Outcome("simulation", best.candidate)


def _or_from_guess(problem: Problem, guess: Dynamics, found: Assessment, descend: bool = False) -> Assessment:
    """No fit ends worse than its start: if the guess as it stands does better, or in any case with `descend`, a descent
    from it competes with what was `found`."""
    with suppress(FitError):
        if guess.fitted or free_parameters(guess).any():
            start = PLAIN.follow(problem, guess, guess.trainable)
            if descend or assess(problem, start).deviance < found.deviance:
                return best_of([found, assess(problem, converge(problem, start, found.deviance))])
    return found
