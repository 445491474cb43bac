"""A program as CasADi expressions."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from functools import reduce
from types import SimpleNamespace
from typing import Any

from physid.engines.dynamics import Dynamics
from physid.engines.guards import SINGULAR, regular_point, with_guards
from physid.engines.layers import FUNCTIONS
from physid.engines.network import Network
from physid.errors import import_extra
from physid.symbolic.graph import UNARY, Program
from physid.symbolic.tables import without_lookups

_CASADI_NAMES = {"abs": "fabs", "pow": "power", "where": "if_else"} | {op: f"logic_{op}" for op in ("and", "or", "not")}
_OPERATORS = {op: getattr(operator, op) for op in ("neg", "add", "sub", "mul", "lt", "le", "eq")}


def library() -> Any:
    return import_extra("casadi", "casadi")


def printed(dynamics: Dynamics, program: Program, x: Any, u: Any, t: Any, step: Any = 0.0) -> Any:
    casadi, theta = library(), dynamics.theta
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
    return casadi.vertcat(*with_guards(without_lookups(program)).run(table))


def _mod(a: Any, period: Any) -> Any:
    casadi = library()
    rest = casadi.fmod(a, period)
    return rest + casadi.if_else(casadi.sign(rest) * period < 0, period, 0)


def _log2(x: Any) -> Any:
    """Exact at the powers of two."""
    casadi = library()
    power = casadi.fmin(casadi.fmax(casadi.floor(casadi.log(x) / math.log(2) + 0.5), -1022), 1023)
    return power + casadi.log(x / 2**power) / math.log(2)


def _erfc(x: Any) -> Any:
    """Where 1 − erf cancels, Laplace's continued fraction, which is at rounding error within 50 terms from x = 2."""
    casadi = library()
    far = fraction = casadi.if_else(x < 2, 2, x)
    for term in range(50, 0, -1):
        fraction = far + term / 2 / fraction
    return casadi.if_else(x < 2, 1 - casadi.erf(x), casadi.exp(-far * far) / math.sqrt(math.pi) / fraction)


def _net(network: Network, arguments: Any) -> Any:
    casadi = library()
    functions = SimpleNamespace(where=casadi.if_else, **{name: getattr(casadi, name) for name in FUNCTIONS})
    signal = (arguments - casadi.DM(network.center)) / casadi.DM(network.spread)
    for layer, (matrix, bias) in zip(network.stack, network.layers, strict=True):
        signal = casadi.mtimes(casadi.DM(matrix.copy()), signal) + casadi.DM(bias.copy())
        if layer.activation:
            signal = layer.activation.apply(functions, signal)[0]
    scale = casadi.DM(network.scale)
    return scale * casadi.exp(signal) if network.net.positive else casadi.DM(network.offset) + scale * signal
