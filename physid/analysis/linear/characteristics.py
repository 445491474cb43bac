"""The gains, dead times and poles of a linear model, with their standard errors."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from physid.analysis.estimate import Estimate
from physid.analysis.linear.uncertain import UncertainLinear
from physid.analysis.solution import Solution
from physid.analysis.unavailable import Unavailable, linear_algebra
from physid.arrays import Array, Complex
from physid.display.numbers import rounded
from physid.display.tables import Block, Table, as_html, as_text
from physid.linear.linearisation import LinearModel, is_linear
from physid.linear.responses import continuous_poles, static_gains

# Each error takes two eigenvalue problems for each unknown, and a summary must not take longer than its fit.
_MOST_STATES = 50
_MOST_PRINTED = 8
# A real part this far below a pole's size is rounding.
_UNDAMPED = 1e-9


class Pole(NamedTuple):
    """A real pole or a conjugate pair s = real ± j imag, for which a sampled model has z = exp(s dt)."""

    real: Estimate
    imag: Estimate | None  # None for a real pole
    frequency: Estimate  # the natural one, |s|, in radians per unit of time
    damping: Estimate | None  # −real / |s|; None for an integrator
    time_constant: Estimate | None  # −1 / real, if it decays

    @property
    def unstable(self) -> bool:
        return self.real.value > _UNDAMPED * self.frequency.value


@dataclass(frozen=True, repr=False)
class Characteristics:
    gains: dict[tuple[str, str], Estimate]  # the static one, by (output, input); infinite behind an integrator
    dead_times: dict[str, Estimate]  # by the delayed input as the equations write it
    poles: list[Pole]  # slowest first, without the pure delays of a sampled model

    def blocks(self) -> list[Block]:
        rows = [["linear model", "value", "std. error", "unit"]]
        rows += [_row(f"gain from {u} to {y}", gain) for (y, u), gain in list(self.gains.items())[: 2 * _MOST_PRINTED]]
        rows += [_row(f"dead time of {name}", delay) for name, delay in self.dead_times.items()]
        for pole in self.poles[:_MOST_PRINTED]:
            remark = ", unstable" if pole.unstable else ", an integrator" * (pole.damping is None)
            row = _row(("pole" if pole.imag is None else "poles") + remark, pole.real)
            below = {"time constant": pole.time_constant}
            if pole.imag is not None:
                _, value, error, _ = _row("", pole.imag)
                row[1:3] = f"{row[1]} ± {value}j", f"{row[2]}, {error}j" * bool(error)
                below = {"natural frequency": pole.frequency, "damping": pole.damping} | below
            rows += [row, *(_row(f"  {name}", figure) for name, figure in below.items() if figure is not None)]
        cut = len(self.poles) > _MOST_PRINTED or len(self.gains) > 2 * _MOST_PRINTED
        return [Table(rows), "`result.linear` has the other gains and the faster poles." * cut]

    def __repr__(self) -> str:
        return as_text(self.blocks())

    def _repr_html_(self) -> str:
        return as_html(self.blocks())


def _row(label: str, figure: Estimate) -> list[str]:
    if not figure.stderr:
        return [label, f"{figure.value:.5g}", "", figure.unit]
    return [label, rounded(figure.value, figure.stderr), rounded(figure.stderr, figure.stderr), figure.unit]


def characteristics(solution: Solution) -> Characteristics | None:
    """None unless the model is linear and time-invariant, and has at most 50 states."""
    if len(solution.declared.system.states) > _MOST_STATES or not is_linear(solution.declared):
        return None
    try:
        with linear_algebra():
            return _characteristics(UncertainLinear.of(solution), solution.declared.units)
    except Unavailable:
        return None


def _characteristics(linear: UncertainLinear, units: Mapping[str, str]) -> Characteristics:
    model, time_unit = linear.model, units.get("t", "")
    nominal = continuous_poles(model)
    kept = nominal.imag >= 0

    def figures(of: LinearModel) -> Array:
        s = _matched(continuous_poles(of), nominal)[kept]
        poles = np.column_stack([s.real, s.imag, abs(s), 0 - s.real / abs(s), -1 / s.real])
        return np.concatenate([static_gains(of).ravel(), [channel.delay for channel in of.channels], poles.ravel()])

    values, errors = figures(model), linear.errors(figures)
    numbers = zip(values.tolist(), [math.nan] * len(values) if errors is None else errors.tolist(), strict=True)

    def take(unit: str) -> Estimate:
        value, error = next(numbers)
        return Estimate(value, error if 0 < error < math.inf else None, unit, freedom=linear.freedom)

    gains = {(y, u): take(_ratio(units.get(y), units.get(u))) for y in model.outputs for u in model.sources}
    delays = {name: take(time_unit) for name in model.inputs}
    rate, turning = (_ratio(above, time_unit) for above in ("1", "rad"))
    poles = []
    for s in nominal[kept]:
        real, imag, frequency, damping, time_constant = map(take, (rate, rate, turning, "", time_unit))
        decays = s.real < -_UNDAMPED * abs(s)
        poles.append(
            Pole(real, imag if s.imag else None, frequency, damping if s else None, time_constant if decays else None)
        )
    return Characteristics(gains, {name: delay for name, delay in delays.items() if delay.value}, poles)


def _matched(poles: Complex, nominal: Complex) -> Complex:
    """For each nominal pole, the one that it has moved to; NaN if there is none."""
    from scipy.optimize import linear_sum_assignment

    rows, columns = linear_sum_assignment(abs(nominal[:, None] - poles) ** 2)
    moved = np.full(len(nominal), np.nan, complex)
    moved[rows] = poles[columns]
    return moved


def _ratio(above: str | None, below: str | None) -> str:
    if not above or not below or above == below:
        return ""
    return f"{above}/({below})" if set(below) & set("/ *·") else f"{above}/{below}"
