"""Choosing between the output error and the prediction criterion, from the model and the data."""

from __future__ import annotations

from physid.engines.dynamics import Dynamics
from physid.errors import DataError, FitError
from physid.fitting import stopping
from physid.fitting.criteria import innovations
from physid.fitting.criteria.output_error import best_proposal, completed
from physid.fitting.minimise import error_of
from physid.fitting.outcome import Outcome
from physid.fitting.problem import Problem, Proposal
from physid.fitting.selection.judge import is_white
from physid.fitting.selection.search import is_dense, is_slow
from physid.fitting.starts.excerpts import excerpt, with_all_states
from physid.fitting.starts.first import free_parameters
from physid.fitting.starts.windows import spans_all
from physid.observers.feedback import feedback

# The prediction criterion's model simulates about as well if its error is at most this many times the least.
_AS_WELL = 1.03
# A filter's cost grows with the fifth power of the states, so beyond this many it runs only when it is asked for.
_MOST_STATES = 12
# A maximum that simulates as well lies nearby, and is reached in this many steps.
_TRIAL_STEPS = 20
_PREDICTION, _OUTPUT_ERROR = (
    "The prediction criterion was chosen, because {}.",
    "The output error was chosen, because {}.",
)


def check(problem: Problem, dynamics: Dynamics) -> None:
    if dynamics.system.disturbances:
        innovations.check(problem, dynamics)


def fit(problem: Problem, dynamics: Dynamics) -> Outcome:
    if dynamics.system.disturbances:
        why = _PREDICTION.format("the model declares disturbances")
        return innovations.as_outcome(problem, *innovations.most_likely(problem, dynamics), why)
    part = excerpt(problem, dynamics)
    proposal, decay = best_proposal(part, dynamics)
    if not (reason := _settled(part, proposal)):
        try:
            found = _by_prediction(problem, part, dynamics, proposal)
        except (FitError, DataError):
            found = "no Kalman filter can follow these data"
        if isinstance(found, Outcome):
            return found
        reason = found
    return Outcome("shooting", completed(part, proposal), _OUTPUT_ERROR.format(reason), decay)


def _settled(problem: Problem, proposal: Proposal) -> str | None:
    """Why there is no need to try the prediction criterion."""
    options = problem.options
    if problem.weighting.ratios is not None or callable(options.loss):
        return "the weights or the loss were given"
    if options.horizon or is_slow(problem, proposal) or problem.out_of_iterations:
        return "the fit's settings are those of that criterion"
    if spans_all(problem, proposal) and (is_white(problem, proposal) or error_of(problem, proposal) < stopping.EXACT):
        return "its residuals are like the noise of a sensor"
    if len(proposal.dynamics.system.states) > _MOST_STATES:
        return "a Kalman filter of so many states is slow"
    return None


def _by_prediction(problem: Problem, part: Problem, dynamics: Dynamics, plain: Proposal) -> Outcome | str:
    """Its outcome, or why the output error is the better."""
    system, stable, physical = dynamics.system, spans_all(part, plain), free_parameters(dynamics).any()
    answering = [system.inputs[each.input] for each in feedback(problem.data, system) if each.found]
    causes = [f"{name} answers to past outputs" for name in answering] + ["the plant is unstable or chaotic"] * (
        not stable
    )
    # A stable black box is there to simulate, and has no parameter that feedback could bias.
    needed = bool(causes) and (physical or not stable) and not is_white(part, plain)
    optional = not plain.learns_nets and (causes or (physical and is_dense(problem))) and not problem.monitor.validate
    if not (needed or optional):
        return "it makes the best simulation" + ", and the loop is open" * (not answering)
    start = with_all_states(part, plain)
    if needed and not dynamics.networks:
        start, found = innovations.most_likely(problem, dynamics, start)
    else:
        found = innovations.maximised(problem, start, None if needed else _TRIAL_STEPS)
    cause = causes[0] if causes else "its model simulates as well, and its parameters are surer"
    outcome = innovations.as_outcome(problem, start, found, _PREDICTION.format(cause))
    as_well = spans_all(problem, outcome.proposal) >= stable and error_of(
        problem, outcome.proposal
    ) <= _AS_WELL * error_of(part, plain)
    if needed or (as_well and found.converged):
        return outcome
    return "the prediction criterion's model simulates worse" + ", and the loop is open" * (not answering)
