"""A model as CasADi functions."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from physid.data import options
from physid.data.hold import IMPULSE
from physid.engines import starts
from physid.engines.dynamics import Dynamics
from physid.engines.holds import named_holds, require_derivatives
from physid.engines.points import SAME_INSTANT
from physid.engines.schemes import NEWTON_ITERATIONS, NEWTON_TOLERANCE, SCHEMES, Scheme
from physid.errors import OptionError, check_choice
from physid.export.casadi_printer import library, printed
from physid.export.portable import delayed_signals, require_plain_nets
from physid.symbolic.hybrid import hybrid
from physid.symbolic.signals import as_inputs
from physid.symbolic.system import refuse

_DEFAULT_SUBSTEPS = 4


class CasadiModel:
    """`rates(x, u)` gives x', or x[k+1] in discrete time, and `observe(x, u)` the outputs.

    The vectors are in the order of `states`, `inputs` and `outputs`. If the equations use delayed inputs or inputs'
    derivatives, both take those next, in the order of `signals`. If they use `t`, every function takes it last.
    """

    def __init__(self, dynamics: Dynamics) -> None:
        require_plain_nets(dynamics, "CasADi functions")
        refuse(dynamics.system, "CasADi", ["events"])
        system = dynamics.system
        self.states, self.inputs, self.outputs = system.states, system.inputs, system.outputs
        self._dynamics, self._lowered, self._signals = dynamics, as_inputs(system)[0], delayed_signals(dynamics)
        self.signals = tuple(signal.name for signal, _ in self._signals)
        casadi = library()
        symbols = self._symbols(casadi.SX, {"signals": (len(self.signals), 1)} if self.signals else {})
        point = symbols["x"], casadi.vertcat(symbols["u"], symbols.get("signals", [])), symbols["t"]
        self.rates = self._function("rates", symbols, printed(dynamics, self._lowered.rates, *point))
        self.observe = self._function("observe", symbols, printed(dynamics, self._lowered.observations, *point))

    @cached_property
    def initial(self) -> Any:
        """`initial(x, u)`: x with the declared initial states put in. A steady one is sought from its value in x."""
        casadi, system = library(), self._dynamics.system
        x, u, t = self._symbols(casadi.SX, {}).values()
        declared, imbalance = (printed(self._dynamics, program, x, u, t) for program in starts.balance(system))
        start = casadi.Function("start", [x, u, t], [declared])
        symbols = self._symbols(casadi.MX, {})
        state, *point = symbols.values()
        if system.steady:
            steady = [i for i, name in enumerate(self.states) if name in system.steady]
            others = [i for i in range(len(self.states)) if i not in steady]
            residual = casadi.Function("imbalance", [x[steady], x[others, 0], u, t], [imbalance])
            newton = casadi.rootfinder("steady", "newton", residual, {"max_iter": starts.ITERATIONS})
            root = newton(state[steady], state[others, 0], *point)
            state = casadi.vertcat(root, state[others, 0])[np.argsort([*steady, *others]).tolist()]
        return self._function("initial", symbols, start(state, *point))

    def discretize(
        self, dt: float | None = None, solver: str | None = None, substeps: int | None = None, hold: Any = "zero"
    ) -> Any:
        """The function `step(x, u)` that gives the state one sample later.

        `dt`, `solver` and `substeps` default to those of the fit, and the last two else to 4 substeps of "rk4".
        `hold` is as for a record. A linear one adds the argument `u_next`. Dead times then add `past`, a matrix whose
        column n − 1 holds the inputs of n samples before.
        """
        casadi, dynamics = library(), self._dynamics
        dt = dynamics.dt if dt is None else options.positive("dt", dt)
        holds = named_holds(hold, dynamics.system)
        if dynamics.system.discrete:
            if dt and dynamics.dt and not math.isclose(dt, dynamics.dt, rel_tol=1e-3):
                raise OptionError(f"This discrete-time model steps by {dynamics.dt:g}, not by {dt:g}. Leave dt out.")
            return self.rates
        if dt is None:
            raise OptionError("This model has no sample time of its own. Give dt.")
        if "cubic" in holds or any(order > 1 for _, order in dynamics.system.input_derivatives):
            raise OptionError(
                "A step in CasADi cannot carry the cubic hold, which input derivatives above the first need: a spline "
                "depends on the whole record. Integrate `rates` with inputs of your own."
            )
        require_derivatives(dynamics.system, holds)
        if solver is None:
            solver = dynamics.scheme_name
        check_choice("solver", solver, SCHEMES)
        count = options.whole("substeps", (dynamics.substeps or _DEFAULT_SUBSTEPS) if substeps is None else substeps, 1)

        # Each channel is an input, the order of its derivative, and its dead time in samples.
        channels = [(i, 0, 0.0) for i in range(len(self.inputs))]
        channels += [(signal.input, signal.order, _snapped(length / dt)) for signal, length in self._signals]
        depth = math.ceil(max((lag for *_, lag in channels), default=0))
        shapes = {"u_next": (len(holds), 1)} if "linear" in holds else {}
        shapes |= {"past": (len(holds), depth)} if depth else {}
        symbols = self._symbols(casadi.MX if SCHEMES[solver].implicit else casadi.SX, shapes)
        samples = _Samples(symbols, holds, channels, dt)
        advance, kick = self._stepper(SCHEMES[solver]), self._kick(holds, channels)
        x, t = symbols["x"], symbols["t"]
        # A step ends wherever a delayed sample arrives, so that no jump falls inside one.
        edges = sorted({*(round(i / count, 14) for i in range(count + 1)), *(lag % 1 for *_, lag in channels)})
        for start, stop in pairwise(edges):
            point = samples.along(start, stop, t)
            if (areas := samples.areas(start)) is not None:
                x = kick(x, areas, *point(0))
            x = advance(x, (stop - start) * dt, point)
        return self._function("step", symbols, x)

    def _stepper(self, scheme: Scheme) -> Callable[..., Any]:
        """(x, h, point) -> x one step later, where `point` gives the channels and the time at a share of the step."""
        casadi = library()
        x, u, t, h = (casadi.SX.sym("v", n) for n in (len(self.states), len(self._lowered.inputs), 1, 1))
        slope = printed(self._dynamics, scheme.rates(self._lowered), x, u, t, h)
        rates = casadi.Function("rates", [x, u, t, h], [slope])
        solve = _stage_solver(casadi.Function("rates", [x, u, t], [slope])) if scheme.implicit else None

        def advance(x: Any, h: float, point: Callable[[float], tuple[Any, Any]]) -> Any:
            slopes: list[Any] = []
            root = x
            for (*row, diagonal), c in zip(scheme.a, scheme.c, strict=True):
                base = _combine(x, h, row, slopes)
                if solve:
                    root = solve(root, base, diagonal * h, *point(c))
                slopes.append((root - base) / (diagonal * h) if solve else rates(base, *point(c), h))
            return _combine(x, h, list(scheme.b), slopes)

        return advance

    def _kick(self, holds: list[str], channels: list[tuple[int, int, float]]) -> Any:
        """(x, areas, channels, t) -> x after dx/dσ = Σ area · ∂rates/∂channel, for σ from 0 to 1."""
        impulses = [i for i, kind in enumerate(holds) if kind == IMPULSE]
        if (lowered := hybrid(self._dynamics.system, 0, impulses) if impulses else None) is None:
            return None
        casadi, rk4 = library(), SCHEMES["rk4"]
        x, areas, u, t = (casadi.SX.sym("v", n) for n in (len(self.states), len(channels), len(channels), 1))
        slope = casadi.jtimes(printed(self._dynamics, self._lowered.rates, x, u, t), u, areas)
        field, end = casadi.Function("field", [x, areas, u, t], [slope]), x
        for _ in range(lowered.kicks):
            slopes: list[Any] = []
            for *row, _ in rk4.a:
                slopes.append(field(_combine(end, 1 / lowered.kicks, row, slopes), areas, u, t))
            end = _combine(end, 1 / lowered.kicks, list(rk4.b), slopes)
        return casadi.Function("kick", [x, areas, u, t], [end])

    def _symbols(self, kind: Any, further: Mapping[str, tuple[int, int]]) -> dict[str, Any]:
        shapes = {"x": (len(self.states), 1), "u": (len(self.inputs), 1), **further, "t": (1, 1)}
        return {name: kind.sym(name, *shape) for name, shape in shapes.items()}

    def _function(self, name: str, symbols: Mapping[str, Any], result: Any) -> Any:
        casadi, system, taken = library(), self._dynamics.system, dict(symbols)
        if not system.rates.uses("time") | system.observations.uses("time"):
            time = taken.pop("t")
            result = casadi.substitute(result, time, type(time)(0))
        return casadi.Function(name, list(taken.values()), [result], list(taken), ["result"])


class _Samples:
    """The held inputs around one step, as each channel sees them. Times are in samples since the step began."""

    def __init__(
        self, symbols: Mapping[str, Any], holds: list[str], channels: list[tuple[int, int, float]], dt: float
    ) -> None:
        self._symbols, self._holds, self._channels, self._dt = symbols, holds, channels, dt

    def _sample(self, index: int, row: int) -> Any:
        return self._symbols["past"][index, -row - 1] if row < 0 else self._symbols["u_next" if row else "u"][index]

    def along(self, start: float, stop: float, t: Any) -> Callable[[float], tuple[Any, Any]]:
        """From a share of the way between two times, in which no sample arrives, to the channels and the time."""

        def point(share: float) -> tuple[Any, Any]:
            now, values = start + share * (stop - start), []
            for index, order, lag in self._channels:
                row, hold = math.floor((start + stop) / 2 - lag), self._holds[index]
                value = 0 if hold == IMPULSE else self._sample(index, row)
                if hold == "linear":
                    rise = self._sample(index, row + 1) - value
                    value = rise / self._dt if order else value + (now - lag - row) * rise
                values.append(value)
            return library().vertcat(*values), t + now * self._dt

        return point

    def areas(self, now: float) -> Any:
        """Of the impulses that arrive at this time, for each channel. None if there are none."""
        arriving = [self._holds[index] == IMPULSE and lag % 1 == now for index, _, lag in self._channels]
        areas = [
            self._sample(index, -math.floor(lag)) if arrives else 0
            for (index, _, lag), arrives in zip(self._channels, arriving, strict=True)
        ]
        return library().vertcat(*areas) if any(arriving) else None


def to_casadi(dynamics: Dynamics) -> CasadiModel:
    """The model, with its parameters and nets, as functions for CasADi's optimisers and integrators."""
    return CasadiModel(dynamics)


def _snapped(lag: float) -> float:
    """A whole number of samples, if it is one but for rounding."""
    return float(round(lag)) if abs(lag - round(lag)) <= SAME_INSTANT else lag


def _stage_solver(rates: Any) -> Callable[..., Any]:
    """(guess, base, gain, u, t) -> the root of z = base + gain · rates(z, u, t).

    CasADi's tolerances are absolute, so it is given each state in units of its own size.
    """
    casadi = library()
    x, u, t = rates.sx_in()
    size, base, gain = casadi.SX.sym("size", x.shape[0]), casadi.SX.sym("base", x.shape[0]), casadi.SX.sym("gain")
    miss = x - (base + gain * rates(size * x, u, t)) / size
    residual = casadi.Function("residual", [x, size, base, gain, u, t], [miss])
    # Near the root the residual of a stiff stage is all rounding, so only the length of the step can tell.
    limits = {"abstol": 0, "abstolStep": NEWTON_TOLERANCE, "max_iter": NEWTON_ITERATIONS, "line_search": False}
    newton = casadi.rootfinder("stage", "newton", residual, limits)
    # It leaves out the step that it finds short enough, which our engines take.
    one_more = {"abstolStep": 0, "max_iter": 1, "error_on_fail": False}
    last_step = casadi.rootfinder("last_step", "newton", residual, limits | one_more)

    def size_of(value: Any, base: Any) -> Any:
        own = casadi.fabs(value) + casadi.fabs(base)
        return casadi.if_else(casadi.mmax(own) > 0, own + 1e-6 * casadi.mmax(own), 1)

    def solve(root: Any, base: Any, gain: float, u: Any, t: Any) -> Any:
        # An explicit step overrates a stiff state, but never underrates one at rest. The first root has the true size.
        size = size_of(base + gain * rates(base, u, t), base)
        for iterate in (newton, newton, last_step):
            root = size * iterate(root / size, size, base, gain, u, t)
            size = size_of(root, base)
        return root

    return solve


def _combine(x: Any, h: float, weights: list[float], slopes: list[Any]) -> Any:
    return sum((h * weight * slope for weight, slope in zip(weights, slopes, strict=True) if weight), x)
