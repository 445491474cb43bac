"""`physid.compare`."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from physid.comparison.candidates import Candidate, as_candidates
from physid.comparison.entries import Entry, records_by_split, scored_entry
from physid.comparison.jobs import Job, Outcome
from physid.comparison.ranking import Ranking, rank, rank_on_training
from physid.comparison.runner import Runner
from physid.comparison.splits import HeldBack, Split
from physid.comparison.table import Comparison
from physid.comparison.workers import open_executor
from physid.data.record import Data, as_records
from physid.engines.simulation import given_state, make_engine, with_solver
from physid.errors import DataError, OptionError, PhysidError
from physid.fitting.measurements import Measurements
from physid.fitting.one_step import sampled_states
from physid.fitting.options import Options
from physid.fitting.run import _check_enough as check_enough
from physid.fitting.start import scattered
from physid.fitting.warmup import warmup_for
from physid.model import Model
from physid.result import Result

# Errors that differ by less than this share are a tie.
_TIE = 0.02


@dataclass(frozen=True, eq=False)
class _Start:
    """`trial` is the fit that is ranked. It is `final` itself unless data is held back from it."""

    trial: Job
    final: Job


def compare(
    models: Mapping[str, Model | Candidate],
    train: Data | list[Data],
    *,
    validation: Data | list[Data] | None = None,
    test: Data | list[Data] | None = None,
    validation_x0: Any = None,
    test_x0: Any = None,
    executor: Any = None,
    scheduler: str | None = None,
    resume: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    **settings: Any,
) -> Comparison:
    """Fit each model to `train`, rank them, and score them. Other keywords are those of `physid.fit`.

    validation: what decides the ranking. Without it, a trial fit of each model leaves out the last quarter of each
        training record and is ranked on that; the model that is reported is fitted to everything.
    test: is scored, and has no part in any choice.
    validation_x0, test_x0: known initial states, as a mapping or a number for all records, or a list with an `x0` or
        None for each. A model takes from a mapping the states that it has, and estimates its others in a warm-up.
    executor, scheduler: a `concurrent.futures` executor or a Dask client, or the address of a Dask scheduler. By
        default the fits share the local cores.
    resume: a folder that keeps finished fits, so that a second call does only those that are missing or changed.

    After Ctrl-C it returns what is finished, with `interrupted` set.
    """
    candidates, records = as_candidates(models, settings), as_records(train)
    declared = [candidate.model for candidate in candidates.values()]
    given = {"validation": (validation, validation_x0), "test": (test, test_x0)}
    splits = {kind: split for kind, pair in given.items() if (split := Split.of(kind, *pair, declared)).records}
    for name, candidate in candidates.items():
        try:
            _check(candidate, records, splits)
        except PhysidError as error:
            raise type(error)(f"Model {name!r}: {error}") from None

    contest = sum(candidate.settings.get("starts", 1) for candidate in candidates.values()) > 1
    held_back = HeldBack.of(records, declared) if contest and "validation" not in splits else None
    judge = splits.get("validation") or held_back
    starts = {name: _starts(each, records, splits.get("validation"), held_back) for name, each in candidates.items()}
    with open_executor(executor, scheduler) as pool:
        runner = Runner(pool, resume, progress)
        runner.run(job for each in starts.values() for job in _certain_jobs(each))
        trials = {start: runner.outcomes.get(start.trial) for each in starts.values() for start in each}
        fitted = {start: outcome for start, outcome in trials.items() if isinstance(outcome, Result)}
        if not contest:
            ranking = Ranking[_Start]({}, [])
        else:
            ranking = rank(fitted, judge, records) if judge else rank_on_training(fitted)
        for each in starts.values():
            each.sort(key=lambda start: _place(ranking.errors.get(start)))
        while not runner.interrupted and (missing := _missing_finals(starts.values(), runner.outcomes)):
            runner.run(missing)

    entries, notes, by_split = [], list(ranking.notes), records_by_split(records, splits)
    for name, candidate in candidates.items():
        start = _kept(starts[name], runner.outcomes)
        outcome = runner.outcomes.get(start.final, "The run was interrupted before this fit finished.")
        if isinstance(outcome, str):
            entries.append(Entry(name, candidate.model, start.final.settings, by_split, error=outcome))
            continue
        error_there = ranking.errors.get(start)
        entries.append(scored_entry(name, candidate.model, start.final.settings, outcome, error_there, splits))
        if contest and error_there is None:
            notes.append(f"{name} is not ranked, because its trial fit did not finish. {trials[start] or ''}".strip())
    entries.sort(key=lambda entry: (entry.result is None, _place(entry.ranking_error)))
    notes += _tie(entries) + ["The run was interrupted. This is what had been fitted by then."] * runner.interrupted
    ranked_on = None if not contest else "validation" if "validation" in splits else "held back" if judge else "train"
    return Comparison({entry.name: entry for entry in entries}, ranked_on, notes, runner.interrupted)


def _check(candidate: Candidate, train: list[Data], splits: Mapping[str, Split]) -> None:
    """Raise now what the fit or the scoring would raise for wrong options or data."""
    model, options = candidate.model, Options.of(candidate.settings)
    options.output_weights(model.outputs)
    if options.patience and "validation" not in splits:
        raise OptionError("patience stops a fit early by its error on validation data. Give some, or leave it out.")
    dynamics = with_solver(model.dynamics, options.solver, options.substeps)
    dynamics = replace(dynamics, dt=dynamics.dt or train[0].dt)
    data = Measurements.of(dynamics, train)
    check_enough(dynamics, data)
    if options.engine == "compiled":
        make_engine(dynamics, data.grid, "rk4", options.engine)
    if options.criterion == "one_step":
        sampled_states(dynamics, data, '"one_step"')
    elif options.windows_from == "measured":
        sampled_states(dynamics, data, 'windows_from = "measured"')
    for kind, split in splits.items():
        if not Measurements.of(dynamics, split.records).seen.any():
            raise DataError(f"The {kind} data has no sample of {', '.join(model.outputs)}. Leave it out.")
        for index, record in enumerate(split.records):
            given_state(dynamics, split.start_of(model, index))
            warmup_for(dynamics, record, None, needed=True)


def _starts(
    candidate: Candidate, train: list[Data], validation: Split | None, held_back: HeldBack | None
) -> list[_Start]:
    options, starts = Options.of(candidate.settings), []
    settings = {key: value for key, value in candidate.settings.items() if key != "starts"}
    stop_on = validation.records if validation and options.patience else []
    for seed in range(options.seed, options.seed + options.starts):
        model = candidate.model if seed == options.seed else Model.of(scattered(candidate.model.dynamics, seed))
        final = Job(model, train, stop_on, settings | {"seed": seed})
        starts.append(_Start(replace(final, train=held_back.heads) if held_back else final, final))
    return starts


def _certain_jobs(starts: list[_Start]) -> list[Job]:
    """Every trial, and the final fit too if it does not depend on which start wins."""
    return [starts[0].final] * (len(starts) == 1) + [start.trial for start in starts]


def _place(error: float | None) -> tuple[bool, float]:
    return error is None, error or 0


def _kept(starts: list[_Start], outcomes: Mapping[Job, Outcome]) -> _Start:
    """The best start whose final fit has not failed, or else the best."""
    return next((start for start in starts if not isinstance(outcomes.get(start.final), str)), starts[0])


def _missing_finals(models: Iterable[list[_Start]], outcomes: Mapping[Job, Outcome]) -> list[Job]:
    return [job for starts in models if (job := _kept(starts, outcomes).final) not in outcomes]


def _tie(entries: list[Entry]) -> list[str]:
    """A note if a model with fewer unknowns is as good as the first, for all that the ranking can tell."""
    first, least = entries[0], entries[0].ranking_error
    if least is None or math.isinf(least):
        return []
    close = [entry for entry in entries if (entry.ranking_error or math.inf) <= (1 + _TIE) * least]
    simplest = min([first, *close], key=lambda entry: entry.unknowns)
    if simplest is first:
        return []
    return [
        f"{simplest.name} is within {_TIE:.0%} of {first.name}, with {simplest.unknowns} unknowns against "
        f"{first.unknowns}. The simpler model is usually the safer one."
    ]
