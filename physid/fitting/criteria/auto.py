"""Choosing between the output error and the prediction criterion, from the model and the data.

The prediction criterion is needed if disturbances are declared, or if they act on a plant that is controlled or
unstable. In an open loop both criteria are consistent. Prediction is then the more precise if the model is right, and
the output error simulates better if it is not.
"""

from __future__ import annotations

from dataclasses import replace

from physid.engines.dynamics import Dynamics
from physid.errors import DataError, FitError
from physid.fitting import stopping
from physid.fitting.criteria import innovations, open_loop
from physid.fitting.criteria.output_error import best_candidate, completed
from physid.fitting.initialisation.excerpts import excerpt, with_all_states
from physid.fitting.initialisation.first import free_parameters
from physid.fitting.initialisation.windows import spans_all
from physid.fitting.minimise import NUMERICAL_FAILURES, converge, error_of
from physid.fitting.outcome import Outcome
from physid.fitting.prediction import whiteness
from physid.fitting.problem import Candidate, Problem
from physid.fitting.selection.assessment import POOR, is_white
from physid.fitting.selection.attempts import is_dense, is_slow
from physid.stats.feedback import Feedback

# A filter's cost grows with the fifth power of the states, so beyond this many it runs only when it is asked for.
_MOST_STATES = 12
_PREDICTION = "The prediction criterion was chosen, because {}."
_OUTPUT_ERROR = "The output error was chosen, because {}."
_SENSOR_NOISE = "its residuals are like the noise of a sensor"
_NO_FILTER = "no Kalman filter can follow these data"
_UNSTABLE = "the plant is unstable or chaotic"
_NO_ITERATIONS = "the iterations ran out"
# After these the output error is still an answer.
_FILTER_FAILURES = (FitError, DataError, *NUMERICAL_FAILURES)


def check(problem: Problem, dynamics: Dynamics) -> None:
    if dynamics.system.disturbances:
        innovations.check(problem, dynamics)


def fit(problem: Problem, dynamics: Dynamics) -> Outcome:
    if dynamics.system.disturbances:
        return replace(innovations.fit(problem, dynamics), why=_PREDICTION.format("the model declares disturbances"))
    part, reason = excerpt(problem, dynamics), _ruled_out(problem, dynamics)
    # A black box has no parameter that feedback could bias.
    if not reason and free_parameters(dynamics).any() and (controlled := innovations.controlled(problem, dynamics)):
        try:
            if outcome := _under_feedback(problem, part, dynamics, controlled):
                return outcome
        except _FILTER_FAILURES:
            reason = _NO_FILTER
    plain, decay = best_candidate(part, dynamics)
    try:
        found = reason or _in_place_of(problem, part, dynamics, plain)
    except _FILTER_FAILURES:
        found = _NO_FILTER
    if isinstance(found, Outcome):
        return replace(found, decay=found.decay or decay)
    return Outcome("shooting", completed(part, plain, dynamics), _OUTPUT_ERROR.format(found), decay)


def _ruled_out(problem: Problem, dynamics: Dynamics) -> str | None:
    """Why the prediction criterion is not tried, whatever the data."""
    options = problem.options
    if problem.weighting.ratios is not None or callable(options.loss):
        return "the weights or the loss were given"
    if options.horizon or problem.optimizer != "lm" or options.iterations == 0:
        return "the fit's settings are those of that criterion"
    if len(dynamics.system.states) > _MOST_STATES:
        return "a Kalman filter of so many states is slow"
    return None


def _under_feedback(problem: Problem, part: Problem, dynamics: Dynamics, loop: Feedback) -> Outcome | None:
    """None if there turns out to be no disturbed loop, and the output error needs its whole search.

    In a disturbed loop it has no good minimum, and that search would go on for as long as it may.
    """
    # With nets, even a brief search is long.
    plain = None if dynamics.networks else innovations.brief_output_error(part, dynamics)
    if plain and _leaves_sensor_noise(part, plain):
        if not is_dense(problem):
            return None
        return Outcome("shooting", completed(part, plain, dynamics), _OUTPUT_ERROR.format(_SENSOR_NOISE))
    # A direct feedthrough can look like feedback, but does not ruin the output error.
    if not loop.found and (plain is None or error_of(part, plain) < POOR / 2):
        return None
    if problem.out_of_iterations:
        return (
            Outcome("shooting", completed(part, plain, dynamics), _OUTPUT_ERROR.format(_NO_ITERATIONS))
            if plain
            else None
        )
    start, found = innovations.most_likely(problem, dynamics, plain and with_all_states(part, plain))
    if not (loop.found or whiteness.is_white(found.standardised)):
        return None
    cause = f"{dynamics.system.inputs[loop.input]} answers to past outputs"
    outcome = innovations.as_outcome(problem, start, found, _PREDICTION.format(cause))
    if not _leaves_sensor_noise(problem, outcome.candidate):
        return outcome
    if dynamics.networks:
        return None
    # There are no disturbances after all: the brief search had ended in a false minimum.
    undisturbed = replace(
        outcome.candidate, dynamics=replace(outcome.candidate.dynamics, noise_model=None), iterations=0
    )
    plain = completed(problem, converge(problem, undisturbed), dynamics)
    return Outcome("shooting", plain, _OUTPUT_ERROR.format(_SENSOR_NOISE))


def _in_place_of(problem: Problem, part: Problem, dynamics: Dynamics, plain: Candidate) -> Outcome | str:
    """The prediction criterion's outcome, or why the least output error, which `plain` has, is the better."""
    stable, white = spans_all(part, plain), is_white(part, plain)
    if stable and (white or error_of(part, plain) < stopping.EXACT):
        return _SENSOR_NOISE
    if problem.out_of_iterations:
        return _NO_ITERATIONS
    if not stable and not white:
        start = with_all_states(part, plain)
        if dynamics.networks:
            found = innovations.maximised(problem, start)
        else:
            start, found = innovations.most_likely(problem, dynamics, start)
        return innovations.as_outcome(problem, start, found, _PREDICTION.format(_UNSTABLE))
    is_for_parameters = free_parameters(dynamics).any() and is_dense(problem) and not plain.learns_nets
    if not is_for_parameters or is_slow(problem, plain) or problem.monitor.validate:
        return "it makes the best simulation"
    if stable and plain.noise.redundancy < stopping.WHITE:
        return "the loop is open, and its residuals have too slight a pattern to make any parameter surer"
    start = with_all_states(part, plain)
    if (explained := open_loop.explained(problem, start)) is None:
        return "it makes the best simulation, the loop is open, and random disturbances do not explain its residuals"
    cause = "its model simulates as well, and its parameters are surer" if stable else _UNSTABLE
    outcome = innovations.as_outcome(problem, start, explained, _PREDICTION.format(cause))
    as_well = error_of(problem, outcome.candidate) <= open_loop.allowed_factor(plain) * error_of(part, plain)
    if as_well and spans_all(problem, outcome.candidate) >= stable:
        return outcome
    return "the prediction criterion's model simulates worse, and the loop is open"


def _leaves_sensor_noise(problem: Problem, candidate: Candidate) -> bool:
    """Whether a free run explains the records but for white noise."""
    error = error_of(problem, candidate)
    return spans_all(problem, candidate) and (error < stopping.EXACT or (error < POOR and is_white(problem, candidate)))
