"""The output error: how far a free run misses the measurements."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

from physid.engines.dynamics import Dynamics
from physid.errors import FitError
from physid.fitting.initialisation.excerpts import excerpt, has_run_off, on_all_rows
from physid.fitting.initialisation.first import first_candidate
from physid.fitting.initialisation.methods import PLAIN
from physid.fitting.initialisation.windows import free_run
from physid.fitting.measured_starts import from_measured_starts
from physid.fitting.minimise import converge
from physid.fitting.outcome import Outcome
from physid.fitting.priors import Decay
from physid.fitting.problem import Candidate, Problem
from physid.fitting.selection.assessment import assess, best_of
from physid.fitting.selection.decay import fit_with_nets
from physid.fitting.selection.decay_choice import DecayChoice
from physid.fitting.selection.search import no_worse_than_guess, search, starts_from_data
from physid.fitting.sigma import RELATIVE, relative_to, sigma_by_output

# Relative noise follows the fitted signal, which follows the weights. Each round leaves about the noise's share.
_RELATIVE_ROUNDS = 3


def fit_shooting(problem: Problem, dynamics: Dynamics) -> Outcome:
    """By any method: the best candidate on an excerpt, and then on all the rows."""
    part = excerpt(problem, dynamics)
    candidate, decay = best_candidate(part, dynamics)
    return Outcome("shooting", completed(part, candidate, dynamics), decay=decay)


def best_candidate(problem: Problem, dynamics: Dynamics) -> tuple[Candidate, DecayChoice | None]:
    """With nets as far as they earn their place."""
    if Decay.of(dynamics, None).applies(dynamics.trainable):
        candidate, decay = fit_with_nets(problem, dynamics)
    else:
        candidate, decay = search(problem, dynamics, dynamics.trainable).candidate, None
    better = no_worse_than_guess(problem, dynamics, candidate)
    return better, decay if better is candidate else None


def completed(problem: Problem, candidate: Candidate, guess: Dynamics) -> Candidate:
    """From the best candidate on the problem's spans to the least output error of the whole records."""
    whole, found = problem.on(problem.data.grid.records), on_all_rows(problem, candidate)
    if not guess.networks and has_run_off(candidate, found):
        with suppress(FitError):
            plain = converge(whole, PLAIN.follow(whole, guess, guess.trainable))
            found = best_of([assess(whole, found), assess(whole, plain)]).candidate
    return from_measured_starts(whole, _with_relative_noise(whole, found))


def fit_simulation(problem: Problem, dynamics: Dynamics) -> Outcome:
    """By one free run of each record from the start."""
    problem = replace(problem, options=replace(problem.options, horizon=None))
    candidate = first_candidate(problem, dynamics, dynamics.trainable, match=starts_from_data(problem, dynamics))
    found = no_worse_than_guess(problem, dynamics, converge(problem, free_run(problem, candidate)))
    return Outcome("simulation", _with_relative_noise(problem, found))


def _with_relative_noise(problem: Problem, candidate: Candidate) -> Candidate:
    """Noise that is taken relative to the measurements would favour those that happen to be low."""
    sigma = sigma_by_output(problem.options.sigma, candidate.dynamics.system.outputs)
    relative = [j for j, value in sigma.items() if value == RELATIVE]
    for _ in range(_RELATIVE_ROUNDS if relative else 0):
        weighting = problem.weighting
        for j in relative:
            weighting = relative_to(weighting, j, candidate.run.at.run.outputs[:, j], problem.data)
        candidate = converge(replace(problem, weighting=weighting), candidate)
    return candidate
