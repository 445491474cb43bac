"""The prediction criterion as a whole fit: the likelihood at a horizon of 1, and the least squares beyond that."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

from physid.engines.dynamics import Dynamics
from physid.errors import FitError, OptionError
from physid.fitting.criteria.output_error import fit_shooting
from physid.fitting.initialisation.excerpts import excerpt, with_all_states
from physid.fitting.initialisation.first import first_candidate
from physid.fitting.outcome import HorizonTrial, Outcome, simulated
from physid.fitting.prediction.first_noises import with_drifts
from physid.fitting.prediction.horizon import NOISE_ROWS, Predictor, fit_horizon, predictor
from physid.fitting.prediction.scoring import Maximum, maximise
from physid.fitting.problem import Candidate, Problem
from physid.fitting.selection.decay_choice import DecayChoice
from physid.fitting.selection.held_out import HeldOut, held_out, validated
from physid.fitting.selection.search import search
from physid.stats.levels import POOR, SURE, chi_square_limit

# Each horizon that is tried is this many times the last.
_FACTOR = 4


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
        return by_likelihood(problem, most_likely(problem, dynamics))
    if horizon >= problem.data.longest:
        return fit_shooting(problem, dynamics)
    shorter = [_FACTOR**n for n in range(1, math.ceil(math.log(horizon / 2, _FACTOR) + 1e-9))]
    fits = dict(along_horizons(problem, dynamics, [*shorter, horizon]))
    if horizon not in fits:
        raise FitError(
            f"The predictions diverge within {horizon} samples. Give a shorter `horizon`, or closer guesses."
        )
    return by_horizon(
        problem,
        fits[horizon].filtered,
        horizon,
        judged(problem, {k: each.filtered for k, each in fits.items()}, horizon)[0],
    )


def _starts(problem: Problem, dynamics: Dynamics, output_error: Candidate | None) -> Iterator[Callable[[], Candidate]]:
    """From the data by gradient matching, from the guess as it is, and from the least `output_error`."""
    yield lambda: first_candidate(problem, dynamics, dynamics.trainable, match=not dynamics.fitted)
    yield lambda: first_candidate(problem, dynamics, dynamics.trainable, match=False)
    part = excerpt(problem.with_options(horizon=None), dynamics)
    yield lambda: output_error or with_all_states(part, search(part, dynamics, dynamics.trainable, limit=0).candidate)


def most_likely(
    problem: Problem, dynamics: Dynamics, output_error: Candidate | None = None, drift: bool = True
) -> Maximum:
    """A maximum of the likelihood on an excerpt, from one start after another until the innovations are white. If they
    are not, and no disturbance is declared, a `drift` may be what they lack."""
    problem.monitor.begin("likelihood", supersedes=drift)
    part, found, failure = problem.reseeded().excerpt(NOISE_ROWS), list[Maximum](), None
    # A drift misleads gradient matching, and then hides the false minimum by leaving white innovations there too.
    least = 1 + ("drift" in dynamics.system.disturbances.values() and not dynamics.fitted)
    for start in _starts(part, dynamics, output_error):
        try:
            found.append(maximise(part, start(), "comparison"))
        except FitError as error:
            failure = failure or error
            continue
        best = min(found, key=lambda each: each.cost)
        # Nets end in another place from each start, and at a price, so theirs are only there in case one fails.
        if (best.white and len(found) >= least) or best.candidate.learns_nets or not _may_go_on(part):
            break
    if not found:
        raise failure or FitError("The fit could not start.")
    return _with_drift(part, best) if drift and not dynamics.system.disturbances else best


def _may_go_on(problem: Problem) -> bool:
    return problem.budget.left > 0 and not problem.out_of_iterations


def _with_drift(problem: Problem, plain: Maximum) -> Maximum:
    """Under integral control a slow load looks like a property of the plant. But a drift can also swallow slow physics,
    so it is kept only if it is what the innovations lacked to be white."""
    found = [plain]
    for noises in with_drifts(plain.likelihood, plain.at) if not plain.white and _may_go_on(problem) else ():
        start = replace(plain.candidate, dynamics=replace(plain.candidate.dynamics, noise_model=noises))
        with suppress(FitError):
            trial = maximise(problem, start, "comparison")
            found += [trial] * (trial.white and trial.cost < plain.cost - chi_square_limit(1, 10 * SURE))
    return min(found, key=lambda each: each.cost)


def by_likelihood(problem: Problem, rough: Maximum) -> Outcome:
    """From a maximum on an excerpt to the one on all rows."""
    problem.monitor.begin("likelihood", supersedes=True)
    found = maximise(problem, rough.candidate)
    candidate = found.candidate
    return Outcome(
        "prediction",
        simulated(problem, candidate),
        decay=_decay(problem, candidate),
        filtered=candidate,
        horizon=1,
        cost=found.cost,
    )


def along_horizons(
    problem: Problem, dynamics: Dynamics, horizons: Sequence[int], others: Sequence[Candidate] = ()
) -> Iterator[tuple[int, Predictor]]:
    """A fit at each horizon, from the last. It is fitted again from another start if that does better as it stands, and
    it ends where the predictions diverge."""
    problem = excerpt(problem.reseeded(), dynamics)
    *cheap, dear = _starts(problem, dynamics, None)
    starts: list[Candidate] = []
    for horizon in horizons:
        problem.monitor.begin(f"horizon {horizon}", supersedes=horizon == horizons[0])
        starts = starts or [start() for start in cheap]
        found = _best_fit(problem, starts, horizon, None)
        found = _best_fit(problem, others, horizon, found)
        if horizon == horizons[0] and not others and (found is None or found.windows.error > POOR):
            found = _best_fit(problem, [dear()], horizon, found)
        if found is None:
            return
        yield horizon, found
        starts[0] = found.filtered


def _best_fit(problem: Problem, starts: Sequence[Candidate], horizon: int, rival: Predictor | None) -> Predictor | None:
    """From the start that predicts best, if that is better than the `rival`."""
    found = []
    for start in starts:
        with suppress(FitError):
            found.append(predictor(problem.excerpt(max(NOISE_ROWS, 40 * horizon)), start, horizon))
    if rival:
        bar = (
            predictor(problem.excerpt(max(NOISE_ROWS, 40 * horizon)), rival.filtered, horizon).deviance if found else 0
        )
        found = [each for each in found if each.deviance < bar]
    with suppress(FitError):
        if found:
            return fit_horizon(problem, min(found, key=lambda each: each.deviance).filtered, horizon, "comparison")
    return rival


def judged(
    problem: Problem, fits: dict[int | None, Candidate], horizon: int
) -> tuple[dict[int | None, HorizonTrial], dict[int | None, HeldOut]]:
    """Each fit's held-out error at one `horizon`, by the horizon at which it was fitted."""
    errors = {}
    for own, candidate in fits.items():
        part = excerpt(problem, candidate.dynamics)
        with suppress(FitError):
            if problem.validation:
                errors[own] = validated(problem, candidate.dynamics, horizon)
                continue
            ahead = predictor(part, candidate, horizon).windows
            fitted = candidate if own is None else ahead if own == horizon else predictor(part, candidate, own).windows
            errors[own] = held_out(part, fitted, ahead.run)
    trials = {
        own: HorizonTrial(
            {name: param.value for name, param in candidate.dynamics.params.items()},
            errors[own].error if own in errors else math.inf,
            horizon,
        )
        for own, candidate in fits.items()
    }
    return trials, errors


def by_horizon(problem: Problem, rough: Candidate, horizon: int, trials: dict[int | None, HorizonTrial]) -> Outcome:
    """From a rough fit at a horizon to the answer on all rows."""
    problem.monitor.begin(f"horizon {horizon}", supersedes=True)
    found = fit_horizon(problem, rough, horizon, "answer")
    filtered, tiles = found.filtered, predictor(problem, found.filtered, horizon, tiling=True).windows
    return Outcome(
        "prediction",
        replace(tiles, status=filtered.status),
        "",
        _decay(problem, filtered),
        found.windows,
        filtered,
        horizon,
        found.deviance,
        trials,
    )


def _decay(problem: Problem, candidate: Candidate) -> DecayChoice | None:
    method = (
        "evidence" if candidate.decay.fixed is None else "kept" if problem.options.weight_decay is None else "given"
    )
    return DecayChoice(method, candidate.decay.fixed) if candidate.learns_nets else None
