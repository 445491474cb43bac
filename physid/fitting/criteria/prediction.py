"""The prediction criterion as a whole fit: the likelihood at a horizon of 1, and the least squares beyond that."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

from physid.arrays import Mask
from physid.engines.dynamics import Dynamics
from physid.errors import FitError, OptionError
from physid.fitting.budget import Budget
from physid.fitting.criteria.output_error import fit_shooting
from physid.fitting.initialisation.base import can_be_zero, curved_nets, without_nets
from physid.fitting.initialisation.excerpts import excerpt, with_all_states
from physid.fitting.initialisation.first import first_candidate, free_parameters
from physid.fitting.initialisation.scatter import run_off
from physid.fitting.initialisation.windows import free_run, spans_all
from physid.fitting.minimise import minimise
from physid.fitting.outcome import HorizonTrial, Outcome, simulated
from physid.fitting.prediction.first_noises import filter_rows, with_drifts
from physid.fitting.prediction.horizon import NEVER, NOISE_STEPS, deviance_of, fit_horizon, for_filter, predicting
from physid.fitting.prediction.scoring import Maximum, maximise
from physid.fitting.problem import Candidate, Problem
from physid.fitting.selection.decay_choice import DecayChoice
from physid.fitting.selection.held_out import HeldOut, held_out, validated
from physid.fitting.selection.nets import has_path, with_nets_grown
from physid.fitting.selection.search import SEARCH_EVALUATIONS, search
from physid.stats.levels import GOOD, POOR, SURE, chi_square_limit

# Each horizon that is tried is this many times the last.
HORIZON_FACTOR = 4
# A right model is near its maximum within so many steps from a start.
_TRIAL_STEPS = 30
# So many steps for its initial states show whether a model can run free.
_START_STEPS = 3


def check(problem: Problem, dynamics: Dynamics) -> None:
    options = problem.options
    if callable(options.loss) or options.optimizer not in (None, "lm") or options.lr is not None:
        raise OptionError(
            "The prediction criterion has its own second-order steps and likelihood. Leave out `optimizer`, `lr` and "
            'a loss of your own, or use criterion = "shooting".'
        )


def fit(problem: Problem, dynamics: Dynamics) -> Outcome:
    horizon = problem.options.horizon or 1
    if horizon == 1:
        return by_likelihood(problem, most_likely(problem.within(2 * SEARCH_EVALUATIONS), dynamics))
    if horizon >= problem.data.longest:
        return fit_shooting(problem, dynamics)
    shorter = [HORIZON_FACTOR**n for n in range(1, math.ceil(math.log(horizon / 2, HORIZON_FACTOR) + 1e-9))]
    fits = dict(along_horizons(problem, dynamics, [*shorter, horizon]))
    if horizon not in fits:
        raise FitError(
            f"The predictions diverge within {horizon} samples. Give a shorter `horizon`, or closer guesses."
        )
    trials: dict[int | None, HorizonTrial] = {
        k: as_trial(each, errors_at(problem, each, k, horizon), horizon) for k, each in fits.items()
    }
    return by_horizon(problem, dynamics, fits[horizon], horizon, trials)


def _from_data(problem: Problem, dynamics: Dynamics, free_theta: Mask) -> list[Callable[[], Candidate]]:
    """Starts by gradient matching, and from the guess as it is."""
    return [partial(first_candidate, problem, dynamics, free_theta, match) for match in (not dynamics.fitted, False)]


def _from_output_error(problem: Problem, dynamics: Dynamics) -> Candidate:
    part = excerpt(problem.with_options(horizon=None), dynamics)
    return with_all_states(part, search(part, dynamics, dynamics.trainable, limit=0).candidate)


def most_likely(
    problem: Problem, dynamics: Dynamics, output_error: Candidate | None = None, drift: bool = True
) -> Maximum:
    """A maximum of the likelihood on an excerpt, from one start after another until the innovations are white. If they
    are not, and no disturbance is declared, a `drift` may be what they lack."""
    problem.monitor.begin("likelihood", supersedes=drift)
    part, found, failure = problem.reseeded().excerpt(filter_rows(dynamics)), list[Maximum](), None
    # A drift misleads gradient matching, and then hides the false minimum by leaving white innovations there too.
    least = 1 + ("drift" in dynamics.system.disturbances.values() and not dynamics.fitted)
    starts = [
        *_from_data(part, dynamics, dynamics.trainable)[:least],
        lambda: output_error or _from_output_error(part, dynamics),
    ]
    for start in starts[-1:] if output_error and output_error.error < GOOD else starts:
        try:
            found.append(maximise(part, start(), "comparison", _TRIAL_STEPS))
        except FitError as error:
            failure = failure or error
            continue
        best = min(found, key=lambda each: each.cost)
        # Nets end in another place from each start, and at a price, so theirs are only there in case one fails.
        if (best.white and len(found) >= least) or best.candidate.learns_nets or not _may_go_on(part):
            break
    if not found:
        raise failure or FitError("The fit could not start.")
    best = _with_drift(part, best, dynamics) if drift and not dynamics.system.disturbances else best
    # Too few rows would let any model pass the test.
    if best.white and not part.is_whole:
        return maximise(
            excerpt(replace(problem, budget=Budget()), dynamics), best.candidate, "start", _TRIAL_STEPS // 5
        )
    return best


def _may_go_on(problem: Problem) -> bool:
    return problem.budget.left > 0 and not problem.out_of_iterations


def _with_drift(problem: Problem, plain: Maximum, guess: Dynamics) -> Maximum:
    """Under integral control a slow load looks like a property of the plant. But a drift can also swallow slow physics,
    so it is kept only if it is what the innovations lacked to be white."""
    found, slow = [plain], any(not each.white and each.autocorrelation[1:].sum() > 0 for each in plain.whiteness)
    dynamics = plain.candidate.dynamics
    # A plant that had to follow the load itself may have become an integrator, and no step leads back from there.
    if restarts := run_off(dynamics, guess).any():
        dynamics = replace(dynamics, params=guess.params)
    for noises in with_drifts(plain.likelihood, plain.at) if slow and _may_go_on(problem) else ():
        start = replace(plain.candidate, dynamics=replace(dynamics, noise_model=noises))
        with suppress(FitError):
            if restarts:
                sized = maximise(problem, start.with_theta_fixed(), "start", NOISE_STEPS).candidate
                start = replace(sized, free_theta=start.free_theta)
            trial = maximise(problem, start, "comparison", _TRIAL_STEPS)
            found += [trial] * (trial.white and trial.cost < plain.cost - chi_square_limit(1, 10 * SURE))
    return min(found, key=lambda each: each.cost)


def by_likelihood(problem: Problem, rough: Maximum) -> Outcome:
    """From a maximum on an excerpt to the one on all rows."""
    problem.monitor.begin("likelihood", supersedes=True)
    # Where a switch is sharp, the steps can creep on for ever, each with a filter that needs many passes.
    work = _TRIAL_STEPS * rough.likelihood.evaluations * len(problem.data.grid) / len(rough.likelihood.states)
    found = maximise(problem.within(max(work, 5 * SEARCH_EVALUATIONS)), rough.candidate)
    candidate, run = found.candidate, simulated(problem, found.candidate)
    # An unstable model is scored over windows, as long as its predictions are then of some use.
    horizon = run.run.horizon if not spans_all(problem.with_options(horizon=None), run) else 0
    while horizon:
        with suppress(FitError):
            run = predicting(problem, candidate, horizon, tiling=True)
        horizon = horizon // 2 if run.error > POOR or not run.run.objective.observer else 0
    return Outcome("prediction", run, decay=_decay(problem, candidate), filtered=candidate, horizon=1, cost=found.cost)


def along_horizons(
    problem: Problem, dynamics: Dynamics, horizons: Sequence[int], others: Sequence[Candidate] = ()
) -> Iterator[tuple[int, Candidate]]:
    """A fit at each horizon, from the last. It is fitted again from another start if that does better as it stands, and
    it ends where the predictions diverge. Nets that the model can do without are left for `by_horizon` to grow."""
    problem = excerpt(problem.reseeded(), dynamics)
    is_bare = has_path(problem, dynamics) and can_be_zero(dynamics) and free_parameters(dynamics).any()
    model = without_nets(problem, dynamics) if is_bare else (dynamics, dynamics.trainable)
    starts = [start() for start in _from_data(problem, *model)]
    for horizon in horizons:
        problem.monitor.begin(f"horizon {horizon}", supersedes=horizon == horizons[0])
        found = _best_fit(problem, others, horizon, _best_fit(problem, starts, horizon, None))
        if horizon == horizons[0] and not others and (found is None or found.error > POOR):
            found = _best_fit(problem, [_from_output_error(problem, dynamics)], horizon, found)
        if found is None:
            return
        yield horizon, found
        starts = [found, starts[-1]]


def _best_fit(problem: Problem, starts: Sequence[Candidate], horizon: int, rival: Candidate | None) -> Candidate | None:
    """From the start that predicts best, if that is better than the `rival`."""
    ranked = []
    for start in [rival, *starts] if rival and starts else starts:
        with suppress(FitError):
            ranked.append(
                (deviance_of(predicting(problem.excerpt(filter_rows(start.dynamics, horizon)), start, horizon)), start)
            )
    with suppress(FitError):
        if ranked and (best := min(ranked, key=lambda pair: pair[0])[1]) is not rival:
            return fit_horizon(problem, best, horizon, "start")
    return rival


def errors_at(problem: Problem, candidate: Candidate, own: int | None, horizon: int | None) -> HeldOut:
    """The held-out errors over a `horizon` of a candidate that was fitted at its `own`. None stands for a free run."""
    if problem.validation:
        return validated(problem, candidate.dynamics, horizon)
    part = excerpt(problem, candidate.dynamics).aside()
    with suppress(FitError):
        if own == horizon:
            return held_out(part, candidate)
        if horizon is None:
            # Parameters that were fitted to short windows gain next to nothing from having seen a block of a free run.
            return held_out(part, _run_free(part, candidate))
        fitted = predicting(part, candidate, 1) if own == 1 else candidate
        return held_out(part, fitted, predicting(part, candidate, horizon).run)
    return HeldOut.infinite()


def as_trial(candidate: Candidate, errors: HeldOut, horizon: int | None) -> HorizonTrial:
    return HorizonTrial({name: param.value for name, param in candidate.dynamics.params.items()}, errors.error, horizon)


def by_horizon(
    problem: Problem, dynamics: Dynamics, rough: Candidate, horizon: int, trials: dict[int | None, HorizonTrial]
) -> Outcome:
    """From a rough fit at a horizon, which may still lack the nets of `dynamics`, to the answer on all rows."""
    problem.monitor.begin(f"horizon {horizon}", supersedes=True)
    found, decay = fit_horizon(problem, rough, horizon, "answer"), _decay(problem, rough)
    if curved_nets(dynamics) and not curved_nets(found.dynamics):
        found, decay = with_nets_grown(problem.with_options(patience=NEVER), found, dynamics)
        if trials[horizon].judged_at == horizon:
            trials = trials | {horizon: replace(trials[horizon], error=decay.error)}
    filtered = for_filter(problem, found)
    # It is scored on a free run if that is good, and otherwise over its horizon.
    run, part = predicting(problem, found, horizon, tiling=True), excerpt(problem, found.dynamics).aside()
    with suppress(FitError):
        # A free run that diverges is slow to integrate, so longer windows are tried first.
        holds = run.error < GOOD and predicting(part, found, HORIZON_FACTOR**2 * horizon, tiling=True).error < GOOD
        if holds and _run_free(part, filtered, _START_STEPS).error < GOOD:
            free = simulated(problem, replace(filtered, noise=problem.noise), runs_free=True)
            run = free if spans_all(problem.aside(), free) else run
    return Outcome("prediction", run, "", decay, found, filtered, horizon, deviance_of(found), trials)


def _run_free(problem: Problem, candidate: Candidate, most: int | None = None) -> Candidate:
    """With θ as it is, and its initial states roughly fitted."""
    fixed = replace(candidate, noise=problem.noise, iterations=0).with_theta_fixed()
    return minimise(problem, free_run(problem, fixed), "start", most)


def _decay(problem: Problem, candidate: Candidate) -> DecayChoice | None:
    method = "kept" if problem.options.weight_decay is None else "given"
    choice = DecayChoice("evidence" if candidate.decay.fixed is None else method, candidate.decay.fixed)
    return choice if candidate.learns_nets else None
