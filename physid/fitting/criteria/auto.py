"""The criterion "auto": gather the facts, `decide` by three rules, and fit.

1. A model that passes its own test is right. White residuals of a free run end the fit, and otherwise white
   innovations of the likelihood do.
2. Any other is an approximation. If it is stable and shows no feedback, the output error simulates it best. Otherwise
   several horizons are fitted and compared on held-out data.
3. The result says what the choice did: see `Outcome.why` and `Outcome.by_horizon`.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from itertools import chain, takewhile
from typing import Literal, NamedTuple

from physid.engines.dynamics import Dynamics
from physid.engines.sweeps import is_large
from physid.errors import DataError, FitError
from physid.fitting.criteria import prediction
from physid.fitting.criteria.output_error import OutputError, completed, fit_shooting, least_output_error
from physid.fitting.initialisation.first import free_parameters
from physid.fitting.minimise import NUMERICAL_FAILURES
from physid.fitting.outcome import Outcome
from physid.fitting.prediction.scoring import Maximum
from physid.fitting.problem import Candidate, Problem
from physid.fitting.selection.held_out import HeldOut
from physid.fitting.selection.search import SEARCH_EVALUATIONS
from physid.stats.feedback import feedback
from physid.stats.levels import GOOD

# Horizons are tried while the longest record holds so many windows.
_FEWEST_WINDOWS = 6
# After these the output error is still an answer.
_FILTER_FAILURES = (FitError, DataError, *NUMERICAL_FAILURES)

Action = Literal["test the free run", "test the likelihood", "output error", "likelihood", "compare horizons"]


class Facts(NamedTuple):
    """None stands for what has not been tested yet."""

    declared: bool  # whether the model declares disturbances
    obstacle: str  # what rules a Kalman filter out, if anything does
    feedback: str  # an input that depends on past outputs, if there is one
    physical: bool  # whether there are parameters for feedback to bias; a black box has none
    nets: bool  # whether nets are learned, whose likelihood is too dear to test without need
    # Whether the output error's model runs the records from end to end, stably and better than their mean.
    stable: bool | None = None
    white_residuals: bool | None = None
    white_innovations: bool | None = None
    # In an open loop, whether the likelihood's model simulates within chance of the output error's held-out runs.
    simulates_as_well: bool = True

    @property
    def need(self) -> str:
        """Why the output error would not do for a model that is not exact."""
        if self.declared:
            return "the model declares disturbances"
        if self.feedback and self.physical:
            return f"the loop is closed: {self.feedback} depends on past outputs"
        return "" if self.stable else "no free run follows the data, as in an unstable or chaotic plant"


def decide(facts: Facts) -> tuple[Action, str]:
    """What to do next, and the reason if that is the choice."""
    if not facts.declared:
        if facts.obstacle:
            return "output error", facts.obstacle
        if facts.white_residuals is None:
            return "test the free run", ""
        # Short windows with free starts can hide the disturbances of a closed loop.
        if facts.white_residuals and (facts.stable or not facts.feedback):
            return "output error", "its residuals are white, like the noise of a sensor"
    if facts.white_innovations is None and (facts.need or (facts.physical and not facts.nets)):
        return "test the likelihood", ""
    if facts.white_innovations and (facts.need or facts.simulates_as_well):
        return "likelihood", f"{facts.need or 'the plant is disturbed'}, and the one-step errors are white"
    if facts.need:
        return "compare horizons", f"{facts.need}, and the model is not exact"
    return "output error", "the model is stable but not exact, and this simulates it best"


def check(problem: Problem, dynamics: Dynamics) -> None:
    if dynamics.system.disturbances:
        prediction.check(problem, dynamics)


def fit(problem: Problem, dynamics: Dynamics) -> Outcome:
    declared, obstacle = bool(dynamics.system.disturbances), _obstacle(problem, dynamics)
    if declared and problem.options.horizon:
        return replace(
            prediction.fit(problem, dynamics),
            why="The prediction criterion was chosen, because the model declares disturbances.",
        )
    tests = {} if obstacle else feedback(problem.data, dynamics.system, problem.noise.loss.name != "squared")
    inputs = [name for name, test in tests.items() if test.found]
    facts = Facts(
        declared, obstacle, next(iter(inputs), ""), bool(free_parameters(dynamics).any()), bool(dynamics.networks)
    )
    plain, likely = None, None
    if decide(facts)[0] == "test the free run":
        # A disturbed loop has no good minimum of the output error, and a whole search would never settle.
        plain = least_output_error(problem, dynamics, brief=bool(inputs) and facts.physical)
        found = plain.assessment
        facts = facts._replace(stable=not found.unstable and found.error < 1, white_residuals=found.passes)
        if problem.out_of_iterations:
            facts = facts._replace(obstacle="the iterations ran out")
    if decide(facts)[0] == "test the likelihood":
        limited = problem.within(max(problem.budget.spent, SEARCH_EVALUATIONS * (2 if facts.need else 0.1)))
        with suppress(*_FILTER_FAILURES):
            likely = prediction.most_likely(
                limited, dynamics, plain.everywhere if plain else None, drift=bool(facts.need)
            )
        facts = facts._replace(white_innovations=bool(likely and likely.white))
        # Feedback that is too faint to be named may still be there, and a free run would then be no judge.
        if plain and likely and likely.white and not (facts.need or any(each.significant for each in tests.values())):
            own = prediction.errors_at(problem, likely.candidate, 1, None)
            least = prediction.errors_at(problem, plain.everywhere, None, None)
            facts = facts._replace(simulates_as_well=not own.is_worse_than(least))
    action, reason = decide(facts)
    outcome = None
    with suppress(*() if declared else _FILTER_FAILURES):
        if action == "likelihood" and likely:
            outcome = prediction.by_likelihood(problem, likely)
        elif action == "compare horizons":
            outcome = _best_horizon(problem, dynamics, plain if facts.stable else None, likely)
    if outcome is None:
        reason = reason if action == "output error" else "no Kalman filter can follow these data"
        outcome = _by_output_error(problem, dynamics, plain)
    return replace(outcome, why=_why(outcome, reason))


def _why(outcome: Outcome, reason: str) -> str:
    horizon = outcome.horizon
    name = {None: "The output error", 1: "The likelihood"}.get(horizon, f"Prediction over {horizon} samples")
    if horizon not in outcome.by_horizon:
        return f"{name} was chosen, because {reason}."
    longest = outcome.by_horizon[horizon].judged_at
    test = f"predicts up to {longest} samples ahead" if longest else "simulates"
    verdict = f"as the shortest that {test} about as well as any" if horizon else f"since no horizon {test} as well"
    return f"Several horizons were compared, because {reason}. {name} was chosen, {verdict}."


def _obstacle(problem: Problem, dynamics: Dynamics) -> str:
    options = problem.options
    if problem.noise.ratios is not None or callable(options.loss):
        return "the weights or the loss were given"
    if options.horizon or problem.optimizer != "lm" or options.iterations == 0:
        return "the fit's settings are those of that criterion"
    return "a Kalman filter of so many states is too slow" if is_large(dynamics) else ""


def _by_output_error(problem: Problem, dynamics: Dynamics, plain: OutputError | None) -> Outcome:
    return completed(plain, dynamics) if plain and plain.searched else fit_shooting(problem.reseeded(), dynamics)


def _best_horizon(problem: Problem, dynamics: Dynamics, plain: OutputError | None, likely: Maximum | None) -> Outcome:
    """All are judged at the longest horizon at which the best still predicts well, and the shortest wins that is within
    chance of the best there."""
    fits = dict[int | None, Candidate]()
    if likely and likely.candidate.status == "converged":
        fits[1] = likely.candidate
    others = [*fits.values(), *([plain.everywhere] if plain else [])]
    ladder = (prediction.HORIZON_FACTOR**n for n in range(1, 6))
    horizons = [k for k in ladder if k * _FEWEST_WINDOWS <= problem.data.longest] or [2]
    plain = plain if plain and plain.assessment.error < GOOD else None
    if plain:
        # The longest horizon is about as biased by feedback as the output error, which then stands in for it.
        horizons = horizons[:-1] or horizons
    tried = chain(fits.copy().items(), prediction.along_horizons(problem, dynamics, horizons, others))
    if plain:
        # Nothing simulates better than the output error, so the first that is within chance of it ends the search.
        longest, errors = None, dict[int | None, HeldOut]()
        best = prediction.errors_at(problem, plain.everywhere, None, None)
        for horizon, fits[horizon] in tried:
            errors[horizon] = prediction.errors_at(problem, fits[horizon], horizon, None)
            if not errors[horizon].is_far_worse_than(best):
                break
        fits[None], errors[None] = plain.everywhere, best
    else:
        fits = dict(takewhile(lambda pair: pair[0] in (1, horizons[0]) or pair[1].error < GOOD, tried))
        if not fits:
            raise FitError("The Kalman filter diverges with the starting values. Give closer ones.")
        longest = max(horizon or 1 for horizon in fits)
        errors = {horizon: prediction.errors_at(problem, each, horizon, longest) for horizon, each in fits.items()}
        best = min(errors.values(), key=lambda each: each.error)
    # The likelihood's short excerpt may have missed much of a long record, and its parameters then tell nothing.
    if (
        likely
        and len(likely.likelihood.states) < len(problem.data.grid)
        and errors.get(1, best).is_far_worse_than(best)
    ):
        del fits[1], errors[1]
    trials = {horizon: prediction.as_trial(each, errors[horizon], longest) for horizon, each in fits.items()}
    chosen = next(horizon for horizon, each in errors.items() if not each.is_far_worse_than(best))
    if chosen is None:
        outcome = _by_output_error(problem, dynamics, plain)
    elif chosen == 1 and likely:
        outcome = prediction.by_likelihood(problem, likely)
    else:
        outcome = prediction.by_horizon(problem, dynamics, fits[chosen], chosen, trials)
    return replace(outcome, by_horizon=trials)
