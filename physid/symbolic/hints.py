"""What to suggest when equations are written in the habits of another tool."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection

from physid.errors import did_you_mean
from physid.symbolic.functions import FUNCTIONS
from physid.symbolic.syntax import Equation, Expr, Reference, references, walk

_MOST_LISTED = 20
_DOTS = "\u0307\u0308"  # combining: one dot above, and two

FUNCTION_HABITS = {
    **dict.fromkeys(("sat", "saturate", "saturation", "clamp", "limit"), "Write a saturation as clip(x, low, high)."),
    **dict.fromkeys(("step", "unitstep", "stepfun"), "Write a step as heaviside(t - start)."),
    **dict.fromkeys(("if", "ifelse", "iif", "piecewise"), "Write a choice as where(a > b, x, y)."),
    **dict.fromkeys(("deadzone", "deadband"), "Write a dead zone as x - clip(x, -width, width)."),
    **dict.fromkeys(("delay", "lag"), "Write a dead time as u(t - L)."),
    **dict.fromkeys(("interp", "interp1", "lookup"), "Call a table by its own name, as in ocv(z)."),
    **dict.fromkeys(("int", "integral", "integrate"), "Give an integral a state of its own: z' = x."),
    **dict.fromkeys(("dirac", "delta", "diracdelta"), "Write an impulse as an event: when t > 5: x := x + 1."),
    **dict.fromkeys(("inv", "solve"), "Leave the matrix on the left, where it is solved for: M @ x' = ..."),
    **dict.fromkeys(("dot", "matmul"), "Write a matrix product as A @ x."),
    **dict.fromkeys(("rem", "fmod"), "Write a remainder as mod(x, period)."),
    **dict.fromkeys(("eye", "diag", "zeros", "ones"), "Write a matrix out, as in [[a, 0], [0, b]]."),
    **dict.fromkeys(("sum", "norm"), "Sum over a vector with @, as in [1, 1] @ x or sqrt(x @ x)."),
    "transpose": "Write a transpose as A.T.",
    "round": "Round with floor(x + 0.5).",
}


def listed(names: Collection[str]) -> str:
    """'a', 'b' and 'c'."""
    *others, last = [*map(repr, list(names)[:_MOST_LISTED]), *["more"] * (len(names) > _MOST_LISTED)]
    return f"{', '.join(others)} and {last}" if others else last


def name_hint(name: str, equation: Equation, others: Collection[str], discrete: bool) -> str:
    """A sentence on why `name` may be undeclared, or "". `others` are the names that are known."""
    if name == "e":
        return "Write a power of e as exp(x)."
    if name == "k" and discrete:
        return "The sample number is only an index: the time of the sample is t."
    if name in FUNCTIONS:
        return f"Call the function as {name}(x)."
    if name == "s" and any(_is_exponential_of(name, expr) for expr in walk(equation.right)):
        return "If this is a transfer function with a dead time, write it in time, as in tau*y' = K*u(t - L) - y."
    if name in ("s", "z") and name in _in_denominators(equation):
        form = "tau*y' = K*u - y" if name == "s" else "y[k+1] = a*y + b*u"
        return f"If this is a transfer function, write it in time, as in {form}, or use structures.transfer_function."
    for other in (name, *others):
        meant = _as_derivative(other)
        if meant and (meant.name in others if other == name else meant.name == name):
            return f"Write a derivative with primes: {meant} in place of {other}."
    if following := [other for other in others if re.fullmatch(rf"{re.escape(name)}_?(next|new|plus)", other)]:
        return f"Write the next sample as {name}[k+1], in place of {following[0]}."
    return did_you_mean(name, others)


def _is_exponential_of(name: str, expr: Expr) -> bool:
    return expr.kind == "call" and expr.value[0] == "exp" and Reference(name) in references(*expr.args)


def _in_denominators(equation: Equation) -> set[str]:
    products = [expr for expr in walk(equation.left, equation.right) if expr.kind == "product"]
    below = [arg for expr in products for sign, arg in zip(expr.value, expr.args[1:], strict=True) if sign == "/"]
    return {reference.name for reference in references(*below)}


def _as_derivative(name: str) -> Reference | None:
    """x' for `xdot`, `x_dot`, `dx`, `dxdt` and `ẋ`, and x'' for their like."""
    letters = unicodedata.normalize("NFD", name)
    for primes, dot in enumerate(_DOTS, start=1):
        if dot in letters:
            return Reference(letters.replace(dot, ""), primes)
    for pattern, primes in (
        (r"(.+?)_?(?:ddot|dotdot|dd)|d[d2](.+?)(?:_?dt2)?", 2),
        (r"(.+?)_?(?:dot|prime|d)|d_?(.+?)(?:_?dt)?", 1),
    ):
        if match := re.fullmatch(pattern, name):
            return Reference(match[1] or match[2], primes)
    return None
