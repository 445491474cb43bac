"""The criteria, by the names that `options.CRITERIA` offers."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from physid.engines.dynamics import Dynamics
from physid.fitting.criteria import auto, multistep, one_step, output_error, prediction
from physid.fitting.outcome import Outcome
from physid.fitting.problem import Problem


class Criterion(NamedTuple):
    fit: Callable[[Problem, Dynamics], Outcome]
    # Raises if the criterion cannot fit this model to these data. `compare` and `physid check` call it too.
    check: Callable[[Problem, Dynamics], object] = lambda problem, dynamics: None


REGISTRY = {
    "auto": Criterion(auto.fit, auto.check),
    "prediction": Criterion(prediction.fit, prediction.check),
    "shooting": Criterion(output_error.fit_shooting),
    "simulation": Criterion(output_error.fit_simulation),
    "one_step": Criterion(one_step.fit, one_step.sampled_states),
    "multistep": Criterion(multistep.fit, multistep.check),
}
