"""What disturbs a system, and how noisy its sensors are."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from physid.arrays import Array
from physid.errors import ModelError
from physid.symbolic.system import System


class Source(NamedTuple):
    """One disturbance. It stands where the equations declare it, or is added to a state's equation or to an output."""

    kind: str  # "white", or "drift" for its integral
    place: str  # "declared", "state" or "output"
    target: str  # the name of the declared disturbance, the state or the output


@dataclass(frozen=True, eq=False)
class NoiseModel:
    sources: tuple[Source, ...]
    # (sources, sources): of white noise or of a drift's increments, for each unit of time, or sample in discrete time
    covariance: Array
    sensors: Array  # (ny,): the standard deviation of each output's white noise
    # A drift begins a record as if it had left zero this long before: in units of time, or samples in discrete time.
    drift_age: float

    def check(self, system: System) -> None:
        """Refuse what no fit of this system could have given."""
        possible = [Source(kind, "declared", name) for name, kind in system.disturbances.items()]
        if possible and list(self.sources) != possible:
            raise ModelError("The noise model's sources are not the declared disturbances.")
        possible += [Source(kind, "state", name) for name in system.states for kind in ("white", "drift")]
        possible += [Source("drift", "output", name) for name in system.outputs]
        if len(set(self.sources) & set(possible)) < len(self.sources) or not self.sources:
            raise ModelError("The noise model needs sources that differ, and each must act on a state or an output.")
        alone = [source[:2] != ("white", "state") for source in self.sources]
        if not is_covariance(self.covariance) or (self.covariance - np.diag(np.diag(self.covariance)))[alone].any():
            raise ModelError("The noise model's covariance must be one, and only correlate white noise on states.")


def is_covariance(matrix: Array) -> bool:
    """Whether it is symmetric and has no negative eigenvalue, whatever the units."""
    variances = np.diag(matrix)
    scale = np.sqrt(np.where(variances > 0, variances, 1))
    with np.errstate(all="ignore"):
        relative = matrix / scale / scale[:, None]
    regular = np.isfinite(relative).all() and np.allclose(relative, relative.T) and variances.min() >= 0
    return bool(regular and np.linalg.eigvalsh(relative)[0] >= -1e-9)
