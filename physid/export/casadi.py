"""A model as CasADi functions."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from functools import reduce
from types import SimpleNamespace
from typing import Any

from physid.data import options
from physid.engines.dynamics import Dynamics
from physid.engines.guards import SINGULAR, regular_point, with_guards
from physid.engines.layers import FUNCTIONS
from physid.engines.network import Network
from physid.engines.schemes import NEWTON_ITERATIONS, NEWTON_TOLERANCE, SCHEMES
from physid.errors import OptionError, check_choice, import_extra
from physid.export.portable import require_plain_nets
from physid.symbolic.graph import UNARY, Program

_DEFAULT_SUBSTEPS = 4
_CASADI_NAMES = {"abs": "fabs", "pow": "power", "where": "if_else"} | {op: f"logic_{op}" for op in ("and", "or", "not")}
_OPERATORS = {op: getattr(operator, op) for op in ("neg", "add", "sub", "mul", "lt", "le", "eq")}


class CasadiModel:
    """`rates(x, u)` gives x', or x[k+1] in discrete time, and `observe(x, u)` the outputs.

    The vectors are in the order of `states`, `inputs` and `outputs`. If the equations use `t`, every function takes
    it as a third argument.
    """

    def __init__(self, dynamics: Dynamics) -> None:
        require_plain_nets(dynamics, "CasADi functions")
        system = dynamics.system
        self.states, self.inputs, self.outputs = system.states, system.inputs, system.outputs
        self._dynamics = dynamics
        self._arguments = (
            ["x", "u", "t"] if system.rates.uses("time") | system.observations.uses("time") else ["x", "u"]
        )
        x, u, t = symbols = self._symbols(_casadi().SX)
        self.rates = self._function("rates", symbols, _printed(dynamics, system.rates, x, u, t))
        self.observe = self._function("observe", symbols, _printed(dynamics, system.observations, x, u, t))

    def discretize(self, dt: float | None = None, solver: str | None = None, substeps: int | None = None) -> Any:
        """The function `step(x, u)` that gives the state one sample later, with the input held.

        `dt`, `solver` and `substeps` default to those of the fit, and the last two else to 4 substeps of "rk4".
        """
        casadi, dynamics = _casadi(), self._dynamics
        dt = dynamics.dt if dt is None else options.positive("dt", dt)
        if dynamics.system.discrete:
            if dt and dynamics.dt and not math.isclose(dt, dynamics.dt, rel_tol=1e-3):
                raise OptionError(f"This discrete-time model steps by {dynamics.dt:g}, not by {dt:g}. Leave dt out.")
            return self.rates
        if dt is None:
            raise OptionError("This model has no sample time of its own. Give dt.")
        if solver is None:
            solver = dynamics.scheme_name
        check_choice("solver", solver, SCHEMES)
        scheme = SCHEMES[solver]
        count = options.whole("substeps", (dynamics.substeps or _DEFAULT_SUBSTEPS) if substeps is None else substeps, 1)
        h = dt / count

        x, u, t = self._symbols(casadi.SX)
        slope = _printed(dynamics, scheme.rates(dynamics.system), x, u, t, h)
        rates = casadi.Function("rates", [x, u, t], [slope])
        solve = _stage_solver(rates) if scheme.implicit else None

        x, u, t = symbols = self._symbols(casadi.MX if scheme.implicit else casadi.SX)
        for substep in range(count):
            slopes: list[Any] = []
            root = x
            for (*row, diagonal), c in zip(scheme.a, scheme.c, strict=True):
                base, time = _combine(x, h, row, slopes), t + (substep + c) * h
                if solve:
                    root = solve(root, base, diagonal * h, u, time)
                slopes.append((root - base) / (diagonal * h) if solve else rates(base, u, time))
            x = _combine(x, h, list(scheme.b), slopes)
        return self._function("step", symbols, x)

    def _symbols(self, kind: Any) -> list[Any]:
        time = kind.sym("t")
        return [kind.sym("x", len(self.states)), kind.sym("u", len(self.inputs)), time]

    def _function(self, name: str, symbols: list[Any], result: Any) -> Any:
        casadi = _casadi()
        if "t" not in self._arguments:
            result = casadi.substitute(result, symbols[2], type(symbols[2])(0))
        return casadi.Function(name, symbols[: len(self._arguments)], [result], self._arguments, ["result"])


def to_casadi(dynamics: Dynamics) -> CasadiModel:
    """The model, with its parameters and nets, as functions for CasADi's optimisers and integrators."""
    return CasadiModel(dynamics)


def _casadi() -> Any:
    return import_extra("casadi", "casadi")


def _stage_solver(rates: Any) -> Callable[..., Any]:
    """(guess, base, gain, u, t) -> the root of z = base + gain · rates(z, u, t).

    CasADi's tolerances are absolute, so it is given each state in units of its own size.
    """
    casadi = _casadi()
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


def _printed(dynamics: Dynamics, program: Program, x: Any, u: Any, t: Any, step: float = 0.0) -> Any:
    casadi, theta = _casadi(), dynamics.theta
    choose = casadi.if_else

    def finite(value: Any) -> Any:
        return reduce(casadi.logic_and, casadi.vertsplit(casadi.fabs(value) < math.inf))

    def guarded(inner: tuple[str, Any], *arguments: Any) -> Any:
        """The operation, with slope zero where it is singular or not finite. `sign` has no slope to spoil."""
        op, name = inner
        function: Callable[..., Any] = (lambda *args: table["net"](name, *args)) if op == "net" else table[op]
        plain = function(*arguments)
        regular, otherwise = finite(plain), casadi.sign(plain) * math.inf
        if op in SINGULAR:
            singular = SINGULAR[op](*arguments)
            regular = casadi.logic_and(regular, casadi.logic_not(singular))
            otherwise = choose(singular, function(*map(casadi.sign, arguments)), otherwise)
        return choose(regular, function(*(choose(regular, a, regular_point(op)) for a in arguments)), otherwise)

    own = _OPERATORS | {"mod": _mod, "log2": _log2, "erfc": _erfc}
    named = (*UNARY, *_CASADI_NAMES, "atan2")
    table = {op: getattr(casadi, _CASADI_NAMES.get(op, op)) for op in named if op not in own} | own
    table |= {
        "const": casadi.SX,
        "state": lambda i: x[i],
        "input": lambda i: u[i],
        "param": lambda i: casadi.SX(theta[i]),
        "time": lambda: t,
        "step": lambda: casadi.SX(step),
        "div": operator.truediv,
        # fmin and fmax would hide a NaN.
        "min": lambda a, b: choose(a <= b, a, choose(b < a, b, math.nan)),
        "max": lambda a, b: choose(a >= b, a, choose(b > a, b, math.nan)),
        "net": lambda name, *arguments: _net(dynamics.networks[name], casadi.vertcat(*arguments)),
        "result": lambda j, outputs: outputs[j],
        "guarded": guarded,
    }
    return casadi.vertcat(*with_guards(program).run(table))


def _mod(a: Any, period: Any) -> Any:
    casadi = _casadi()
    rest = casadi.fmod(a, period)
    return rest + casadi.if_else(casadi.sign(rest) * period < 0, period, 0)


def _log2(x: Any) -> Any:
    """Exact at the powers of two."""
    casadi = _casadi()
    power = casadi.fmin(casadi.fmax(casadi.floor(casadi.log(x) / math.log(2) + 0.5), -1022), 1023)
    return power + casadi.log(x / 2**power) / math.log(2)


def _erfc(x: Any) -> Any:
    """Where 1 − erf cancels, Laplace's continued fraction, which is at rounding error within 50 terms from x = 2."""
    casadi = _casadi()
    far = fraction = casadi.if_else(x < 2, 2, x)
    for term in range(50, 0, -1):
        fraction = far + term / 2 / fraction
    return casadi.if_else(x < 2, 1 - casadi.erf(x), casadi.exp(-far * far) / math.sqrt(math.pi) / fraction)


def _net(network: Network, arguments: Any) -> Any:
    casadi = _casadi()
    library = SimpleNamespace(where=casadi.if_else, **{name: getattr(casadi, name) for name in FUNCTIONS})
    signal = (arguments - casadi.DM(network.center)) / casadi.DM(network.spread)
    for layer, (matrix, bias) in zip(network.stack, network.layers, strict=True):
        signal = casadi.mtimes(casadi.DM(matrix.copy()), signal) + casadi.DM(bias.copy())
        if layer.activation:
            signal = layer.activation.apply(library, signal)[0]
    scale = casadi.DM(network.scale)
    return scale * casadi.exp(signal) if network.net.positive else casadi.DM(network.offset) + scale * signal
