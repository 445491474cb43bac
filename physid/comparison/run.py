"""`physid.compare`."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from physid.comparison.candidates import Candidate, as_candidates
from physid.comparison.contest import Contest
from physid.comparison.runner import Runner
from physid.comparison.splits import Split
from physid.comparison.table import Comparison
from physid.comparison.workers import open_executor
from physid.data.read import to_records
from physid.data.record import Data
from physid.engines.records import for_records, merged
from physid.engines.simulation import given_state, make_engine
from physid.errors import DataError, OptionError, PhysidError
from physid.estimation import started
from physid.fitting.fit import prepare
from physid.fitting.options import Options
from physid.model import Model
from physid.observers.warmup import warmup_for
from physid.solvers.measurements import Measurements, with_every_output


def compare(
    models: Mapping[str, Model | Candidate],
    train: Any,
    *,
    validation: Any = None,
    test: Any = None,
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
    candidates, records = as_candidates(models, settings), to_records(train)
    declared = [candidate.model for candidate in candidates.values()]
    outputs = list(dict.fromkeys(name for model in declared for name in model.outputs))
    records = with_every_output(outputs, records)
    given = {"validation": (validation, validation_x0), "test": (test, test_x0)}
    splits = {kind: split for kind, pair in given.items() if (split := Split.of(kind, *pair, declared)).records}
    notes = []
    for name, candidate in candidates.items():
        try:
            check_candidate(candidate, records, splits)
            # Once and from all the training data, so that a trial and its final fit are of the same structure.
            model, chosen = started(candidate.model, records, candidate.settings)
        except PhysidError as error:
            raise type(error)(f"Model {name!r}: {error}") from None
        candidates[name] = Candidate(model, candidate.settings)
        notes += [f"{name}: {chosen}"] * bool(chosen)

    contest = Contest(candidates, records, splits)
    with open_executor(executor, scheduler) as pool:
        runner = Runner(pool, resume, progress)
        try:
            comparison = contest.decide(runner)
        except KeyboardInterrupt:
            runner.interrupted = True
            comparison = contest.decide(runner)
    return replace(comparison, notes=notes + comparison.notes)


def check_candidate(candidate: Candidate, train: list[Data], splits: Mapping[str, Split]) -> None:
    """Raise now what the fit or the scoring would raise for wrong options or data."""
    model, options = candidate.model, Options.of(candidate.settings)
    if options.patience and "validation" not in splits:
        raise OptionError("patience stops a fit early by its error on validation data. Give some, or leave it out.")
    problem, dynamics = prepare(*for_records(model.dynamics, with_every_output(model.outputs, train)), options)
    dynamics = merged(dynamics)
    if options.engine == "compiled":
        make_engine(dynamics, problem.data.grid, "rk4", options.engine)
    for kind, split in splits.items():
        if not Measurements.of(dynamics, split.records).seen.any():
            raise DataError(f"The {kind} data has no sample of {', '.join(model.outputs)}. Leave it out.")
        for index, record in enumerate(split.records):
            given_state(dynamics, split.start_of(model, index))
            warmup_for(dynamics, record, None, needed=True)
