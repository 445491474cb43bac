"""The records that models are judged on, and each model's outputs there."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from physid.analysis.scores import scored_outputs
from physid.arrays import Array
from physid.data.read import to_records
from physid.data.record import Data
from physid.engines.simulation import simulate
from physid.errors import OptionError, check_choice
from physid.model import Model
from physid.observers.forecast import over_windows
from physid.result import Result
from physid.solvers.measurements import with_every_output

_SHARE_FITTED = 0.75
_FEWEST_TO_CUT = 6


def measured(model: Model, record: Data) -> Array:
    return record.output_matrix(model.outputs, beside=model.inputs)


@dataclass(frozen=True)
class Split:
    """Records that no model was fitted to, each with what is known of its initial state."""

    records: list[Data]
    starts: list[Any]

    @classmethod
    def of(cls, name: str, data: Any, x0: Any, models: Sequence[Model]) -> Split:
        outputs = list(dict.fromkeys(name for model in models for name in model.outputs))
        records = [] if data is None else with_every_output(outputs, to_records(data))
        starts = list(x0) if isinstance(x0, list | tuple | np.ndarray) else [x0] * len(records)
        if x0 is not None and not records:
            raise OptionError(f"{name}_x0 is given, but `{name}` is not.")
        if len(starts) != len(records):
            raise OptionError(
                f"{name}_x0 lists {len(starts)} initial states for {len(records)} records. Give a list with one for "
                "each record, or one mapping such as {'x': 0} for all."
            )
        states = dict.fromkeys(state for model in models for state in model.states)
        for start in starts:
            for state in start if isinstance(start, Mapping) else ():
                check_choice(f"state in {name}_x0:", state, states)
        return cls(records, starts)

    def start_of(self, model: Model, index: int) -> Any:
        """The initial state of one record, without the states that only other models have."""
        start = self.starts[index]
        if isinstance(start, Mapping):
            return {name: value for name, value in start.items() if name in model.states} or None
        return start

    def outputs(
        self, result: Result, index: int, horizon: int | None, extrapolations: list[str] | None = None
    ) -> Array:
        """`scored_outputs` of one record: a free run, or predictions over `horizon`."""
        dynamics, start = replace(result.model.dynamics, horizon=horizon), self.start_of(result.model, index)
        return scored_outputs(dynamics, self.records[index], start, None, horizon, extrapolations)


@dataclass(frozen=True)
class HeldBack:
    """The training records, of which the rows from `cuts` on are kept out of a trial fit."""

    records: list[Data]
    cuts: list[int]

    @classmethod
    def of(cls, records: list[Data], models: Sequence[Model]) -> HeldBack:
        """Each output keeps three quarters of its samples for the fit. A tiny record is kept whole."""
        cuts = []
        for record in records:
            columns = [np.flatnonzero(~np.isnan(y)) for model in models for y in measured(model, record).T]
            dense = [rows for rows in columns if len(rows) >= _FEWEST_TO_CUT]
            cut = max((rows[int(_SHARE_FITTED * len(rows))] for rows in dense), default=len(record))
            cuts.append(int(max([cut, *(rows[0] + 1 for rows in columns if len(rows))])))
        return cls(records, cuts)

    @property
    def heads(self) -> list[Data]:
        return [record[:cut] for record, cut in zip(self.records, self.cuts, strict=True)]

    def __bool__(self) -> bool:
        return self.cuts != [len(record) for record in self.records]

    def outputs(self, result: Result, index: int, horizon: int | None) -> Array:
        """As `Split.outputs`. A free run carries on from the last fitted state, so it needs no warm-up, and declared
        initial states apply only where they hold."""
        model, record, cut = result.model, self.records[index], self.cuts[index]
        if any(param.per_record for param in model.params.values()):
            model = model.for_record(index)
        outputs = np.full((len(record), len(model.outputs)), np.nan)
        if cut < len(record) and horizon:
            outputs[cut:] = over_windows(replace(model.dynamics, horizon=horizon), record, horizon)[cut:]
        elif cut < len(record):
            # A delayed input has a past, which no state holds.
            first = 0 if "dead times" in model.dynamics.system.features else cut - 1
            state = np.array([result.simulations[index][name][first] for name in model.states])
            outputs[cut:] = simulate(model.dynamics, record[first:], state).output_matrix(model.outputs)[cut - first :]
        return outputs
