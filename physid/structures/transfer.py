"""Transfer functions in continuous time."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from physid.data.record import Data
from physid.errors import DataError, ModelError, check_choice
from physid.model import Model
from physid.structures.rational import Problem, even_series, even_step
from physid.structures.self_starting import Recipe, SelfStarting, Start, Trial
from physid.structures.signals import Names, Signals, orders_of
from physid.symbolic.declarations import Param

# Beyond this order, the coefficients of a polynomial no longer fix its roots well.
_MOST_POLES = 10


class _Path(NamedTuple):
    """The names on the way from one input to one output. Coefficients are in rising powers of s."""

    state: str
    denominator: list[str]
    numerator: list[str]
    delay: str


def transfer_function(
    inputs: Names = (),
    outputs: Names = (),
    poles: int = 1,
    zeros: int = 0,
    delay: bool | float = False,
    offset: bool = True,
    initial: str | None = None,
) -> Model:
    """y = (b_m s^m + ... + b0) / (s^n + ... + a1 s + a0) · exp(−L s) u + offset, with n `poles` and m `zeros`.

    Each pair of an input and an output has its own coefficients and dead time. A fit finds their start values.
    delay: True for an unknown dead time L, or a known one in units of time.
    offset: whether each output has an unknown constant, such as an ambient temperature.
    initial: "steady" if each record starts in equilibrium with its first inputs, or "rest" if they were 0 until then.
        By default the initial state is estimated.
    """
    s = Signals(inputs, outputs, 1)
    (poles,), (zeros,) = orders_of("poles", poles, ["x"], least=1), orders_of("zeros", zeros, ["x"])
    if not s.u:
        raise ModelError('A transfer function needs inputs, such as inputs = ["u"].')
    if zeros > poles or poles > _MOST_POLES:
        raise ModelError(
            f"A transfer function has at most {_MOST_POLES} poles and no more zeros than poles, not {poles} and "
            f"{zeros}. `structures.linear` takes any number of states."
        )
    unknown = isinstance(delay, bool | np.bool_) and bool(delay)
    if not (delay is None or unknown or (isinstance(delay, Real | np.bool_) and 0 <= float(delay) < np.inf)):
        raise ModelError(f"delay must be true for an unknown dead time, or a known one of 0 or more, not {delay!r}.")
    if not isinstance(offset, bool):
        raise ModelError(f"offset must be true or false, not {offset!r}.")
    if initial is not None:
        check_choice("initial", initial, ("steady", "rest"), ModelError)

    lines, params, at_rest = [], dict[str, Param](), dict[str, float]()
    for y in s.y:
        terms: list[str] = []
        for u in s.u:
            path = _path(s, y, u, poles, zeros)
            derivatives = [path.state + "'" * order for order in range(poles + 1)]
            lagging = "".join(
                f" - {a}*{x}" for a, x in reversed(list(zip(path.denominator, derivatives, strict=False)))
            )
            lines.append(f"{derivatives[-1]} = {u}" + f"(t - {path.delay})" * bool(delay) + lagging)
            terms += reversed([f"{b}*{x}" for b, x in zip(path.numerator, derivatives, strict=False)])
            # Until a fit starts them, the coefficients are those of 1 / (s + 1)^n.
            params |= {b: Param(float(order == 0)) for order, b in enumerate(path.numerator)}
            params |= dict(zip(path.denominator, (Param(math.comb(poles, n)) for n in range(poles)), strict=False))
            if delay:
                params[path.delay] = Param(0.0 if unknown else float(delay), min=0, fixed=not unknown)
            at_rest |= dict.fromkeys(derivatives[:-1], 0.0)
        params |= {_offset(s, y): Param(0.0)} if offset else {}
        lines.append(f"{y} = " + " + ".join(terms + [_offset(s, y)] * offset))
    declared: Any = at_rest if initial == "rest" else initial
    model = Model(lines, inputs=s.u, outputs=s.y, params=params, initial=declared)
    return SelfStarting.by(_FromSamples(poles=poles, zeros=zeros, delayed=bool(delay), initial=initial), model)


def _path(s: Signals, y: str, u: str, poles: int, zeros: int) -> _Path:
    suffix = f"_{y}" * (len(s.y) > 1) + f"_{u}" * (len(s.u) > 1)
    a, b = (
        [s.fresh(f"{letter}{n}{suffix}") for n in range(count)] for letter, count in (("a", poles), ("b", zeros + 1))
    )
    return _Path(s.fresh(f"x{suffix}"), a, b, s.fresh(f"L{suffix}"))


def _offset(s: Signals, y: str) -> str:
    return s.fresh("offset" + f"_{y}" * (len(s.y) > 1))


@dataclass(frozen=True, kw_only=True)
class _FromSamples(Recipe):
    poles: int
    zeros: int
    delayed: bool
    initial: str | None

    def start(self, model: Model, records: list[Data], trial: Trial) -> Start:
        s, dt, values = Signals(model.inputs, model.outputs, 1), even_step(records), {}
        constant = not any(np.ptp(record.input_matrix(s.u, beside=s.y), axis=0).any() for record in records)
        if constant and self.delayed:
            raise DataError(
                "The inputs never change, so the records cannot show a dead time. If this is a step test, let it begin "
                "before the step: put the input's earlier value in the first row."
            )
        if constant and self.initial is None:
            # Otherwise the gain, the offset and the initial state could not be told apart.
            at_rest = model.dynamics.system.declaration | {"initial": dict.fromkeys(model.states, 0.0)}
            model = Model(model.equations, params=model.params, **at_rest)
            note = "The inputs never change, so each record is taken as a step from 0, with the plant at rest."
            return Start(replace(self, initial="rest").start(model, records, trial).model, note)
        for y in s.y:
            paths = [_path(s, y, u, self.poles, self.zeros) for u in s.u]
            delays = [self._delay_range(model, path.delay, dt) for path in paths]
            series, holds, offset = even_series(records, s.u, y, dt), records[0].holds(s.u), _offset(s, y)
            found = Problem(series, holds, self.poles, self.zeros, delays, offset in model.params, self.initial).solve()
            values[offset], per_sample = found.offset, dt ** (np.arange(self.poles + 1.0) - self.poles)
            for path, branch in zip(paths, found.branches, strict=True):
                values |= zip(path.denominator, polynomial.polyfromroots(branch.poles).real * per_sample, strict=False)
                values |= zip(path.numerator, branch.numerator * per_sample[: self.zeros + 1], strict=True)
                values[path.delay] = branch.delay * dt
        return Start(self.with_values(model, values))

    def _delay_range(self, model: Model, name: str, dt: float) -> tuple[float, float]:
        """In samples."""
        param = model.params.get(name, Param(0, fixed=True))
        return (param.value / dt,) * 2 if param.fixed or name in self.given else (param.min / dt, param.max / dt)
