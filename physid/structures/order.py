"""`states="auto"`: the order of the linear model that the data support."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from physid.analysis.evidence import bic_above_best
from physid.data.record import Data
from physid.errors import FitError, SimulationError
from physid.model import Model
from physid.stats.levels import STRONG_EVIDENCE
from physid.structures.self_starting import Recipe, Start, Trial

_MOST_STATES = 20
# A resonance pays only with its second state, so the search goes on for some orders beyond the best.
_PATIENCE = 3
_SAMPLES_PER_UNKNOWN = 3


@dataclass(frozen=True, kw_only=True)
class ChosenOrder(Recipe):
    """Each function takes `states`. Without `structure`, the linear model is what was asked for."""

    linear: Callable[..., Model] = field(repr=False)
    structure: Callable[..., Model] | None = field(repr=False)

    def start(self, model: Model, records: list[Data], trial: Trial) -> Start:
        """The lowest order whose BIC is within 6 of the least. Correlated residuals count as fewer samples."""
        measured = np.concatenate([record.output_matrix(model.outputs, beside=model.inputs) for record in records])
        # A state adds a pole, its part in each further input and output, and its initial values.
        per_state = len(model.inputs) + len(model.outputs) + len(records)
        most = np.clip(np.isfinite(measured).sum() // (_SAMPLES_PER_UNKNOWN * per_state), 1, _MOST_STATES)
        fits, residuals, chosen, failure = dict[int, Model](), [], 1, None
        for states in range(1, most + 1):
            try:
                fitted = trial(self.linear(states=states), records)
            except (FitError, SimulationError) as error:
                failure = error
            else:
                fits[states] = fitted.model
                residuals.append(
                    np.concatenate([run.output_matrix(model.outputs) for run in fitted.simulations]) - measured
                )
                bics = bic_above_best(residuals, [per_state * order for order in fits], measured)
                chosen = list(fits)[int(np.argmax(bics < STRONG_EVIDENCE))]
            if states >= chosen + _PATIENCE:
                break
        if not fits:
            raise FitError(f"No linear model could be fitted, so no order was chosen. Give `states`. {failure}")
        note = f"The order is {chosen}: of linear models with 1 to {states} states, none is clearly better by BIC."
        return Start(fits[chosen] if self.structure is None else self.structure(states=chosen), note)
