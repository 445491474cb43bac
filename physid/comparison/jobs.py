"""One fit, as a piece of work that any process or machine can do."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from physid.data.record import Data
from physid.errors import PhysidError
from physid.estimation import fit
from physid.model import Model
from physid.result import Result

Outcome = Result | str
"""A fit's result, or why there is none."""


@dataclass(frozen=True, eq=False)
class Job:
    model: Model
    train: list[Data]
    validation: list[Data]  # for early stopping only
    settings: Mapping[str, Any]

    @property
    def size(self) -> int:
        """Grows with the time that the fit takes."""
        return int(self.model.dynamics.trainable.sum()) * sum(map(len, self.train))


def run_job(job: Job, progress: bool | None = False) -> Outcome:
    try:
        return fit(job.model, job.train, validation=job.validation or None, progress=progress, **job.settings)
    except Exception as error:
        return describe(error)


def describe(error: BaseException) -> str:
    return str(error) if isinstance(error, PhysidError) else f"{type(error).__name__}: {error}"
