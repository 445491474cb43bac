"""Which fits a comparison needs, and which of them it keeps."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

from physid.comparison.candidates import Candidate
from physid.comparison.entries import NOT_STARTED, Entry, records_by_split, scored_entry
from physid.comparison.jobs import Job, Outcome
from physid.comparison.ranking import Ranking, rank, rank_on_training, relative_error
from physid.comparison.runner import Runner
from physid.comparison.splits import HeldBack, Split
from physid.comparison.table import Comparison
from physid.data.record import Data
from physid.fitting.initialisation.scatter import each_start
from physid.fitting.options import Options
from physid.model import Model
from physid.result import Result

# Errors that differ by less than this share are a tie.
_TIE = 0.02
# A final fit whose error is this many times its trial's has ended in a poorer minimum.
_ASTRAY = 1.2


@dataclass(frozen=True, eq=False)
class _Start:
    """`trial` is the fit that is ranked. It is `final` itself unless data is held back from it."""

    trial: Job
    final: Job


class Contest:
    def __init__(self, candidates: Mapping[str, Candidate], train: list[Data], splits: Mapping[str, Split]) -> None:
        self._candidates, self._train, self._splits = candidates, train, splits
        validation, held_back, self._ranked_on = splits.get("validation"), None, None
        if sum(candidate.settings.get("starts", 1) for candidate in candidates.values()) > 1:
            held_back = None if validation else HeldBack.of(train, [each.model for each in candidates.values()])
            self._ranked_on = "validation" if validation else "held back" if held_back else "train"
        self._judge = validation or held_back
        self._starts = {name: _starts(each, train, validation, held_back) for name, each in candidates.items()}

    def decide(self, runner: Runner) -> Comparison:
        """Do the fits that are missing, unless the runner has been interrupted, and draw up the table."""
        runner.run(job for starts in self._starts.values() for job in _certain_jobs(starts))
        ranking = self._rank(runner.outcomes)
        for starts in self._starts.values():
            starts.sort(key=lambda start: _place(ranking.errors.get(start)))
        while not runner.interrupted and (missing := _missing_finals(self._starts.values(), runner.outcomes)):
            runner.run(missing)

        kept = {name: _kept(starts, runner.outcomes) for name, starts in self._starts.items()}
        retries = {start: job for start in kept.values() if (job := _retry(start, ranking, runner.outcomes))}
        runner.run(retries.values())

        entries, notes = [], list(ranking.notes)
        for name, start in kept.items():
            again = runner.outcomes.get(retries[start]) if start in retries else None
            entries.append(self._entry(name, start, ranking.errors.get(start), runner.outcomes, again, notes))
        if runner.recalled:
            notes.append(
                f"{runner.recalled} of the fits {'was' if runner.recalled == 1 else 'were'} taken from an earlier run."
            )
        entries.sort(key=lambda entry: (entry.result is None, _place(entry.ranking_error)))
        notes += _tie(entries) + ["The run was interrupted. This is what had been fitted by then."] * runner.interrupted
        return Comparison({entry.name: entry for entry in entries}, self._ranked_on, notes, runner.interrupted)

    def _entry(
        self,
        name: str,
        start: _Start,
        error: float | None,
        outcomes: Mapping[Job, Outcome],
        again: Outcome | None,
        notes: list[str],
    ) -> Entry:
        """With the final fit, or the one that was done `again`. Adds to `notes` what is out of the ordinary."""
        model, settings = self._candidates[name].model, start.final.settings
        trial, final = outcomes.get(start.trial), outcomes.get(start.final, NOT_STARTED)
        if isinstance(final, str):
            return Entry(name, model, settings, records_by_split(self._train, self._splits), error=final)
        if isinstance(trial, str):
            notes.append(f"{name} is not ranked, because its trial fit gave no model. {trial}")
        elif trial is not None and trial is not final:
            if isinstance(again, Result) and _shortfall(again, trial) < _shortfall(final, trial):
                final = again
                notes.append(f"{name} fitted all the data worse than its trial did, and was refitted from the trial.")
            if math.isinf(_shortfall(final, trial)):
                error = math.inf
                notes.append(f"{name} is ranked last, because its fit to all the data diverges, unlike its trial.")
        return scored_entry(name, model, settings, final, error, self._splits)

    def _rank(self, outcomes: Mapping[Job, Outcome]) -> Ranking[_Start]:
        trials = {start: outcomes.get(start.trial) for starts in self._starts.values() for start in starts}
        fitted = {start: outcome for start, outcome in trials.items() if isinstance(outcome, Result)}
        if self._ranked_on is None:
            return Ranking({}, [])
        return rank(fitted, self._judge, self._train) if self._judge else rank_on_training(fitted)


def _starts(
    candidate: Candidate, train: list[Data], validation: Split | None, held_back: HeldBack | None
) -> list[_Start]:
    options, starts = Options.of(candidate.settings), []
    settings = {key: value for key, value in candidate.settings.items() if key != "starts"}
    stop_on = validation.records if validation and options.patience else []
    for dynamics, each in each_start(declared := candidate.model.dynamics, options):
        model = candidate.model if dynamics is declared else Model.of(dynamics)
        final = Job(model, train, stop_on, settings | {"seed": each.seed})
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


def _retry(start: _Start, ranking: Ranking[_Start], outcomes: Mapping[Job, Outcome]) -> Job | None:
    """The final fit once more, from the trial's model, if it fell short of what earned the model its rank."""
    trial, final = outcomes.get(start.trial), outcomes.get(start.final)
    if not (isinstance(trial, Result) and isinstance(final, Result)):
        return None
    promised = max(relative_error(trial.scores), ranking.errors.get(start, math.inf))
    astray = trial is not final and (
        _shortfall(final, trial) > _ASTRAY * promised or math.isinf(_shortfall(final, trial))
    )
    return replace(start.final, model=trial.model) if astray else None


def _shortfall(final: Result, trial: Result) -> float:
    """The final fit's relative error on its training data. Infinite if it cannot run free, and the trial could."""
    if final.model.dynamics.horizon and not trial.model.dynamics.horizon:
        return math.inf
    return relative_error(final.scores)


def _tie(entries: list[Entry]) -> list[str]:
    """A note if a model with fewer unknowns is as good as the first, for all that the ranking can tell."""
    first, least = entries[0], entries[0].ranking_error
    if least is None or math.isinf(least):
        return []
    close = [entry for entry in entries if _place(entry.ranking_error) <= _place((1 + _TIE) * least)]
    simplest = min([first, *close], key=lambda entry: entry.unknowns)
    if simplest is first:
        return []
    return [
        f"{simplest.name} is within {_TIE:.0%} of {first.name}, with {simplest.unknowns} unknowns against "
        f"{first.unknowns}. The simpler model is usually the safer one."
    ]
