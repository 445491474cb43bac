"""Models that take their start values, or their order, from the data that they are fitted to."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from physid.data.record import Data
from physid.model import Model


class Fitted(Protocol):
    """What a recipe reads of a `Result`, which lies above this part."""

    @property
    def model(self) -> Model: ...
    @property
    def simulations(self) -> list[Data]: ...


Trial = Callable[[Model, list[Data]], Fitted]


class Start(NamedTuple):
    model: Model
    note: str = ""  # what was chosen, for the result


@dataclass(frozen=True)
class Recipe:
    """Its repr holds all that decides a start, beside the declared model and the records."""

    given: tuple[str, ...] = ()  # the parameters whose values the user has set

    def start(self, model: Model, records: list[Data], trial: Trial) -> Start:
        raise NotImplementedError

    def with_values(self, model: Model, values: Mapping[str, float]) -> Model:
        """The user's own values and bounds come before these."""
        return model.with_params(
            {
                name: float(np.clip(values[name], param.min, param.max))
                for name, param in model.params.items()
                if name in values and name not in self.given and not param.fixed
            }
        )


class SelfStarting(Model):
    """Its own values only stand in: `fit` begins at `started`."""

    recipe: Recipe

    @classmethod
    def by(cls, recipe: Recipe, model: Model) -> SelfStarting:
        starting = cls.__new__(cls)
        vars(starting).update(dynamics=model.dynamics, recipe=recipe)
        return starting

    def started(self, records: list[Data], trial: Trial) -> Start:
        """A plain model for these records. `trial` fits another model with the user's settings."""
        return self.recipe.start(Model.of(self.dynamics), records, trial)

    def with_params(self, *values: Any, **named: Any) -> Model:
        """Values that are set here are kept as start values."""
        model = super().with_params(*values, **named)
        changed = (name for name, param in model.params.items() if param.value != self.params[name].value)
        return SelfStarting.by(replace(self.recipe, given=tuple(sorted({*self.recipe.given, *changed}))), model)
