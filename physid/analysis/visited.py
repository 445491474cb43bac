"""The points that simulations pass through."""

from collections.abc import Sequence

import numpy as np

from physid.arrays import Array, Indices
from physid.data.record import Data
from physid.engines.pointwise import Points
from physid.solvers.measurements import thin
from physid.symbolic.system import System


def points_along(system: System, records: Sequence[Data], runs: Sequence[Data]) -> Points:
    """The states of each run with the inputs and times of its record, end to end."""
    return Points(
        np.concatenate([np.column_stack([run[name] for name in system.states]) for run in runs]),
        np.concatenate([record.input_matrix(system.inputs, beside=system.outputs) for record in records]),
        np.concatenate([record.time for record in records]),
    )


def representative_rows(table: Array, most: int) -> Indices:
    """At most `most` rows from all over the table, and those with the lowest and highest value of each column."""
    return np.union1d(thin(np.arange(len(table)), most), [table.argmin(axis=0), table.argmax(axis=0)])
