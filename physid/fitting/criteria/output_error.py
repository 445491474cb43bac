"""The output error: how far a free run misses the measurements."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

from physid.engines.dynamics import Dynamics
from physid.errors import FitError
from physid.fitting.measured_starts import from_measured_starts
from physid.fitting.minimise import converge
from physid.fitting.outcome import Outcome
from physid.fitting.priors import Decay
from physid.fitting.problem import Problem, Proposal
from physid.fitting.selection.decay import fit_with_nets
from physid.fitting.selection.decay_choice import DecayChoice
from physid.fitting.selection.judge import best_of, judge
from physid.fitting.selection.search import no_worse_than_guess, search, starts_from_data
from physid.fitting.sigma import RELATIVE, relative_to, sigma_by_output
from physid.fitting.starts.excerpts import excerpt, has_run_off, on_all_rows
from physid.fitting.starts.first import first_proposal
from physid.fitting.starts.routes import PLAIN
from physid.fitting.starts.windows import free_run

# Relative noise follows the fitted signal, which follows the weights. Each round leaves about the noise's share.
_RELATIVE_ROUNDS = 3


def fit_shooting(problem: Problem, dynamics: Dynamics) -> Outcome:
    """By any route: the best proposal on an excerpt, and then on all the rows."""
    part = excerpt(problem, dynamics)
    proposal, decay = best_proposal(part, dynamics)
    return Outcome("shooting", completed(part, proposal, dynamics), decay=decay)


def best_proposal(problem: Problem, dynamics: Dynamics) -> tuple[Proposal, DecayChoice | None]:
    """With nets as far as they earn their place."""
    if Decay.of(dynamics, None).applies(dynamics.trainable):
        proposal, decay = fit_with_nets(problem, dynamics)
    else:
        proposal, decay = search(problem, dynamics, dynamics.trainable).proposal, None
    better = no_worse_than_guess(problem, dynamics, proposal)
    return better, decay if better is proposal else None


def completed(problem: Problem, proposal: Proposal, guess: Dynamics) -> Proposal:
    """From the best proposal on the problem's spans to the least output error of the whole records."""
    whole, found = problem.on(problem.data.grid.records), on_all_rows(problem, proposal)
    if not guess.networks and has_run_off(proposal, found):
        with suppress(FitError):
            plain = converge(whole, PLAIN.follow(whole, guess, guess.trainable))
            found = best_of([judge(whole, found), judge(whole, plain)]).proposal
    return from_measured_starts(whole, _with_relative_noise(whole, found))


def fit_simulation(problem: Problem, dynamics: Dynamics) -> Outcome:
    """By one free run of each record from the start."""
    problem = replace(problem, options=replace(problem.options, horizon=None))
    proposal = first_proposal(problem, dynamics, dynamics.trainable, match=starts_from_data(problem, dynamics))
    found = no_worse_than_guess(problem, dynamics, converge(problem, free_run(problem, proposal)))
    return Outcome("simulation", _with_relative_noise(problem, found))


def _with_relative_noise(problem: Problem, proposal: Proposal) -> Proposal:
    """Noise that is taken relative to the measurements would favour those that happen to be low."""
    sigma = sigma_by_output(problem.options.sigma, proposal.dynamics.system.outputs)
    relative = [j for j, value in sigma.items() if value == RELATIVE]
    for _ in range(_RELATIVE_ROUNDS if relative else 0):
        weighting = problem.weighting
        for j in relative:
            weighting = relative_to(weighting, j, proposal.run.at.run.outputs[:, j], problem.data)
        proposal = converge(replace(problem, weighting=weighting), proposal)
    return proposal
