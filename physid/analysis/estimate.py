"""A number with its standard error."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import InitVar, dataclass

from physid.display.numbers import rounded
from physid.errors import OptionError, check_choice
from physid.stats.levels import student_quantile

Interval = tuple[float, float]


@dataclass(frozen=True)
class Estimate:
    """`stderr` is None if the parameter is fixed, on a bound or unidentifiable, or if a warning says why.

    It converts and formats as its value: `float(k)`, `round(k, 2)`, `f"{k:.3g}"`. `f"{k}"` shows the error too.
    """

    value: float
    stderr: float | None
    unit: str
    on_bound: bool = False
    fixed: bool = False
    freedom: float = math.inf  # the degrees of freedom of `stderr`
    # From a level to the profile interval. It is no field, since it holds the whole fit.
    profile: InitVar[Callable[[float], Interval | None] | None] = None

    def __post_init__(self, profile: Callable[[float], Interval | None] | None) -> None:
        vars(self)["_profile"] = profile

    def interval(self, level: float = 0.95, method: str = "wald") -> Interval | None:
        """Limits that hold the truth with probability `level`.

        "wald": value ± t · stderr, with Student's t. None without a standard error.
        "profile": the values at which the other unknowns, fitted again, still explain the data. It need not be
        symmetric, keeps within the bounds, and is infinite where the data set no limit. None for a fixed parameter.
        """
        check_choice("method", method, ("wald", "profile"))
        multiple = student_quantile(level, self.freedom)
        if method == "profile" and not self.fixed:
            if (profile := vars(self)["_profile"]) is None:
                raise OptionError("Only the parameters in `result.params` have a profile. Leave `method` out.")
            return profile(level)
        if self.stderr is None:
            return None
        return self.value - multiple * self.stderr, self.value + multiple * self.stderr

    def __float__(self) -> float:
        return float(self.value)

    def __round__(self, digits: int | None = None) -> float:
        return round(self.value, digits)

    def __format__(self, spec: str) -> str:
        return format(self.value, spec) if spec else str(self)

    def __str__(self) -> str:
        error = "" if self.stderr is None else f" ± {rounded(self.stderr, self.stderr)}"
        return f"{rounded(self.value, self.stderr or 0)}{error} {self.unit}".rstrip()
