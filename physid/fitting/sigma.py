"""The keyword `sigma`: noise that is known, as a number or a column, or known to be relative to the signal."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from physid.arrays import Array
from physid.data.record import Data
from physid.errors import DataError, OptionError, check_choice
from physid.fitting.noise import Weighting
from physid.solvers.measurements import Measurements

RELATIVE = "relative"
# Relative noise would give a signal of zero an infinite weight. Below this share of its median size it is constant.
_SMALLEST_SIGNAL = 1e-3


def sigma_by_output(sigma: Any, outputs: Sequence[str]) -> dict[int, float | str]:
    """For each output that `sigma` speaks of, by its place: a number, a column's name, or "relative"."""
    given = sigma if isinstance(sigma, Mapping) else {} if sigma is None else dict.fromkeys(outputs, sigma)
    for name, value in given.items():
        check_choice("output in sigma:", name, outputs)
        if not isinstance(value, str) and (
            isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < np.inf
        ):
            raise OptionError(
                f'sigma of {name} must be a positive number, the name of a column, or "{RELATIVE}", not {value!r}.'
            )
    return {list(outputs).index(name): value for name, value in given.items()}


def with_sigma(
    weighting: Weighting, sigma: Any, outputs: Sequence[str], records: list[Data], data: Measurements
) -> Weighting:
    """The weighting with what the user knows. Relative noise follows the measurements, until there is a fit."""
    known = weighting.known.copy()
    for j, value in sigma_by_output(sigma, outputs).items():
        if value == RELATIVE:
            weighting = relative_to(weighting, j, data.outputs[:, j], data)
        elif isinstance(value, str):
            weighting, known[j] = weighting.shaped(j, _error_bars(value, j, outputs[j], records, data), data.seen[:, j])
        else:
            known[j] = value
    return replace(weighting, known=known)


def relative_to(weighting: Weighting, output: int, signal: Array, data: Measurements) -> Weighting:
    """With one output's noise in proportion to `signal` (N,)."""
    seen, sizes = data.seen[:, output], np.abs(signal)
    nonzero = sizes[seen & (sizes > 0)]
    if not len(nonzero):
        raise DataError(f'An output that is zero throughout cannot have sigma = "{RELATIVE}". Give a number.')
    floor = min(nonzero.min(), _SMALLEST_SIGNAL * np.median(nonzero))
    # A sample of exactly zero is below what the sensor resolves, so it is no surer than the smallest reading.
    sizes = np.where(data.outputs[:, output] == 0, np.maximum(sizes, _smallest_reading(data, output)), sizes)
    return weighting.shaped(output, np.maximum(sizes, floor), seen)[0]


def _smallest_reading(data: Measurements, output: int) -> float:
    readings = np.abs(data.outputs[data.seen[:, output], output])
    return float(readings[readings > 0].min(initial=readings.max()))


def _error_bars(column: str, output: int, name: str, records: list[Data], data: Measurements) -> Array:
    """(N,): the column's values on the grid."""
    bars = np.full(len(data.grid), np.nan)
    for record, rows in zip(records, data.grid.samples, strict=True):
        seen, where = data.seen[rows, output], record.name or "the record"
        if not seen.any():
            continue
        if column not in record:
            raise DataError(
                f"sigma names the column {column!r} for {name}, but {where} has only {', '.join(record.names)}."
            )
        bars[rows] = record[column]
        if (wrong := seen & ~((bars[rows] > 0) & (bars[rows] < np.inf))).any():
            first = int(wrong.argmax())
            raise DataError(
                f"The error bar {column} is {record[column][first]:g} at t = {record.time[first]:g} in {where}, where "
                f"{name} is measured. Make it positive, or leave that sample out."
            )
    return bars
