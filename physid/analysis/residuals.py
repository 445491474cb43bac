"""Whether residuals are white, and independent of the inputs."""

from __future__ import annotations

from dataclasses import dataclass

from physid.arrays import Array


@dataclass(frozen=True, eq=False)
class Correlation:
    """`values[k]` is a correlation at a lag of k samples, from 0. Chance keeps 95 % of such values within ±`band`."""

    values: Array
    band: float
    significant: bool  # whether all lags together are beyond chance


@dataclass(frozen=True, eq=False)
class Residuals:
    """Diagnostics of one output's residuals, measured less simulated."""

    autocorrelation: Correlation
    with_inputs: dict[str, Correlation]  # with each input that varies, k samples earlier

    @property
    def white(self) -> bool:
        return not self.autocorrelation.significant
