"""What a fit with a value of some parameters for each record says about one more record."""

from __future__ import annotations

import math

import numpy as np

from physid.arrays import Array
from physid.engines.dynamics import Dynamics


def for_a_new_record(dynamics: Dynamics, root: Array) -> Array:
    """From a root (θ, k) of the covariance of `dynamics`, which is expanded for records, to one for `merged(dynamics)`.

    "first" and "last" pass on that record's error, and a number has none. "mean" and "median" stand for one more of
    the records' kind, so they also differ from its true value by the scatter between the records.
    """
    system, names = dynamics.system, list(dynamics.params)
    if system.declared is None:
        return root
    count = 1 + (len(names) - len(system.declared.params)) // len(system.new_record)
    rows, scatter = [], np.zeros((len(system.declared.params), count))
    for i, name in enumerate(system.declared.params):
        if (rule := system.new_record.get(name)) is None:
            rows.append(root[names.index(name)])
            continue
        own = slice(first := names.index(f"{name}[0]"), first + count)
        if rule in ("mean", "median"):
            rows.append(root[own].mean(axis=0))
            scatter[i] = (dynamics.theta[own] - dynamics.theta[own].mean()) * math.sqrt(
                (1 + 1 / count) / max(count - 1, 1)
            )
        else:
            rows.append(root[own][-1 if rule == "last" else 0] * isinstance(rule, str))
    of_weights = root[len(names) :]
    return np.block([[np.array(rows), scatter], [of_weights, np.zeros((len(of_weights), count))]])
