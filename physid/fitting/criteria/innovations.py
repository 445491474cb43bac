"""The prediction criterion as a whole fit: where its search for the likelihood's maximum starts."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from physid.arrays import Array
from physid.engines.dynamics import Dynamics
from physid.errors import FitError, OptionError
from physid.fitting import stopping
from physid.fitting.criteria.output_error import best_candidate
from physid.fitting.initialisation.excerpts import excerpt, with_all_states
from physid.fitting.initialisation.first import first_candidate
from physid.fitting.noise import redundancies
from physid.fitting.outcome import Outcome, simulated
from physid.fitting.prediction import PredictionFit, maximise_likelihood
from physid.fitting.priors import parameter_priors
from physid.fitting.problem import Candidate, Problem, Status
from physid.fitting.selection.decay_choice import DecayChoice
from physid.fitting.selection.search import search
from physid.fitting.sigma import RELATIVE, relative_to, sigma_by_output
from physid.stats.feedback import Feedback, feedback, without_spikes

# A later start must beat an earlier one by this much in −2 log L.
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


def most_likely(
    problem: Problem, dynamics: Dynamics, start: Candidate | None = None
) -> tuple[Candidate, PredictionFit]:
    """The likelihood's maximum and the candidate that led to it: from the data's own method, and if the innovations
    leave doubt, from the least output error too. That is `start`, if it is already known."""

    def from_data() -> Candidate:
        return first_candidate(problem, dynamics, dynamics.trainable, match=not dynamics.fitted)

    def from_guess() -> Candidate:
        return first_candidate(problem, dynamics, dynamics.trainable, match=False)

    def from_output_error() -> Candidate:
        if start:
            return start
        part = excerpt(problem, dynamics)
        brief = brief_output_error(part, dynamics) if controlled(problem, dynamics) else None
        return with_all_states(part, brief or best_candidate(part, dynamics)[0])

    def best() -> tuple[Candidate, PredictionFit]:
        least = min(each.cost + each.penalty for _, each in found)
        return next(pair for pair in found if pair[1].cost + pair[1].penalty <= least + _BETTER)

    found: list[tuple[Candidate, PredictionFit]] = []
    failure = None
    # A drift misleads the equation error, and then hides the false minimum by leaving white innovations there too.
    drifts = "drift" in dynamics.system.disturbances.values() and not dynamics.fitted
    for begin in (from_data, *[from_guess] * drifts, from_output_error):
        if found and problem.out_of_iterations:
            break
        # Nets end in another place from each start, and at a price, so theirs is only there in case the first fails.
        if found and begin is from_output_error and (found[0][0].learns_nets or _leaves_no_doubt(best()[1])):
            break
        try:
            found.append((candidate := begin(), maximised(problem, candidate)))
        except FitError as error:
            failure = failure or error
    if not found:
        raise failure or FitError("The fit could not start.")
    return best()


def controlled(problem: Problem, dynamics: Dynamics) -> Feedback | None:
    """The input that most surely answers to past outputs, if any is suspected of it."""
    data = problem.data if problem.weighting.loss == "squared" else without_spikes(problem.data)
    suspects = [each for each in feedback(data, dynamics.system) if each.suspected]
    return max(suspects, key=lambda each: (each.found, each.share), default=None)


def brief_output_error(problem: Problem, dynamics: Dynamics) -> Candidate | None:
    """The best of the search's first methods, if any can be followed."""
    try:
        return search(problem, dynamics, dynamics.trainable, effort=0).candidate
    except FitError:
        return None


def maximised(problem: Problem, start: Candidate, drift: bool = True) -> PredictionFit:
    """The maximum that `start` leads to. Noise that is relative to the signal is then taken relative to its prediction,
    since the measurements that happen to be low would count for more."""
    found, weighting = _maximised(problem, start, drift), problem.weighting
    sigma = sigma_by_output(problem.options.sigma, start.dynamics.system.outputs)
    predicted = problem.data.outputs - np.nan_to_num(found.innovations)
    for j in (j for j, value in sigma.items() if value == RELATIVE):
        weighting = relative_to(weighting, j, predicted[:, j], problem.data)
    if weighting is problem.weighting or problem.out_of_iterations:
        return found
    again = replace(start, dynamics=found.dynamics, states=found.states)
    return _maximised(replace(problem, weighting=weighting), again, drift)


def _maximised(problem: Problem, start: Candidate, drift: bool) -> PredictionFit:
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
        free_theta=start.free_theta,
        loss=weighting.loss,
        ratios=weighting.ratios,
        sigma=sigma,
        known=None if sigma is None else known,
        prior_mean=mean,
        prior_precision=precision + start.decay.precisions,
        decay_groups=start.decay.groups if start.decay.fixed is None else None,
        engine=problem.options.engine,
        drift=drift,
        iterations=left,
        on_step=record,
    )


def as_outcome(problem: Problem, start: Candidate, found: PredictionFit, why: str = "") -> Outcome:
    status: Status = "converged" if found.converged else "max_iterations"
    candidate = simulated(problem, replace(start, dynamics=found.dynamics, states=found.states, status=status))
    method = "evidence" if start.decay.fixed is None else "given" if problem.options.weight_decay else "kept"
    decay = DecayChoice(method, start.decay.fixed) if start.learns_nets else None
    return Outcome("prediction", candidate, why, decay, likelihood=found)


def _leaves_no_doubt(found: PredictionFit) -> bool:
    standardised = found.standardised
    factors = redundancies(np.nan_to_num(standardised), ~np.isnan(standardised))
    return found.converged and bool(factors[~np.isnan(standardised).all(axis=0)].max() < stopping.WHITE)
