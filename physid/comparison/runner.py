"""Getting jobs done: each once, with a progress bar, and so that Ctrl-C loses nothing that is finished."""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Iterable
from typing import Any

from physid.comparison.cache import Cache
from physid.comparison.jobs import Job, Outcome
from physid.comparison.workers import run_locally, run_on
from physid.result import Result


class Runner:
    def __init__(self, executor: Any, resume: str | os.PathLike[str] | None, progress: bool | None) -> None:
        self.outcomes: dict[Job, Outcome] = {}
        self.interrupted = False
        self.recalled = 0  # the fits that were taken from `resume`
        self._executor, self._cache = executor, None if resume is None else Cache(resume)
        self._progress = sys.stderr is not None and sys.stderr.isatty() if progress is None else progress
        self._bar: Any = None
        self._finishing = threading.Lock()

    def run(self, jobs: Iterable[Job]) -> None:
        if self.interrupted:
            return
        try:
            self._run([job for job in dict.fromkeys(jobs) if not self._recall(job)])
        except KeyboardInterrupt:
            self.interrupted = True
        finally:
            if self._bar is not None:
                self._bar.close()
                self._bar = None

    def _recall(self, job: Job) -> bool:
        if job not in self.outcomes and self._cache and (result := self._cache.load(job)):
            self.outcomes[job] = result
            self.recalled += 1
        return job in self.outcomes

    def _run(self, jobs: list[Job]) -> None:
        # With the longest first, the workers finish at about the same time.
        jobs.sort(key=lambda job: -job.size)
        alone = len(jobs) < 2 and self._executor is None
        if self._progress and not alone:
            from tqdm import tqdm

            self._bar = tqdm(desc="comparing", total=len(jobs), unit="fit", leave=False, file=sys.stderr)
        if self._executor is None:
            run_locally(jobs, self._finish, progress=self._progress and alone)
        else:
            run_on(self._executor, jobs, self._finish)

    def _finish(self, job: Job, outcome: Outcome) -> None:
        self.outcomes[job] = outcome
        if isinstance(outcome, Result) and outcome.status == "interrupted":
            # The fit took the Ctrl-C, and kept its best model so far.
            raise KeyboardInterrupt
        with self._finishing:
            if self._cache and isinstance(outcome, Result):
                self._cache.store(job, outcome)
            if self._bar is not None:
                self._bar.update()
