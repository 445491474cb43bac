"""The prediction criterion as a whole fit: where its search for the likelihood's maximum starts."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from physid.arrays import Array
from physid.engines.dynamics import Dynamics
from physid.errors import FitError, OptionError
from physid.fitting import stopping
from physid.fitting.criteria.output_error import best_proposal
from physid.fitting.criteria.prediction import PredictionFit, maximise_likelihood
from physid.fitting.noise import redundancies
from physid.fitting.outcome import Outcome, simulated
from physid.fitting.priors import parameter_priors
from physid.fitting.problem import Problem, Proposal, Status
from physid.fitting.selection.decay_choice import DecayChoice
from physid.fitting.starts.excerpts import excerpt, with_all_states
from physid.fitting.starts.first import first_proposal

# Where the equations of a guess lead, those of the data's own route need to beat it by this much in −2 log L.
_BETTER = 1.0


def check(problem: Problem, dynamics: Dynamics) -> None:
    options = problem.options
    if callable(options.loss) or options.optimizer not in (None, "lm") or options.lr is not None:
        raise OptionError(
            "The prediction criterion has its own second-order steps and likelihood. Leave out `optimizer`, `lr` and "
            'a loss of your own, or use criterion = "shooting".'
        )


def fit(problem: Problem, dynamics: Dynamics) -> Outcome:
    return as_outcome(problem, *most_likely(problem, dynamics))


def most_likely(problem: Problem, dynamics: Dynamics, start: Proposal | None = None) -> tuple[Proposal, PredictionFit]:
    """The likelihood's maximum and the proposal that led to it: from the data's own route, and if the innovations
    leave doubt, from the least output error too. That is `start`, if it is already known."""

    def from_data() -> Proposal:
        return first_proposal(problem, dynamics, dynamics.trainable, match=not dynamics.fitted)

    def from_output_error() -> Proposal:
        part = excerpt(problem, dynamics)
        return start or with_all_states(part, best_proposal(part, dynamics)[0])

    found: list[tuple[Proposal, PredictionFit]] = []
    failure = None
    for begin in (from_data, from_output_error):
        try:
            found.append((proposal := begin(), maximised(problem, proposal)))
        except FitError as error:
            failure = failure or error
            continue
        if _leaves_no_doubt(found[-1][1]) or problem.out_of_iterations:
            break
    if not found:
        raise failure or FitError("The fit could not start.")
    least = min(each.cost + each.penalty for _, each in found)
    return next(pair for pair in found if pair[1].cost + pair[1].penalty <= least + _BETTER)


def maximised(problem: Problem, start: Proposal, most: int | None = None) -> PredictionFit:
    data, weighting, dynamics = problem.data, problem.weighting, start.dynamics
    known = ~np.isnan(weighting.known)
    sigma = None
    if known.any() or weighting.shape is not None:
        shape = np.ones(data.outputs.shape) if weighting.shape is None else weighting.shape
        sigma = shape * np.where(known, weighting.known, 1)
    mean, precision = parameter_priors(dynamics)
    count, left = data.seen.sum(axis=0), problem.iterations_left(replace(start, iterations=0))
    # With it, the cost gives the innovations' typical size relative to the outputs' spread.
    level = count @ np.log(data.output_spread) / count.sum() + math.log(2 * math.pi * math.e) / 2

    def record(theta: Array, cost: float) -> None:
        problem.monitor.record(dynamics, theta, 1, float(np.exp(cost / 2 / count.sum() - level)))

    return maximise_likelihood(
        dynamics,
        data,
        start.states,
        movable=start.movable,
        loss=weighting.loss,
        ratios=weighting.ratios,
        sigma=sigma,
        known=None if sigma is None else known,
        prior_mean=mean,
        prior_precision=precision + start.decay.precisions,
        decay_groups=start.decay.groups if start.decay.fixed is None else None,
        engine=problem.options.engine,
        iterations=left if most is None else min(left, most),
        on_step=record,
    )


def as_outcome(problem: Problem, start: Proposal, found: PredictionFit, why: str = "") -> Outcome:
    status: Status = "converged" if found.converged else "max_iterations"
    proposal = simulated(problem, replace(start, dynamics=found.dynamics, states=found.states, status=status))
    method = "evidence" if start.decay.fixed is None else "given" if problem.options.weight_decay else "kept"
    decay = DecayChoice(method, start.decay.fixed) if start.learns_nets else None
    return Outcome("prediction", proposal, why, decay, likelihood=found)


def _leaves_no_doubt(found: PredictionFit) -> bool:
    standardised = found.innovations / np.sqrt(found.variances)
    factors = redundancies(np.nan_to_num(standardised), ~np.isnan(standardised))
    return found.converged and bool(factors[~np.isnan(standardised).all(axis=0)].max() < stopping.WHITE)
