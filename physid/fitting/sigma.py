"""The noise before a fit: what the keywords `sigma`, `weights` and `loss` say, and what the records suggest."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from physid.arrays import Array
from physid.data.record import Data
from physid.errors import DataError, OptionError, check_choice
from physid.fitting.noise import Noise
from physid.fitting.options import Options
from physid.solvers.measurements import Measurements
from physid.stats.losses import Loss

RELATIVE = "relative"
# Before there are residuals, an output's noise is what smoothing takes from it, but at least this share of its spread.
_LEAST_FIRST_NOISE = 0.02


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


def first_noise(options: Options, outputs: Sequence[str], records: list[Data], data: Measurements) -> Noise:
    """Relative noise follows the measurements, until there is a fit."""
    sigma, shape, relative = np.full(len(outputs), np.nan), None, []
    for j, value in sigma_by_output(options.sigma, outputs).items():
        if not isinstance(value, str):
            sigma[j] = value
            continue
        shape, seen = np.ones(data.outputs.shape) if shape is None else shape, data.seen[:, j]
        sizes = (
            np.abs(data.outputs[seen, j])
            if value == RELATIVE
            else _error_bars(value, j, outputs[j], records, data)[seen]
        )
        if not sizes.any():
            raise DataError(f'An output that is zero throughout cannot have sigma = "{RELATIVE}". Give a number.')
        level = float(np.sqrt(np.mean(sizes**2)))
        if value == RELATIVE:
            relative.append((j, float(sizes[sizes > 0].min()), level))
        else:
            sigma[j], shape[seen, j] = level, sizes / level
    spread, loss = data.output_spread, Loss(options.loss if isinstance(options.loss, str) else "squared")
    noise = Noise(sigma, spread, loss, options.output_weights(outputs), ~np.isnan(sigma), shape, tuple(relative))
    noise = noise.following(np.arange(len(data.grid)), np.where(data.seen, data.outputs, data.smoothed), data.outputs)
    with np.errstate(divide="ignore"):
        return noise.sized(np.clip(data.roughness, _LEAST_FIRST_NOISE * spread, spread), data.seen.sum(axis=0))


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
