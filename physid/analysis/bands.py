"""How the uncertainty of θ carries over to a simulation, and to a net."""

from __future__ import annotations

from typing import NamedTuple

from physid.data.record import Data


class Bands(NamedTuple):
    """A simulation between its limits, which hold the outputs and the states."""

    simulated: Data
    lower: Data
    upper: Data
