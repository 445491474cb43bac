"""Whether a simulation asks a net about arguments that it has never seen."""

from __future__ import annotations

import numpy as np

from physid.analysis.visited import points_along, representative_rows
from physid.data.record import Data
from physid.engines.dynamics import Dynamics
from physid.engines.pointwise import net_arguments

# A second record of the same kind overshoots the first one's range by about this share of it.
_MARGIN = 0.25
_MOST_ROWS = 20_000


def outside_training(dynamics: Dynamics, record: Data, simulated: Data) -> list[str]:
    """A sentence for each net with hidden layers that `simulated`, a run on `record`, takes clearly out of range."""
    ranges = {
        name: network.trained_range
        for name, network in dynamics.networks.items()
        if network.trained_range is not None and not network.affine_weights.all() and not network.is_idle
    }
    if not ranges:
        return []
    system = dynamics.system
    points = points_along(system, [record], [simulated])
    rows = representative_rows(np.column_stack(points), _MOST_ROWS)
    arguments, sentences = net_arguments(dynamics, points.part(rows)), []
    for name, (low, high) in ranges.items():
        least, most = np.fmin.reduce(arguments[name]), np.fmax.reduce(arguments[name])
        margin = _MARGIN * (high - low) + 1e-9 * np.maximum(np.abs(low), np.abs(high))
        clauses = [
            f"{system.nets[name].arguments[i]} spans {least[i]:.3g} to {most[i]:.3g}, against {low[i]:.3g} to "
            f"{high[i]:.3g} in training"
            for i in np.flatnonzero((least < low - margin) | (most > high + margin))
        ]
        if clauses:
            sentences.append(
                f"The simulation of {record.name or 'the record'} takes the net {name} outside the range it was "
                f"trained on, where it can only guess: {'; '.join(clauses)}."
            )
    return sentences
