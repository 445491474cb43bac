"""Whether data that two formulas were not fitted to can tell them apart."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise

import numpy as np

from physid.arrays import Array
from physid.data.record import Data
from physid.distillation.refit import Refit, Refitter
from physid.errors import PhysidError
from physid.model import Model
from physid.observers.warmup import estimate_starts
from physid.solvers.measurements import Measurements, spread_of
from physid.stats.levels import student_quantile

_BLOCKS = 8
_FEWEST_SAMPLES = 20  # in a block


def blocks_of(records: list[Data]) -> list[Data]:
    """The records cut into about eight stretches of like length. Empty if they are too short for that."""
    length = sum(map(len, records)) / _BLOCKS
    cuts = [np.linspace(0, len(record), max(round(len(record) / length), 1) + 1).astype(int) for record in records]
    blocks = [record[int(a) : int(b)] for record, at in zip(records, cuts, strict=True) for a, b in pairwise(at)]
    return blocks if length >= _FEWEST_SAMPLES else []


def block_errors(refitter: Refitter, refit: Refit, blocks: list[Data]) -> Array | None:
    """The logarithm of each block's error, after a fit to every other block. None if one of those fails.

    A block is simulated from the state that suits it best, so that its error is the formula's and not a warm-up's.
    """
    fitted = refit.result.model.dynamics
    # Declared initial states hold only where a record begins.
    start = Model.of(replace(fitted, system=replace(fitted.system, initial={})))
    errors, spread = np.zeros(len(blocks)), spread_of(refitter.measured)
    try:
        for fold in (0, 1):
            dynamics = refitter.fit(start, blocks[1 - fold :: 2]).model.dynamics
            for index in range(fold, len(blocks), 2):
                data = Measurements.of(dynamics, [blocks[index]])
                residuals = estimate_starts(dynamics, data, data.grid.records).residuals / spread
                errors[index] = np.log(np.linalg.norm(residuals[data.seen]) + np.finfo(float).tiny)
    except PhysidError:
        return None
    return errors


def is_worse(errors: Array, others: Array) -> bool:
    """Student's paired test over the blocks, at the 95 % level of a two-sided one."""
    excess = errors - others
    return bool(excess.mean() > student_quantile(0.95, len(excess) - 1) * excess.std(ddof=1) / np.sqrt(len(excess)))
